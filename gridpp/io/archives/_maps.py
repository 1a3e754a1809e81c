"""What every reader makes of a file: its grid, and where the maps of each variable lie.

A map holds the values of one variable at one time and for one member, over all cells. A record is what a reader needs
to find a map in its file: a running number in NetCDF or zarr, and a message's place in GRIB.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from types import EllipsisType
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError

#: A boolean field that keeps a grid's dimensions even if nothing else lies over them, and marks the cells in a crop.
INSIDE = "_inside"
#: The most maps that one variable may have. 85 hourly years of 51 members are 38 million.
MOST_MAPS = 100_000_000

#: The attributes of a variable or a Dataset.
Attrs = dict[str, Any]
#: A selection along each horizontal dimension.
Block = tuple[slice | np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class Points:
    """Scattered cells, given by their positions along each horizontal dimension. Their values lie along one axis."""

    indices: tuple[np.ndarray, ...]


Cells = Block | Points
#: A reader takes records and cells, and returns their values over (record, *cells).
Reader = Callable[[np.ndarray, Cells], np.ndarray]
_Dim = TypeVar("_Dim", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Maps:
    """The maps of one variable in one file, also called a piece of that variable.

    The arrays and indexes have an entry for each map, and NaN means unknown.
    """

    name: str
    #: The file's name in messages.
    where: str
    attrs: Attrs
    dtype: np.dtype
    reader: Reader
    records: np.ndarray
    times: pd.Index
    #: The hours since the start of the model run.
    lead: np.ndarray
    #: The hours that a value stands for.
    interval: np.ndarray
    #: Whether a map is from preliminary ERA5, and gives way to a final one.
    preliminary: np.ndarray
    members: np.ndarray | None = None
    #: The ends of the intervals, if `times` may lie elsewhere in the intervals.
    ends: pd.Index | None = None
    #: What the variable serves as: "vmax", "vmean", "u" or "v".
    role: str | None = None
    #: The shape of a chunk on disk over (time, *cells). GRIB files and Datasets have none.
    disk_chunk: tuple[int, ...] = ()
    #: The factor that converts a speed to m/s.
    factor: float = 1.0
    #: The cells of the file's grid that make up the archive's grid.
    cells: Cells = ()
    #: Roughly how long one core needs to unpack a map from a packed file, however few of its cells are wanted.
    unpacking_seconds: float = 0.0


@dataclass(eq=False)
class Part:
    """What one file holds on one grid. Files with the same grid and static fields share one `grid` object."""

    #: The file's name in messages.
    where: str
    #: The positions, the static fields and `INSIDE`.
    grid: xr.Dataset
    maps: list[Maps]
    #: Every name by which a user may choose one of the file's variables.
    names: set[str]
    attrs: Attrs = field(default_factory=dict)
    time_attrs: Attrs = field(default_factory=dict)


def all_inside(sizes: Mapping[_Dim, int]) -> xr.Variable:
    """Make the field `INSIDE` for a whole grid with these dimensions. The field takes no memory."""
    return xr.Variable(tuple(sizes), np.broadcast_to(True, tuple(sizes.values())))


def take(values: np.ndarray, cells: Cells) -> np.ndarray:
    """Select `cells` from values over (..., *cells), one axis after another so that index arrays do not pair up."""
    if isinstance(cells, Points):
        key: tuple[EllipsisType | np.ndarray, ...] = (..., *cells.indices)
        return values[key]
    for axis, index in enumerate(cells, start=values.ndim - len(cells)):
        earlier_axes = (slice(None),) * axis
        values = values[*earlier_axes, index]
    return values


def is_whole_axis(cells: slice | np.ndarray, size: int) -> bool:
    """Whether a selection is a slice that takes all `size` cells of an axis in their order."""
    return isinstance(cells, slice) and range(size)[cells] == range(size)


def check_maps(count: int, what: str) -> None:
    """Refuse more than `MOST_MAPS` maps. `what` is the subject of the error's sentence."""
    if count > MOST_MAPS:
        raise InputError(
            f"{what} has {count:,} maps (times × members), above the limit of {MOST_MAPS:,}. Open fewer at once."
        )
