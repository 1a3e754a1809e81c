"""Reducing time steps to days, for NumPy and Dask arrays whose first axis is time.

Days are whole numbers, counted from some origin. Times within a day are seconds since the start of the day's window.
"""

import itertools
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

# The statistics that make a daily value.
MAXIMUM = "maximum"
MEAN = "mean"
CIRCULAR_MEAN = "circular mean"

# One task stays within these limits, unless a single input chunk or day is larger.
#: The most values that a task reads.
_VALUES_IN = 16_000_000
#: The most values that a task returns.
_VALUES_OUT = 2_000_000
#: The most input chunks that a task depends on.
_CHUNKS_IN = 256
#: A sum of unit vectors that is no longer than this has no direction.
_SHORTEST_VECTOR = 1e-6


@dataclass(frozen=True)
class Steps:
    """The time steps that lie inside a window, in order of time. Each array has one entry for each step."""

    #: The position of the step along the input's time axis.
    index: np.ndarray
    #: The day that the step belongs to.
    day: np.ndarray
    #: The second of the window at which the step's interval begins.
    begin: np.ndarray
    #: The second of the window at which the step's interval ends.
    end: np.ndarray

    def __getitem__(self, which: slice | np.ndarray) -> "Steps":
        return Steps(self.index[which], self.day[which], self.begin[which], self.end[which])

    def covered(self, days: np.ndarray) -> np.ndarray:
        """Return the seconds that the steps cover on each of these days, if no value is missing."""
        _, seconds = reduce_days(np.zeros(len(self.day)), self, days, MAXIMUM, 0)
        return seconds


class Coverage:
    """How many steps of a day have had a value so far, and how many seconds those cover. Intervals may overlap.

    The attributes stay single numbers, or one for each day, until some cell lacks a value.
    """

    def __init__(self) -> None:
        self.count: np.ndarray | np.int32 = np.int32(0)
        self.seconds: np.ndarray | np.int32 = np.int32(0)
        self._until: np.ndarray | np.int32 = np.int32(0)

    def add(self, has_value: np.ndarray | np.bool_, begin: np.ndarray | np.int32, end: np.ndarray | np.int32) -> None:
        """Count the next step, whose interval runs from the second `begin` to `end`, where it has a value."""
        self.count = self.count + has_value
        self.seconds = self.seconds + has_value * (end - np.maximum(begin, self._until))
        self._until = np.where(has_value, end, self._until)


