"""NetCDF files, zarr stores and Datasets as parts of an archive."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridpp._errors import InputError
from gridpp.io._crs import check_cells, horizontal_dims, is_mapping
from gridpp.io._format import check_version
from gridpp.io._units import SPEEDS
from gridpp.io.archives._align import as_slice
from gridpp.io.archives._damage import check_size, reading, size_of
from gridpp.io.archives._maps import INSIDE, Cells, Maps, Part, Reader, all_inside, check_maps, take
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

_MOST_READ = 32_000_000  # values read at once to pick scattered cells from


@dataclass(frozen=True, eq=False)
class Stored:
    """Reads a variable whose records are numbered along `leading`, with the last of these changing fastest."""

    variable: xr.Variable
    leading: tuple[str, ...]
    dims: tuple[str, ...]

    def __call__(self, records: np.ndarray, cells: Cells) -> np.ndarray:
        # The libraries read a block far more quickly than scattered cells.
        wanted = [np.arange(self.variable.sizes[dim])[index] for dim, index in zip(self.dims, cells, strict=True)]
        block = {dim: slice(index.min(), index.max() + 1) for dim, index in zip(self.dims, wanted, strict=True)}
        within = tuple(as_slice(index - index.min()) for index in wanted)
        batch = max(1, _MOST_READ // math.prod(int(np.ptp(index)) + 1 for index in wanted))
        pieces = [take(self._read(records[k : k + batch], block), within) for k in range(0, len(records), batch)]
        return np.concatenate(pieces)

    def _read(self, records: np.ndarray, block: dict[str, slice]) -> np.ndarray:
        if not self.leading:
            return self.variable.isel(block).load().transpose(*self.dims).to_numpy()[None]
        places = np.unravel_index(records, [self.variable.sizes[dim] for dim in self.leading])
        distinct, inverse = zip(*(np.unique(place, return_inverse=True) for place in places), strict=True)
        chosen = {dim: as_slice(index) for dim, index in zip(self.leading, distinct, strict=True)}
        return self.variable.isel(chosen | block).load().transpose(*self.leading, *self.dims).to_numpy()[inverse]


@dataclass(frozen=True, eq=False)
class _FromFile:
    """A reader whose failures name the file."""

    read: Reader
    source: Source
    size: int  # on opening

    def __call__(self, records: np.ndarray, cells: Cells) -> np.ndarray:
        with reading(self.source.where):
            values = self.read(records, cells)
            if isinstance(self.source.path, Path):
                check_size(self.source.path, self.size, self.source.where)
        return values


@dataclass
class DatasetReader:
    """Reads the files of one archive, and georeferences each grid only once."""

    names: Names
    _grids: dict[str, xr.Dataset] = field(default_factory=dict)

    def part(self, source: Source | xr.Dataset) -> Part:
        if not isinstance(source, Source):
            return self._part(source)
        with reading(source.where):
            size = size_of(source.path) if isinstance(source.path, Path) else 0
            part = self._part(source)
        part.maps = [replace(maps, reader=_FromFile(maps.reader, source, size)) for maps in part.maps]
        return part

    def _part(self, source: Source | xr.Dataset) -> Part:
        in_file = isinstance(source, Source)
        where, given = (source.where, source.open()) if isinstance(source, Source) else ("The archive", source)
        check_version(given.attrs, where)
        dataset = renamed(given, self.names)
        dims = horizontal_dims(dataset, where)
        check_cells((dataset.sizes[dim] for dim in dims), where)
        times = times_of(dataset, where)
        fields = {
            str(name): dataset.variables[name]
            for name in dataset.data_vars
            if set(dims) <= set(dataset.variables[name].dims) and dataset.variables[name].dtype.kind in "fiub"
        }
        roles = roles_of({name: variable.attrs for name, variable in fields.items()}, self.names)
        terrain = terrain_name(dataset, where)
        timed = []
        if times is not None:
            timed = [
                k for k, v in fields.items() if {*v.dims} & {*times.valid.dims} and (k != terrain or k in GEOPOTENTIAL)
            ]
            if not times.valid.dims:
                timed = [name for name in fields if name in SPEEDS or name in roles]

        rest = dataset.drop_vars([name for name in timed if name != terrain])
        inside = all_inside({dim: dataset.sizes[dim] for dim in dims})
        for variable in (fields[name] for name in timed):
            if mapping := variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping")):
                inside.attrs.setdefault("grid_mapping", mapping)
        key = _fingerprint(rest, inside) if in_file else ""
        if key not in self._grids:
            grid = only_static(rest.assign({INSIDE: inside}), where).drop_vars(timed, errors="ignore")
            self._grids[key] = loaded(grid, where) if in_file else grid
        part = Part(where, self._grids[key], [], {*map(str, given.variables), *map(str, given.dims)}, dict(given.attrs))
        if times is not None and timed:
            part.maps = _all_maps(dataset, {name: roles.get(name) for name in timed}, dims, times, where)
            part.time_attrs = times.attrs
        if in_file:
            given.close()  # it is opened again to be read, and hundreds of open files would hold much memory
        return part


def _fingerprint(dataset: xr.Dataset, inside: xr.Variable) -> str:
    """The same for files with the same grid and the same kinds of static fields. Of a 2-D field, it reads 3 rows."""
    digest = hashlib.sha256(repr((dict(inside.sizes), inside.attrs)).encode())
    for name, variable in sorted(dataset.variables.items(), key=lambda item: str(item[0])):
        if is_mapping(variable):
            digest.update(repr((name, variable.attrs)).encode())
        elif {*variable.dims} & {*inside.dims}:
            digest.update(repr((name, variable.dims, variable.attrs.get("units"))).encode())
            if {*variable.dims} <= {*inside.dims}:
                rows = len(variable)
                for sample in [variable] if variable.ndim == 1 else [variable[k] for k in (0, rows // 2, -1) if rows]:
                    digest.update(sample.to_numpy().tobytes())
    return digest.hexdigest()


def _all_maps(
    dataset: xr.Dataset, roles: dict[str, str | None], dims: tuple[str, ...], times: Times, where: str
) -> list[Maps]:
    described = [k for k, v in dataset.coords.items() if v.attrs.get("standard_name") == "realization" and v.ndim < 2]
    candidates = [str(name) for name in (*MEMBERS, *described)]
    member = next((name for name in candidates if name in dataset.dims), None)
    member = member or next((k for k in candidates if k in dataset.coords and dataset.variables[k].ndim == 0), None)
    known = [*map(str, times.valid.dims), "expver", member]
    maps, refusal = [], None
    for name, role in roles.items():
        variable = dataset.variables[name]
        extra = {dim: size for dim, size in variable.sizes.items() if dim not in (*known, *dims)}
        if deep := [dim for dim, size in extra.items() if size != 1]:
            refusal = InputError(
                f"{where}: {name} has the extra dimension {deep[0]} (length {extra[deep[0]]}), but an archive lies "
                f"over time, members and the grid. Select one entry, as with .isel({deep[0]}=0)."
            )
            if name in (*SPEEDS, *RENAMED, "u", "v") and (role or name in SPEEDS):
                raise refusal
            continue
        leading = tuple(dim for dim in known if dim is not None and dim in variable.dims)
        stored = Stored(variable.isel(dict.fromkeys(extra, 0)), leading, dims)
        maps.append(_maps(dataset, name, role, stored, times, member, where))
    if refusal and not maps:
        raise refusal
    return maps


def _maps(
    dataset: xr.Dataset, name: str, role: str | None, stored: Stored, times: Times, member: str | None, where: str
) -> Maps:
    sizes = {dim: dataset.sizes[dim] for dim in stored.leading}
    count = math.prod(sizes.values())
    check_maps(count, f"{where}: {name}")
    if count == 0:
        raise InputError(f"{where}: the dimension {min(sizes, key=sizes.__getitem__)} is empty. Check its selection.")

    def each(values: xr.Variable) -> np.ndarray:
        """A value for each record. A variable that lacks the steps of a forecast belongs to the first."""
        values = values.to_base_variable().isel({dim: 0 for dim in values.dims if dim not in sizes})
        return values.set_dims(sizes).to_numpy().ravel()

    attrs = {key: value for key, value in stored.variable.attrs.items() if key not in ("bounds", "grid_mapping")}
    lead = np.full(count, np.nan) if times.lead is None else each(times.lead)
    stated = attrs.get("interval_hours", NAMED_INTERVALS.get(name, np.nan))
    interval, ends = np.full(count, float(stated)), None
    if times.bounds and "time: point" not in str(attrs.get("cell_methods")):
        interval, ends = each(times.bounds[0]), as_index(each(times.bounds[1]))
    elif role == "vmax" and attrs.get("GRIB_stepType") != "instant":
        interval[(lead == 0) & np.isnan(interval)] = 0
    expver = dataset.variables.get("expver")
    versions = np.ones(count, int) if expver is None or expver.chunks else each(expver)
    labelled = member is not None and (member in sizes or member not in dataset.dims)
    on_disk: dict[Any, int] = stored.variable.encoding.get("preferred_chunks", {})
    return Maps(
        "vmax" if role == "vmax" and name in RENAMED else name,
        where,
        attrs,
        stored.variable.dtype,
        stored,
        np.arange(count),
        as_index(each(times.valid)),
        lead=lead,
        interval=interval,
        preliminary=np.isin(versions.astype(str), ("5", "5.0", "0005")),
        members=each(dataset[member].variable) if labelled else None,
        ends=ends,
        role=role,
        stored=(
            math.prod(on_disk.get(dim, 1) for dim in times.valid.dims),
            *(on_disk.get(dim, dataset.sizes[dim]) for dim in stored.dims),
        ),
    )
