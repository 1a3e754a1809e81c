"""Daily values straight from an archive's files, in tasks that read only the hours of their own days."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task

from gridpp.io._reduce import CIRCULAR_MEAN, Steps, reduce_days
from gridpp.io.archives._assemble import assemble
from gridpp.io.archives._layout import CHUNK_VALUES
from gridpp.io.archives._recipe import Recipe
from gridpp.io.archives._stored import Read, Tasks, array_on_demand

#: A file's chunks may span up to so many times. Longer ones would be read again and again by neighbouring tasks.
_MOST_STEPS_ON_DISK = 24
#: A task should read for about this many seconds.
_TASK_SECONDS = 0.15
#: A task that reads for longer than this is slow. It is worth sending to a worker of its own.
_SLOW_SECONDS = 2.0
#: Finding its first message in a packed file costs a task as much as a few messages do, so it takes some days.
_FEWEST_PACKED_DAYS = 2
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
    is_packed = any(piece.unpacking_seconds for piece in recipe.components[0].pieces)
    by_time = max(_TASK_SECONDS / seconds_a_day, _FEWEST_PACKED_DAYS if is_packed else 1)
    limits = [_MOST_DAYS, by_time, CHUNK_VALUES / cells]
    if not _is_streamed(recipe, statistic):
        limits.append(_VALUES_HELD / (steps_a_day * cells))
    return 2 ** int(math.log2(max(1, min(limits))))


def daily_arrays(
    recipe: Recipe,
    steps: Steps,
    days: np.ndarray,
    statistic: str,
    least_seconds: int,
    chunk_days: int,
    *,
    with_components: bool = False,
) -> list[da.Array]:
    """Return what `reduce_lazily` would give for the recipe's array, in chunks of `chunk_days` days.

    `with_components` adds the same statistic of each of a speed's two components, from the same read.
    """
    tokens = [component.token for component in recipe.components]
    settings = (statistic, least_seconds, with_components)
    name = f"read-days-{tokenize(tokens, *vars(steps).values(), days, chunk_days, settings)}"
    groups = [days[start : start + chunk_days] for start in range(0, len(days), chunk_days)]
    reduce = _stream if _is_streamed(recipe, statistic) else _reduce

    def tasks() -> Tasks:
        by_key: Tasks = {}
        seconds_per_step = sum(component.seconds_per_step for component in recipe.components)
        for number, group in enumerate(groups):
            own = steps[slice(*np.searchsorted(steps.day, [group[0], group[-1] + 1]))]
            reads = [component.reads(own.index) for component in recipe.components]
            is_slow = own.index.size * seconds_per_step > _SLOW_SECONDS
            for index in reads[0]:
                key = (name, 0, number, *index)
                work = DailyWork([each[index] for each in reads], own, group, *settings, is_slow)
                by_key[key] = Task(key, reduce, work)
        return by_key

    count = 1 + len(recipe.components) if with_components else 1
    chunks = ((count,), tuple(map(len, groups)), *recipe.components[0].chunks[1:])
    dtype = np.result_type(*(component.dtype for component in recipe.components), np.float32)
    results = array_on_demand(name, tasks, chunks, dtype)
    return [recipe.masked(results[number]) for number in range(count)]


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
        with_components: Whether the results of the two components follow that of their speed.
        is_slow: Whether the reading takes some seconds.
    """

    reads: list[Read]
    steps: Steps
    days: np.ndarray
    statistic: str
    least_seconds: int
    with_components: bool
    is_slow: bool


def _reduce(work: DailyWork) -> np.ndarray:
    """Read all steps, and then reduce them. The result lies over (variable, day, ...)."""
    components = [assemble(read.chunk, *read.readers) for read in work.reads]
    variables = [components[0] if len(components) == 1 else np.hypot(*components)]
    if work.with_components:
        variables += components
    daily = [reduce_days(values, work.steps, work.days, work.statistic, work.least_seconds) for values in variables]
    return np.stack([values for values, _ in daily])


def _stream(work: DailyWork) -> np.ndarray:
    """Give the same result as `_reduce`, but add each map to its day while the map is still in the CPU's cache."""
    from gridpp.io._daily_loops import RunningDay

    shape = work.reads[0].chunk.shape[1:]
    size = math.prod(shape)
    count = 1 + len(work.reads) if work.with_components else 1
    out = np.empty((count, len(work.days), size), np.float32)
    running = [RunningDay(work.statistic, size) for _ in range(count)]
    maps = _maps(work, size)
    for number, day in enumerate(work.days):
        own = work.steps[slice(*np.searchsorted(work.steps.day, [day, day + 1]))]
        for begin, end in zip(own.begin, own.end, strict=True):
            for variable, values in zip(running, next(maps), strict=False):
                variable.add(values, begin, end)
        for variable, daily in zip(running, out[:, number], strict=True):
            variable.finish(work.least_seconds, daily)
    return out.reshape(count, len(work.days), *shape)


def _maps(work: DailyWork, size: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield for each step the flat values of the variable, followed by those of any components."""
    from gridpp._simd import plain
    from gridpp.io._daily_loops import make_speed

    count = len(work.steps.day)
    batch_steps = max(1, _BATCH_VALUES // size)
    speed = np.empty(size, np.float32)
    for start in range(0, count, batch_steps):
        stop = min(start + batch_steps, count)
        batches = [assemble(read.chunk.part(start, stop), *read.readers) for read in work.reads]
        flat_batches = [plain(batch, np.float32).reshape(stop - start, size) for batch in batches]
        for maps in zip(*flat_batches, strict=True):
            if len(maps) == 1:
                yield maps
            else:
                make_speed(maps[0], maps[1], speed)
                yield speed, *maps
