"""The times, members and chunks that an archive's variables share."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridpp._errors import InputError
from gridpp.io.archives._maps import Maps, check_maps
from gridpp.io.archives._times import as_index, ticks

#: The number of values that a Dask chunk should have.
CHUNK_VALUES = 2_000_000
#: Chunks on disk that span many times are followed up to this many values, and beyond that by splitting the maps.
_LARGEST_CHUNK = 16_000_000
#: The most values that one task decodes. Compressed GRIB messages are decoded whole, however small the crop.
_MOST_DECODED = 200_000_000


@dataclass(frozen=True)
class Layout:
    """The dimensions of an archive, and their Dask chunks."""

    #: The sorted times at which any variable has a map.
    times: pd.Index
    #: The same times in microseconds since 1970.
    ticks: np.ndarray
    #: The sorted labels of the members, or None if there are fewer than two.
    members: np.ndarray | None
    #: The sizes of the horizontal dimensions.
    sizes: dict[str, int]
    #: The chunks along "time", "member" and the horizontal dimensions.
    chunks: dict[str, tuple[int, ...]]
    #: The pieces of the variable whose chunks on disk span the most times. The Dask chunks follow those.
    guide: list[Maps]
    #: The number of values that may have to be decoded to read one map.
    decoded: int

    def resized(self, sizes: dict[str, int]) -> "Layout":
        """Return the layout for other horizontal sizes, with chunks that suit them."""
        member_count = 1 if self.members is None else self.members.size
        return replace(self, sizes=sizes, chunks=_chunks(self.guide, self.ticks, member_count, sizes, self.decoded))


def lay_out(series: list[list[Maps]], sizes: dict[str, int], decoded: int) -> Layout:
    """Collect the times and members of all variables, and choose the chunks.

    `series` holds each variable's pieces, and `sizes` the horizontal sizes after any crop. `decoded` is the number of
    values that may have to be decoded to read one map.
    """
    pieces = [piece for variable in series for piece in variable]
    _check_calendars(pieces)
    moments, first_occurrence = np.unique(np.concatenate([ticks(piece.times) for piece in pieces]), return_index=True)
    times = as_index(np.concatenate([piece.times.values for piece in pieces])[first_occurrence])
    labels = [piece.members for piece in pieces if piece.members is not None]
    members = np.unique(np.concatenate(labels)) if labels else np.array([])
    check_maps(moments.size * members.size, "The archive")

    guide = max(series, key=most_steps_on_disk)
    chunks = _chunks(guide, moments, max(members.size, 1), sizes, decoded)
    return Layout(times, moments, members if members.size > 1 else None, sizes, chunks, guide, decoded)


def even_chunks(size: int, step: int) -> tuple[int, ...]:
    """Split a length into chunks of `step`, followed by a shorter chunk for any rest."""
    count, rest = divmod(size, step)
    full_chunks = (step,) * count
    return (*full_chunks, rest) if rest else full_chunks


def _check_calendars(pieces: list[Maps]) -> None:
    calendars = [getattr(piece.times, "calendar", "standard") for piece in pieces]
    for piece, calendar in zip(pieces, calendars, strict=True):
        if calendar != calendars[0] or type(piece.times) is not type(pieces[0].times):
            raise InputError(
                f"{piece.where}: its calendar ({calendar}) differs from that of {pieces[0].where} ({calendars[0]}). "
                "Convert one."
            )


def _chunks(
    guide: list[Maps], moments: np.ndarray, member_count: int, sizes: dict[str, int], decoded: int
) -> dict[str, tuple[int, ...]]:
    """Choose the chunks along each dimension, following the chunks on disk of the pieces in `guide`."""
    one_map = (1, *sizes.values())
    disk_steps, *disk_tile = max(piece.disk_chunk or one_map for piece in guide)
    disk_steps = min(disk_steps, moments.size)
    tile = _tile_shape(list(sizes.values()), disk_steps, disk_tile)
    cells = math.prod(tile)

    # A block is what is read in one go: the times of one chunk on disk, for one member and one tile.
    block_steps = max(1, min(disk_steps, _LARGEST_CHUNK // cells))
    wanted_blocks = round(CHUNK_VALUES / (cells * block_steps))
    blocks_per_chunk = max(1, min(wanted_blocks, _MOST_DECODED // decoded))
    most_steps = max(1, blocks_per_chunk // member_count) * block_steps
    chunks = {
        "time": _time_chunks(guide, moments, block_steps, most_steps),
        "member": even_chunks(member_count, blocks_per_chunk),
    }
    for (dim, size), step in zip(sizes.items(), tile, strict=True):
        chunks[dim] = even_chunks(size, step)
    return chunks


def most_steps_on_disk(pieces: list[Maps]) -> int:
    """Return the largest number of times in a chunk on disk."""
    return max(piece.disk_chunk[0] if piece.disk_chunk else 1 for piece in pieces)


def _tile_shape(map_shape: list[int], disk_steps: int, disk_tile: list[int]) -> list[int]:
    """Return the horizontal shape of a chunk: whole maps, unless `disk_steps` of them exceed `_LARGEST_CHUNK`.

    Rows are split before columns, and both in multiples of `disk_tile`, the horizontal shape of a chunk on disk.
    """
    tile = map_shape.copy()
    for axis, size in enumerate(map_shape):
        excess = disk_steps * math.prod(tile) / _LARGEST_CHUNK
        if excess > 1 and disk_steps > 1:
            disk_tiles = max(1, int(size / excess) // disk_tile[axis])
            tile[axis] = min(size, disk_tiles * disk_tile[axis])
    return tile


def _time_chunks(pieces: list[Maps], moments: np.ndarray, block_steps: int, most_steps: int) -> tuple[int, ...]:
    """Split the ticks `moments` into chunks of up to `most_steps`, without splitting the pieces' blocks on disk."""
    if block_steps == 1:
        return even_chunks(moments.size, most_steps)
    block_starts = [np.searchsorted(moments, np.unique(ticks(piece.times))[::block_steps]) for piece in pieces]
    edges = np.unique(np.concatenate([[0, moments.size], *block_starts]))
    chunks = [0]
    for length in np.diff(edges):
        for size in even_chunks(int(length), most_steps):
            if chunks[-1] + size <= most_steps:
                chunks[-1] += size
            else:
                chunks.append(size)
    return tuple(chunks)
