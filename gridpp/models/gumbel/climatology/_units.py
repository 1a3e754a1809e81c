"""A climatology cut into units of work, each a region over a span of about three years, and the graph that reads one.

A span's input is a third the size of the totals that it is added to. So a unit holds its input in the cluster's
memory, turned from maps into tiles, while the totals wait on disk. Regions are as large as that allows, because a
chunk that covers several is read once for each.
"""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise, product
from math import prod

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.typing import Key

from gridpp.forecast._calendar import Group
from gridpp.forecast._cases import Chunks
from gridpp.models.gumbel.climatology._accumulator import (
    ClimatologyPlan,
    Graph,
    Region,
    Years,
    even_edges,
    steps_by_chunk,
    stripes,
    years_of,
)

#: The most days in a span. Writing and reading the totals after each span takes as long as adding some weeks.
SPAN_DAYS = 3 * 366
#: The memory that a region's input over one span may take.
REGION_BYTES = 2**30
#: The largest intermediate block while maps are turned into tiles.
_BLOCK_BYTES = 32 * 2**20

#: Years of one or more groups, by the group's number. Only the last group may be left unfinished.
Span = dict[int, Years]


@dataclass(frozen=True, eq=False)
class Area:
    """A region within one horizontal chunk of the input. Its tiles are bands of rows.

    Attributes:
        region: The region's windows on the whole grid.
        chunk: The index of the input's chunk along each horizontal dimension.
        within_chunk: The region's windows on that chunk.
        tile_rows: The number of rows in each tile.
    """

    region: Region
    chunk: tuple[int, ...]
    within_chunk: Region
    tile_rows: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(window.stop - window.start for window in self.region)

    @property
    def tile_windows(self) -> list[slice]:
        """Each tile's window on the region's rows."""
        return _windows(self.tile_rows)

    def add_whole(self, values: da.Array, graph: Graph) -> Key:
        """Add the tasks that join an array over (anything, *all places) within the region, and return its key."""
        [key] = self._add_bands(values[:, *self.region], (self.shape[0],), graph)
        return key

    def add_tiles(self, values: da.Array, graph: Graph) -> list[Key]:
        """Add the tasks that cut an array over (anything, *the region's places) into tiles, and return their keys."""
        return self._add_bands(values, self.tile_rows, graph)

    def add_tiles_of_maps(self, values: da.Array, graph: Graph) -> list[Key]:
        """Do as `add_tiles`, for an array whose chunks are whole maps of the region.

        The maps first become a few large bands, since cutting each chunk into all tiles takes three times the tasks.
        """
        tile_bytes = values.nbytes * max(self.tile_rows) // self.shape[0]
        edges = even_edges(len(self.tile_rows), _BLOCK_BYTES // tile_bytes)
        tile_rows_by_band = [self.tile_rows[first:stop] for first, stop in pairwise(edges)]
        bands = self._add_bands(values, tuple(map(sum, tile_rows_by_band)), graph)
        name = f"tile-{uuid.uuid4().hex}"
        keys: list[Key] = []
        for band, tile_rows in zip(bands, tile_rows_by_band, strict=True):
            for window in _windows(tile_rows):
                keys.append((name, len(keys)))
                graph[keys[-1]] = (partial(_copy_rows, window), band)
        return keys

    def _add_bands(self, values: da.Array, heights: tuple[int, ...], graph: Graph) -> list[Key]:
        banded = values.rechunk((-1, heights, *self.shape[1:]), block_size_limit=_BLOCK_BYTES, method="tasks")
        graph.update(banded.dask)
        return list(flatten(banded.__dask_keys__()))


def _windows(lengths: tuple[int, ...]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


def _copy_rows(window: slice, band: np.ndarray) -> np.ndarray:
    """Return some rows of a band as a copy, because a view would keep the whole band in memory."""
    return band[:, window].copy()


def spans_of(groups: list[Group]) -> list[Span]:
    """Deal the groups' years out to spans.

    The calendar's days are counted and not the input's, so that days which the input gains or loses move no boundary.
    """
    years_by_span: list[dict[int, list[int]]] = [{}]
    days = 0
    for number, group in enumerate(groups):
        for year in group.years_with_data:
            days_of_year = group.lengths[year].sum()
            if years_by_span[-1] and days + days_of_year > SPAN_DAYS:
                years_by_span.append({})
                days = 0
            years_by_span[-1].setdefault(number, []).append(year)
            days += days_of_year

    spans = []
    for years_by_group in years_by_span:
        spans.append({number: years_of(groups[number], np.array(years)) for number, years in years_by_group.items()})
    return spans


def steps_of(span: Span) -> np.ndarray:
    """Return the input's positions along time that a span covers, group after group."""
    return np.concatenate([years.steps for years in span.values()])


def region_chunks(plan: ClimatologyPlan) -> Chunks:
    """Return the lengths of the regions along each horizontal dimension."""
    bytes_per_place = SPAN_DAYS * sum(values.itemsize for values in plan.cases.weather)
    return stripes(plan.cases.chunks[1:], REGION_BYTES // bytes_per_place)


def areas_of(plan: ClimatologyPlan) -> list[Area]:
    """Return all regions with their tiles, in row-major order."""
    pieces_by_dim = [
        _pieces(region_lengths, chunk_lengths)
        for region_lengths, chunk_lengths in zip(region_chunks(plan), plan.cases.chunks[1:], strict=True)
    ]
    areas = []
    for pieces in product(*pieces_by_dim):
        region, chunk, within_chunk = zip(*pieces, strict=True)
        rows, *row_shape = (window.stop - window.start for window in region)
        tile_rows = np.diff(even_edges(rows, plan.tile_places // prod(row_shape)))
        areas.append(Area(region, chunk, within_chunk, tuple(tile_rows.tolist())))
    return areas


def _pieces(region_lengths: tuple[int, ...], chunk_lengths: tuple[int, ...]) -> list[tuple[slice, int, slice]]:
    """Return, along one dimension, each region's window on the grid, its chunk, and its window on that chunk."""
    region_edges = np.cumsum([0, *region_lengths]).tolist()
    chunk_edges = np.cumsum([0, *chunk_lengths]).tolist()
    pieces = []
    for start, stop in pairwise(region_edges):
        chunk = int(np.searchsorted(chunk_edges, start, "right")) - 1
        origin = chunk_edges[chunk]
        pieces.append((slice(start, stop), chunk, slice(start - origin, stop - origin)))
    return pieces


class InputReader:
    """Cuts small graphs out of the input's. Slicing its arrays instead would cost in proportion to their length."""

    def __init__(self, plan: ClimatologyPlan) -> None:
        self._weather = plan.cases.weather
        self._series = plan.series
        arrays = [*self._weather, *self._series]
        self._tasks = dict(HighLevelGraph.merge(*(values.dask for values in arrays)))
        self._time_edges = {values.name: np.cumsum([0, *values.chunks[0]]) for values in arrays}

    def add_weather(self, span: Span, area: Area, graph: Graph) -> list[Sequence[Key]]:
        """Add the tasks that read a unit's weather. Return, for each tile, each input's key over (step, *places)."""
        steps = steps_of(span)
        parts = [self._part(values, steps, area.chunk, area.within_chunk, area.shape) for values in self._weather]
        tiles_by_input = [area.add_tiles_of_maps(part, graph) for part in parts]
        return list(zip(*tiles_by_input, strict=True))

    def series(self, span: Span) -> Delayed:
        """Return the lazy list of the arrays of `ClimatologyPlan.series`, each at the steps of a span."""
        steps = steps_of(span)
        parts = [self._part(values, steps, (0,), (), values.shape[1:]) for values in self._series]
        graph: Graph = {}
        for part in parts:
            graph.update(part.dask)
        name = f"daily-{uuid.uuid4().hex}"
        graph[name] = (_joined, [list(flatten(part.__dask_keys__())) for part in parts])
        return Delayed(name, graph)

    def _part(
        self, values: da.Array, steps: np.ndarray, chunk: tuple[int, ...], within_chunk: Region, shape: tuple[int, ...]
    ) -> da.Array:
        """Return an input at some steps and in a window on one horizontal chunk, over (step, *shape)."""
        time_chunks, positions = steps_by_chunk(steps, self._time_edges[values.name])
        keys = [(values.name, time_chunk, *chunk) for time_chunk in time_chunks]
        tasks, _ = cull(self._tasks, keys)
        name = f"cut-{uuid.uuid4().hex}"
        only_block = [0] * len(shape)
        for number, (key, own_positions) in enumerate(zip(keys, positions, strict=True)):
            tasks[(name, number, *only_block)] = (partial(_cut, (own_positions, *within_chunk)), key)
        chunks = (tuple(map(len, positions)), *((size,) for size in shape))
        return da.Array(tasks, name, chunks, meta=values._meta)


def _cut(index: tuple[np.ndarray | slice, ...], block: np.ndarray) -> np.ndarray:
    return np.asarray(block)[index]


def _joined(blocks_by_input: list[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(blocks) for blocks in blocks_by_input]
