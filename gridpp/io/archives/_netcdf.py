"""NetCDF files, zarr stores and Datasets as parts of an archive."""

import hashlib
import math
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from gridpp._errors import InputError
from gridpp.io._crs import check_cells, horizontal_dims, is_mapping
from gridpp.io._format import check_version
from gridpp.io._units import SPEEDS
from gridpp.io.archives._align import as_slice
from gridpp.io.archives._damage import check_size, reading, size_of
from gridpp.io.archives._maps import INSIDE, Cells, Maps, Part, Points, Reader, all_inside, check_maps, take
from gridpp.io.archives._sources import Source
from gridpp.io.archives._static import loaded, only_static
from gridpp.io.archives._times import Times, as_index, times_of
from gridpp.io.archives._variables import (
    GEOPOTENTIAL,
    MEMBERS,
    NAMED_INTERVALS,
    RENAMED,
    Names,
    renamed,
    roles_of,
    terrain_name,
)

#: The most values that are read at once to pick scattered cells from.
_MOST_READ = 32_000_000
#: A process keeps so many packed files open, which is one for each variable of the wind.
_OPEN_PACKED_FILES = 3
#: The ways in which files write the `expver` of preliminary ERA5.
_PRELIMINARY = ("5", "5.0", "0005")


@dataclass(frozen=True, eq=False)
class VariableReader:
    """The `Reader` of an xarray variable. Records are numbered along `record_dims`, the last changing fastest."""

    name: str
    variable: xr.Variable
    record_dims: tuple[str, ...]
    cell_dims: tuple[str, ...]

    def __call__(self, records: np.ndarray, cells: Cells) -> np.ndarray:
        # The libraries read a block far more quickly than scattered cells.
        selections = cells.indices if isinstance(cells, Points) else cells
        block = {}
        within_block = []
        block_size = 1
        for dim, selection in zip(self.cell_dims, selections, strict=True):
            index = np.arange(self.variable.sizes[dim])[selection]
            block[dim] = slice(index.min(), index.max() + 1)
            within_block.append(index - index.min())
            block_size *= int(np.ptp(index)) + 1

        wanted = Points(tuple(within_block)) if isinstance(cells, Points) else tuple(map(as_slice, within_block))
        batch_size = max(1, _MOST_READ // block_size)
        batches = []
        for start in range(0, len(records), batch_size):
            batch = records[start : start + batch_size]
            batches.append(take(self._read(batch, block), wanted))
        return np.concatenate(batches)

    def _read(self, records: np.ndarray, block: dict[str, slice]) -> np.ndarray:
        """Read one block of cells for these records, over (record, *block)."""
        if not self.record_dims:
            return self.variable.isel(block).load().transpose(*self.cell_dims).to_numpy()[None]
        record_shape = [self.variable.sizes[dim] for dim in self.record_dims]
        selection = {}
        within_selection = []
        for dim, index in zip(self.record_dims, np.unravel_index(records, record_shape), strict=True):
            distinct, inverse = np.unique(index, return_inverse=True)
            selection[dim] = as_slice(distinct)
            within_selection.append(inverse)
        values = self.variable.isel(selection | block).load().transpose(*self.record_dims, *self.cell_dims)
        return values.to_numpy()[tuple(within_selection)]


@dataclass(frozen=True, eq=False)
class _FileReader:
    """A `Reader` whose failures name the file, and which notices if the file has shrunk."""

    read: Reader
    source: Source
    #: The file's size in bytes when the archive was opened.
    size: int

    def __call__(self, records: np.ndarray, cells: Cells) -> np.ndarray:
        with reading(self.source.where):
            values = self.read(records, cells)
            if isinstance(self.source.path, Path):
                check_size(size_of(self.source.path), self.size, self.source.where)
        return values


@dataclass(frozen=True)
class _PackedReader:
    """The `Reader` of a variable in a packed file. Each process that reads it unpacks the file for itself."""

    source: Source
    #: The items of the user's `Names`.
    names: tuple[tuple[str, str], ...]
    #: The variable's name once `names` are applied.
    name: str
    record_dims: tuple[str, ...]
    cell_dims: tuple[str, ...]

    def __call__(self, records: np.ndarray, cells: Cells) -> np.ndarray:
        with _OPENING:
            variable = _opened(self.source, self.names).variables[self.name]
        extra_dims = [dim for dim in variable.dims if dim not in (*self.record_dims, *self.cell_dims)]
        reader = VariableReader(
            self.name, variable.isel(dict.fromkeys(extra_dims, 0)), self.record_dims, self.cell_dims
        )
        return reader(records, cells)


#: Threads that need the same file wait for one of them to unpack it.
_OPENING = threading.Lock()


@lru_cache(_OPEN_PACKED_FILES)
def _opened(source: Source, names: tuple[tuple[str, str], ...]) -> xr.Dataset:
    return renamed(source.open(), dict(names))


@dataclass
class DatasetReader:
    """A reader for the NetCDF files and zarr stores of one archive, which georeferences each grid only once."""

    names: Names
    #: The grids met so far, by their fingerprints.
    _grids: dict[str, xr.Dataset] = field(default_factory=dict)

    def part(self, source: Source | xr.Dataset) -> Part:
        """Describe a file or a Dataset. A file's static fields are read, but not its maps."""
        if not isinstance(source, Source):
            return self._part(source, "The archive", in_file=False)
        with reading(source.where):
            size = size_of(source.path) if isinstance(source.path, Path) else 0
            dataset = source.open()
            part = self._part(dataset, source.where, in_file=True)
            dataset.close()  # the file is opened again to be read, and hundreds of open files would hold much memory
        part.maps = [replace(maps, reader=_FileReader(self._reader(maps, source), source, size)) for maps in part.maps]
        return part

    def _reader(self, maps: Maps, source: Source) -> Reader:
        """Return a reader that can be sent to another machine."""
        reader = maps.reader
        if source.download is None or not isinstance(reader, VariableReader):
            return reader
        return _PackedReader(source, tuple(self.names.items()), reader.name, reader.record_dims, reader.cell_dims)

    def _part(self, original: xr.Dataset, where: str, *, in_file: bool) -> Part:
        check_version(original.attrs, where)
        dataset = renamed(original, self.names)
        dims = horizontal_dims(dataset, where)
        check_cells((dataset.sizes[dim] for dim in dims), where)
        times = times_of(dataset, where)
        fields = _numeric_fields(dataset, dims)
        roles = roles_of({name: variable.attrs for name, variable in fields.items()}, self.names)
        terrain = terrain_name(dataset, where)
        timed = _timed_names(fields, times, roles, terrain)

        static = dataset.drop_vars([name for name in timed if name != terrain])
        inside = all_inside({dim: dataset.sizes[dim] for dim in dims})
        for name in timed:  # these variables are gone from `static`, but still say which grid mapping applies
            mapping = fields[name].attrs.get("grid_mapping", fields[name].encoding.get("grid_mapping"))
            if mapping:
                inside.attrs.setdefault("grid_mapping", mapping)
        key = _fingerprint(static, inside) if in_file else ""
        if key not in self._grids:
            grid = only_static(static.assign({INSIDE: inside}), where).drop_vars(timed, errors="ignore")
            self._grids[key] = loaded(grid, where) if in_file else grid

        source_names = {str(name) for name in (*original.variables, *original.dims)}
        part = Part(where, self._grids[key], maps=[], names=source_names, attrs=dict(original.attrs))
        if times is not None and timed:
            part.maps = _all_maps(dataset, {name: roles.get(name) for name in timed}, dims, times, where)
            part.time_attrs = times.attrs
        return part


def _numeric_fields(dataset: xr.Dataset, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
    """Return the data variables that hold numbers over the horizontal `dims`, and perhaps over others."""
    fields = {}
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        if set(dims) <= set(variable.dims) and variable.dtype.kind in "fiub":
            fields[str(name)] = variable
    return fields


def _timed_names(
    fields: dict[str, xr.Variable], times: Times | None, roles: dict[str, str], terrain: str | None
) -> list[str]:
    """Return the names of the fields that become variables over time."""
    if times is None:
        return []
    if not times.valid.dims:  # with a scalar time, only the wind is known not to be static
        return [name for name in fields if name in SPEEDS or name in roles]
    over_time = [name for name, variable in fields.items() if any(dim in times.valid.dims for dim in variable.dims)]
    # A geopotential stays beside the terrain that is made of it, because a model may know it as a predictor.
    return [name for name in over_time if name != terrain or name in GEOPOTENTIAL]


def _fingerprint(dataset: xr.Dataset, inside: xr.Variable) -> str:
    """Return a text that is the same for files with the same grid and the same kinds of static fields."""
    digest = hashlib.sha256(repr((dict(inside.sizes), inside.attrs)).encode())
    for name in sorted(dataset.variables, key=str):
        variable = dataset.variables[name]
        is_horizontal = [dim in inside.dims for dim in variable.dims]
        if is_mapping(variable):
            digest.update(repr((name, variable.attrs)).encode())
        elif any(is_horizontal):
            digest.update(repr((name, variable.dims, variable.attrs.get("units"))).encode())
            if all(is_horizontal):
                for sample in _samples(variable):
                    digest.update(sample.to_numpy().tobytes())
    return digest.hexdigest()


def _samples(variable: xr.Variable) -> list[xr.Variable]:
    """Return what a fingerprint reads: all of a 1-D variable, and the first, middle and last rows of a 2-D one."""
    if variable.ndim == 1:
        return [variable]
    rows = len(variable)
    if rows == 0:
        return []
    return [variable[row] for row in (0, rows // 2, -1)]


def _all_maps(
    dataset: xr.Dataset, roles: dict[str, str | None], dims: tuple[str, ...], times: Times, where: str
) -> list[Maps]:
    """Describe the maps of the variables that are the keys of `roles`.

    A variable with a further dimension that is longer than 1, such as a level, is left out. Such a variable is refused
    if it is a wind, or if no other variable remains.
    """
    member = _member_name(dataset)
    possible_record_dims = [*map(str, times.valid.dims), "expver"]
    if member is not None:
        possible_record_dims.append(member)

    maps = []
    refusal = None
    for name, role in roles.items():
        variable = dataset.variables[name]
        extra_dims = [dim for dim in variable.dims if dim not in (*possible_record_dims, *dims)]
        long_dims = [dim for dim in extra_dims if variable.sizes[dim] != 1]
        if long_dims:
            dim = long_dims[0]
            refusal = InputError(
                f"{where}: {name} has the extra dimension {dim} (length {variable.sizes[dim]}), but an archive lies "
                f"over time, members and the grid. Select one entry, as with .isel({dim}=0)."
            )
            if name in SPEEDS or (role and name in (*RENAMED, "u", "v")):
                raise refusal
            continue
        record_dims = tuple(dim for dim in possible_record_dims if dim in variable.dims)
        reader = VariableReader(name, variable.isel(dict.fromkeys(extra_dims, 0)), record_dims, dims)
        maps.append(_maps(dataset, name, role, reader, times, member, where))
    if refusal and not maps:
        raise refusal
    return maps


def _member_name(dataset: xr.Dataset) -> str | None:
    """Return the name of the dimension of the members, or else of the scalar coordinate that labels the one member."""
    candidates = list(MEMBERS)
    for name, coord in dataset.coords.items():
        if coord.attrs.get("standard_name") == "realization" and coord.ndim < 2:
            candidates.append(str(name))
    dimensions = [name for name in candidates if name in dataset.dims]
    scalars = [name for name in candidates if name in dataset.coords and dataset.variables[name].ndim == 0]
    return next(iter(dimensions + scalars), None)


def _maps(
    dataset: xr.Dataset,
    name: str,
    role: str | None,
    reader: VariableReader,
    times: Times,
    member: str | None,
    where: str,
) -> Maps:
    """Describe the maps of the variable `name`. `member` is the result of `_member_name`."""
    sizes = {dim: dataset.sizes[dim] for dim in reader.record_dims}
    count = math.prod(sizes.values())
    check_maps(count, f"{where}: {name}")
    for dim, size in sizes.items():
        if size == 0:
            raise InputError(f"{where}: the dimension {dim} is empty. Check its selection.")

    attrs = {key: value for key, value in reader.variable.attrs.items() if key not in ("bounds", "grid_mapping")}
    lead = np.full(count, np.nan) if times.lead is None else _per_record(times.lead, sizes)
    stated_hours = attrs.get("interval_hours", NAMED_INTERVALS.get(name, np.nan))
    interval = np.full(count, float(stated_hours))
    ends = None
    if times.intervals is not None and "time: point" not in str(attrs.get("cell_methods")):
        interval = _per_record(times.intervals.hours, sizes)
        ends = as_index(_per_record(times.intervals.ends, sizes))
    elif role == "vmax" and attrs.get("GRIB_stepType") != "instant":
        interval[(lead == 0) & np.isnan(interval)] = 0  # no time has passed at the start of a run

    expver = dataset.variables.get("expver")
    versions = np.ones(count, int) if expver is None or expver.chunks else _per_record(expver, sizes)
    has_members = member is not None and (member in sizes or member not in dataset.dims)

    on_disk: dict[Hashable, int] = reader.variable.encoding.get("preferred_chunks", {})
    disk_steps = math.prod(on_disk.get(dim, 1) for dim in times.valid.dims)
    disk_tile = [on_disk.get(dim, dataset.sizes[dim]) for dim in reader.cell_dims]
    return Maps(
        name="vmax" if role == "vmax" and name in RENAMED else name,
        where=where,
        attrs=attrs,
        dtype=reader.variable.dtype,
        reader=reader,
        records=np.arange(count),
        times=as_index(_per_record(times.valid, sizes)),
        lead=lead,
        interval=interval,
        preliminary=np.isin(versions.astype(str), _PRELIMINARY),
        members=_per_record(dataset[member].variable, sizes) if has_members else None,
        ends=ends,
        role=role,
        disk_chunk=(disk_steps, *disk_tile),
    )


def _per_record(values: xr.Variable, sizes: dict[str, int]) -> np.ndarray:
    """Spread `values` over the records of a variable whose record dimensions have these `sizes`, as a 1-D array.

    A variable that lacks the steps of a forecast belongs to the first step.
    """
    values = values.to_base_variable().isel({dim: 0 for dim in values.dims if dim not in sizes})
    return values.set_dims(sizes).to_numpy().ravel()
