"""The coefficients at each place, as the lazy array over (component, *places) that the kernels evaluate.

A component is one of the coefficients' joint moments, or one draw of one coefficient.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gridpp._errors import InputError, some
from gridpp.forecast._cases import ChunkSizes, Sizes, lazy, local_stations, own_stations, shared
from gridpp.models.gumbel._fitted import FittedGumbel
from gridpp.models.gumbel._spec import is_joint
from gridpp.models.gumbel.kernels._moments import monomials, reduce_draws
from gridpp.models.gumbel.kernels._noise_law import Form
from gridpp.models.gumbel.predict._sites import Sites, moments_at
from gridpp.spatial._kernels import embed

#: The most places that one task kriges to, unless a single row of the grid has more.
_PLACES_PER_TASK = 2500

#: Each process keeps this much of its latest kriged moments. Each compute of a forecast would otherwise krige again.
_CACHE_BYTES = 128 * 2**20
_cache: OrderedDict[str, np.ndarray] = OrderedDict()
_cache_lock = threading.Lock()

#: A function that returns the components at some sites, with the sites along the last axis.
_AtSites = Callable[[FittedGumbel, Sites], np.ndarray]


def kriging_positions(
    fitted: FittedGumbel, data: xr.Dataset, places: Sizes, chunks: ChunkSizes | int
) -> list[da.Array]:
    """Return the places' longitude, latitude and elevation. The elevation is 0 unless it enters the distance."""
    if "lon" not in data.variables or "lat" not in data.variables:
        raise InputError("the input has no longitudes and latitudes. Give a grid file that has them.")
    lon = lazy(data["lon"], places, chunks)
    lat = lazy(data["lat"], places, chunks)
    if not fitted.spec.elevation_offset:
        return [lon, lat, da.zeros_like(lon)]
    if "elevation" not in data.variables:
        raise InputError("this model needs the terrain height, and the input has none. Give a grid file (--grid).")
    return [lon, lat, lazy(data.elevation, places, chunks)]


def form_of(fitted: FittedGumbel, names: Sequence[str]) -> Form:
    """Return what the kernels must know of a model that uses the named coefficients."""
    n_location = sum(name.startswith("location_") for name in names)
    return Form(n_location, fitted.lower_tail, is_joint(fitted.spec))


def coefficient_attrs(name: str) -> dict[str, str]:
    """Return the attributes of a variable that holds draws of the named coefficient."""
    units = "m s-1" if name.startswith("location") else "1"
    return {"long_name": f"coefficient {name}", "units": units}


def with_place_axes(values: np.ndarray, places: Sizes) -> np.ndarray:
    """Reshape values over (component, station), or the same for all places, to broadcast to (component, *places)."""
    further_axes = [1] * (len(places) - 1)
    return values.reshape(len(values), -1, *further_axes)


def joint_moments(
    fitted: FittedGumbel, names: list[str], data: xr.Dataset, places: Sizes, own_sites: bool = False
) -> da.Array:
    """Return the named coefficients' moments over the posterior and the kriging error, over (monomial, *places)."""
    form = form_of(fitted, names)
    count = len(monomials(form.n_location, len(names) - form.n_location, form.elliptical).powers)
    if fitted.spec.spatial:
        at_sites = partial(_kriged_moments, names=names)
        return _in_bands(at_sites, "moments", count, _PLACES_PER_TASK, fitted, data, places, own_sites)

    draws = [fitted.rows(name).reshape(fitted.size, -1) for name in names]
    if fitted.spec.local:
        stations = local_stations(fitted, data)
        draws = [values[:, stations] for values in draws]
    no_variances = [np.zeros((1, 1))] * len(names)
    moments = reduce_draws(draws, no_variances, form.n_location)
    return da.broadcast_to(da.from_array(with_place_axes(moments, places)), (count, *places.values()))


def stored_draws(fields: xr.Dataset, names: list[str], places: Sizes) -> da.Array:
    """Return the joint draws from `Model.krige` over (coefficient × draw, *places), in the fields' bands of rows."""
    missing = [name for name in names if name not in fields]
    if missing:
        raise InputError(f"the fields lack {some(missing)}. Make them again with krige.")
    sizes = {"draw": fields.sizes["draw"], **places}
    shape = tuple(sizes.values())
    row_dim = next(iter(places))
    row_chunks = [fields.variables[name].chunksizes.get(row_dim) for name in names]
    rows = next((lengths for lengths in row_chunks if lengths), -1)
    chunks = da.core.normalize_chunks((-1, rows, *shape[2:]), shape)

    draws = []
    for name in names:
        values = fields[name].astype(np.float32)
        if values.ndim == len(sizes):
            draws.append(lazy(values, sizes, chunks))
        else:  # The coefficient is the same at all places.
            with_all_dims = da.asarray(values.variable.set_dims(list(sizes)).data).rechunk(-1)
            draws.append(da.broadcast_to(with_all_dims, shape, chunks))
    return da.concatenate(draws)


def _in_bands(
    at_sites: _AtSites,
    task_name: str,
    components: int,
    places_per_task: int,
    fitted: FittedGumbel,
    data: xr.Dataset,
    places: Sizes,
    own_sites: bool,
) -> da.Array:
    """Call `at_sites` on bands of whole rows, and return its results over (component, *places)."""
    row_shape = tuple(places.values())[1:]
    rows = max(1, places_per_task // prod(row_shape))
    arrays = kriging_positions(fitted, data, places, (rows, *row_shape))
    band_chunks = arrays[0].chunks
    if own_sites and fitted.spec.nugget:
        arrays.append(da.from_array(own_stations(fitted, data), band_chunks))
    return da.map_blocks(
        partial(_on_band, at_sites),
        *arrays,
        fitted=shared(fitted),
        token=task_name,
        new_axis=0,
        chunks=((components,), *band_chunks),
        meta=np.empty((0,) * (1 + len(places)), np.float32),
    )


def _on_band(
    at_sites: _AtSites,
    lon: np.ndarray,
    lat: np.ndarray,
    elevation: np.ndarray,
    own: np.ndarray | None = None,
    *,
    fitted: FittedGumbel,
) -> np.ndarray:
    if own is None:
        own = np.full(lon.size, -1)
    sites = Sites(embed(lon, lat, elevation), own)
    return at_sites(fitted, sites).reshape(-1, *lon.shape)


def _kriged_moments(fitted: FittedGumbel, sites: Sites, *, names: list[str]) -> np.ndarray:
    """Return the result of `moments_at`, from this process's cache if it is there."""
    key = tokenize(fitted.fingerprint, names, sites)
    with _cache_lock:
        moments = _cache.get(key)
    if moments is None:
        moments = moments_at(fitted, names, sites, form_of(fitted, names))
        with _cache_lock:
            _cache[key] = moments
            while sum(entry.nbytes for entry in _cache.values()) > _CACHE_BYTES:
                _cache.popitem(last=False)
    return moments