def reduce_days(
    values: np.ndarray, steps: Steps, days: np.ndarray, statistic: str, least_seconds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each day's statistic, of shape (days, ...), and the seconds that the day's values cover.

    `values` has the shape (steps, ...). The statistic is NaN where the values cover fewer than `least_seconds`. The
    seconds can be broadcast against the statistic.
    """
    first_row = np.searchsorted(steps.day, days, "left")
    stop_row = np.searchsorted(steps.day, days, "right")
    shape = (len(days), *values.shape[1:])
    column_shape = (-1, *[1] * (values.ndim - 1))
    dtype = np.result_type(values.dtype, np.float32)
    if statistic == MAXIMUM:
        total = np.full(shape, np.nan, dtype)
    else:
        total = np.zeros(shape, float if statistic == MEAN else complex)
    coverage = Coverage()

    # Each round takes the next step of all days at once.
    for slot in range((stop_row - first_row).max(initial=0)):
        row = np.minimum(first_row + slot, len(values) - 1)
        value = values[row]
        valid = (first_row + slot < stop_row).reshape(column_shape)
        missing = np.isnan(value)
        if missing.any():  # otherwise the bookkeeping stays one number a day
            valid = valid & ~missing
        if statistic == MAXIMUM:
            np.fmax(total, value, out=total, where=valid)
        else:
            np.add(total, value if statistic == MEAN else unit_vectors(value), out=total, where=valid)
        coverage.add(valid, steps.begin[row].reshape(column_shape), steps.end[row].reshape(column_shape))

    if statistic != MAXIMUM:
        total /= np.maximum(coverage.count, 1)
    result = direction_of(total) if statistic == CIRCULAR_MEAN else total
    covered = coverage.seconds + np.zeros(len(days), np.int32).reshape(column_shape)
    return np.where(covered >= least_seconds, result, np.nan).astype(dtype, copy=False), covered


def unit_vectors(degrees: np.ndarray) -> np.ndarray:
    """Return directions as complex numbers of length 1, which can be averaged."""
    return np.exp(1j * np.deg2rad(degrees.astype(float)))


def direction_of(vectors: np.ndarray) -> np.ndarray:
    """Return the directions of averaged `unit_vectors`, in degrees from 0 to below 360, or NaN where they cancelled."""
    return np.where(abs(vectors) > _SHORTEST_VECTOR, np.rad2deg(np.angle(vectors)).round(4) % 360, np.nan)


def reduce_lazily(
    array: da.Array, steps: Steps, days: np.ndarray, statistic: str, least_seconds: int, chunk_days: int
) -> da.Array:
    """Return the statistic of `reduce_days` lazily, for an array that still has its whole time axis.

    Each chunk of `chunk_days` days is one task, which needs only the input chunks that hold the steps of those days.
    """
    name = f"to-days-{tokenize(array, *vars(steps).values(), days, statistic, least_seconds, chunk_days)}"
    edges = np.cumsum((0, *array.chunks[0]))
    chunk_of_step = np.searchsorted(edges, steps.index, "right") - 1
    groups = [days[start : start + chunk_days] for start in range(0, len(days), chunk_days)]
    tiles = list(itertools.product(*map(range, array.numblocks[1:])))
    tasks = {}
    for number, group in enumerate(groups):
        own = slice(*np.searchsorted(steps.day, [group[0], group[-1] + 1]))
        needed, block_of_step = np.unique(chunk_of_step[own], return_inverse=True)
        row_of_step = steps.index[own] - edges[chunk_of_step[own]]
        task = partial(_reduce_blocks, block_of_step, row_of_step, steps[own], group, statistic, least_seconds)
        # Days without any step still need one block, for its shape.
        time_chunks = needed.tolist() or [0]
        for tile in tiles:
            tasks[name, number, *tile] = (task, [(array.name, chunk, *tile) for chunk in time_chunks])
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    chunks = (tuple(map(len, groups)), *array.chunks[1:])
    meta = np.empty((0,) * array.ndim, np.result_type(array.dtype, np.float32))
    return da.Array(graph, name, chunks, meta=meta)


def days_per_chunk(array: da.Array, steps: Steps) -> int:
    """Return how many days one task of `reduce_lazily` should make."""
    edges = np.cumsum((0, *array.chunks[0]))
    used_chunks = np.unique(np.searchsorted(edges, steps.index, "right") - 1)
    cells = int(np.prod([max(sizes) for sizes in array.chunks[1:]]))
    days = len(np.unique(steps.day))
    values_a_day = np.diff(edges)[used_chunks].sum() * cells / days
    chunks_a_day = len(used_chunks) / days
    within_limits = min(_VALUES_IN / values_a_day, _VALUES_OUT / cells, _CHUNKS_IN / chunks_a_day)
    in_one_input_chunk = round(1 / chunks_a_day)
    return max(1, int(within_limits), in_one_input_chunk)


def _reduce_blocks(
    block_of_step: np.ndarray,
    row_of_step: np.ndarray,
    steps: Steps,
    days: np.ndarray,
    statistic: str,
    least_seconds: int,
    blocks: list[np.ndarray],
) -> np.ndarray:
    """Gather the steps from the blocks that hold them, and reduce them to days."""
    values = np.concatenate(
        [np.asarray(block)[row_of_step[block_of_step == number]] for number, block in enumerate(blocks)]
    )
    daily, _ = reduce_days(values, steps, days, statistic, least_seconds)
    return daily
