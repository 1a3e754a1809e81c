"""The times, members and chunks that an archive's variables share."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridpp._errors import InputError
from gridpp.io.archives._maps import Maps, check_maps
from gridpp.io.archives._times import as_index, ticks

CHUNK_VALUES = 2_000_000
#: Chunks on disk that span many times are followed up to this size, and beyond it by splitting the maps.
_LARGEST_CHUNK = 16_000_000
#: A task decodes whole GRIB messages, however small the crop.
_MOST_DECODED = 200_000_000


@dataclass(frozen=True)
class Layout:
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
    maps = max(1, min(round(CHUNK_VALUES / (cells * deep)), _MOST_DECODED // decoded))
    chunks = {
        "time": _time_chunks(lead, moments, deep, max(1, maps // count) * deep),
        "member": even_chunks(count, maps),
    }
    chunks |= {dim: even_chunks(size, step) for (dim, size), step in zip(sizes.items(), shape, strict=True)}
    return Layout(times, moments, members if members.size > 1 else None, sizes, chunks)


def even_chunks(size: int, step: int) -> tuple[int, ...]:
    return (step,) * (size // step) + ((size % step,) if size % step else ())


def _time_chunks(pieces: list[Maps], moments: np.ndarray, deep: int, most: int) -> tuple[int, ...]:
    """Up to `most` steps each, without splitting the chunks of `deep` steps on disk."""
    if deep == 1:
        return even_chunks(moments.size, most)
    starts = [np.searchsorted(moments, np.unique(ticks(piece.times))[::deep]) for piece in pieces]
    chunks = [0]
    for run in np.diff(np.unique(np.concatenate([[0, moments.size], *starts]))):
        for size in even_chunks(int(run), most):
            if chunks[-1] + size <= most:
                chunks[-1] += size
            else:
                chunks.append(size)
    return tuple(chunks)
