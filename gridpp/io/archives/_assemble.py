"""The task that reads one chunk of an archive, and settles between maps that overlap."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridpp._errors import InputError
from gridpp.io._units import SPEEDS
from gridpp.io.archives._align import as_slice
from gridpp.io.archives._damage import check_plausible
from gridpp.io.archives._layout import Layout
from gridpp.io.archives._maps import Cells, Maps, take

#: Two packings of the same speeds differ by less, in m/s.
_SAME_SPEED = 0.02
_WINDS = {*SPEEDS, "u", "v"} - {"forecast"}  # which may be of another quantity, and is checked by its model

#: Where a map comes from and goes. `order` is 0 for the preferred map of a slot; `tie` marks others with equal claim.
ENTRY = np.dtype([("piece", "i4"), ("record", "i4"), ("time", "i4"), ("member", "i4"), ("order", "i4"), ("tie", "?")])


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


def arguments_for(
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
    """Those of `assemble`, for the chunk that starts at this time and member."""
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


def assemble(chunk: _Chunk, *readers: Any) -> np.ndarray:
    entries, reader_of = chunk.entries, dict(zip(chunk.pieces, readers, strict=True))

    def read(number: int, chosen: np.ndarray) -> np.ndarray:
        where, records, cells, factor = chunk.pieces[number]
        reader, records = reader_of[number], records[chosen[entries["piece"] == number]]
        values = take(reader[records], cells) if isinstance(reader, np.ndarray) else reader(records, cells)
        if chunk.name in _WINDS and not isinstance(reader, np.ndarray):
            check_plausible(values, chunk.name, where)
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
                _check_same(chunk, int(k), held, other)
            held[holes] = other[holes]
    return out.reshape(*chunk.shape, *chunk.cells)


def _check_same(chunk: _Chunk, k: int, held: np.ndarray, other: np.ndarray) -> None:
    worst = np.fmax.reduce(np.abs(held.astype(float) - other), axis=None)
    is_wind = chunk.name in _WINDS
    if worst > (_SAME_SPEED if is_wind else 1e-3 * np.fmax.reduce(np.abs(held.astype(float)), axis=None)):
        first, second = (chunk.pieces[chunk.entries["piece"][j]][0] for j in (k - chunk.entries["order"][k], k))
        time = chunk.times[k].astype("datetime64[s]") if chunk.times.dtype.kind == "M" else chunk.times[k]
        who = (
            f"{first} holds {chunk.name} twice" if first == second else f"{first} and {second} overlap in {chunk.name}"
        )
        raise InputError(f"{who} at {time}, with values that differ by up to {worst:.3g}. Leave one of them out.")
