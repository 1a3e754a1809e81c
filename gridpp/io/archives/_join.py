"""The maps of all files as one Dask array a variable, with the rules for those that overlap or are missing."""

import itertools
import math
import uuid
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from gridpp._errors import InputError, some, warn
from gridpp.io.archives._assemble import ENTRY, arguments_for, assemble
from gridpp.io.archives._layout import CHUNK_VALUES, Layout, even_chunks
from gridpp.io.archives._maps import Maps
from gridpp.io.archives._netcdf import Stored
from gridpp.io.archives._times import ticks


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
        assemble(
            *arguments_for(name, pieces, layout, sample, sample["time"][0], sample["member"][0], (1, 1), (), float)
        )

    dtype = np.result_type(*{piece.dtype for piece in pieces})
    if not complete or any(piece.factor != 1 for piece in pieces):
        dtype = np.result_type(dtype, np.float32)
    array = _gathered(name, pieces, layout, entries, has_members, dtype, in_memory)
    return xr.Variable(dims, array)


def _entries(name: str, pieces: list[Maps], layout: Layout, has_members: bool, quiet: bool) -> np.ndarray:
    """All maps, sorted by time, member and preference."""
    entries = np.zeros(sum(len(piece.records) for piece in pieces), ENTRY)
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
                arguments = arguments_for(name, pieces, layout, here, times[i], members[j], shape, tile, dtype)
                tasks[key] = Task(key, assemble, *arguments)
    graph = HighLevelGraph.from_collections(label, tasks, dependencies)
    return da.Array(graph, label, tuple(chunks if has_members else [chunks[0], *chunks[2:]]), dtype)


def _by_block(piece: Maps, layout: Layout, entries: np.ndarray) -> tuple[da.Array, list[Maps], np.ndarray]:
    """A Dataset's variable as Dask blocks of whole maps, each of which then stands for a file."""
    stored: Any = piece.reader
    shape = tuple(layout.sizes.values())
    most = max(1, CHUNK_VALUES // math.prod(shape))
    chunks = [
        even_chunks(stored.variable.sizes[dim], most if dim == stored.leading[-1] else 1) for dim in stored.leading
    ]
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
