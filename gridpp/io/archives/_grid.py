"""Grids: terrain and other static fields, with their positions."""

import os

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io._crs import horizontal_dims, with_grid_mapping
from gridpp.io._files import PathLike
from gridpp.io._format import joined_notes
from gridpp.io.archives._align import align_to
from gridpp.io.archives._crop import Crop, as_region, cropped
from gridpp.io.archives._damage import reading
from gridpp.io.archives._grib import GribReader
from gridpp.io.archives._maps import INSIDE, Part, all_inside
from gridpp.io.archives._raster import is_tiff, read_terrain
from gridpp.io.archives._screen import checked, mended
from gridpp.io.archives._sources import Source, find_sources
from gridpp.io.archives._static import loaded, only_static
from gridpp.io.archives._variables import Names, check_names, renamed, require_names

#: What a user may give as a grid. A DataArray is the terrain.
GridSource = PathLike | xr.Dataset | xr.DataArray


def as_grid(
    source: GridSource, names: Names | None = None, crop: Crop | None = None, *, needs_terrain: bool = True
) -> xr.Dataset:
    """Make a grid from files of any format that archives have, a GeoTIFF, a Dataset or a DataArray of terrain.

    The result holds `elevation` (m) and any other static fields over (y, x) or `cell`, with the coordinates `lon`,
    `lat` and, if the CRS is known, `spatial_ref`. Files are read into memory; Dask arrays stay lazy. The
    terrain is screened for impossible heights. If `needs_terrain` is false, a grid without terrain lies at 0 m.
    """
    where = describe(source)
    grid = mended_grid(source, names, where, needs_terrain)
    if crop is None:
        return checked(grid, where)
    grid = grid.assign({INSIDE: all_inside(grid.elevation.sizes)})
    grid, _ = cropped(grid, as_region(crop))
    return checked(grid, where, grid.variables[INSIDE]).drop_vars(INSIDE)


def mended_grid(source: GridSource, names: Names | None, where: str, needs_terrain: bool = True) -> xr.Dataset:
    """Read a whole grid and mend its terrain. The caller must pass the cells that it uses to `checked`."""
    grid = static_fields(source, names)
    if "elevation" not in grid and not needs_terrain:
        require_positions(grid, where)
        dims = horizontal_dims(grid, where)
        grid["elevation"] = (dims, np.zeros([grid.sizes[dim] for dim in dims]), {"units": "m"})
    if "elevation" not in grid:
        raise InputError(
            f"{where}: found no terrain among its static fields ({some(grid.data_vars)}). Name it elevation, HSURF "
            "or orog, or give it the standard_name surface_altitude."
        )
    require_positions(grid, where)
    return mended(grid, where)


def describe(source: GridSource) -> str:
    """Name the source of a grid for the start of a message."""
    return str(source) if isinstance(source, str | os.PathLike) else "The grid"


def static_fields(source: GridSource, names: Names | None = None) -> xr.Dataset:
    """Read a grid as `as_grid` does, but allow terrain and positions to be absent, and do not screen the terrain."""
    names = check_names(names)
    part = static_part(source, names)
    require_names(names, part.names, part.where)
    return part.grid.drop_vars(INSIDE)


def static_part(source: GridSource, names: Names) -> Part:
    """Gather the static fields of `source`, which may name several files, on one grid."""
    where = describe(source)
    if isinstance(source, xr.DataArray):
        dataset = source.drop_vars("elevation", errors="ignore").to_dataset(name="elevation")
        return Part(where, only_static(dataset, where), maps=[], names={str(source.name)})
    if isinstance(source, xr.Dataset):
        grid = only_static(renamed(source, names), where)
        return Part(where, grid, maps=[], names=set(map(str, source.variables)))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A grid is a path, a Dataset or a DataArray of terrain, not a {type(source).__name__}.")

    grib_reader = GribReader(names)
    parts = []
    files = find_sources(source)
    indexes = grib_reader.indexes(files)
    for file in files:
        if file.kind == "grib":
            parts += grib_reader.parts(file, indexes[file], static=True)
        else:
            parts.append(_read_static(file, names))
    return _merged(parts, where)


def _read_static(file: Source, names: Names) -> Part:
    """Read the static fields of a NetCDF file, a zarr store or a GeoTIFF into memory."""
    is_raster = file.kind is None and is_tiff(file.local_path())
    with reading(file.where):
        opened = read_terrain(file.local_path(), file.where) if is_raster else file.open()
        with opened as dataset:
            grid = only_static(renamed(dataset, names), file.where)
            return Part(file.where, loaded(grid, file.where), maps=[], names=set(map(str, dataset.variables)))


def _merged(parts: list[Part], where: str) -> Part:
    """Bring the fields of all parts to one grid, preferably to a grid that has positions and terrain."""
    parts = sorted(parts, key=lambda part: ("lon" not in part.grid.coords, "elevation" not in part.grid))
    grid = parts[0].grid
    for part in parts[1:]:
        new_fields = [name for name in part.grid.data_vars if name not in grid]
        if new_fields:
            aligned = align_to(part.grid, grid, part.where)
            grid = grid.assign({name: aligned.variables[name] for name in new_fields})
    grid = grid.assign_attrs(joined_notes(*(part.grid.attrs for part in parts)))
    source_names = {name for part in parts for name in part.names}
    return Part(where, with_grid_mapping(grid), maps=[], names=source_names)


def require_positions(dataset: xr.Dataset, where: object) -> None:
    """Refuse a grid that lacks the coordinate `lon` or `lat`."""
    if "lon" not in dataset.coords or "lat" not in dataset.coords:
        raise InputError(
            f"{where}: the positions of the cells are unknown. Give a grid file that has them (for ICON, the one with "
            "clon and clat), or add the coordinates lon and lat, or a CF grid mapping with coordinates for both "
            "horizontal dimensions."
        )
