"""Joining the maps of all files into one Dask array for each variable, where maps may overlap or be missing.

`_assemble` explains slots and entries, and `_stored` makes the tasks.
"""

import math
from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from gridpp._errors import InputError, some, warn
from gridpp.io.archives._assemble import ENTRY, assemble, chunk_of
from gridpp.io.archives._layout import CHUNK_VALUES, Layout, even_chunks
from gridpp.io.archives._maps import Maps
from gridpp.io.archives._netcdf import VariableReader
from gridpp.io.archives._recipe import Recipe
from gridpp.io.archives._stored import Stored
from gridpp.io.archives._times import ticks


def join(name: str, pieces: list[Maps], layout: Layout, *, quiet: bool = False) -> xr.Variable:
    """Join the pieces of one variable into a Dask-backed variable over (time, [member,] *cells).

    `quiet` suppresses the warnings, for maps that have been warned of under another name.
    """
    has_members = _has_members(name, pieces, layout)
    slot_dims = ("time", "member") if has_members else ("time",)
    dims = (*slot_dims, *layout.sizes)
    entries = _entries(name, pieces, layout, has_members, quiet)
    member_count = sum(layout.chunks["member"]) if has_members else 1
    slot_count = layout.ticks.size * member_count
    is_complete = (entries["rank"] == 0).sum() == slot_count
    if not is_complete and not quiet:
        _warn_of_missing(name, entries, layout, member_count)

    dtype = np.result_type(*{piece.dtype for piece in pieces})
    if not is_complete or any(piece.factor != 1 for piece in pieces):
        dtype = np.result_type(dtype, np.float32)

    reader = pieces[0].reader
    if isinstance(reader, VariableReader) and not pieces[0].disk_chunk:  # the source is a Dataset
        is_in_order = is_complete and np.array_equal(entries["record"], np.arange(slot_count))
        if is_in_order and len(reader.record_dims) == len(slot_dims):
            return xr.Variable(dims, _as_given(pieces[0], reader, [layout.chunks[dim] for dim in dims]))
        blocks, pieces, entries = _by_block(pieces[0], reader, layout, entries)
        return xr.Variable(dims, Stored(name, pieces, layout, entries, has_members, dtype, (blocks,)).array())
    _check_first_tie(name, pieces, layout, entries)
    return xr.Variable(dims, Recipe((Stored(name, pieces, layout, entries, has_members, dtype),)).array())


def _has_members(name: str, pieces: list[Maps], layout: Layout) -> bool:
    """Whether the variable lies over members. A variable that has members in only some of its pieces is refused."""
    with_members = [piece for piece in pieces if piece.members is not None]
    without_members = [piece for piece in pieces if piece.members is None]
    if layout.members is None or not with_members:
        return False
    if without_members:
        raise InputError(
            f"{without_members[0].where}: its {name} has no members, but that of "
            f"{with_members[0].where} has. Open them apart."
        )
    return True


def _entries(name: str, pieces: list[Maps], layout: Layout, has_members: bool, quiet: bool) -> np.ndarray:
    """Return an `ENTRY` for each map, sorted by time, member and rank.

    Within a slot, final maps come before preliminary ones, then shorter intervals before longer ones, and then later
    forecast runs before earlier ones.
    """
    entries = _unranked_entries(pieces, layout, has_members)
    preliminary = np.concatenate([piece.preliminary for piece in pieces])
    interval = np.concatenate([piece.interval for piece in pieces])
    lead = np.concatenate([piece.lead for piece in pieces])
    order = np.lexsort((lead, interval, preliminary, entries["member"], entries["time"]))
    entries = entries[order]
    preliminary = preliminary[order]
    interval = interval[order]
    lead = lead[order]

    index = np.arange(entries.size)
    starts_slot = np.r_[True, (np.diff(entries["time"]) != 0) | (np.diff(entries["member"]) != 0)]
    preferred = np.maximum.accumulate(np.where(starts_slot, index, 0))  # the first entry of each entry's slot
    # A preliminary map gives way to a final one without a warning or a comparison.
    is_rival = ~starts_slot & (preliminary == preliminary[preferred])
    is_longer = is_rival & (interval > interval[preferred])
    is_older = is_rival & (lead > lead[preferred])
    entries["rank"] = index - preferred
    entries["tie"] = is_rival & ~is_longer & ~is_older

    if not quiet:
        _warn_of_overlap(name, layout, entries["time"][is_longer], "intervals of several lengths", "shortest")
        _warn_of_overlap(name, layout, entries["time"][is_older & ~is_longer], "several forecast runs", "latest")
    return entries


