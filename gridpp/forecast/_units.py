"""Fields and predictions as units of work.

A prediction's chunks follow from its grid, its settings and the cost of reading a day, not from the archive's length.
So a unit is computed in the same way, to the last bit, whether the job is resumed, extended or run in one go.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr
from dask.core import flatten

from gridpp.forecast._at_places import FROM_ARCHIVE
from gridpp.forecast._cases import CASES_PER_CHUNK, RESULTS_PER_CHUNK, Cases, lazy, recut
from gridpp.forecast._fields import draws_per_task, plan_keys
from gridpp.forecast._provenance import Attrs
from gridpp.io._files import open_file, read_attrs
from gridpp.io._format import KIND, check_version
from gridpp.io._shards import CHUNK_STEPS
from gridpp.io._window import DAYS_PER_TASK
from gridpp.resume._work import Work, values_digest

#: The most steps in a unit. The last unit is computed again when the archive grows, so it should not be long.
MOST_STEPS = 384
#: The most cases in a unit, unless a single step has more. A task holds the input of a whole unit.
_CASES_PER_UNIT = 12_000_000
#: The most cases in a task that takes several units, because they share the input's chunks.
_CASES_PER_TASK = 48_000_000
#: A unit that aggregates its input holds so many of the tasks that read, and at least so many days.
_READS_PER_UNIT = 2
_FEWEST_DAYS = 4
#: The most values in the coefficients of one tile, which a task holds beside the input.
_COEFFICIENTS_PER_TILE = 16_000_000
#: The height of a tile is a multiple of this many rows, where there is room for so many.
_ROW_MULTIPLE = 16


def fields_work(fields: xr.Dataset, grid: xr.Dataset) -> Work:
    """Describe the work of writing the lazy result of `Model.krige`, a few draws to a unit."""
    return Work(
        dataset=fields,
        dim="draw",
        steps=draws_per_task(grid.elevation.size),
        fingerprint=_fingerprint(fields) | {"grid": values_digest(grid)},
        one_off=plan_keys(fields),
        one_off_label="Plans",
    )


@dataclass(frozen=True, eq=False)
class PredictionUnits:
    """How a prediction is cut along time.

    Attributes:
        cases: The cases, in chunks that end where units do.
        steps: The number of steps in a unit.
        tile: The shape of a chunk over the places, or None for a station table.
        together: How many units share a task, because one chunk of the input spans them.
    """

    cases: Cases
    steps: int
    tile: tuple[int, ...] | None
    together: int

    @classmethod
    def of(cls, cases: Cases, results: int, earlier: Sequence[int]) -> "PredictionUnits":
        """Choose the units for so many results for each case. `steps_by_reading` explains `earlier`."""
        if "station" in cases.sizes and FROM_ARCHIVE not in cases.data.encoding:
            # A table is one unit, since the rounding of its observations is inferred from the whole record.
            return cls(cases, cases.sizes["time"], None, 1)
        steps, tile = _unit_shape(cases, results)
        steps = steps_by_reading(steps, cases.data, earlier)
        cells = math.prod(map(sum, cases.chunks[1:]))
        units_per_input_chunk = round(max(cases.chunks[0]) / steps)
        together = max(1, min(units_per_input_chunk, _CASES_PER_TASK // (steps * cells)))
        return cls(cases.in_chunks((steps, *tile)), steps, tile, together)

    def work(self, dataset: xr.Dataset, target: str, others: Mapping[str, object]) -> Work:
        """Describe the work of writing `dataset`, the prediction for these cases."""
        cases = self.cases
        is_table = self.tile is None
        inputs = list(cases.inputs)
        if target in cases.data.data_vars:
            observed = lazy(cases.data[target], cases.sizes, "auto" if is_table else cases.chunks)
            inputs.append(observed.rechunk({1: -1}) if is_table else observed)
        if self.tile is not None:
            sizes = dict(zip(cases.sizes, (self.steps, *self.tile), strict=True))
            for variable in dataset.variables.values():
                if variable.chunks and "time" in variable.dims:
                    variable.data = recut(variable.data, tuple(sizes.get(dim, -1) for dim in variable.dims))
        places = values_digest(cases.data.drop_dims("time"))
        return Work(
            dataset=dataset,
            dim="time",
            steps=self.steps,
            fingerprint={**_fingerprint(dataset), "places": places, **others},
            one_off=[] if cases.one_off is None else list(flatten(cases.one_off.__dask_keys__())),
            one_off_label="Coefficients",
            inputs=inputs,
            together=self.together,
            open_end="min_values" in cases.data.attrs and not is_table,
        )


def in_bands(path: Path, model: str) -> xr.Dataset | Path:
    """Open the stored fields of the model with this fingerprint, in chunks of all draws and a few rows.

    For any other file the path is returned, so that the model can open it or refuse it.
    """
    attrs = read_attrs(path)
    if attrs.get(KIND) != "fields" or attrs.get("model_fingerprint") != model:
        return path
    check_version(attrs, path)
    fields = open_file(path, decode_timedelta=False)
    widest = max(fields.data_vars.values(), key=lambda array: array.ndim)
    if widest.ndim < 2 or widest.dims[0] != "draw":
        return path
    values_per_cell = len(fields.data_vars) * len(widest)
    rows = _tile_rows(_COEFFICIENTS_PER_TILE // values_per_cell, widest.shape[1:])
    return fields.chunk({widest.dims[1]: rows})


def _fingerprint(dataset: xr.Dataset) -> Attrs:
    """Return the model and the settings that a result was made with, as far as the result itself shows them."""
    attrs = {key: value for key, value in dataset.attrs.items() if key not in ("model_fingerprint", "history")}
    names = sorted(map(str, dataset.data_vars))
    return {"model": dataset.attrs["model_fingerprint"], "settings": [attrs, names]}


def usual_steps(cells: int) -> int:
    """Return the number of steps in a unit over so many cells, if its input is quickly read."""
    # A unit of a large grid should still fill a stored chunk along time, as far as memory allows.
    least_steps = min(CHUNK_STEPS, _CASES_PER_UNIT // cells)
    steps = max(CASES_PER_CHUNK // cells, least_steps)
    return _whole_chunks(min(steps, MOST_STEPS))


def steps_by_reading(usual: int, data: xr.Dataset, earlier: Sequence[int]) -> int:
    """Shorten a unit if its days are costly to read, so that a short job has work for all workers.

    `earlier` holds the steps of the finished units that the job continues. Their length is kept, even if they were read
    from files of another kind.
    """
    steps = usual
    if DAYS_PER_TASK in data.encoding:
        steps = min(usual, _whole_chunks(max(_READS_PER_UNIT * data.encoding[DAYS_PER_TASK], _FEWEST_DAYS)))
    longest = max(earlier, default=0)
    if len(earlier) > 1 and longest <= usual and longest == _whole_chunks(longest):
        return longest
    # A lone unit may have been the last, and shorter than the others would be.
    return usual if longest > steps else steps


def _unit_shape(cases: Cases, results: int) -> tuple[int, tuple[int, ...]]:
    """Return the number of steps in a unit, and the shape of its tiles, which are bands of whole rows."""
    shape = tuple(map(sum, cases.chunks[1:]))
    steps = usual_steps(math.prod(shape))

    cells_by_cases = CASES_PER_CHUNK // (steps * cases.depth)
    cells_by_coefficients = _COEFFICIENTS_PER_TILE // len(cases.coefficients)
    rows = _tile_rows(min(cells_by_cases, cells_by_coefficients), shape)
    tile = (rows, *shape[1:])

    steps_by_results = RESULTS_PER_CHUNK // (results * math.prod(tile))
    return _whole_chunks(min(steps, steps_by_results)), tile


def _whole_chunks(steps: int) -> int:
    """Round a number of steps down to whole stored chunks or, if it is less than one chunk, to a power of 2."""
    if steps >= CHUNK_STEPS:
        return steps // CHUNK_STEPS * CHUNK_STEPS
    return 2 ** (max(steps, 1).bit_length() - 1)


def _tile_rows(cells: int, shape: tuple[int, ...]) -> int:
    """Return how many rows of a grid of this shape make a tile of at most so many cells, but at least one row."""
    rows = max(1, cells // math.prod(shape[1:]))
    if rows >= shape[0]:
        return shape[0]
    if rows < _ROW_MULTIPLE:
        return rows
    return rows // _ROW_MULTIPLE * _ROW_MULTIPLE
