"""Daily values straight from an archive's files, in tasks that read only the hours of their own days."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task

from gridpp.io._reduce import CIRCULAR_MEAN, MAXIMUM, Coverage, Steps, reduce_days
from gridpp.io.archives._assemble import assemble
from gridpp.io.archives._layout import CHUNK_VALUES
from gridpp.io.archives._recipe import Recipe
from gridpp.io.archives._stored import Read, Tasks, array_on_demand

#: A file's chunks may span up to so many times. Longer ones would be read again and again by neighbouring tasks.
_MOST_STEPS_ON_DISK = 24
#: A task should read for about this many seconds.
_TASK_SECONDS = 0.15
#: The most days in a task.
_MOST_DAYS = 64
#: The most values that a task reads, if it must hold them all.
_VALUES_HELD = 16_000_000
#: A task that adds up its maps as they come reads about so many values at a time, which fit into the CPU's cache.
_BATCH_VALUES = 500_000


def reads_by_day(recipe: Recipe) -> bool:
    """Whether the files of a variable can be read day by day without waste."""
    return all(component.steps_on_disk <= _MOST_STEPS_ON_DISK for component in recipe.components)


def days_per_task(recipe: Recipe, steps: Steps, statistic: str) -> int:
    """Return how many days one task of `daily_array` should make. It is a power of 2, and so divides units of work."""
    steps_a_day = np.unique(steps.day, return_counts=True)[1].max(initial=1)
    seconds_a_day = steps_a_day * sum(component.seconds_per_step for component in recipe.components)
    cells = math.prod(max(chunks) for chunks in recipe.components[0].chunks[1:])
    limits = [_MOST_DAYS, _TASK_SECONDS / seconds_a_day, CHUNK_VALUES / cells]
    if not _is_streamed(recipe, statistic):
        limits.append(_VALUES_HELD / (steps_a_day * cells))
    return 2 ** int(math.log2(max(1, min(limits))))


def daily_array(
    recipe: Recipe, steps: Steps, days: np.ndarray, statistic: str, least_seconds: int, chunk_days: int
) -> da.Array:
    """Return what `reduce_lazily` would give for the recipe's array, in chunks of `chunk_days` days."""
    tokens = [component.token for component in recipe.components]
    name = f"read-days-{tokenize(tokens, *vars(steps).values(), days, statistic, least_seconds, chunk_days)}"
    groups = [days[start : start + chunk_days] for start in range(0, len(days), chunk_days)]
    reduce = _stream if _is_streamed(recipe, statistic) else _reduce

    def tasks() -> Tasks:
        by_key: Tasks = {}
        for number, group in enumerate(groups):
            own = steps[slice(*np.searchsorted(steps.day, [group[0], group[-1] + 1]))]
            reads = [component.reads(own.index) for component in recipe.components]
            for index in reads[0]:
                key = (name, number, *index)
                work = DailyWork([each[index] for each in reads], own, group, statistic, least_seconds)
                by_key[key] = Task(key, reduce, work)
        return by_key

    chunks = (tuple(map(len, groups)), *recipe.components[0].chunks[1:])
    dtype = np.result_type(*(component.dtype for component in recipe.components), np.float32)
    return recipe.masked(array_on_demand(name, tasks, chunks, dtype))


def _is_streamed(recipe: Recipe, statistic: str) -> bool:
    """Whether the compiled loops can add up a variable's maps one by one."""
    is_single_maps = all(each.dtype == np.float32 and each.steps_on_disk == 1 for each in recipe.components)
    return is_single_maps and statistic != CIRCULAR_MEAN


@dataclass(frozen=True, slots=True)
class DailyWork:
    """What one task reads and reduces.

    Attributes:
        reads: What reads the `steps` of the variable, or of its two components.
        steps: The steps of all the days.
        days: The days of the task's chunk.
        statistic: How the steps of a day are reduced.
        least_seconds: A value is NaN if its steps cover less than this.
    """

    reads: list[Read]
    steps: Steps
    days: np.ndarray
    statistic: str
    least_seconds: int


def _reduce(work: DailyWork) -> np.ndarray:
    """Read all steps, and then reduce them."""
    first, *others = (assemble(read.chunk, *read.readers) for read in work.reads)
    values = np.hypot(first, *others) if others else first
    return reduce_days(values, work.steps, work.days, work.statistic, work.least_seconds)[0]


def _stream(work: DailyWork) -> np.ndarray:
    """Give the same result as `_reduce`, but add each map to its day while the map is still in the CPU's cache."""
    from gridpp.io._daily_loops import add_to_maximum, add_to_sum

    shape = work.reads[0].chunk.shape[1:]
    out = np.empty((len(work.days), math.prod(shape)), np.float32)
    maps = _maps(work, out.shape[1])
    is_maximum = work.statistic == MAXIMUM
    total = np.empty(0 if is_maximum else out.shape[1])
    for day, daily in zip(work.days, out, strict=True):
        own = work.steps[slice(*np.searchsorted(work.steps.day, [day, day + 1]))]
        coverage = Coverage()
        daily.fill(np.nan)
        total.fill(0)
        for begin, end in zip(own.begin, own.end, strict=True):
            values = next(maps)
            has_gaps = add_to_maximum(daily, values) if is_maximum else add_to_sum(total, values)
            coverage.add(~np.isnan(values) if has_gaps else np.True_, begin, end)
        if not is_maximum:
            np.divide(total, np.maximum(coverage.count, 1), out=daily, casting="same_kind")
        is_short = coverage.seconds < work.least_seconds
        if np.any(is_short):
            np.copyto(daily, np.nan, where=is_short)
    return out.reshape(len(work.days), *shape)


def _maps(work: DailyWork, size: int) -> Iterator[np.ndarray]:
    """Yield the flat values of each step."""
    from gridpp.io._daily_loops import make_speed

    count = len(work.steps.day)
    batch_steps = max(1, _BATCH_VALUES // size)
    for start in range(0, count, batch_steps):
        stop = min(start + batch_steps, count)
        first, *others = (assemble(chunk.part(start, stop), *readers) for chunk, readers in work.reads)
        values = np.require(first, requirements=["C", "W"]).reshape(stop - start, size)
        for second in others:
            make_speed(values.reshape(-1), np.require(second, requirements=["C", "W"]).reshape(-1))
        yield from values
