"""A climatology that keeps its totals in a ledger after each unit of work, and so continues after a kill.

The ledger holds three kinds of file. The first span writes each tile's draws of the coefficients, unless it is the
only span and they are small. A span that leaves a group unfinished writes each tile's totals, for the next span to
continue. A span that ends a group writes the region's summary.
"""

import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from math import ceil, prod
from pathlib import Path
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.typing import Key

from gridpp._errors import warn
from gridpp._limits import bytes_text
from gridpp.io._output import digest
from gridpp.models.gumbel.climatology._accumulator import Accumulator, ClimatologyPlan, Graph
from gridpp.models.gumbel.climatology._array_files import FILE_LAYOUT, load_arrays, save_arrays
from gridpp.models.gumbel.climatology._units import InputReader, Span, areas_of, region_chunks, spans_of, steps_of
from gridpp.models.gumbel.kernels._yearly_sums import Totals
from gridpp.models.gumbel.predict._design import Blocks
from gridpp.resume._ledger import Ledger

#: So many tiles under way for each thread hide the reading of one small unit behind the work on others.
_TILES_PER_THREAD = 8
#: A job of one span keeps a region's draws in memory if they take at most this much.
_DRAWS_IN_MEMORY_BYTES = 256 * 2**20


class Unit(NamedTuple):
    """A unit of work, by the numbers of its span and its area. The ledger knows the unit by its text."""

    span: int
    area: int

    def __str__(self) -> str:
        return f"{self.span}-{self.area}"


class _Outcome(NamedTuple):
    """The checksum of the input that some work has read, and the files it wrote, as `Ledger.commit` takes them."""

    checksum: str
    files: dict[str, str]


#: A tile's draws themselves, or the outcome of `_keep_draws`, or None if an earlier unit has stored them.
_TileDraws = np.ndarray | _Outcome | None
#: The outcome of one tile, and its summary of each group that has ended, by the group's number.
_TileResult = tuple[_Outcome, dict[int, np.ndarray]]


