"""What every reader makes of a file: its grid, and where the maps of each variable lie."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError

#: A boolean field that keeps a grid's dimensions even if nothing else lies over them, and marks the cells in a crop.
INSIDE = "_inside"
#: 85 hourly years of 51 members are 38 million.
MOST_MAPS = 100_000_000

Cells = tuple[slice | np.ndarray, ...]
#: Gives the values of these records at these cells, over (record, *cells).
Reader = Callable[[np.ndarray, Cells], np.ndarray]


@dataclass(frozen=True, eq=False)
class Maps:
    """The maps of one variable in one file. The arrays have an entry for each map, and NaN means unknown."""

    name: str
    where: str
    attrs: dict[str, Any]
    dtype: np.dtype
    reader: Reader
    records: np.ndarray
    times: pd.Index
    lead: np.ndarray  # hours since the start of the model run
    interval: np.ndarray  # hours that a value stands for
    preliminary: np.ndarray
    members: np.ndarray | None = None
    ends: pd.Index | None = None  # of the intervals, where the times may lie elsewhere in them
    role: str | None = None  # vmax, vmean, u or v
    stored: tuple[int, ...] = ()  # the chunks on disk, along time and the horizontal dimensions
    factor: float = 1.0
    cells: Cells = ()


@dataclass(eq=False)
class Part:
    """What one file holds on one grid. Files with the same grid and static fields share one `grid` object."""

    where: str
    grid: xr.Dataset
    maps: list[Maps]
    names: set[str]  # all that the source calls its variables
    attrs: dict[str, Any] = field(default_factory=dict)
    time_attrs: dict[str, Any] = field(default_factory=dict)


def all_inside(sizes: Mapping[Any, int]) -> xr.Variable:
    return xr.Variable(tuple(sizes), np.broadcast_to(True, tuple(sizes.values())))


def take(values: np.ndarray, cells: Cells) -> np.ndarray:
    """Select along each of the last axes."""
    for axis, index in enumerate(cells, start=values.ndim - len(cells)):
        values = values[(slice(None),) * axis + (index,)]
    return values


def check_maps(count: int, what: str) -> None:
    if count > MOST_MAPS:
        raise InputError(
            f"{what} has {count:,} maps (times × members), above the limit of {MOST_MAPS:,}. Open fewer at once."
        )
