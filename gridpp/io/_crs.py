"""Where the cells of a grid lie: horizontal dimensions, longitude and latitude, and the CRS."""

import json
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import pyproj
import xarray as xr

from gridpp._errors import InputError, some

CRS = "spatial_ref"
#: The one horizontal dimension of an unstructured grid.
CELL = "cell"
#: The positions alone of this many cells take 3.2 GB.
MOST_CELLS = 200_000_000
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

_DIM_NAMES = {
    "Y": {"y", "rlat", "lat", "latitude", "grid_latitude", "projection_y_coordinate"},
    "X": {"x", "rlon", "lon", "longitude", "grid_longitude", "projection_x_coordinate"},
}
_GEOGRAPHIC = {
    "lat": ("latitude", "degrees_north", ("lat", "latitude", "RLAT", "XLAT", "nav_lat", "clat", "CLAT", "tlat")),
    "lon": ("longitude", "degrees_east", ("lon", "longitude", "RLON", "XLONG", "nav_lon", "clon", "CLON", "tlon")),
}


def horizontal_dims(obj: xr.Dataset | xr.DataArray, where: object = "The data") -> tuple[str, ...]:
    """The names of the horizontal dimensions: (y, x), or the one of unstructured cells."""
    if dims := _find_dims(obj):
        return dims
    raise InputError(
        f"{where}: found no two horizontal dimensions among {some(obj.dims)}. Name them y and x, lat and lon "
        "or rlat and rlon, or add coordinates lon and lat over them or over one dimension of cells."
    )


def check_cells(shape: Iterable[int], where: object) -> None:
    if (cells := math.prod(map(int, shape))) > MOST_CELLS:
        raise InputError(
            f"{where}: its grid has {cells:,} cells, above the limit of {MOST_CELLS:,}. "
            "Check that the file is intact, or cut out a region first."
        )


def _find_dims(obj: xr.Dataset | xr.DataArray) -> tuple[str, ...] | None:
    def is_along(dim: Any, axis: str) -> bool:
        attrs = obj.coords[dim].attrs if dim in obj.coords else {}
        return attrs.get("axis") == axis or bool({str(dim).lower(), attrs.get("standard_name")} & _DIM_NAMES[axis])

    ys, xs = ([str(dim) for dim in obj.dims if is_along(dim, axis)] for axis in "YX")
    if len(ys) == len(xs) == 1:
        return ys[0], xs[0]
    source = obj if isinstance(obj, xr.Dataset) else obj.coords.to_dataset()
    lat, lon = (_find_geographic(source, name) for name in ("lat", "lon"))
    if lat and lon:
        dims = list(dict.fromkeys(map(str, source[lat].dims + source[lon].dims)))
        if len(dims) == 2 or (len(dims) == 1 and dims[0] not in ("station", "time")):
            return tuple(dims)
    return next(((dim,) for dim in (CELL, "ncells", "values") if dim in obj.dims), None)


def _find_geographic(dataset: xr.Dataset, which: str) -> str | None:
    standard_name, units, names = _GEOGRAPHIC[which]
    variables = {
        str(name): variable.attrs
        for name, variable in dataset.variables.items()
        if variable.ndim in (1, 2)
        and name not in ("rlat", "rlon")
        # ICON calls the geographic positions of its cells grid_latitude and grid_longitude.
        and (name in ("clat", "clon") or not str(variable.attrs.get("standard_name")).startswith("grid_"))
    }
    named = [name for name in names if name in variables]
    described = [k for k, v in variables.items() if v.get("standard_name") == standard_name or v.get("units") == units]
    return next(iter(named + described), None)


def georeference(dataset: xr.Dataset, where: object) -> xr.Dataset:
    """Add `lon`, `lat`, `spatial_ref` and `axis` attributes as far as they are known, and order dimensions (y, x)."""
    dims = horizontal_dims(dataset, where)
    check_cells((dataset.sizes[dim] for dim in dims), where)
    if len(dims) == 1:
        return _georeference_cells(dataset, dims[0])
    y, x = dims
    dataset, crs = _take_crs(dataset.copy(), where)
    dataset = dataset.drop_encoding().transpose(..., y, x)
    for dim, axis in ((y, "Y"), (x, "X")):
        if dim in dataset.coords:
            values, attrs = dataset[dim].to_numpy(), dataset[dim].attrs | {"axis": axis}
            if attrs.get("units") == "km":  # a CRS, and so the transform, counts in metres
                values, attrs = values * 1000.0, attrs | {"units": "m"}
            dataset = dataset.assign_coords({dim: (dim, values, attrs)})

    positions = {}
    for which in _GEOGRAPHIC:
        if name := _find_geographic(dataset, which):
            positions[which] = _in_degrees(dataset.variables[name])
            dataset = dataset if name in (y, x) else dataset.drop_vars(name)
    regular = len(positions) == 2 and (positions["lat"].dims, positions["lon"].dims) == ((y,), (x,))
    if not regular and (len(positions) < 2 or any(p.dims != (y, x) for p in positions.values())):
        positions = {}
    if regular and crs is None:
        crs = pyproj.CRS.from_epsg(4326).to_cf()
    if not positions and crs and y in dataset.coords and x in dataset.coords:
        lon, lat = to_lon_lat(crs, *np.meshgrid(dataset[x], dataset[y]))
        positions = {"lon": xr.Variable((y, x), lon), "lat": xr.Variable((y, x), lat)}
    for which, position in positions.items():
        standard_name, units, _ = _GEOGRAPHIC[which]
        position.attrs = {"standard_name": standard_name, "units": units}
        if which in (y, x):
            position.attrs["axis"] = "Y" if which == y else "X"
        dataset = dataset.assign_coords({which: position})
    return with_grid_mapping(dataset.assign_coords({CRS: ((), np.int32(0), crs)})) if crs else dataset


