"""Grids: terrain and other static fields, with their positions."""

import os

import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io._align import align_to
from gridpp.io._crs import CRS, georeference, horizontal_dims, with_grid_mapping
from gridpp.io._files import PathLike, open_file
from gridpp.io._format import check_version, joined_notes

__all__ = ["align_to", "as_grid", "horizontal_dims", "with_grid_mapping"]

GridSource = PathLike | xr.Dataset | xr.DataArray
_TERRAIN_NAMES = ("elevation", "HSURF", "hsurf", "orog")
_METRES = {"m": 1.0, "metre": 1.0, "metres": 1.0, "meter": 1.0, "meters": 1.0, "gpm": 1.0, "km": 1e3, "ft": 0.3048}


def as_grid(source: GridSource) -> xr.Dataset:
    """A grid from a NetCDF file, a zarr store, a Dataset or a DataArray of terrain.

    The result holds `elevation` (m) and any other static fields over (y, x), with the coordinates `lon`, `lat` and,
    if the CRS is known, `spatial_ref`. Files are read into memory; Dask arrays stay lazy.
    """
    where = describe(source)
    grid = static_fields(source)
    if "elevation" not in grid:
        raise InputError(
            f"{where}: found no terrain among its static fields ({some(grid.data_vars)}). Name it elevation, HSURF "
            "or orog, or give it the standard_name surface_altitude."
        )
    require_positions(grid, where)
    return grid


def describe(source: GridSource) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "The grid"


def static_fields(source: GridSource) -> xr.Dataset:
    """Like `as_grid`, but terrain and positions may be absent."""
    if isinstance(source, str | os.PathLike):
        with open_file(source) as dataset:
            return _static_fields(dataset, source).load()
    if isinstance(source, xr.DataArray):
        source = source.drop_vars("elevation", errors="ignore").to_dataset(name="elevation")
    if not isinstance(source, xr.Dataset):
        raise InputError(f"A grid is a path, a Dataset or a DataArray of terrain, not a {type(source).__name__}.")
    return _static_fields(source, describe(source))


def _static_fields(dataset: xr.Dataset, where: object) -> xr.Dataset:
    check_version(dataset.attrs, where)
    dims = horizontal_dims(dataset, where)
    dataset = dataset.isel({dim: 0 for dim, size in dataset.sizes.items() if size == 1 and dim not in dims})
    dataset = with_elevation(georeference(dataset, where), where)
    unwanted = [k for k, v in dataset.data_vars.items() if v.dims != dims]
    unwanted += [k for k, v in dataset.coords.items() if k != CRS and not (v.dims and set(v.dims) <= set(dims))]
    grid = dataset.drop_vars(unwanted)
    grid.attrs = joined_notes(dataset.attrs)
    return grid


def with_elevation(dataset: xr.Dataset, where: object) -> xr.Dataset:
    """Make the terrain, if there is any, the data variable `elevation` in metres."""
    names = [name for name in _TERRAIN_NAMES if name in dataset.variables]
    names += [str(k) for k, v in dataset.variables.items() if v.attrs.get("standard_name") == "surface_altitude"]
    dims = horizontal_dims(dataset, where)
    for name in names:
        terrain = dataset.variables[name]
        # Joining files along time often repeats the terrain at every step.
        terrain = terrain.isel(time=0, missing_dims="ignore")
        if terrain.dims != dims:
            continue
        units = str(terrain.attrs.get("units") or "m").strip()
        if units.lower() not in _METRES:
            raise InputError(f"{where}: the terrain {name} has the units {units!r}. Convert it to metres ('m').")
        factor = _METRES[units.lower()]
        terrain = terrain.copy(deep=False) if factor == 1 and terrain.dtype.kind == "f" else terrain * factor
        terrain.attrs = {"standard_name": "surface_altitude", "units": "m"}
        return with_grid_mapping(dataset.drop_vars(name).assign(elevation=terrain))
    return dataset


def require_positions(dataset: xr.Dataset, where: object) -> None:
    if "lon" not in dataset.coords or "lat" not in dataset.coords:
        raise InputError(
            f"{where}: the positions of the cells are unknown. Add the coordinates lon and lat, or a CF grid mapping "
            "with coordinates for both horizontal dimensions."
        )