class ResumableClimatology:
    """A climatology as units of work. It meets the protocol `ClimatologyUnits`.

    The units must finish in their order, and at most `in_flight` of them may be under way.
    """

    def __init__(
        self, plan: ClimatologyPlan, label: Callable[[da.Array], xr.Dataset], ledger: Ledger, job: str
    ) -> None:
        """`label` turns the summaries into the result, and `job` changes whenever an input file may have changed."""
        self._plan = plan
        self._label = label
        self._ledger = ledger
        self._job = job
        self._spans = spans_of(plan.groups)
        self._areas = areas_of(plan)
        self._reader = InputReader(plan)
        self.units = [Unit(span, area) for span in range(len(self._spans)) for area in range(len(self._areas))]

    def begin(self, fingerprint: Mapping[str, object]) -> None:
        """Continue the ledger's work if it has this fingerprint, and the same grid, regions, tiles and rows."""
        cases = self._plan.cases
        positions = [cases.data.variables[name].data for name in ("lon", "lat", "elevation") if name in cases.data]
        grid = _checksum(dask.compute(*positions, *cases.static, scheduler="synchronous"))
        layout = [region_chunks(self._plan), [area.tile_rows for area in self._areas]]
        # Stored summaries do not name their rows, so those of a release with other variables must not be continued.
        own = {"grid": grid, "chunks": layout, "output variables": self._plan.accumulator.rows}
        own["formats of the stored totals"] = FILE_LAYOUT
        self._ledger.begin("climatology", {**fingerprint, **own}, len(self.units))
        names = {str(unit) for unit in self.units}
        if not names.issuperset(self._ledger.finished):
            self._ledger.changed("the input has lost years since")
        if not self._ledger.finished:
            self._warn_if_disk_is_short()

    def size(self, unit: Unit) -> int:
        """Return the number of cases in a unit."""
        days = sum(years.steps.size for years in self._spans[unit.span].values())
        return days * prod(self._areas[unit.area].shape)

    def in_flight(self, threads: int) -> int:
        """Return how many units may be under way at once on a cluster with this many threads.

        They are never more than the areas, so that a unit starts only after its area's previous one is recorded.
        """
        tiles = max(len(area.tile_rows) for area in self._areas)
        return min(len(self._areas), ceil(_TILES_PER_THREAD * max(threads, 1) / tiles))

    @property
    def left(self) -> list[Unit]:
        """The units that are not finished."""
        return [unit for unit in self.units if str(unit) not in self._ledger.finished]

    @property
    def doubtful(self) -> list[Unit]:
        """The finished units whose input files may have changed."""
        finished = self._ledger.finished
        return [unit for unit in self.units if str(unit) in finished and finished[str(unit)]["job"] != self._job]

    def graphs(self, units: list[Unit], *, only_read: bool = False) -> Iterator[tuple[Unit, Delayed]]:
        """Yield each unit's task, built when it is asked for.

        A task's outcome goes to `record`, or to `confirm` if the task is to `only_read` the input.
        """
        is_tiled = max(self._plan.cases.weather[0].numblocks[1:]) > 1
        latest_span = None
        for unit in units:
            if unit.span != latest_span:
                latest_span = unit.span
                series = self._reader.series(self._spans[unit.span])
                if is_tiled:
                    # Every region would otherwise read the chunks that hold anchors.
                    series = series.persist()
            yield unit, self._graph(unit, series, only_read)

    def record(self, unit: Unit, outcome: _Outcome) -> None:
        """Mark a unit as finished, and delete the totals that it has continued."""
        self._ledger.commit(str(unit), self._entry(unit, outcome), outcome.files)
        for tile in range(len(self._areas[unit.area].tile_rows)):
            previous_totals = self._ledger.data / _totals_file(unit.span - 1, unit.area, tile)
            previous_totals.unlink(missing_ok=True)

    def confirm(self, unit: Unit, outcome: _Outcome) -> None:
        """Check that a doubtful unit's input is what it was, and tell the ledger if it is not."""
        recorded = self._ledger.finished.get(str(unit))
        if recorded is None:  # The unit was discarded together with an earlier one.
            return
        found = self._entry(unit, outcome)
        if recorded["input"] == found["input"]:
            self._ledger.commit(str(unit), found)
            return
        times = self._plan.cases.data.indexes["time"][steps_of(self._spans[unit.span])]
        self._ledger.changed(f"the input has changed between {str(times.min())[:10]} and {str(times.max())[:10]}")

    def result(self) -> xr.Dataset:
        """Return the lazy climatology. It can be computed once all units are finished."""
        return self._label(self._rows())

    def _rows(self) -> da.Array:
        """Return the stored summaries, lazily over (group, row, *places)."""
        n_groups = len(self._plan.groups)
        place_chunks = region_chunks(self._plan)
        name = f"rows-{self._ledger.scratch.name}"
        tasks: Graph = {}
        for group in range(n_groups):
            for area, block in enumerate(np.ndindex(*map(len, place_chunks))):
                path = self._ledger.data / _summary_file(group, area)
                tasks[(name, group, 0, *block)] = (partial(_load_summary, path),)
        chunks = ((1,) * n_groups, (self._plan.accumulator.rows,), *place_chunks)
        return da.Array(tasks, name, chunks, np.float32)

    def _entry(self, unit: Unit, outcome: _Outcome) -> dict[str, str]:
        """Return the ledger's entry for a unit, with a digest of the values, the calendar and the dates it used."""
        span = self._spans[unit.span]
        calendar = []
        for group, years in span.items():
            # Only a group's summary depends on the calendar of all its years.
            whole_group = (years.years_with_data, years.lengths) if years.is_last else False
            calendar.append((group, years.month_edges, years.is_first, whole_group))
        times = self._plan.cases.data.indexes["time"]
        days = [str(time) for time in times[steps_of(span)]]
        return {"job": self._job, "input": digest([outcome.checksum, calendar, days])}

    def _graph(self, unit: Unit, series: Delayed, only_read: bool) -> Delayed:
        """Return the task of a unit, which joins the results of one task for each tile."""
        plan = self._plan
        ledger = self._ledger
        span = self._spans[unit.span]
        area = self._areas[unit.area]
        token = uuid.uuid4().hex
        graph: Graph = dict(series.dask)
        draws = self._add_draws(unit, only_read, token, graph)
        static = [area.add_whole(values, graph) for values in plan.static]

        work = f"span-{token}"
        n_harmonics = len(plan.cases.harmonics)
        graph[work] = _TileWork(
            plan.accumulator, span, unit, area.tile_windows, n_harmonics, ledger.data, ledger.scratch
        )
        method = _TileWork.check if only_read else _TileWork.add
        tile_keys = []
        for tile, weather in enumerate(self._reader.add_weather(span, area, graph)):
            key = (f"accumulate-{token}", tile)
            graph[key] = (method, work, tile, draws[tile], list(weather), series.key, list(static))
            tile_keys.append(key)

        last = f"close-{token}"
        graph[last] = (partial(_join_tiles, unit.area, area.shape, ledger.scratch), tile_keys)
        return Delayed(last, graph)

    def _add_draws(self, unit: Unit, only_read: bool, token: str, graph: Graph) -> list[Key | None]:
        """Add the tasks that give each tile's `_TileDraws`. Return their keys, or None for each if there are none.

        Only the first span has such tasks. Stored fields are an input, so they are read even for a mere check.
        """
        area = self._areas[unit.area]
        are_input = self._plan.cases.joint_draws
        if are_input:
            are_needed = unit.span == 0
        else:
            # A later span makes the draws if the input has grown since the first span was the only one.
            are_stored = unit.span > 0 and (self._ledger.data / _draws_file(unit.area, 0)).exists()
            are_needed = not only_read and not are_stored
        if not are_needed:
            return [None] * len(area.tile_rows)

        lazy_draws = self._plan.draws(area.region)
        tiles = area.add_tiles(lazy_draws, graph)
        if len(self._spans) == 1 and not are_input and lazy_draws.nbytes <= _DRAWS_IN_MEMORY_BYTES:
            return list(tiles)
        # The draws go to disk at once, since a region's draws are nearly as large as its input.
        scratch = None if only_read else self._ledger.scratch
        keys: list[Key | None] = []
        for tile, draws in enumerate(tiles):
            key = (f"keep-{token}", tile)
            graph[key] = (partial(_keep_draws, scratch, are_input, _draws_file(unit.area, tile)), draws)
            keys.append(key)
        return keys

    def _warn_if_disk_is_short(self) -> None:
        plan = self._plan
        draw_bytes = 4 * plan.n_draws * len(plan.accumulator.regression.columns)
        totals_bytes = plan.bytes_per_place if len(self._spans) > 1 else 0
        summary_bytes = 4 * plan.accumulator.rows * len(plan.groups)
        places = prod(plan.cases.weather[0].shape[1:])
        needed = (draw_bytes + totals_bytes + summary_bytes) * places
        usage = shutil.disk_usage(self._ledger.folder)
        if usage.total and needed > usage.free:
            warn(
                f"{self._ledger.folder}: the job keeps about {bytes_text(needed)} there while it runs, but only "
                f"{bytes_text(usage.free)} are free. Free some space, ask for fewer draws, or write to another disk."
            )


