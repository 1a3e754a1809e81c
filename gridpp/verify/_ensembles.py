"""Scores of ensembles, whose members lie along the dimension `member`."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from gridpp._errors import InputError, some
from gridpp.verify._pairs import Dims, case_dims, elementwise, mean, named, paired


def crps_ensemble(
    members: xr.DataArray, observed: xr.DataArray, *, above: float | None = None, fair: bool = False, dim: Dims = None
) -> xr.DataArray:
    """E|X − y| − E|X − X'| / 2 over the members that are not missing.

    `fair` leaves out the pairs of a member with itself, which estimates without bias the CRPS of the law that the
    members sample (Ferro 2014). `above` gives the threshold-weighted CRPS, with weight 1 above it and 0 below.
    """
    x, y = _ensemble(members, observed)
    x, y = (x, y) if above is None else (x.astype(float).clip(min=above), y.astype(float).clip(min=above))
    return named(mean(elementwise(partial(_crps, fair), x, y, core=[["member"], []]), dim), "crps", members, observed)


def energy_score(
    members: xr.DataArray,
    observed: xr.DataArray,
    *,
    over: str | Iterable[Hashable],
    fair: bool = False,
    dim: Dims = None,
) -> xr.DataArray:
    """E‖X − y‖ − E‖X − X'‖ / 2 for vectors along the dimensions `over`, such as "station" (Gneiting and Raftery 2007).

    A component without an observation or without any member is left out, and then a member that still has gaps.
    """
    return named(_multivariate(partial(_energy, fair), members, observed, over, dim), "energy_score", members, observed)


def variogram_score(
    members: xr.DataArray,
    observed: xr.DataArray,
    *,
    over: str | Iterable[Hashable],
    order: float = 0.5,
    dim: Dims = None,
) -> xr.DataArray:
    """Σ_i Σ_j (|y_i − y_j|^order − E|X_i − X_j|^order)² over all ordered pairs (Scheuerer and Hamill 2015).

    `over` and missing values are as in `energy_score`.
    """
    if not order > 0:
        raise InputError(f"order must be positive, such as 0.5, not {order!r}.")
    score = _multivariate(partial(_variogram, order), members, observed, over, dim)
    return named(score, "variogram_score", members, observed)


def rank_histogram(members: xr.DataArray, observed: xr.DataArray, *, dim: Dims = None) -> xr.DataArray:
    """The share of cases at each `rank`, from 1 (below all members) up, of those that have every member.

    An observation that ties with members is shared equally among its possible ranks.
    """
    x, y = _ensemble(members, observed)
    below, ties = (x < y).sum("member"), (x == y).sum("member")
    ranks = np.arange(1, x.sizes["member"] + 2)
    rank = xr.DataArray(ranks, {"rank": ranks})
    share = ((rank > below) & (rank <= below + ties + 1)) / (ties + 1)
    complete = x.notnull().all("member") & y.notnull()
    return named(mean(share.where(complete), case_dims(below, dim)), "frequency", members, observed)


def _ensemble(members: xr.DataArray, observed: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    x, y = paired(members=members, observed=observed)
    if "member" not in x.dims or "member" in y.dims:
        raise InputError(
            f"the ensemble alone must have the dimension member, but it has {some(x.dims)} and the observations "
            f"{some(y.dims)}. Give the ensemble first, and rename its dimension."
        )
    return x, y


def _crps(fair: bool, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    errors = np.sort(x.astype(float) - y[..., None])
    n = np.sum(~np.isnan(errors), axis=-1)
    spread = np.nansum((2 * np.arange(x.shape[-1]) + 1 - n[..., None]) * errors, axis=-1)
    with np.errstate(invalid="ignore"):
        return np.nansum(np.abs(errors), axis=-1) / n - spread / (n * (n - fair))


def _multivariate(
    score: Callable[[np.ndarray, np.ndarray], float],
    members: xr.DataArray,
    observed: xr.DataArray,
    over: str | Iterable[Hashable],
    dim: Dims,
) -> xr.DataArray:
    x, y = _ensemble(members, observed)
    dims = [over] if isinstance(over, str) else list(over)
    if not dims or any(name not in x.dims or name not in y.dims for name in dims):
        raise InputError(f"over must name dimensions of both arrays, such as one of {some(y.dims)}, not {over!r}.")

    def one_case(vectors: np.ndarray, truth: np.ndarray) -> float:
        vectors, truth = vectors.reshape(len(vectors), -1).astype(float), truth.ravel().astype(float)
        known = ~np.isnan(truth) & ~np.isnan(vectors).all(axis=0)
        vectors = vectors[:, known][~np.isnan(vectors[:, known]).any(axis=1)]
        return score(vectors, truth[known]) if vectors.size else np.nan

    axes = ",".join(f"d{i}" for i in range(len(dims)))
    cases = np.vectorize(one_case, otypes=[float], signature=f"(m,{axes}),({axes})->()")
    return mean(elementwise(cases, x, y, core=[["member", *dims], dims]), dim)


def _energy(fair: bool, x: np.ndarray, y: np.ndarray) -> float:
    pairs = len(x) * (len(x) - fair)
    return np.linalg.norm(x - y, axis=1).mean() - pdist(x).sum() / pairs if pairs else np.nan


def _variogram(order: float, x: np.ndarray, y: np.ndarray) -> float:
    rows = (
        np.abs(y[:i] - y[i]) ** order - np.mean(np.abs(x[:, :i] - x[:, i, None]) ** order, axis=0)
        for i in range(1, y.size)
    )
    return 2 * sum(row @ row for row in rows) if y.size > 1 else np.nan