def _georeference_cells(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """Unstructured cells have positions but no CRS, which would promise a raster."""
    found = {which: name for which in _GEOGRAPHIC if (name := _find_geographic(dataset, which))}
    positions = {}
    for which, name in found.items():
        standard_name, units, _ = _GEOGRAPHIC[which]
        if dataset.variables[name].dims == (dim,):
            attrs = {"standard_name": standard_name, "units": units}
            positions[which] = xr.Variable(CELL, _in_degrees(dataset.variables[name]).data, attrs)
    dataset = dataset.drop_vars([*found.values(), dim, CRS], errors="ignore").drop_encoding()
    for variable in dataset.variables.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
    dataset = dataset if dim == CELL or dim not in dataset.dims else dataset.rename_dims({dim: CELL})
    return dataset.assign_coords(positions).transpose(..., CELL)


def _in_degrees(position: xr.Variable) -> xr.Variable:
    position = position.to_base_variable()
    return position * (180 / np.pi) if str(position.attrs.get("units")).startswith("rad") else position


def cell_positions(dataset: xr.Dataset) -> list[Any]:
    """Longitude and latitude as arrays over all horizontal dimensions."""
    sizes = {dim: dataset.sizes[dim] for dim in horizontal_dims(dataset)}
    return [dataset.variables[name].to_base_variable().set_dims(sizes).data for name in ("lon", "lat")]


def on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Unit vectors, along a new last axis."""
    east, north = np.radians(lon, dtype=float), np.radians(lat, dtype=float)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def is_mapping(variable: xr.Variable) -> bool:
    # Joining or cropping files with some tools spreads the mapping's dummy value over dimensions.
    return (variable.size <= 1 or variable.ndim == 1 or variable.dtype.kind in "SUO") and bool(
        {"grid_mapping_name", "crs_wkt"} & {*variable.attrs}
    )


def _take_crs(dataset: xr.Dataset, where: object) -> tuple[xr.Dataset, dict[str, Any] | None]:
    """Remove the grid mappings, and return the attributes of the one that applies."""
    mappings = [name for name, variable in dataset.variables.items() if is_mapping(variable)]
    used = [v.attrs.pop("grid_mapping", v.encoding.get("grid_mapping")) for v in dataset.variables.values()]
    if not mappings:
        return dataset.drop_vars(CRS, errors="ignore"), None
    name = next((name for name in mappings if name in used), mappings[0])
    # A stored GeoTransform goes stale when the grid is cropped; the coordinates do not.
    attrs = {k: np.asarray(v).tolist() for k, v in dataset[name].attrs.items() if k != "GeoTransform"}
    try:
        crs = _parse(json.dumps(attrs, default=str))
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        raise InputError(
            f"{where}: the grid mapping {name} is incomplete or unknown ({error}). Correct its CF attributes, "
            "or drop it and give 2-D lon and lat."
        ) from error
    described = {} if "grid_mapping_name" in attrs else crs.to_cf()
    return dataset.drop_vars(mappings), described | {"crs_wkt": crs.to_wkt()} | attrs


@lru_cache(maxsize=32)
def _parse(attrs: str) -> pyproj.CRS:
    cf = json.loads(attrs)
    # Naming the usual meridian spares pyproj a slow search of its database.
    return pyproj.CRS.from_cf(cf if "longitude_of_prime_meridian" in cf else {"prime_meridian_name": "Greenwich"} | cf)


def to_lon_lat(crs: dict[str, Any], x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Geographic positions of points given in the CRS with these attributes."""
    return _transformer(crs).transform(x.astype(float), y.astype(float))


def from_lon_lat(crs: dict[str, Any], lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `to_lon_lat`."""
    return _transformer(crs).transform(lon.astype(float), lat.astype(float), direction="INVERSE")


def _transformer(crs: dict[str, Any]) -> pyproj.Transformer:
    own = pyproj.CRS.from_wkt(crs["crs_wkt"])
    geographic = own.source_crs if own.is_geographic and own.is_derived else own.geodetic_crs
    return pyproj.Transformer.from_crs(own, geographic, always_xy=True)


def with_grid_mapping(obj: Labelled) -> Labelled:
    """Point the variables over the horizontal dimensions at `spatial_ref`, so that rioxarray and GDAL find it."""
    if isinstance(obj, xr.Dataset) and CRS in obj.data_vars:
        obj = obj.set_coords(CRS)
    if CRS not in obj.coords or len(dims := _find_dims(obj) or ()) != 2:
        return obj
    obj = obj.copy(deep=False)
    for dim, axis in zip(dims, "YX", strict=True):
        if dim in obj.coords:
            obj[dim].attrs["axis"] = axis
    for array in obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]:
        if set(dims) <= set(array.dims):
            # In the encoding, it would make a plain open_dataset read spatial_ref as a data variable.
            array.encoding.pop("grid_mapping", None)
            array.attrs["grid_mapping"] = CRS
    return obj
