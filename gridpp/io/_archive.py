"""Gridded archives, opened lazily as one Dataset."""

import uuid
from collections.abc import Iterable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.io._align import align_to
from gridpp.io._crs import CRS, georeference, horizontal_dims, with_grid_mapping
from gridpp.io._files import PathLike, expand, open_file
from gridpp.io._format import check_version, joined_notes
from gridpp.io._grid import GridSource, describe, require_positions, static_fields, with_elevation
from gridpp.io._units import SPEEDS, in_metres_per_second

_ALIASES = {"time": ("valid_time",), "vmax": ("VMAX_10M", "vmax_10m", "fg10")}
_CHUNK_VALUES = 2_000_000

#: A normalised source, after its name for messages.
Part = tuple[str, xr.Dataset]


def open_archive(source: PathLike | Iterable[PathLike] | xr.Dataset, *, grid: GridSource | None = None) -> xr.Dataset:
    """Open a gridded archive without computing anything.

    Parameters
    ----------
    source
        A NetCDF file, zarr store or pattern, a list of these, or a Dataset. Files may be split by time and by
        variable, and come in any order.
    grid
        Terrain and other static fields, as a path, a Dataset or a DataArray of terrain. It may cover more than the
        archive, and its fields replace the archive's own.

    Returns
    -------
    Dask-backed variables over (time, y, x), under the archive's names for y and x, with speeds in m/s; static
    fields, among them `elevation` if there is terrain; and the coordinates `lon`, `lat` and `spatial_ref`.
    """
    if isinstance(source, xr.DataArray):
        raise InputError("An archive is a Dataset, not a DataArray. Name its variable, as in .to_dataset(name='vmax').")
    if isinstance(source, xr.Dataset):
        parts = [("The archive", _normalise(source, "The archive"))]
    else:
        parts = [(str(path), _normalise(open_file(path), str(path), str(path.resolve()))) for path in expand(source)]
    parts.sort(key=lambda part: "time" not in part[1].dims)
    where, archive = parts[0]
    if "time" not in archive.dims:
        raise InputError(
            f"{where}: no variable lies over time and the grid (found {some(archive.data_vars)}). "
            "An archive needs a dimension time or valid_time; terrain alone is given as the grid."
        )
    if len(parts) > 1:
        archive = _join(parts)
    notes = [part.attrs for _, part in parts]
    if grid is not None:
        static = align_to(static_fields(grid), archive, describe(grid))
        archive = archive.assign_coords({k: v.variable for k, v in static.coords.items() if k not in archive.coords})
        timed = _timed(archive)
        archive = archive.assign({k: v.variable for k, v in static.data_vars.items() if k not in timed})
        notes.append(static.attrs)
    require_positions(archive, where)
    archive.attrs = {key: value for key, value in notes[0].items() if key in ("hours", "months")} | joined_notes(*notes)
    return with_grid_mapping(archive)


def _timed(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name, array in dataset.data_vars.items() if "time" in array.dims]


def _normalise(dataset: xr.Dataset, where: str, path: str | None = None) -> xr.Dataset:
    check_version(dataset.attrs, where)
    dataset = _with_names(dataset)
    on_disk = {name: array.encoding.get("preferred_chunks", {}) for name, array in dataset.data_vars.items()}
    dims = horizontal_dims(dataset, where)
    if empty := [dim for dim in ("time", *dims) if dataset.sizes.get(dim) == 0]:
        raise InputError(f"{where}: the dimension {empty[0]} is empty. Check the selection that made it.")
    dataset = dataset.isel({k: 0 for k, size in dataset.sizes.items() if size == 1 and k not in ("time", *dims)})
    dataset = with_elevation(georeference(dataset, where), where)
    dataset = _only_maps(dataset, dims, where)

    timed = _timed(dataset)
    if timed:
        _check_times(dataset, where)
        stored = max(on_disk.get(name, {}).get("time", on_disk.get(name, {}).get("valid_time", 1)) for name in timed)
        steps = max(1, round(_CHUNK_VALUES / (dataset.sizes[dims[0]] * dataset.sizes[dims[1]] * stored))) * stored
        given = [dataset[name].variable.chunksizes for name in timed if dataset[name].chunks]
        chunks = given[0] if given else {"time": steps, dims[0]: -1, dims[1]: -1}
        for name in timed:
            if dataset[name].chunks is None:
                dataset[name] = _chunk(dataset.variables[name], name, chunks, path)
        dataset = dataset.transpose("time", *dims)
        if not dataset.indexes["time"].is_monotonic_increasing:
            dataset = dataset.isel(time=dataset.indexes["time"].argsort())
    else:
        dataset = dataset.drop_dims("time", errors="ignore")
    if path:
        for key, variable in dataset.variables.items():
            if key not in timed:
                variable.load()
    for name in SPEEDS:
        if name in dataset.data_vars:
            dataset[name] = in_metres_per_second(dataset[name], where).variable
    return dataset


def _with_names(dataset: xr.Dataset) -> xr.Dataset:
    if "valid_time" in dataset.dims and "time" not in dataset.dims:
        dataset = dataset.drop_vars("time", errors="ignore")
    for name, aliases in _ALIASES.items():
        for alias in aliases:
            if alias in dataset.variables and name not in dataset.variables and name not in dataset.dims:
                dataset = dataset.rename({alias: name})
    if "time" in dataset.coords and dataset["time"].ndim == 0:  # a single day
        maps = [k for k, v in dataset.data_vars.items() if k in SPEEDS and v.ndim >= 2]
        time = dataset["time"].variable.set_dims("time")
        expanded = {name: dataset.variables[name].set_dims(("time", *dataset[name].dims)) for name in maps}
        dataset = dataset.drop_vars(["time", *maps]).assign_coords(time=time).assign(expanded)
    return dataset


