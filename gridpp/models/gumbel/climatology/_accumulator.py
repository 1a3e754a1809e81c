"""What the lazy climatology and the resumable one share: the work to do, and the adding of years to a tile's totals.

A *tile* is the set of places that one task works on. Its result is a *summary* over (row, place), whose rows are the
mean, the exceedance days with their bounds, the return levels with their bounds and median, and the two coverages.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, prod

import dask.array as da
import numpy as np

from gridpp._limits import check_bytes
from gridpp.forecast._calendar import Group
from gridpp.forecast._cases import Chunks
from gridpp.models.gumbel.kernels._return_levels import summarise
from gridpp.models.gumbel.kernels._yearly_sums import Totals, accumulate, bytes_per_place
from gridpp.models.gumbel.predict._cases import GumbelCases
from gridpp.models.gumbel.predict._design import Blocks, Regression

#: The memory that the totals of one tile, and its design for one year, may take.
_TILE_BYTES = 32 * 2**20

#: A window on each horizontal dimension. The empty tuple stands for all places.
Region = tuple[slice, ...]
#: A Dask graph that is written by hand: the task or the value of each key.
Graph = dict[object, object]


@dataclass(frozen=True, eq=False)
class Years:
    """Consecutive years of one group, which one task adds to the totals.

    Attributes:
        steps: The input's positions along time, month after month.
        month_edges: Where each month starts among `steps`, and where the last one ends, over (year, month + 1).
        is_first: Whether these years begin the group.
        is_last: Whether these years end the group.
        years_with_data: `Group.years_with_data` of the whole group.
        lengths: `Group.lengths` of the whole group.
    """

    steps: np.ndarray
    month_edges: np.ndarray
    is_first: bool
    is_last: bool
    years_with_data: np.ndarray
    lengths: np.ndarray


def years_of(group: Group, years: np.ndarray) -> Years:
    """Return the years that have these positions among those of the group."""
    steps_by_month = [steps for year in years for steps in group.steps[year]]
    edges = np.cumsum([0, *map(len, steps_by_month)])
    n_months = len(group.months)
    first_months = n_months * np.arange(years.size)
    with_data = group.years_with_data
    return Years(
        steps=np.concatenate(steps_by_month),
        month_edges=edges[first_months[:, None] + np.arange(n_months + 1)],
        is_first=bool(years[0] == with_data[0]),
        is_last=bool(years[-1] == with_data[-1]),
        years_with_data=with_data,
        lengths=group.lengths,
    )


@dataclass(frozen=True, eq=False)
class Accumulator:
    """Adds years to a tile's totals, and summarises them for thresholds in m/s and return periods in years."""

    regression: Regression
    thresholds: np.ndarray
    return_periods: np.ndarray

    @property
    def rows(self) -> int:
        """The number of rows in a summary: the mean, two coverages, three for a threshold and four for a period."""
        return 3 + 3 * self.thresholds.size + 4 * self.return_periods.size

    def add(self, years: Years, earlier: Totals | None, weather: Blocks, series: Blocks, by_place: Blocks) -> Totals:
        """Return the earlier totals with these years added.

        The sums go on a year at a time, so their rounding is the same however the years are shared among tasks.

        Args:
            years: The years to add.
            earlier: The totals of the group's earlier years, or None if there are none. They are changed in place.
            weather: The inputs at the steps of `years`, each over (step, place).
            series: `ClimatologyPlan.series` at the same steps.
            by_place: The draws of the coefficients and then `ClimatologyPlan.static`, each over (component, place).
        """
        draws, standardisation, *static = by_place
        draws = np.ascontiguousarray(draws).reshape(len(self.regression.columns), -1, draws.shape[1])
        totals = earlier
        for edges in years.month_edges:
            days = slice(edges[0], edges[-1])
            year_series = [values[days] for values in series]
            year_weather = [values[days] for values in weather]
            design, offset = self.regression.design(standardisation, static, year_series, year_weather)
            edges_in_year = edges[None] - edges[0]
            totals = accumulate(draws, design, offset, self.regression.form, edges_in_year, self.thresholds, totals)
        assert totals is not None
        return totals

    def summary(self, years: Years, totals: Totals) -> np.ndarray:
        """Return the parts of `_return_levels.Summary` end to end, over (row, place), from a whole group's totals."""
        n_places = len(totals.days)
        # The totals have skipped the years without any data, which count towards the coverage.
        days = np.zeros((n_places, *years.lengths.shape), totals.days.dtype)
        days[:, years.years_with_data] = totals.days
        summary = summarise(totals._replace(days=days), years.lengths, self.return_periods)
        return np.concatenate([part.reshape(-1, n_places) for part in summary], dtype=np.float32)


@dataclass(frozen=True, eq=False)
class ClimatologyPlan:
    """All that one pass over the input has to do.

    Attributes:
        cases: The model's inputs.
        groups: The steps along the result's time axis.
        accumulator: What adds up the days.
        n_draws: The number of draws of the coefficients.
        draws: A function that returns the lazy draws in a region, over (coefficient × draw, *places).
    """

    cases: GumbelCases
    groups: list[Group]
    accumulator: Accumulator
    n_draws: int
    draws: Callable[[Region], da.Array]

    def __post_init__(self) -> None:
        remedy = "Ask for fewer draws, thresholds or return periods."
        check_bytes("the totals of one place", self.bytes_per_place, remedy)

    @property
    def series(self) -> list[da.Array]:
        """The inputs that all places share: the harmonics over (time, 1), then the weather over (time, anchor)."""
        return [*self.cases.harmonics, *self.cases.anchors.values]

    @property
    def static(self) -> list[da.Array]:
        """The standardisation and then the static inputs, each over (component, *places)."""
        return [self.cases.standardisation, *(values[None] for values in self.cases.static)]

    @property
    def bytes_per_place(self) -> int:
        """The memory for one place's totals, and for the return levels of its single draws."""
        level_bytes = 16 * self.n_draws * self.accumulator.return_periods.size
        return bytes_per_place(self.n_draws, self.accumulator.thresholds.size) + level_bytes

    @property
    def tile_places(self) -> int:
        """How many places one task should take, with their totals and a year's design."""
        design_bytes = 8 * 366 * len(self.accumulator.regression.columns)
        return max(1, _TILE_BYTES // (self.bytes_per_place + design_bytes))


def even_edges(size: int, most: int) -> list[int]:
    """Return the edges that cut a length into the fewest, nearly equal pieces of at most `most` (or of 1)."""
    pieces = ceil(size / max(most, 1))
    return [size * piece // pieces for piece in range(pieces + 1)]


def stripes(chunks: Chunks, places: int) -> Chunks:
    """Return horizontal chunks with their rows divided, so that each holds at most so many places, or one row."""
    row_chunks, *other_chunks = chunks
    most_rows = places // prod(map(max, other_chunks))
    heights = []
    for rows in row_chunks:
        heights += [stop - start for start, stop in pairwise(even_edges(rows, most_rows))]
    return (tuple(heights), *other_chunks)


def steps_by_chunk(steps: np.ndarray, chunk_edges: np.ndarray) -> tuple[list[int], list[np.ndarray]]:
    """Split positions along time into runs within one chunk. Return each run's chunk, and its positions in there."""
    chunk_of_step = np.searchsorted(chunk_edges, steps, "right") - 1
    breaks = np.flatnonzero(np.diff(chunk_of_step)) + 1
    chunks = chunk_of_step[[0, *breaks]].tolist()
    positions = np.split(steps - chunk_edges[chunk_of_step], breaks)
    return chunks, positions
