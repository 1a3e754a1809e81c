"""Gridded archives, opened lazily as one Dataset."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.io._crs import with_grid_mapping
from gridpp.io._files import PathLike
from gridpp.io._format import joined_notes
from gridpp.io._units import holds_speed, in_metres_per_second
from gridpp.io.archives._align import align_to, aligned_cells, as_slice, shape_text
from gridpp.io.archives._crop import Crop, Region, as_region, cropped
from gridpp.io.archives._grib import GribReader
from gridpp.io.archives._grid import GridSource, require_positions, static_part
from gridpp.io.archives._layout import Layout, lay_out
from gridpp.io.archives._maps import INSIDE, Attrs, Maps, Part
from gridpp.io.archives._netcdf import DatasetReader
from gridpp.io.archives._recipe import with_polygon
from gridpp.io.archives._resample import resampled
from gridpp.io.archives._screen import checked, mended
from gridpp.io.archives._sources import find_sources
from gridpp.io.archives._times import gaps_in
from gridpp.io.archives._variables import COMPONENTS, INSTANT_GUSTS, Names, check_names, require_names
from gridpp.io.archives._wind import series_of, variables_of


def open_archive(
    source: PathLike | Iterable[PathLike] | xr.Dataset,
    *,
    grid: GridSource | None = None,
    names: Names | None = None,
    crop: Crop | None = None,
) -> xr.Dataset:
    """Open a gridded archive at its own time step, without computing anything.

    Args:
        source: A GRIB or NetCDF file (also in zip, bzip2 or gzip), a zarr store or its URL, a folder or a pattern; a
            list of these; or a Dataset. Files may be split by time, variable and member, and come in any order.
        grid: Terrain and other static fields, as a path, a Dataset or a DataArray of terrain. These fields replace
            the archive's own. Fields on another grid are resampled with a warning. A terrain's undeclared code for
            the sea or for voids, such as -9999, is replaced with a warning; other impossible heights are refused.
        names: A mapping from gridpp's names to those in the source or the grid, for variables that are not
            recognised, as in ``{"vmax": "var187"}``, ``{"u": "U", "v": "V"}`` or ``{"elevation": "height"}``.
        crop: A box (west, south, east, north) in degrees, a shapely geometry or a GeoJSON file. The smallest block
            that holds all cell centres in the region is kept. Cells outside a polygon are NaN.

    Returns:
        A Dataset whose Dask-backed variables lie over (time, [member,] y, x), under the archive's names for y and x,
        or over (time, [member,] cell) on an unstructured grid. The gust `vmax` and the speed `vmean` are in m/s. The
        static fields include `elevation` in m if there is terrain. The coordinates include `lon` and `lat` in
        degrees and, if the coordinate reference system is known, `spatial_ref`.

    Raises:
        InputError: If a file is missing, damaged or too large; if no variable lies over time and the grid; if the
            positions of the cells are unknown; if the files differ in their grids, their calendars or their values at
            one time; if a variable in `names` is not found; or if no cell lies in `crop`. Damage or a conflict that
            shows only in the values may be raised when those values are computed.

    Example:
        >>> import gridpp
        >>> gridpp.example().archive.isel(time=slice(10)).to_netcdf("winds.nc")
        >>> archive = gridpp.open_archive("winds.nc", crop=(9, 51, 12, 53))
        >>> archive["vmax"].dims
        ('time', 'rlat', 'rlon')
        >>> archive["vmax"].attrs["units"]
        'm s-1'
    """
    return ArchiveFiles(source, names).open(grid, crop)


class ArchiveFiles:
    """The source of an archive, which is looked at once and can then be opened with several grids and crops."""

    def __init__(self, source: PathLike | Iterable[PathLike] | xr.Dataset, names: Names | None) -> None:
        if isinstance(source, xr.DataArray):
            raise InputError(
                "An archive is a Dataset, not a DataArray. Name its variable, as in .to_dataset(name='vmax')."
            )
        self._source = source
        self._names = check_names(names)

    @cached_property
    def _parts(self) -> list[Part]:
        return _read(self._source, self._names)

    def open(self, grid: GridSource | None = None, crop: Crop | None = None) -> xr.Dataset:
        """Return what `open_archive` does."""
        region = None if crop is None else as_region(crop)
        grid_parts = [] if grid is None else [static_part(grid, self._names)]
        return _joined(self._parts, grid_parts, self._names, region, is_given=isinstance(self._source, xr.Dataset))


def _joined(
    parts: list[Part], grid_parts: list[Part], names: Names, region: Region | None, is_given: bool
) -> xr.Dataset:
    """Join the parts of an archive and of its grid. `is_given` says that the archive was a Dataset already."""
    source_names = {name for part in parts + grid_parts for name in part.names}
    require_names(names, source_names, parts[0].where)

    timed_parts = _timed_parts(parts)
    main_part = timed_parts[0]
    static_sources = grid_parts + timed_parts + [part for part in parts if not part.maps]  # in order of preference
    whole = _grid_with_positions(main_part, static_sources)
    if region is None:
        target = whole
        cells = [np.arange(size) for size in whole[INSIDE].shape]
    else:
        target, cells = cropped(whole, region)

    series = series_of(_maps_with_cells(timed_parts, whole, cells))
    sizes = {str(dim): size for dim, size in target[INSIDE].sizes.items()}
    layout = lay_out(list(series.values()), sizes, whole[INSIDE].size)
    variables = variables_of(series, layout)
    if not is_given:  # whoever made a Dataset has seen its times and variables
        _warn_of_gaps(gaps_in(layout.times))
        _warn_of_missing_wind(timed_parts, variables)
    fields, grid_attrs = _fields_on(target, static_sources, set(variables), main_part, cells)

    attrs = {key: value for key, value in main_part.attrs.items() if key in ("hours", "months", "min_values")}
    attrs |= joined_notes(*(part.attrs for part in parts), *grid_attrs)
    coords = _coordinates(target, layout, main_part.time_attrs)
    variables = _masked(fields | variables, target[INSIDE].variable)
    return with_grid_mapping(xr.Dataset(variables, coords, attrs))


def _read(source: PathLike | Iterable[PathLike] | xr.Dataset, names: Names) -> list[Part]:
    """Describe a Dataset, or each grid in each of the files, as a part."""
    dataset_reader = DatasetReader(names)
    if isinstance(source, xr.Dataset):
        part = dataset_reader.part(source)
        part.maps = [replace(maps, disk_chunk=()) for maps in part.maps]
        return [part]

    grib_reader = GribReader(names)
    parts = []
    files = find_sources(source)
    indexes = grib_reader.indexes(files)
    for file in files:
        if file.kind == "grib":
            parts += grib_reader.parts(file, indexes[file])
        else:
            parts.append(dataset_reader.part(file))

    pieces = [maps for part in parts for maps in part.maps]
    piece_counts = Counter(maps.name for maps in pieces)
    has_series = any(len(maps.records) > 1 or piece_counts[maps.name] > 1 for maps in pieces)
    if not has_series:
        return parts
    return [_as_constants(part, piece_counts) for part in parts]


def _as_constants(part: Part, piece_counts: Counter[str]) -> Part:
    """Turn the maps of a file of constants into static fields, and return any other part as it is.

    A file of constants holds terrain, no wind, and only single maps that no other file continues. The date of such a
    file means nothing. `piece_counts` says how many parts hold each variable.
    """
    only_lone_maps = all(
        len(maps.records) == 1 and piece_counts[maps.name] == 1 and not maps.role for maps in part.maps
    )
    if "elevation" not in part.grid or not part.maps or not only_lone_maps:
        return part
    dims = part.grid[INSIDE].dims
    all_cells = (slice(None),) * len(dims)
    fields = {maps.name: (dims, maps.reader(maps.records, all_cells)[0], maps.attrs) for maps in part.maps}
    return replace(part, grid=part.grid.assign(fields), maps=[])


def _timed_parts(parts: list[Part]) -> list[Part]:
    """Return the parts that have variables over time, starting with those that have wind. There must be one."""
    timed_parts = [part for part in parts if part.maps]
    if not timed_parts:
        raise InputError(
            f"{parts[0].where}: no variable lies over time and the grid "
            f"(found {some(parts[0].grid.drop_vars(INSIDE).data_vars)}), so it holds no wind. "
            "An archive needs a dimension time or valid_time; terrain or positions alone are given as the grid."
        )
    return sorted(timed_parts, key=lambda part: not any(maps.role for maps in part.maps))


def _grid_with_positions(main_part: Part, static_sources: list[Part]) -> xr.Dataset:
    """Return the grid of `main_part` without fields, completed by the positions or the CRS of other parts."""
    grid = main_part.grid[[INSIDE]]
    for part in static_sources:
        if part.grid is not main_part.grid and any(name not in grid.coords for name in part.grid.coords):
            try:
                other = align_to(part.grid[[INSIDE]], grid, part.where)
            except InputError:
                has_needed_positions = "lon" in part.grid.coords and "lon" not in grid.coords
                if has_needed_positions:
                    raise
                continue
            new_coords = {name: coord.variable for name, coord in other.coords.items() if name not in grid.coords}
            grid = grid.assign_coords(new_coords)
        if "lon" in grid.coords:
            break
    require_positions(grid, main_part.where)
    return grid


def _maps_with_cells(timed_parts: list[Part], whole: xr.Dataset, wanted: list[np.ndarray]) -> list[Maps]:
    """Return the maps of all parts, each with the selection of its own cells that makes up the archive.

    `whole` is the grid of the first part, and `wanted` holds indices along each of that grid's dimensions. The other
    parts must lie on the same grid, though they may be flipped.
    """
    main_part = timed_parts[0]
    cells_by_grid = {id(main_part.grid): tuple(map(as_slice, wanted))}
    for part in timed_parts:
        if id(part.grid) in cells_by_grid:
            continue
        if part.grid[INSIDE].shape != whole[INSIDE].shape:
            raise InputError(
                f"{part.where}: its grid of {shape_text(part.grid)} cells differs from the {shape_text(whole)} "
                f"of {main_part.where}. Use files on the same grid."
            )
        _, own_indices = aligned_cells(part.grid[[INSIDE]], whole, part.where)
        pairs = zip(own_indices, wanted, strict=True)
        cells_by_grid[id(part.grid)] = tuple(as_slice(index[chosen]) for index, chosen in pairs)
    return [replace(maps, cells=cells_by_grid[id(part.grid)]) for part in timed_parts for maps in part.maps]


def _fields_on(
    target: xr.Dataset, static_sources: list[Part], taken: set[str], main_part: Part, cells: list[np.ndarray]
) -> tuple[dict[str, xr.Variable], list[Attrs]]:
    """Bring each static field to the cells of `target`, from the first part that has the field.

    Fields whose names are `taken` are left out. `cells` holds the target's indices into the grid of `main_part`. The
    result consists of the fields, and of the attributes of the grids that were used.
    """
    fields: dict[str, xr.Variable] = {}
    grid_attrs = []
    for part in static_sources:
        names = [str(name) for name in part.grid.data_vars if name not in (INSIDE, *taken, *fields)]
        if not names:
            continue
        own_cells = cells if part.grid is main_part.grid else None
        grid = _screened_on(target, part.grid[[INSIDE, *names]], own_cells, part.where)
        for name in names:
            field = grid[name]
            if holds_speed(name, field.attrs):
                field = in_metres_per_second(field, part.where)
            fields[name] = field.variable
        grid_attrs.append(grid.attrs)
    return fields, grid_attrs


def _screened_on(target: xr.Dataset, grid: xr.Dataset, cells: list[np.ndarray] | None, where: str) -> xr.Dataset:
    """Bring the fields of `grid` to the cells of `target`, and screen any terrain among them on the way.

    If `grid` is the archive's own, `cells` holds the target's indices along each of its dimensions.
    """
    has_positions = "lon" in grid.coords
    if has_positions:
        grid = mended(grid, where)

    if cells is not None:
        grid = grid.isel(dict(zip(grid[INSIDE].dims, map(as_slice, cells), strict=True)))
    else:
        try:
            grid = align_to(grid, target, where)
        except InputError:
            if not has_positions:
                raise
            grid = resampled(grid, target, where)

    if not has_positions:  # as in ICON's files, whose positions come from another file
        positions = {name: target.variables[name] for name in ("lon", "lat")}
        grid = mended(grid.assign_coords(positions), where)
    return checked(grid, where, target.variables[INSIDE])


def _coordinates(target: xr.Dataset, layout: Layout, time_attrs: Attrs) -> dict[Hashable, xr.Variable]:
    coords = {name: coord.variable for name, coord in target.coords.items()}
    coords["time"] = xr.Variable("time", layout.times, time_attrs)
    if layout.members is not None:
        coords["member"] = xr.Variable("member", layout.members, {"standard_name": "realization"})
    return coords


def _masked(variables: dict[str, xr.Variable], inside: xr.Variable) -> dict[str, xr.Variable]:
    """Set the variables to NaN in the cells that `inside` does not mark."""
    if inside.to_numpy().all():
        return variables
    return {name: with_polygon(variable, inside) for name, variable in variables.items()}


def _warn_of_gaps(gaps: list[str]) -> None:
    if gaps:
        noun = "gaps" if len(gaps) > 1 else "gap"
        warn(f"The archive has {len(gaps)} {noun} in time: {some(gaps, 3)}. Check for missing files.")


def _warn_of_missing_wind(timed_parts: list[Part], variables: dict[str, xr.Variable]) -> None:
    """Warn if `vmax` or `vmean` is missing although the archive has a variable that a user might take for it."""
    instant_gusts = [name for name in INSTANT_GUSTS if name in variables]
    if instant_gusts and "vmax" not in variables:
        gust = instant_gusts[0]
        warn(
            f"The archive has no vmax. Its {gust} is the gust at an instant, which is lower than the maximum "
            f"over an interval (ERA5's fg10). To use it all the same, give --name vmax={gust} "
            f"(names={{'vmax': '{gust}'}})."
        )
    components = [maps for part in timed_parts for maps in part.maps if maps.role in COMPONENTS]
    if components and "vmean" not in variables:
        warn(f"The archive has no vmean, because {components[0].name} is only one component. Add the other's files.")