def _only_maps(dataset: xr.Dataset, dims: tuple[str, str], where: str) -> xr.Dataset:
    """Drop bounds, scalars and whatever else does not lie over (time, y, x) or (y, x)."""
    allowed = {"time", *dims}
    maps = [name for name, array in dataset.data_vars.items() if set(dims) <= set(array.dims)]
    deep = [name for name in maps if set(dataset[name].dims) - allowed]
    usable = [name for name in maps if name not in deep]
    for name in deep:
        if name in SPEEDS or not any("time" in dataset[other].dims for other in usable):
            extra = next(dim for dim in dataset[name].dims if dim not in allowed)
            raise InputError(
                f"{where}: {name} has the extra dimension {extra} (length {dataset.sizes[extra]}), but an archive lies "
                f"over time, {dims[0]} and {dims[1]}. Select one entry, as with .isel({extra}=0)."
            )
    coords = [k for k, v in dataset.coords.items() if k in ("time", CRS) or (v.dims and set(v.dims) <= set(dims))]
    dataset = dataset.drop_vars([name for name in dataset.variables if name not in usable + coords])
    for variable in dataset.variables.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
    return dataset


def _check_times(dataset: xr.Dataset, where: str) -> None:
    times = dataset.indexes.get("time")
    if times is None or not (isinstance(times, xr.CFTimeIndex) or times.dtype.kind == "M") or times.hasnans:
        raise InputError(f"{where}: time does not hold dates throughout. Give it units like 'days since 2000-01-01'.")
    if not times.is_unique:
        raise InputError(f"{where}: the time {times[times.duplicated()][0]} occurs twice. Drop the repeated steps.")


def _chunk(variable: xr.Variable, name: str, chunks: Any, path: str | None) -> xr.Variable:
    dataset = xr.Dataset({name: variable})
    if path is None:
        return dataset.chunk(chunks).variables[name]
    # A fresh token, lest a cluster serve what it holds of an earlier file at this path.
    return dataset.chunk(chunks, token=uuid.uuid4().hex).variables[name]


def _join(parts: list[Part]) -> xr.Dataset:
    """Join files that are split by time, by variable or both."""
    first_name, first = parts[0]
    dims = horizontal_dims(first)
    calendar = getattr(first.indexes["time"], "calendar", "standard")
    series: dict[str, list[Part]] = {}
    static: dict[Any, xr.Variable] = {}
    coords: dict[Any, xr.Variable] = {}
    for where, part in parts:
        if _timed(part):
            shapes = [" × ".join(str(side.sizes[dim]) for dim in horizontal_dims(side)) for side in (part, first)]
            if shapes[0] != shapes[1]:
                raise InputError(
                    f"{where}: its grid of {shapes[0]} cells differs from the {shapes[1]} of {first_name}. "
                    "Use files on the same grid."
                )
            if (other := getattr(part.indexes["time"], "calendar", "standard")) != calendar:
                raise InputError(f"{where}: its calendar is {other}, but {first_name} has {calendar}. Convert one.")
        part = align_to(part, first, where)
        coords = {k: v.variable for k, v in part.coords.items() if k != "time"} | coords
        for name, array in part.data_vars.items():
            if "time" in array.dims:
                series.setdefault(str(name), []).append((where, part))
            else:
                static.setdefault(name, array.variable)

    joined = {name: _concatenate(name, pieces) for name, pieces in series.items()}
    times = first.indexes["time"]
    for array in joined.values():
        times = times.union(array.indexes["time"])
    for name, array in joined.items():
        if len(missing := times.difference(array.indexes["time"])):
            warn(
                f"The archive has no {name} at {len(missing)} of its {len(times)} times ({some(missing, 3)}), "
                "so it is NaN there. Check for missing files."
            )
            joined[name] = array.reindex(time=times)
    # Variables whose files are split differently still have to share their chunks.
    chunks = max((array.chunksizes["time"] for array in joined.values()), key=len)
    variables = {name: array.variable.chunk({"time": chunks}) for name, array in joined.items()}
    time = xr.Variable("time", times, first["time"].attrs)
    return xr.Dataset(static | variables, coords | {"time": time}).transpose("time", *dims)


def _concatenate(name: str, pieces: list[Part]) -> xr.DataArray:
    pieces = sorted(pieces, key=lambda piece: piece[1].indexes["time"][0])
    indexes = [part.indexes["time"] for _, part in pieces]
    times = indexes[0].append(indexes[1:])
    if not times.is_unique:
        repeated = times[times.duplicated()][0]
        files = [where for (where, _), index in zip(pieces, indexes, strict=True) if (index == repeated).any()]
        raise InputError(f"{files[0]} and {files[1]} overlap: both hold {name} at {repeated}. Leave one of them out.")
    template = pieces[0][1][name]
    data = da.concatenate([part[name].data for _, part in pieces])
    array = xr.DataArray(data, {"time": times}, template.dims, attrs=template.attrs)
    if not times.is_monotonic_increasing:
        array = array.isel(time=np.asarray(times.argsort()))
    return array.chunk(time=_merged(array.chunksizes["time"], _CHUNK_VALUES // (data.shape[1] * data.shape[2])))


def _merged(chunks: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Gather short chunks, such as those of one file a day, without splitting any."""
    merged = [chunks[0]]
    for size in chunks[1:]:
        if merged[-1] + size <= most:
            merged[-1] += size
        else:
            merged.append(size)
    return tuple(merged)