@dataclass(frozen=True, eq=False)
class _TileWork:
    """What the tasks of all tiles of one unit share. Each task calls either `check` or `add`.

    Both methods take the tile's number, its `_TileDraws`, its blocks of the weather, `ClimatologyPlan.series`, and
    the whole region's `ClimatologyPlan.static`.

    Attributes:
        accumulator: What adds up the days.
        span: The years to add.
        unit: The unit that the tiles belong to.
        windows: Each tile's window on the region's rows.
        n_harmonics: The number of harmonics with which the series begin.
        data: The ledger's folder of the files of finished units.
        scratch: The ledger's folder for new files.
    """

    accumulator: Accumulator
    span: Span
    unit: Unit
    windows: list[slice]
    n_harmonics: int
    data: Path
    scratch: Path

    def check(self, _tile: int, draws: _TileDraws, weather: Blocks, series: Blocks, _static: Blocks) -> _TileResult:
        """Return the checksum of a tile's input, without adding anything."""
        # The harmonics are left out, because they follow from the dates, and their last digits from the machine.
        checksum = _checksum([*weather, *series[self.n_harmonics :]])
        if not isinstance(draws, _Outcome):
            return _Outcome(checksum, {}), {}
        return _Outcome(draws.checksum + checksum, dict(draws.files)), {}

    def add(self, tile: int, draws: _TileDraws, weather: Blocks, series: Blocks, static: Blocks) -> _TileResult:
        """Add the span to a tile's totals. Summarise each group that ends, and store the totals of one that goes on."""
        outcome, summaries = self.check(tile, draws, weather, series, static)
        tile_static = [values[:, self.windows[tile]] for values in static]
        by_place = [values.reshape(len(values), -1) for values in (self._draws(tile, draws), *tile_static)]
        weather = [values.reshape(len(values), -1) for values in weather]

        first_step = 0
        for group, years in self.span.items():
            days = slice(first_step, first_step + years.steps.size)
            first_step = days.stop
            earlier = None
            if not years.is_first:
                earlier = Totals(*load_arrays(self.data / _totals_file(self.unit.span - 1, self.unit.area, tile)))
            group_weather = [values[days] for values in weather]
            group_series = [values[days] for values in series]
            totals = self.accumulator.add(years, earlier, group_weather, group_series, by_place)
            if years.is_last:
                summaries[group] = self.accumulator.summary(years, totals)
            else:
                outcome.files[_totals_file(self.unit.span, self.unit.area, tile)] = save_arrays(self.scratch, totals)
        return outcome, summaries

    def _draws(self, tile: int, draws: _TileDraws) -> np.ndarray:
        """Return a tile's draws over (coefficient × draw, *places), from wherever they are."""
        if isinstance(draws, np.ndarray):
            return draws
        file = _draws_file(self.unit.area, tile)
        # The files of this unit are not committed yet.
        path = self.data / file if draws is None else self.scratch / draws.files[file]
        return load_arrays(path)[0]