def _unranked_entries(pieces: list[Maps], layout: Layout, has_members: bool) -> np.ndarray:
    """Return an `ENTRY` for each map in the order of the pieces, without ranks and ties."""
    counts = [len(piece.records) for piece in pieces]
    entries = np.zeros(sum(counts), ENTRY)
    entries["piece"] = np.repeat(np.arange(len(pieces)), counts)
    entries["record"] = np.concatenate([np.arange(count) for count in counts])
    entries["time"] = np.searchsorted(layout.ticks, np.concatenate([ticks(piece.times) for piece in pieces]))
    if has_members:
        assert layout.members is not None
        labels = np.concatenate([piece.members for piece in pieces if piece.members is not None])
        entries["member"] = np.searchsorted(layout.members, labels)
    return entries


def _warn_of_overlap(name: str, layout: Layout, time_indices: np.ndarray, cause: str, choice: str) -> None:
    """Warn of the times, if there are any, at which a map is passed over for the `choice` among several."""
    if time_indices.size:
        times = layout.times[np.unique(time_indices)]
        warn(f"The archive has {name} from {cause} at {len(times)} times ({some(times, 2)}). The {choice} is used.")


def _warn_of_missing(name: str, entries: np.ndarray, layout: Layout, member_count: int) -> None:
    members_present = np.bincount(entries["time"][entries["rank"] == 0], minlength=layout.ticks.size)
    is_incomplete = members_present < member_count
    times = layout.times[is_incomplete]
    lack = f"lacks members of {name}" if members_present[is_incomplete].any() else f"has no {name}"
    warn(
        f"The archive {lack} at {len(times)} of its {len(layout.times)} times ({some(times, 3)}), "
        "so it is NaN there. Check for missing files."
    )


def _check_first_tie(name: str, pieces: list[Maps], layout: Layout, entries: np.ndarray) -> None:
    """Read the first maps that must agree, and refuse them if they differ.

    Conflicting files usually conflict throughout, so one slot shows the conflict before the work starts.
    """
    ties = np.flatnonzero(entries["tie"])
    if ties.size == 0:
        return
    tie = ties[0]
    preferred = tie - entries["rank"][tie]
    slot = entries[preferred : tie + 1]
    member = int(slot["member"][0])
    chunk = chunk_of(name, pieces, layout, slot, slot["time"][:1], range(member, member + 1), tile=(), dtype=float)
    assemble(chunk, *(pieces[number].reader for number in chunk.pieces))


def _as_given(piece: Maps, reader: VariableReader, chunks: list[tuple[int, ...]]) -> da.Array:
    """Return a Dataset's variable over (*record_dims, *cells). Only a variable that has no chunks gets `chunks`."""
    dims = (*reader.record_dims, *reader.cell_dims)
    assert isinstance(piece.cells, tuple)
    variable = reader.variable.isel(dict(zip(reader.cell_dims, piece.cells, strict=True)))
    if variable.chunks is None:
        chunked = xr.Dataset({piece.name: variable}).chunk(dict(zip(dims, chunks, strict=True)))
        variable = chunked.variables[piece.name]
    data = variable.transpose(*dims).data
    return data if piece.factor == 1 else data * piece.factor


def _by_block(
    piece: Maps, reader: VariableReader, layout: Layout, entries: np.ndarray
) -> tuple[da.Array, list[Maps], np.ndarray]:
    """Cut a Dataset's variable into Dask blocks of whole maps, each of which then stands for a file.

    The result consists of the array over (record, *cells), a piece for each block, and entries for those pieces.
    """
    shape = tuple(layout.sizes.values())
    maps_per_block = max(1, CHUNK_VALUES // math.prod(shape))
    chunks = []
    for dim in reader.record_dims:
        step = maps_per_block if dim == reader.record_dims[-1] else 1
        chunks.append(even_chunks(reader.variable.sizes[dim], step))
    chunks += [(size,) for size in shape]
    blocks = _as_given(piece, reader, chunks).reshape(-1, *shape).rechunk((maps_per_block, *shape))

    all_cells = (slice(None),) * len(shape)
    only_tile = (0,) * len(shape)
    pieces = [
        replace(piece, reader=TaskRef((blocks.name, number, *only_tile)), cells=all_cells, factor=1.0)
        for number in range(blocks.numblocks[0])
    ]
    entries = entries.copy()
    entries["piece"], entries["record"] = np.divmod(entries["record"], maps_per_block)
    return blocks, pieces, entries
