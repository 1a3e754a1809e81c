"""The task that reads one chunk of an archive, and chooses between maps that overlap.

A slot is one time and member of a variable. Several maps may lie in one slot, of which one is preferred. The others
only fill its NaN cells.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gridpp._errors import InputError
from gridpp.io._units import SPEEDS
from gridpp.io.archives._align import as_slice
from gridpp.io.archives._damage import check_plausible
from gridpp.io.archives._grib_values import Decoder
from gridpp.io.archives._layout import Layout
from gridpp.io.archives._maps import Block, Cells, Maps, Points, Reader, take

#: Two packings of the same speeds differ by less than this, in m/s.
_SPEED_TOLERANCE = 0.02
#: Two packings of any other map differ by less than this share of the map's largest absolute value.
_RELATIVE_TOLERANCE = 1e-3
#: So many of the values that are read from GRIB at a time are checked for absurd numbers.
_GRIB_SAMPLE = 2000
#: The variables that are wind for certain. A forecast may be of another quantity, and is checked by its model.
_WINDS = {*SPEEDS, "u", "v"} - {"forecast"}

#: An entry says where a map comes from and where the map goes.
ENTRY = np.dtype(
    [
        ("piece", "i4"),  # an index into the variable's pieces
        ("record", "i4"),  # an index into the piece's records
        ("time", "i4"),  # an index into the archive's times
        ("member", "i4"),  # an index into the archive's members
        ("rank", "i4"),  # 0 for the preferred map of a slot, and 1, 2, ... for the others
        ("tie", "?"),  # whether the map is as good as the preferred one, so that the two must agree
    ]
)


class _Selection(NamedTuple):
    """What a chunk reads from one piece."""

    #: The file's name in messages.
    where: str
    #: The records, in the order of the chunk's entries.
    records: np.ndarray
    cells: Cells
    #: The factor that converts a speed to m/s.
    factor: float


@dataclass(frozen=True, slots=True)
class Chunk:
    """All that a task needs to read one chunk of the variable `name`, apart from the readers."""

    name: str
    #: The shape over (time,) or (time, member).
    slot_shape: tuple[int, ...]
    #: The shape over the horizontal dimensions.
    cell_shape: tuple[int, ...]
    dtype: DTypeLike
    #: The chunk's maps as `ENTRY`, sorted by time, member and rank. Times and members are counted within the chunk.
    entries: np.ndarray
    #: The selections, by the numbers of their pieces.
    pieces: dict[int, _Selection]
    #: The time of each entry, to name a conflict. A chunk without ties has None.
    times: np.ndarray | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.slot_shape, *self.cell_shape)

    def part(self, start: int, stop: int) -> "Chunk":
        """Return the chunk of the times from `start` to before `stop`, which has the same readers."""
        first, last = np.searchsorted(self.entries["time"], (start, stop)).tolist()
        entries = self.entries[first:last].copy()
        entries["time"] -= start
        numbers = self.entries["piece"].tolist()
        pieces = {}
        for number, (where, records, cells, factor) in self.pieces.items():
            own = slice(numbers[:first].count(number), numbers[:last].count(number))
            pieces[number] = _Selection(where, records[own], cells, factor)
        times = None if self.times is None else self.times[first:last]
        slot_shape = (stop - start, *self.slot_shape[1:])
        return Chunk(self.name, slot_shape, self.cell_shape, self.dtype, entries, pieces, times)


def chunk_of(
    name: str,
    pieces: list[Maps],
    layout: Layout,
    entries: np.ndarray,
    time_indices: np.ndarray,
    members: range | None,
    tile: tuple[slice, ...],
    dtype: DTypeLike,
) -> Chunk:
    """Describe the chunk that holds the maps `entries`.

    The chunk lies over the archive's rising `time_indices`, and over its `members` unless that is None. `tile` is the
    chunk's part of the archive's cells, and is empty for whole maps.
    """
    piece_numbers = entries["piece"]
    selections = {}
    for number in sorted(set(piece_numbers.tolist())):
        piece = pieces[number]
        records = piece.records.take(entries["record"][piece_numbers == number])
        cells = within(piece.cells, tile) if tile else piece.cells
        selections[number] = _Selection(piece.where, records, cells, piece.factor)

    slot_shape = (len(time_indices),) if members is None else (len(time_indices), len(members))
    cell_shape = tuple(window.stop - window.start for window in tile) if tile else tuple(layout.sizes.values())
    times = layout.times.values[entries["time"]] if entries["tie"].any() else None
    own_entries = entries.copy()
    own_entries["time"] = np.searchsorted(time_indices, entries["time"])
    own_entries["member"] -= 0 if members is None else members.start
    return Chunk(name, slot_shape, cell_shape, dtype, own_entries, selections, times)


def within(cells: Cells, chosen: Block) -> Block:
    """Narrow a block of a file's cells to the block's own entries in `chosen`, along each axis."""
    assert not isinstance(cells, Points)
    return tuple(map(_within_axis, cells, chosen))


def _within_axis(cells: slice | np.ndarray, chosen: slice | np.ndarray) -> slice | np.ndarray:
    if isinstance(cells, np.ndarray):
        return cells[chosen]
    start = cells.start or 0
    step = cells.step or 1
    if isinstance(chosen, np.ndarray):
        return start + step * chosen
    return as_slice(start + step * np.arange(chosen.start, chosen.stop))


def assemble(chunk: Chunk, *readers: Reader | np.ndarray) -> np.ndarray:
    """Read one chunk over (time, [member,] *cells), with NaN in the slots that have no map.

    Each of the chunk's pieces has a reader. For a Dataset, Dask passes a block over (record, *cells) in its place.
    """
    entries = chunk.entries
    reader_of = dict(zip(chunk.pieces, readers, strict=True))
    slot_count = math.prod(chunk.slot_shape)
    is_preferred = entries["rank"] == 0
    numbers = set(entries["piece"].tolist())
    if len(numbers) == 1 and entries.size == slot_count and is_preferred.all():  # the usual case needs no copy
        number = numbers.pop()
        return (
            _read(chunk, number, reader_of[number], is_preferred).astype(chunk.dtype, copy=False).reshape(chunk.shape)
        )

    slots = entries["time"] * math.prod(chunk.slot_shape[1:]) + entries["member"]
    out = np.empty((slot_count, *chunk.cell_shape), chunk.dtype)
    if is_preferred.sum() < slot_count:
        out[:] = np.nan
    for number, reader in reader_of.items():
        chosen = is_preferred & (entries["piece"] == number)
        if chosen.any():
            out[slots[chosen]] = _read(chunk, number, reader, chosen)

    for index in np.flatnonzero(~is_preferred):
        entry = entries[index]
        preferred = out[slots[index]]
        holes = np.isnan(preferred)
        if entry["tie"] or holes.any():
            only_this_entry = np.arange(entries.size) == index
            other = _read(chunk, entry["piece"], reader_of[entry["piece"]], only_this_entry)[0]
            if entry["tie"]:
                _check_same(chunk, int(index), preferred, other)
            preferred[holes] = other[holes]
    return out.reshape(chunk.shape)


def _read(chunk: Chunk, number: int, reader: Reader | np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Read from the piece `number` the chunk's entries that `chosen` marks, over (entry, *cells)."""
    selection = chunk.pieces[number]
    chosen_in_piece = chosen[chunk.entries["piece"] == number]
    records = selection.records[chosen_in_piece]
    if isinstance(reader, np.ndarray):
        values = take(reader[records], selection.cells)
    else:
        values = reader(records, selection.cells)
        if chunk.name in _WINDS:
            # GRIB packs values within a range, so they are absurd only all together, and a sample shows it.
            is_large_grib = isinstance(reader, Decoder) and values.size > _GRIB_SAMPLE
            checked = values.reshape(-1)[:: values.size // _GRIB_SAMPLE] if is_large_grib else values
            check_plausible(checked, chunk.name, selection.where)
    return values if selection.factor == 1 else values * selection.factor


def _check_same(chunk: Chunk, index: int, preferred: np.ndarray, other: np.ndarray) -> None:
    """Refuse the map `other`, which is the chunk's entry `index`, if it differs from the preferred map of its slot."""
    largest_difference = np.fmax.reduce(np.abs(preferred.astype(float) - other), axis=None)
    if chunk.name in _WINDS:
        tolerance = _SPEED_TOLERANCE
    else:
        tolerance = _RELATIVE_TOLERANCE * np.fmax.reduce(np.abs(preferred.astype(float)), axis=None)
    if not largest_difference > tolerance:  # the difference is NaN if no cell has a value in both maps
        return

    preferred_index = index - chunk.entries["rank"][index]
    first_file = chunk.pieces[chunk.entries["piece"][preferred_index]].where
    second_file = chunk.pieces[chunk.entries["piece"][index]].where
    if first_file == second_file:
        overlap = f"{first_file} holds {chunk.name} twice"
    else:
        overlap = f"{first_file} and {second_file} overlap in {chunk.name}"
    assert chunk.times is not None
    time = chunk.times[index]
    if chunk.times.dtype.kind == "M":
        time = time.astype("datetime64[s]")
    raise InputError(
        f"{overlap} at {time}, with values that differ by up to {largest_difference:.3g}. Leave one of them out."
    )