def _join_tiles(area: int, shape: tuple[int, ...], scratch: Path, tiles: list[_TileResult]) -> _Outcome:
    """Store the area's summary of each group that has ended, and return the outcome of the whole unit."""
    outcomes = [outcome for outcome, _ in tiles]
    summaries_by_tile = [summaries for _, summaries in tiles]
    files = {}
    for outcome in outcomes:
        files.update(outcome.files)
    for group in summaries_by_tile[0]:
        summary = np.concatenate([summaries[group] for summaries in summaries_by_tile], axis=1)
        files[_summary_file(group, area)] = save_arrays(scratch, [summary.reshape(1, -1, *shape)])
    return _Outcome(digest([outcome.checksum for outcome in outcomes]), files)


def _keep_draws(scratch: Path | None, are_input: bool, file: str, draws: np.ndarray) -> _Outcome:
    """Store a tile's draws if there is a `scratch` folder, and take their checksum if they are an input."""
    checksum = _checksum([draws]) if are_input else ""
    files = {} if scratch is None else {file: save_arrays(scratch, [draws])}
    return _Outcome(checksum, files)


def _draws_file(area: int, tile: int) -> str:
    return f"draws/{area}-{tile}.npy"


def _totals_file(span: int, area: int, tile: int) -> str:
    return f"totals/{span}-{area}-{tile}.npy"


def _summary_file(group: int, area: int) -> str:
    return f"rows/{group}-{area}.npy"


def _checksum(arrays: Blocks) -> str:
    checksum = sha256()
    for values in arrays:
        # NaN has many bit patterns, which must all count alike.
        is_missing = np.isnan(values)
        canonical = np.where(is_missing, np.nan, values) if is_missing.any() else values
        checksum.update(np.ascontiguousarray(canonical).data)
    return checksum.hexdigest()


def _load_summary(path: Path) -> np.ndarray:
    return load_arrays(path)[0]
