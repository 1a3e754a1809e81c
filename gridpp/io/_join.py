"""The maps of all files as one Dask array a variable, with the rules for those that overlap or are missing."""

import itertools
import math
import uuid
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from gridpp._errors import InputError, some, warn
from gridpp.io._align import as_slice
from gridpp.io._maps import Cells, Maps, check_maps, take
from gridpp.io._netcdf import Stored
from gridpp.io._times import as_index, ticks
from gridpp.io._units import SPEEDS

_CHUNK_VALUES = 2_000_000
#: Chunks on disk that span many times are followed up to this size, and beyond it by splitting the maps.
_LARGEST_CHUNK = 16_000_000
#: A task decodes whole GRIB messages, however small the crop.
_MOST_DECODED = 200_000_000
#: Two packings of the same speeds differ by less, in m/s.
_SAME_SPEED = 0.02

#: Where a map comes from and goes. `order` is 0 for the preferred map of a slot; `tie` marks others with equal claim.
_ENTRY = np.dtype([("piece", "i4"), ("record", "i4"), ("time", "i4"), ("member", "i4"), ("order", "i4"), ("tie", "?")])


@dataclass(frozen=True)
class Layout:
    """The axes and chunks that an archive's variables share."""

    times: pd.Index
    ticks: np.ndarray
    members: np.ndarray | None
    sizes: dict[str, int]  # horizontal
    chunks: dict[str, tuple[int, ...]]


