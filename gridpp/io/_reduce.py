"""Reducing time steps to days, for NumPy and Dask arrays whose first axis is time."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

MAXIMUM, MEAN, CIRCULAR_MEAN = "maximum", "mean", "circular mean"
#: What one task should take in and give out, unless a single input chunk or day is larger.
_VALUES_IN, _VALUES_OUT, _CHUNKS_IN = 16_000_000, 2_000_000, 256


@dataclass(frozen=True)
class Steps:
    """The steps inside the window, in order of time, and the seconds of the window that each covers."""

    index: np.ndarray
    day: np.ndarray
    begin: np.ndarray
    end: np.ndarray

    def __getitem__(self, which: Any) -> "Steps":
        return Steps(self.index[which], self.day[which], self.begin[which], self.end[which])

    def covered(self, days: np.ndarray) -> np.ndarray:
        """The seconds covered on each of these days if no value is missing."""
        return reduce_days(np.zeros(len(self.day)), self, days, MAXIMUM, 0)[1]


def reduce_days(
    values: np.ndarray, steps: Steps, days: np.ndarray, statistic: str, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each day's statistic, NaN unless its values cover `least` seconds, and the seconds that they do cover.

    `values` has one row for each of `steps`.
    """
    first, stop = (np.searchsorted(steps.day, days, side) for side in ("left", "right"))
    shape, column = (len(days), *values.shape[1:]), (-1, *[1] * (values.ndim - 1))
    dtype = np.result_type(values.dtype, np.float32)
    if statistic == MAXIMUM:
        total = np.full(shape, np.nan, dtype)
    else:
        total = np.zeros(shape, float if statistic == MEAN else complex)
    count = covered = reached = np.zeros(len(days), np.int32).reshape(column)
    for slot in range((stop - first).max(initial=0)):
        row = np.minimum(first + slot, len(values) - 1)
        value, valid = values[row], (first + slot < stop).reshape(column)
        if (missing := np.isnan(value)).any():  # otherwise the bookkeeping stays one number a day
            valid = valid & ~missing
        if statistic == MAXIMUM:
            np.fmax(total, value, out=total, where=valid)
        else:
            np.add(total, value if statistic == MEAN else unit_vectors(value), out=total, where=valid)
        begin, end = steps.begin[row].reshape(column), steps.end[row].reshape(column)
        count = count + valid
        covered = covered + valid * (end - np.maximum(begin, reached))  # intervals may overlap
        reached = np.where(valid, end, reached)
    if statistic != MAXIMUM:
        total /= np.maximum(count, 1)
    result = direction_of(total) if statistic == CIRCULAR_MEAN else total
    return np.where(covered >= least, result, np.nan).astype(dtype, copy=False), covered


def unit_vectors(degrees: Any) -> Any:
    return np.exp(1j * np.deg2rad(degrees.astype(float)))


def direction_of(vectors: Any) -> Any:
    """Degrees from 0 to below 360, or NaN where directions have cancelled."""
    return np.where(abs(vectors) > 1e-6, np.rad2deg(np.angle(vectors)).round(4) % 360, np.nan)


def reduce_lazily(array: da.Array, steps: Steps, days: np.ndarray, statistic: str, least: int, size: int) -> da.Array:
    """Like `reduce_days`, in chunks of `size` days: one task each, which needs only the chunks that hold its steps."""
    name = f"to-days-{tokenize(array, *vars(steps).values(), days, statistic, least, size)}"
    edges = np.cumsum((0, *array.chunks[0]))
    source = np.searchsorted(edges, steps.index, "right") - 1
    groups = [days[start : start + size] for start in range(0, len(days), size)]
    places = list(itertools.product(*map(range, array.numblocks[1:])))
    tasks = {}
    for number, group in enumerate(groups):
        own = slice(*np.searchsorted(steps.day, [group[0], group[-1] + 1]))
        blocks, within = np.unique(source[own], return_inverse=True)
        rows = steps.index[own] - edges[source[own]]
        task = partial(_reduce_blocks, within, rows, steps[own], group, statistic, least)
        for place in places:
            tasks[name, number, *place] = (task, [(array.name, block, *place) for block in blocks.tolist() or [0]])
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    meta = np.empty((0,) * array.ndim, np.result_type(array.dtype, np.float32))
    return da.Array(graph, name, (tuple(map(len, groups)), *array.chunks[1:]), meta=meta)


def days_per_chunk(array: da.Array, steps: Steps) -> int:
    edges = np.cumsum((0, *array.chunks[0]))
    used = np.unique(np.searchsorted(edges, steps.index, "right") - 1)
    cells = int(np.prod([max(sizes) for sizes in array.chunks[1:]]))
    days = len(np.unique(steps.day))
    values_a_day, chunks_a_day = np.diff(edges)[used].sum() * cells / days, len(used) / days
    fitting = min(_VALUES_IN / values_a_day, _VALUES_OUT / cells, _CHUNKS_IN / chunks_a_day)
    return max(1, int(fitting), round(1 / chunks_a_day))


def _reduce_blocks(
    within: np.ndarray, rows: np.ndarray, steps: Steps, days: np.ndarray, statistic: str, least: int, blocks: list
) -> np.ndarray:
    values = np.concatenate([np.asarray(block)[rows[within == number]] for number, block in enumerate(blocks)])
    return reduce_days(values, steps, days, statistic, least)[0]
