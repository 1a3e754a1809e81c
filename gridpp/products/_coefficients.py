"""The coefficients at each place, as the array over (component, *places) that a law evaluates."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed
from scipy.special import ndtri

from gridpp._errors import InputError, some
from gridpp._limits import check_bytes
from gridpp._threads import single_blas_thread
from gridpp.distributions._moments import monomials, reduce_draws
from gridpp.models.gumbel._posterior import Posterior
from gridpp.spatial._kernels import embed
from gridpp.spatial._kriging import krige

_PLACES_PER_TASK = 2500
_VALUES_PER_TASK = 20_000_000

# Each compute of a lazy forecast would otherwise krige again.
_CACHE_BYTES = 128 * 2**20
_cache: OrderedDict[str, np.ndarray] = OrderedDict()
_cache_lock = threading.Lock()


def lazy(variable: xr.DataArray, sizes: dict[Hashable, int], chunks: object = -1) -> da.Array:
    """A variable as a Dask array over exactly these dimensions."""
    return da.asarray(variable.variable.set_dims(sizes).data).rechunk(chunks)


def shared(posterior: Posterior) -> Delayed:
    """The model as one node of a graph, rather than a copy in every task."""
    return dask.delayed(posterior, name=f"model-{posterior.fingerprint}", traverse=False)


def positions(posterior: Posterior, data: xr.Dataset, sizes: dict[Hashable, int], chunks: object) -> list[da.Array]:
    """Longitude, latitude and, where it enters the distance, elevation."""
    if "lon" not in data.variables or "lat" not in data.variables:
        raise InputError("the input has no longitudes and latitudes. Give a grid file that has them.")
    lon, lat = (lazy(data[name], sizes, chunks) for name in ("lon", "lat"))
    if not posterior.spec.elevation_offset:
        return [lon, lat, da.zeros_like(lon)]
    if "elevation" not in data.variables:
        raise InputError("this model needs the terrain height, and the input has none. Give a grid file (--grid).")
    return [lon, lat, lazy(data.elevation, sizes, chunks)]


def count_location(names: Sequence[str]) -> int:
    return sum(name.startswith("location_") for name in names)


def joint_moments(
    posterior: Posterior, names: list[str], data: xr.Dataset, sizes: dict[Hashable, int], own_sites: bool = False
) -> da.Array:
    """The coefficients' moments over all posterior draws and the kriging variance."""
    shape, n_location = tuple(sizes.values()), count_location(names)
    count = len(monomials(n_location, len(names) - n_location).powers)
    if posterior.spec.spatial:
        rows = max(1, _PLACES_PER_TASK // int(np.prod(shape[1:])))
        place = positions(posterior, data, sizes, (rows, *shape[1:]))
        chunks = ((count,), *place[0].chunks)
        meta = np.empty((0,) * len(chunks), np.float32)
        return da.map_blocks(
            _kriged_moments, *place, posterior=shared(posterior), names=names, new_axis=0, chunks=chunks, meta=meta
        )
    means = [posterior.rows(name).reshape(posterior.size, -1) for name in names]
    if posterior.spec.local:
        means = [mean[:, local_stations(posterior, data)] for mean in means]
    moments = reduce_draws(means, [np.zeros((1, 1))] * len(names), n_location)
    return da.broadcast_to(da.from_array(moments.reshape(count, -1, *[1] * (len(shape) - 1))), (count, *shape))


def marginal_draws(
    posterior: Posterior,
    names: list[str],
    data: xr.Dataset,
    sizes: dict[Hashable, int],
    count: int,
    seed: int,
    own_sites: bool = False,
) -> da.Array:
    """Draws over (coefficient × draw, *places) that have the right law at each place, but not between places.

    They take evenly spaced posterior rows. All places share one set of evenly spread normal numbers for the kriging
    error, which keeps maps free of speckle and a place's result independent of the others.
    """
    shape, length = tuple(sizes.values()), len(names) * count
    rows = ((np.arange(count) + 0.5) * posterior.size / count).astype(int)
    check_bytes(
        f"{count:,} draws for one row of the grid", 8 * length * int(np.prod(shape[1:])), "Ask for fewer draws."
    )
    if not posterior.spec.spatial:
        values = np.concatenate([posterior.rows(name)[rows].reshape(count, -1) for name in names], dtype=np.float32)
        values = values[:, local_stations(posterior, data)] if posterior.spec.local else values
        return da.broadcast_to(da.from_array(values.reshape(length, -1, *[1] * (len(shape) - 1)), -1), (length, *shape))

    from scipy.stats import qmc  # slow to import, and workers do not need it

    points = qmc.Sobol(len(posterior.spec.spatial), rng=seed).random_base2((count - 1).bit_length())[:count]
    noise = ndtri(points + 2.0**-31).T  # the points are multiples of 2**-30, 0 among them
    height = max(1, min(_PLACES_PER_TASK, _VALUES_PER_TASK // length) // int(np.prod(shape[1:])))
    place = positions(posterior, data, sizes, (height, *shape[1:]))
    return da.map_blocks(
        partial(_kriged_draws, names=names, rows=rows, noise=noise),
        *place,
        posterior=shared(posterior),
        token="draws",
        new_axis=0,
        chunks=((length,), *place[0].chunks),
        meta=np.empty((0,) * (1 + len(shape)), np.float32),
    )


def local_stations(posterior: Posterior, data: xr.Dataset) -> np.ndarray:
    if "station" not in data.dims:
        raise InputError("a local model predicts only at its own stations. Use a constant or spatial one on a grid.")
    index = posterior.constants.indexes["station"].get_indexer(data.station.values)
    if (index < 0).any():
        raise InputError(f"the local model was not fitted at station {some(data.station.values[index < 0])}.")
    return index


def stored_draws(fields: xr.Dataset, names: list[str], sizes: dict[Hashable, int]) -> da.Array:
    """Joint draws over (coefficient × draw, *places)."""
    if missing := [name for name in names if name not in fields]:
        raise InputError(f"the fields lack {some(missing)}. Make them again with krige.")
    every = {"draw": fields.sizes["draw"], **sizes}
    return da.concatenate([lazy(fields[name], every).astype(np.float32) for name in names])


def _kriged_moments(
    lon: np.ndarray, lat: np.ndarray, elevation: np.ndarray, *, posterior: Posterior, names: list[str]
) -> np.ndarray:
    points = embed(lon, lat, elevation)
    key = tokenize(posterior.fingerprint, names, points)
    with _cache_lock:
        moments = _cache.get(key)
    if moments is None:
        means, variances = zip(*(conditional_laws(posterior, name, points) for name in names), strict=True)
        moments = reduce_draws(list(means), list(variances), count_location(names))
        with _cache_lock:
            _cache[key] = moments
            while sum(entry.nbytes for entry in _cache.values()) > _CACHE_BYTES:
                _cache.popitem(last=False)
    return moments.reshape(-1, *lon.shape)


def _kriged_draws(
    lon: np.ndarray,
    lat: np.ndarray,
    elevation: np.ndarray,
    *,
    posterior: Posterior,
    names: list[str],
    rows: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    points, out = embed(lon, lat, elevation), np.empty((len(names), rows.size, lon.size), np.float32)
    distinct, which = np.unique(rows, return_inverse=True)
    for values, name in zip(out, names, strict=True):
        means, variances = conditional_laws(posterior, name, points, distinct)
        values[:] = means[which]
        if name in posterior.spec.spatial:
            values += np.sqrt(variances)[which] * noise[posterior.spec.spatial.index(name), :, None]
    return out.reshape(-1, *lon.shape)


def conditional_laws(
    posterior: Posterior, name: str, points: np.ndarray, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A coefficient's mean and variance over (row, point), given these rows of the posterior or all."""
    rows = np.arange(posterior.size) if rows is None else rows
    if name not in posterior.spec.spatial:
        return posterior.rows(name)[rows, None], np.zeros((1, 1))
    means, variances = np.empty((2, rows.size, points.shape[1]), dtype=np.float32)
    with single_blas_thread():
        for k, (kernel, level, departures) in enumerate(posterior.field(name, rows)):
            mean, variances[k] = krige(kernel, posterior.points, departures, points)
            means[k] = level + mean
    return means, variances
