"""A climatology as one lazy graph: one pass over the input, with a year and a tile of places to a task.

A place's totals are as large as several years of its input. So each tile carries one set of totals from year to
year, rather than leaving one for every chunk. Where the whole input is smaller than the totals, a tile takes all years
in one task. A *stripe* is a horizontal chunk of the input, or some rows of a large one. Its days are gathered once for
all of its tiles.

To bound memory, year n is not read until year n − 2 has been added up. The first two years wait for the kriging.
The graph says so through empty tasks named "wait", on which the reading depends.
"""

from functools import partial
from itertools import pairwise
from math import prod
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from gridpp.forecast._calendar import Group
from gridpp.models.gumbel.climatology._accumulator import (
    Accumulator,
    ClimatologyPlan,
    Graph,
    Years,
    even_edges,
    steps_by_chunk,
    stripes,
    years_of,
)
from gridpp.models.gumbel.kernels._yearly_sums import Totals

#: The memory that a stripe's draws, and its input for one task's years, may take.
_STRIPE_BYTES = 256 * 2**20
#: A year is read once the year this many before it has been added up.
_YEARS_AHEAD = 2


class _Read(NamedTuple):
    """Some chunks of one input that a task gathers.

    Attributes:
        turn: The order of reading. A chunk that several reads need waits only as long as the earliest of them.
        keys: The chunks' keys. This very list is also an argument of the gathering task.
        wait: The key of the task that must finish before the chunks are read.
    """

    turn: float
    keys: list[Key]
    wait: Key


def lazy_summaries(plan: ClimatologyPlan) -> da.Array:
    """Return the result of `Accumulator.summary` for all groups and places, over (group, row, *places)."""
    batches = [_batches(plan, group) for group in plan.groups]
    builder = _GraphBuilder(plan, batches)
    for group, own_batches in enumerate(batches):
        for stripe in np.ndindex(*map(len, builder.stripe_chunks)):
            builder.add_stripe(group, own_batches, stripe)
    chunks = ((1,) * len(plan.groups), (plan.accumulator.rows,), *builder.stripe_chunks)
    return da.Array(builder.whole_graph(), builder.name, chunks, meta=np.empty((0,) * len(chunks), np.float32))


def _batches(plan: ClimatologyPlan, group: Group) -> list[Years]:
    """Return the years that each task of a tile adds: one at a time, or all at once if that takes less memory."""
    years = group.years_with_data
    input_bytes_per_place = 8 * len(plan.cases.weather) * group.lengths.sum()
    if input_bytes_per_place <= plan.bytes_per_place:
        return [years_of(group, years)]
    return [years_of(group, one_year) for one_year in years[:, None]]


