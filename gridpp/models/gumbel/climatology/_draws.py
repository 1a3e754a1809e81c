"""The draws of the coefficients within which a climatology adds up the days at each place."""

from functools import partial
from itertools import islice
from math import prod

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import ndtri

from gridpp._limits import check_bytes
from gridpp._threads import single_blas_thread
from gridpp.forecast._cases import Sizes, local_stations, own_stations, shared
from gridpp.models.gumbel._fitted import FittedGumbel
from gridpp.models.gumbel.climatology._accumulator import even_edges
from gridpp.models.gumbel.kernels._kriged_rows import krige_rows
from gridpp.models.gumbel.predict._coefficients import kriging_positions, with_place_axes
from gridpp.models.gumbel.predict._sites import Sites, draws_at, suits_single_precision
from gridpp.spatial._kernels import embed

#: The most places that one task kriges to, unless a single row of the grid has more. Each task factorises
#: the stations' covariances anew, which takes as long as kriging to a thousand places.
_PLACES_PER_TASK = 5000
#: The most values that one task draws, counting every draw of every coefficient at every place.
_VALUES_PER_TASK = 20_000_000
#: The most kriging weights that are in memory at once. Each posterior row has about as many as pairs of stations.
_WEIGHTS_AT_ONCE = 400_000


def marginal_draws(
    fitted: FittedGumbel,
    names: list[str],
    data: xr.Dataset,
    places: Sizes,
    count: int,
    seed: int,
    own_sites: bool = False,
) -> da.Array:
    """Return `count` draws of each named coefficient, over (coefficient × draw, *places).

    The draws have the right distribution at each place, but not the right dependence between places. They take
    evenly spaced posterior rows. All places share one set of evenly spread normal numbers for the kriging error,
    which keeps maps free of speckle and a place's result independent of the others.
    """
    shape = tuple(places.values())
    components = len(names) * count
    rows = ((np.arange(count) + 0.5) * fitted.size / count).astype(int)
    check_bytes(f"{count:,} draws for one row of the grid", 8 * components * prod(shape[1:]), "Ask for fewer draws.")
    if not fitted.spec.spatial:
        values = np.concatenate([fitted.rows(name)[rows].reshape(count, -1) for name in names], dtype=np.float32)
        if fitted.spec.local:
            values = values[:, local_stations(fitted, data)]
        return da.broadcast_to(da.from_array(with_place_axes(values, places), -1), (components, *shape))

    noise = _sobol_normals(count, len(fitted.spec.spatial), seed)
    places_per_task = min(_PLACES_PER_TASK, _VALUES_PER_TASK // components)
    heights = np.diff(even_edges(shape[0], places_per_task // prod(shape[1:])))
    arrays = kriging_positions(fitted, data, places, (tuple(heights.tolist()), *shape[1:]))
    band_chunks = arrays[0].chunks
    if own_sites and fitted.spec.nugget:
        arrays.append(da.from_array(own_stations(fitted, data), band_chunks))
    return da.map_blocks(
        partial(_draws_on_band, names, rows, noise),
        *arrays,
        fitted=shared(fitted),
        token="draws",
        new_axis=0,
        chunks=((components,), *band_chunks),
        meta=np.empty((0,) * (1 + len(places)), np.float32),
    )


def _sobol_normals(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Return evenly spread standard normal numbers over (count, dimension), from a scrambled Sobol sequence."""
    from scipy.stats import qmc  # It is slow to import, and workers do not need it.

    log2_count = (count - 1).bit_length()
    uniform = qmc.Sobol(dimensions, rng=seed).random_base2(log2_count)[:count]
    # The points are multiples of 2**-30. Half a step keeps them away from 0, whose normal quantile is infinite.
    return ndtri(uniform + 2.0**-31)


def _draws_on_band(
    names: list[str],
    rows: np.ndarray,
    noise: np.ndarray,
    lon: np.ndarray,
    lat: np.ndarray,
    elevation: np.ndarray,
    own: np.ndarray | None = None,
    *,
    fitted: FittedGumbel,
) -> np.ndarray:
    """Return the draws over (coefficient × draw, *places). All take the `noise` over (row, spatial field)."""
    points = embed(lon, lat, elevation)
    if own is None and suits_single_precision(fitted, rows):
        draws = _in_single_precision(fitted, names, points, rows, noise)
    else:
        sites = Sites(points, np.full(lon.size, -1) if own is None else own)
        draws = draws_at(fitted, names, sites, rows, noise[:, :, None])
    return draws.reshape(-1, *lon.shape)


def _in_single_precision(
    fitted: FittedGumbel, names: list[str], points: np.ndarray, rows: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return what `draws_at` does for new sites at these points, over (coefficient, row, site), but more quickly."""
    spatial = fitted.spec.spatial
    stations = fitted.points
    out = np.empty((len(names), rows.size, points.shape[1]), np.float32)
    for column, name in enumerate(names):
        if name not in spatial:
            out[column] = fitted.rows(name)[rows, None]

    rows_at_once = max(1, _WEIGHTS_AT_ONCE // stations.shape[1] ** 2)
    for group in fitted.groups:
        group_noise = noise[:, [spatial.index(name) for name in group], None]
        errors = (np.linalg.cholesky(fitted.covariances(group)[rows]) @ group_noise).astype(np.float32)
        fields = fitted.fields(group, rows)
        for first in range(0, rows.size, rows_at_once):
            batch = slice(first, first + rows_at_once)
            kernels, levels, departures = zip(*islice(fields, rows_at_once), strict=True)
            with single_blas_thread():
                means, unexplained = krige_rows(kernels, stations, departures, points)
            means += np.array(levels, np.float32)[:, :, None]
            error_factor = np.sqrt(unexplained)
            for field, name in enumerate(group):
                if name in names:
                    np.add(means[:, field], error_factor * errors[batch, field], out=out[names.index(name), batch])
    return out
