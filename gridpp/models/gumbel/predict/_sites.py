"""A fitted model's coefficients at any sites: their distributions given each posterior row, their moments, and draws.

Given a posterior row, the spatial coefficients of one of `FittedGumbel.groups` are jointly normal at a site. Their
mean is the kriged one. Their covariance is s × C, where C is their covariance at a site far from all stations, and s
is the share of it that the stations leave unexplained.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridpp._threads import single_blas_thread
from gridpp.models.gumbel._fitted import FittedGumbel
from gridpp.models.gumbel.kernels._kriged_rows import LEAST_NUGGET_RATIO
from gridpp.models.gumbel.kernels._moments import reduce_correlated, reduce_draws
from gridpp.models.gumbel.kernels._noise_law import Form
from gridpp.models.gumbel.predict._joint_kriging import joint_kriging
from gridpp.spatial._kriging import krige

#: So many sites of a joint model are kriged at a time, whose means under all rows then stay in the CPU's cache.
_SITES_AT_ONCE = 128
#: The most kriged means of a joint model that are in memory at once, counting every row, field and site.
_VALUES_AT_ONCE = 20_000_000


class Sites(NamedTuple):
    """The places at which coefficients are wanted.

    Attributes:
        points: The positions over (4, site), as `embed` gives them.
        own: For each site, the number of the training station whose nugget it has, or −1 if it is a new site.
    """

    points: np.ndarray
    own: np.ndarray


def moments_at(fitted: FittedGumbel, names: Sequence[str], sites: Sites, form: Form) -> np.ndarray:
    """Return the named coefficients' moments over all posterior rows and the kriging error, over (monomial, site)."""
    if form.elliptical:
        return _moments_of_joint_fields(fitted, names, sites, form.n_location)
    return _moments_of_independent_fields(fitted, names, sites, form.n_location)


def _moments_of_independent_fields(
    fitted: FittedGumbel, names: Sequence[str], sites: Sites, n_location: int
) -> np.ndarray:
    rows = np.arange(fitted.size)
    means = {name: fitted.rows(name)[:, None] for name in names}
    variances = {name: np.zeros((1, 1)) for name in names}
    for group in fitted.groups:
        [name] = group
        kriged, unexplained = _kriged(fitted, group, sites, rows)
        means[name] = kriged[:, 0]
        variances[name] = unexplained * fitted.covariances(group)[:, 0]
    return reduce_draws([means[name] for name in names], [variances[name] for name in names], n_location)


def _moments_of_joint_fields(fitted: FittedGumbel, names: Sequence[str], sites: Sites, n_location: int) -> np.ndarray:
    rows = np.arange(fitted.size)
    [group] = fitted.groups
    # This matrix spreads the fields' covariances over all named coefficients, with zeros for the constant ones.
    selection = np.array([[name == field for field in group] for name in names], dtype=float)
    covariances = selection @ fitted.covariances(group) @ selection.T

    is_quick = (sites.own < 0).all() and suits_single_precision(fitted, rows)
    batches = _quickly_kriged(fitted, sites.points) if is_quick else _kriged_in_batches(fitted, sites)
    moments = []
    for kriged, unexplained in batches:
        means = kriged
        if tuple(names) != group:
            means = np.empty((rows.size, len(names), kriged.shape[2]), np.float32)
            for column, name in enumerate(names):
                means[:, column] = kriged[:, group.index(name)] if name in group else fitted.rows(name)[:, None]
        moments.append(reduce_correlated(means, unexplained, covariances, n_location))
    return np.concatenate(moments, axis=1)


def suits_single_precision(fitted: FittedGumbel, rows: np.ndarray) -> bool:
    """Return whether all fields have a large enough nugget for single precision, in each of these posterior rows."""
    if not fitted.spec.nugget:
        return False
    ratios = [fitted.rows(f"{name}_nugget") / fitted.rows(f"{name}_sill") for name, *_ in fitted.groups]
    return bool(np.array(ratios)[:, rows].min() >= LEAST_NUGGET_RATIO)


def _quickly_kriged(fitted: FittedGumbel, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield what `_kriged` gives for all rows of joint fields, for one batch of new sites after another."""
    with single_blas_thread():
        kriging = joint_kriging(fitted)
        unexplained = kriging.unexplained(points)
        for start in range(0, points.shape[1], _SITES_AT_ONCE):
            batch = slice(start, start + _SITES_AT_ONCE)
            yield kriging.means.at(points[:, batch]), unexplained[:, batch]


def _kriged_in_batches(fitted: FittedGumbel, sites: Sites) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Do the same for any sites, in double precision. The batches are large, since each factorises every row."""
    [group] = fitted.groups
    n_sites = sites.own.size
    n_batches = min(n_sites, math.ceil(n_sites * fitted.size * len(group) / _VALUES_AT_ONCE))
    for batch in np.array_split(np.arange(n_sites), n_batches):
        yield _kriged(fitted, group, Sites(sites.points[:, batch], sites.own[batch]), np.arange(fitted.size))


def draws_at(
    fitted: FittedGumbel, names: Sequence[str], sites: Sites, rows: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return a draw of the named coefficients for each of the posterior `rows`, over (coefficient, row, site).

    A draw is the kriged mean plus √s L z, where L Lᵀ = C. The standard normal numbers z are given in `noise`, over
    (row, spatial coefficient, site or 1).
    """
    spatial = fitted.spec.spatial
    out = np.empty((len(names), rows.size, sites.own.size), np.float32)
    for column, name in enumerate(names):
        if name not in spatial:
            out[column] = fitted.rows(name)[rows, None]

    distinct_rows, among_distinct = np.unique(rows, return_inverse=True)
    for group in fitted.groups:
        kriged, unexplained = _kriged(fitted, group, sites, distinct_rows)
        noise_columns = [spatial.index(name) for name in group]
        errors = np.linalg.cholesky(fitted.covariances(group)[rows]) @ noise[:, noise_columns]
        error_factor = np.sqrt(unexplained)[among_distinct]
        for field, name in enumerate(group):
            if name in names:
                out[names.index(name)] = kriged[among_distinct, field] + error_factor * errors[:, field]
    return out


def _kriged(
    fitted: FittedGumbel, group: tuple[str, ...], sites: Sites, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a group's kriged means over (row, field, site), and the unexplained share s over (row, site)."""
    means = np.empty((rows.size, len(group), sites.own.size), np.float32)
    unexplained = np.empty((rows.size, sites.own.size), np.float32)
    if (sites.own < 0).any():
        with single_blas_thread():
            for row, (kernel, level, departures) in enumerate(fitted.fields(group, rows)):
                kriged_departures, variance = krige(kernel, fitted.points, departures, sites.points)
                means[row] = kriged_departures.T + level[:, None]
                unexplained[row] = variance

    # At a training station the posterior row holds the coefficients themselves.
    at_stations = np.flatnonzero(sites.own >= 0)
    for field, name in enumerate(group):
        means[:, field, at_stations] = fitted.rows(name)[np.ix_(rows, sites.own[at_stations])]
    unexplained[:, at_stations] = 0
    return means, unexplained