class _GraphBuilder:
    """The inputs cut into stripes, and the tasks that have been added so far.

    Groups and batches of years are known by their numbers, and a stripe by its index among `stripe_chunks`.
    """

    def __init__(self, plan: ClimatologyPlan, batches: list[list[Years]]) -> None:
        cases = plan.cases
        draws = plan.draws(())
        most_days = max(years.steps.size for own_batches in batches for years in own_batches)
        bytes_per_place = 4 * (len(cases.weather) * most_days + len(draws))
        self.stripe_chunks = stripes(cases.chunks[1:], _STRIPE_BYTES // bytes_per_place)

        self._plan = plan
        self._weather = [values.rechunk((values.chunks[0], *self.stripe_chunks)) for values in cases.weather]
        self._by_place = [values.rechunk((-1, *self.stripe_chunks)) for values in (draws, *plan.static)]
        self._series = [values.rechunk((cases.chunks[0], -1)) for values in plan.series]
        self._time_edges = np.cumsum([0, *cases.chunks[0]])
        # For each row of stripes, this is the row of the input's chunks that it was cut from.
        self._input_rows = np.searchsorted(np.cumsum(cases.chunks[1]), np.cumsum(self.stripe_chunks[0])).tolist()

        self._token = tokenize(*self._weather, *self._by_place, *self._series, plan.accumulator, batches)
        self.name = f"climatology-{self._token}"
        self._tasks: Graph = {}
        self._awaited: dict[Key, list[Key]] = {}
        self._reads: list[_Read] = []

    def add_stripe(self, group: int, batches: list[Years], stripe: tuple[int, ...]) -> None:
        """Add the tasks that take each tile of a stripe through a group's years, and the one that joins the tiles."""
        shape = tuple(sizes[index] for sizes, index in zip(self.stripe_chunks, stripe, strict=True))
        tiles = [slice(start, stop) for start, stop in pairwise(even_edges(prod(shape), self._plan.tile_places))]
        by_place = [(values.name, 0, *stripe) for values in self._by_place]
        if group == 0:
            draws = by_place[0]
            self._make_wait(self._wait_key(0, stripe), draws)

        latest_totals: list[Key | None] = [None] * len(tiles)
        for batch, years in enumerate(batches):
            weather, series = self._add_gathering(group, batch, years, stripe)
            for number, tile in enumerate(tiles):
                key = (f"accumulate-{self._token}", group, batch, number, *stripe)
                add_years = partial(_add_years, self._plan.accumulator, years, tile)
                self._tasks[key] = (add_years, latest_totals[number], weather, series, *by_place)
                latest_totals[number] = key
                if batch + _YEARS_AHEAD < len(batches):
                    self._make_wait(self._wait_key(batch + _YEARS_AHEAD, stripe), key)
        self._tasks[(self.name, group, 0, *stripe)] = (partial(_join_tiles, shape), latest_totals)

    def whole_graph(self) -> HighLevelGraph:
        """Return the added tasks with those of the inputs. The chunks are read by copies of their tasks that wait."""
        # That module leans on Dask's internals, which nothing else should need.
        from gridpp.models.gumbel.climatology._read_ahead import waiting_copies

        timed = [*self._weather, *self._series]
        wanted = []
        for read in sorted(self._reads, key=lambda read: read.turn):
            wanted += [(key, read.wait) for key in read.keys]
        reading = HighLevelGraph.merge(*(values.dask for values in timed))
        copies, key_of_copy = waiting_copies(reading, wanted, tokenize(self.name))
        self._tasks.update(copies)
        for read in self._reads:
            # Changing the list in place redirects the gathering task that holds it.
            read.keys[:] = [key_of_copy.get(key, key) for key in read.keys]

        inputs = HighLevelGraph.merge(*(values.dask for values in (*timed, *self._by_place)))
        layers = {**inputs.layers, self.name: self._tasks}
        # The copies may refer to any layer, so none may be fused away.
        dependencies = {**inputs.dependencies, self.name: set(inputs.layers)}
        return HighLevelGraph(layers, dependencies)

    def _add_gathering(self, group: int, batch: int, years: Years, stripe: tuple[int, ...]) -> tuple[Key, Key]:
        """Add the tasks that gather these years of a stripe's weather and of the series, and return their keys."""
        time_chunks, positions = steps_by_chunk(years.steps, self._time_edges)
        wait = self._wait_key(batch, stripe)

        weather = (f"gather-{self._token}", group, batch, *stripe)
        chunk_keys = [[(values.name, chunk, *stripe) for chunk in time_chunks] for values in self._weather]
        self._tasks[weather] = (partial(_gather, positions), chunk_keys, wait)
        self._reads += [_Read(batch, keys, wait) for keys in chunk_keys]

        series = (f"daily-{self._token}", group, batch)
        if series not in self._tasks:
            chunk_keys = [[(values.name, chunk, 0) for chunk in time_chunks] for values in self._series]
            self._tasks[series] = (partial(_gather, positions), chunk_keys, None)
            # The anchors come from the chunks of all stripes. Each of those chunks must wait for its own stripe, so
            # the stripes take their turns first.
            self._reads += [_Read(batch + 0.5, keys, wait) for keys in chunk_keys]
        return weather, series

    def _wait_key(self, batch: int, stripe: tuple[int, ...]) -> Key:
        """Return the key of the task that a batch's reading waits for. All groups share it, as do a chunk's stripes."""
        turn = batch if batch >= _YEARS_AHEAD else 0
        return (f"wait-{self._token}", turn, self._input_rows[stripe[0]], *stripe[1:])

    def _make_wait(self, wait: Key, awaited: Key) -> None:
        """Make a "wait" task depend on another, through an empty marker that spares moving the result to it."""
        marker = (f"done-{self._token}", len(self._tasks))
        self._tasks[marker] = (_nothing, awaited)
        markers = self._awaited.setdefault(wait, [])
        markers.append(marker)
        self._tasks[wait] = (_nothing, markers)


def _nothing(_awaited: object) -> None:
    return None


def _gather(positions: list[np.ndarray], inputs: list[list[np.ndarray]], _wait: None) -> list[np.ndarray]:
    """Return each input over (step, place), from its chunks along time and the positions to take in each."""
    return [
        np.concatenate([chunk[steps].reshape(steps.size, -1) for chunk, steps in zip(chunks, positions, strict=True)])
        for chunks in inputs
    ]


def _add_years(
    accumulator: Accumulator,
    years: Years,
    tile: slice,
    earlier: Totals | None,
    weather: list[np.ndarray],
    series: list[np.ndarray],
    *by_place: np.ndarray,
) -> Totals | np.ndarray:
    """Add years to the totals of one tile of a stripe. After the group's last years, return the summary instead."""
    tile_by_place = [values.reshape(len(values), -1)[:, tile] for values in by_place]
    tile_weather = [values[:, tile] for values in weather]
    # The totals are continued in place, and a task must leave its inputs alone.
    own_copy = None if earlier is None else Totals(*map(np.array, earlier))
    totals = accumulator.add(years, own_copy, tile_weather, series, tile_by_place)
    return accumulator.summary(years, totals) if years.is_last else totals


def _join_tiles(shape: tuple[int, ...], summaries: list[np.ndarray]) -> np.ndarray:
    """Return the summary of a stripe of this shape, over (1, row, *places)."""
    return np.concatenate(summaries, axis=1).reshape(1, -1, *shape)