def lay_out(series: list[list[Maps]], sizes: dict[str, int], decoded: int) -> Layout:
    """`series` holds each variable's pieces. `decoded` is how many values must be decoded to read a map."""
    pieces = [piece for found in series for piece in found]
    calendars = [getattr(piece.times, "calendar", "standard") for piece in pieces]
    for piece, calendar in zip(pieces, calendars, strict=True):
        if calendar != calendars[0] or type(piece.times) is not type(pieces[0].times):
            raise InputError(
                f"{piece.where}: its calendar ({calendar}) differs from that of {pieces[0].where} ({calendars[0]}). "
                "Convert one."
            )
    moments, first = np.unique(np.concatenate([ticks(piece.times) for piece in pieces]), return_index=True)
    times = as_index(np.concatenate([piece.times.values for piece in pieces])[first])
    labels = [piece.members for piece in pieces if piece.members is not None]
    members = np.unique(np.concatenate(labels)) if labels else np.array([])
    check_maps(moments.size * members.size, "The archive")

    count, lead = max(members.size, 1), max(series, key=lambda found: max(piece.stored[:1] or (1,) for piece in found))
    deep, *tile = max(piece.stored or (1, *sizes.values()) for piece in lead)
    deep, shape = min(deep, moments.size), list(sizes.values())
    for axis, size in enumerate(shape):
        if (excess := deep * math.prod(shape) / _LARGEST_CHUNK) > 1 and deep > 1:
            shape[axis] = min(size, max(1, int(size / excess) // tile[axis]) * tile[axis])
    cells = math.prod(shape)
    deep = max(1, min(deep, _LARGEST_CHUNK // cells))
    maps = max(1, min(round(_CHUNK_VALUES / (cells * deep)), _MOST_DECODED // decoded))
    chunks = {"time": _time_chunks(lead, moments, deep, max(1, maps // count) * deep), "member": _even(count, maps)}
    chunks |= {dim: _even(size, step) for (dim, size), step in zip(sizes.items(), shape, strict=True)}
    return Layout(times, moments, members if members.size > 1 else None, sizes, chunks)


def _even(size: int, step: int) -> tuple[int, ...]:
    return (step,) * (size // step) + ((size % step,) if size % step else ())


def _time_chunks(pieces: list[Maps], moments: np.ndarray, deep: int, most: int) -> tuple[int, ...]:
    """Up to `most` steps each, without splitting the chunks of `deep` steps on disk."""
    if deep == 1:
        return _even(moments.size, most)
    starts = [np.searchsorted(moments, np.unique(ticks(piece.times))[::deep]) for piece in pieces]
    chunks = [0]
    for run in np.diff(np.unique(np.concatenate([[0, moments.size], *starts]))):
        for size in _even(int(run), most):
            if chunks[-1] + size <= most:
                chunks[-1] += size
            else:
                chunks.append(size)
    return tuple(chunks)


def join(name: str, pieces: list[Maps], layout: Layout, *, quiet: bool = False) -> xr.Variable:
    """One variable over (time, [member,] *cells). `quiet` is for maps that were reported under another name."""
    labelled = [piece.members is not None for piece in pieces]
    has_members = layout.members is not None and any(labelled)
    if has_members and not all(labelled):
        raise InputError(
            f"{pieces[labelled.index(False)].where}: its {name} has no members, but that of "
            f"{pieces[labelled.index(True)].where} has. Open them apart."
        )
    dims = ("time", *["member"] * has_members, *layout.sizes)
    entries = _entries(name, pieces, layout, has_members, quiet)
    slots = layout.ticks.size * (sum(layout.chunks["member"]) if has_members else 1)
    complete = (entries["order"] == 0).sum() == slots
    if not complete and not quiet:
        _report_missing(name, entries, layout, slots // layout.ticks.size)

    reader = pieces[0].reader
    in_memory = isinstance(reader, Stored) and not pieces[0].stored
    if isinstance(reader, Stored) and in_memory:
        in_order = complete and np.array_equal(entries["record"], np.arange(slots))
        if in_order and len(reader.leading) == len(dims) - len(layout.sizes):
            return xr.Variable(dims, _as_given(pieces[0], reader, [layout.chunks[dim] for dim in dims]))
    elif (ties := np.flatnonzero(entries["tie"])).size:
        # Conflicting files usually conflict throughout, so one map tells before the work starts.
        sample = entries[ties[0] - entries["order"][ties[0]] : ties[0] + 1]
        _assemble(*_arguments(name, pieces, layout, sample, sample["time"][0], sample["member"][0], (1, 1), (), float))

    dtype = np.result_type(*{piece.dtype for piece in pieces})
    if not complete or any(piece.factor != 1 for piece in pieces):
        dtype = np.result_type(dtype, np.float32)
    array = _gathered(name, pieces, layout, entries, has_members, dtype, in_memory)
    return xr.Variable(dims, array)


def _entries(name: str, pieces: list[Maps], layout: Layout, has_members: bool, quiet: bool) -> np.ndarray:
    """All maps, sorted by time, member and preference."""
    entries = np.zeros(sum(len(piece.records) for piece in pieces), _ENTRY)
    entries["piece"] = np.repeat(np.arange(len(pieces)), [len(piece.records) for piece in pieces])
    entries["record"] = np.concatenate([np.arange(len(piece.records)) for piece in pieces])
    entries["time"] = np.searchsorted(layout.ticks, np.concatenate([ticks(piece.times) for piece in pieces]))
    if has_members:
        entries["member"] = np.searchsorted(layout.members, np.concatenate([piece.members for piece in pieces]))  # type: ignore[arg-type]
    preliminary, interval, lead = (
        np.concatenate([getattr(piece, key) for piece in pieces]) for key in ("preliminary", "interval", "lead")
    )
    order = np.lexsort((lead, interval, preliminary, entries["member"], entries["time"]))
    entries, preliminary, interval, lead = entries[order], preliminary[order], interval[order], lead[order]
    place = np.arange(entries.size)
    starts = np.r_[True, (np.diff(entries["time"]) != 0) | (np.diff(entries["member"]) != 0)]
    best = np.maximum.accumulate(np.where(starts, place, 0))
    rivals = ~starts & (preliminary == preliminary[best])
    longer, older = rivals & (interval > interval[best]), rivals & (lead > lead[best])
    entries["order"], entries["tie"] = place - best, rivals & ~longer & ~older
    for passed_over, cause, rule in (
        (longer, "intervals of several lengths", "shortest"),
        (older & ~longer, "several forecast runs", "latest"),
    ):
        if passed_over.any() and not quiet:
            times = layout.times[np.unique(entries["time"][passed_over])]
            warn(f"The archive has {name} from {cause} at {len(times)} times ({some(times, 2)}). The {rule} is used.")
    return entries


def _report_missing(name: str, entries: np.ndarray, layout: Layout, members: int) -> None:
    held = np.bincount(entries["time"][entries["order"] == 0], minlength=layout.ticks.size)
    missing = layout.times[held < members]
    what = f"lacks members of {name}" if held[held < members].any() else f"has no {name}"
    warn(
        f"The archive {what} at {len(missing)} of its {len(layout.times)} times ({some(missing, 3)}), "
        "so it is NaN there. Check for missing files."
    )


def _as_given(piece: Maps, stored: Stored, chunks: list[tuple[int, ...]]) -> da.Array:
    """A Dataset's variable over (*leading, *cells). A Dask array keeps its chunks."""
    dims = (*stored.leading, *stored.dims)
    variable = stored.variable.isel(dict(zip(stored.dims, piece.cells, strict=True)))
    if variable.chunks is None:
        variable = xr.Dataset({piece.name: variable}).chunk(dict(zip(dims, chunks, strict=True))).variables[piece.name]
    data = variable.transpose(*dims).data
    return data if piece.factor == 1 else data * piece.factor


def _gathered(
    name: str,
    pieces: list[Maps],
    layout: Layout,
    entries: np.ndarray,
    has_members: bool,
    dtype: np.dtype,
    in_memory: bool,
) -> da.Array:
    """Each task carries what it needs to read its chunk, so that a scheduler can hold it back until there is room."""
    # A fresh name, lest a cluster serve what it holds of an earlier file at the same path.
    label, dependencies = f"read-{name}-{uuid.uuid4().hex}", []
    if in_memory:
        blocks, pieces, entries = _by_block(pieces[0], layout, entries)
        dependencies.append(blocks)
    chunks = [layout.chunks["time"], layout.chunks["member"] if has_members else (1,)]
    chunks += [layout.chunks[dim] for dim in layout.sizes]
    times, members, *edges = (np.r_[0, np.cumsum(sizes)].tolist() for sizes in chunks)
    tiles = [[(k, slice(*pair)) for k, pair in enumerate(itertools.pairwise(axis))] for axis in edges]
    windows = [tuple(zip(*tile, strict=True)) for tile in itertools.product(*tiles)]
    rows, tasks = np.searchsorted(entries["time"], times).tolist(), {}
    for i, steps in enumerate(chunks[0]):
        now = entries[rows[i] : rows[i + 1]]
        for j, count in enumerate(chunks[1]):
            here = now if len(members) == 2 else now[(now["member"] >= members[j]) & (now["member"] < members[j + 1])]
            for place, window in windows:
                key = (label, i, *[j] * has_members, *place)
                tile = window if len(windows) > 1 else ()
                shape = (steps, count) if has_members else (steps,)
                arguments = _arguments(name, pieces, layout, here, times[i], members[j], shape, tile, dtype)
                tasks[key] = Task(key, _assemble, *arguments)
    graph = HighLevelGraph.from_collections(label, tasks, dependencies)
    return da.Array(graph, label, tuple(chunks if has_members else [chunks[0], *chunks[2:]]), dtype)


def _by_block(piece: Maps, layout: Layout, entries: np.ndarray) -> tuple[da.Array, list[Maps], np.ndarray]:
    """A Dataset's variable as Dask blocks of whole maps, each of which then stands for a file."""
    stored: Any = piece.reader
    shape = tuple(layout.sizes.values())
    most = max(1, _CHUNK_VALUES // math.prod(shape))
    chunks = [_even(stored.variable.sizes[dim], most if dim == stored.leading[-1] else 1) for dim in stored.leading]
    data = _as_given(piece, stored, [*chunks, *((size,) for size in shape)])
    blocks = data.reshape(-1, *shape).rechunk((most, *shape))
    whole = (slice(None),) * len(shape)
    pieces = [
        replace(piece, reader=TaskRef((blocks.name, k, *[0] * len(shape))), cells=whole, factor=1.0)
        for k in range(blocks.numblocks[0])
    ]
    entries = entries.copy()
    entries["piece"], entries["record"] = np.divmod(entries["record"], most)
    return blocks, pieces, entries


@dataclass(frozen=True, slots=True)
class _Chunk:
    name: str
    shape: tuple[int, ...]  # over time and perhaps members
    cells: tuple[int, ...]
    dtype: Any
    start: tuple[int, int]
    entries: np.ndarray
    #: By piece: its name, the records of its entries in order, the cells to read and the factor to m/s.
    pieces: dict[int, tuple[str, np.ndarray, Cells, float]]
    #: The time of each entry, if a conflict may have to be named.
    times: Any


def _arguments(
    name: str,
    pieces: list[Maps],
    layout: Layout,
    entries: np.ndarray,
    time: int,
    member: int,
    shape: tuple[int, ...],
    tile: tuple[slice, ...],
    dtype: Any,
) -> tuple[Any, ...]:
    """Those of `_assemble`, for the chunk that starts at this time and member."""
    numbers, records, used = entries["piece"], entries["record"], {}
    distinct = sorted(set(numbers.tolist()))
    for number in distinct:
        piece = pieces[number]
        cells = tuple(map(_within, piece.cells, tile)) if tile else piece.cells
        chosen = records if len(distinct) == 1 else records[numbers == number]
        used[number] = (piece.where, piece.records.take(chosen), cells, piece.factor)
    sizes = tuple(window.stop - window.start for window in tile) or tuple(layout.sizes.values())
    times = layout.times.values[entries["time"]] if True in entries["tie"].tolist() else None
    chunk = _Chunk(name, shape, sizes, dtype, (time, member), entries, used, times)
    return chunk, *(pieces[number].reader for number in distinct)


def _within(cells: slice | np.ndarray, window: slice) -> slice | np.ndarray:
    if isinstance(cells, np.ndarray):
        return cells[window]
    return as_slice((cells.start or 0) + (cells.step or 1) * np.arange(window.start, window.stop))


def _assemble(chunk: _Chunk, *readers: Any) -> np.ndarray:
    entries, reader_of = chunk.entries, dict(zip(chunk.pieces, readers, strict=True))

    def read(number: int, chosen: np.ndarray) -> np.ndarray:
        _, records, cells, factor = chunk.pieces[number]
        reader, records = reader_of[number], records[chosen[entries["piece"] == number]]
        values = take(reader[records], cells) if isinstance(reader, np.ndarray) else reader(records, cells)
        return values if factor == 1 else values * factor

    out = np.empty((math.prod(chunk.shape), *chunk.cells), chunk.dtype)
    slots = (entries["time"] - chunk.start[0]) * math.prod(chunk.shape[1:]) + entries["member"] - chunk.start[1]
    preferred = entries["order"] == 0
    if preferred.sum() < len(out):
        out[:] = np.nan
    for number in chunk.pieces:
        if (chosen := preferred & (entries["piece"] == number)).any():
            out[slots[chosen]] = read(number, chosen)
    for k in np.flatnonzero(~preferred):
        held, entry = out[slots[k]], entries[k]
        holes = np.isnan(held)
        if entry["tie"] or holes.any():
            other = read(entry["piece"], np.arange(entries.size) == k)[0]
            if entry["tie"]:
                _check_same(chunk, k, held, other)
            held[holes] = other[holes]
    return out.reshape(*chunk.shape, *chunk.cells)


def _check_same(chunk: _Chunk, k: int, held: np.ndarray, other: np.ndarray) -> None:
    worst = np.fmax.reduce(np.abs(held.astype(float) - other), axis=None)
    is_wind = chunk.name in (*SPEEDS, "u", "v")
    if worst > (_SAME_SPEED if is_wind else 1e-3 * np.fmax.reduce(np.abs(held.astype(float)), axis=None)):
        first, second = (chunk.pieces[chunk.entries["piece"][j]][0] for j in (k - chunk.entries["order"][k], k))
        time = chunk.times[k].astype("datetime64[s]") if chunk.times.dtype.kind == "M" else chunk.times[k]
        who = (
            f"{first} holds {chunk.name} twice" if first == second else f"{first} and {second} overlap in {chunk.name}"
        )
        raise InputError(f"{who} at {time}, with values that differ by up to {worst:.3g}. Leave one of them out.")
