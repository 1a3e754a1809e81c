"""A Gumbel model's inputs and coefficients, chunked alike, and the task that evaluates one chunk."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr

from gridpp.distributions._requests import CRPS
from gridpp.forecast._cases import (
    Arguments,
    Chunks,
    Indexed,
    Sizes,
    blockwise_arguments,
    layout,
    lazy,
    local_stations,
    place_sizes,
    recut,
)
from gridpp.forecast._extrapolation import checking_distance
from gridpp.forecast._sampling import axes
from gridpp.forecast._station_cells import pick
from gridpp.io._units import check_speeds
from gridpp.models.gumbel._derived import Harmonic, Neighbourhood, harmonic_values
from gridpp.models.gumbel._fitted import FittedGumbel, input_variables
from gridpp.models.gumbel._regional import stored_implied
from gridpp.models.gumbel._spec import DZ, predictor_of, terms, vanishes_without_dz
from gridpp.models.gumbel.kernels import _draw_mixture, _moment_law
from gridpp.models.gumbel.kernels._noise_law import Form
from gridpp.models.gumbel.predict._coefficients import form_of, joint_moments, stored_draws, with_place_axes
from gridpp.models.gumbel.predict._design import Regression
from gridpp.models.gumbel.predict._neighbourhood import Anchors, find_anchors
from gridpp.models.gumbel.predict._predictor_limits import PredictorLimits

#: What the kernels need of one chunk: the coefficients over (component, place), the design over (coefficient, time,
#: place), the location's offset over (time, place) in m/s, and the model's form.
ChunkCases = tuple[np.ndarray, np.ndarray, np.ndarray, Form]
#: A kernel that takes the four parts of `ChunkCases`, the kinds of the requests and their arguments. It returns the
#: answers over (request, time, place).
Evaluator = Callable[[np.ndarray, np.ndarray, np.ndarray, Form, np.ndarray, np.ndarray], np.ndarray]

#: The range in m/s to which an array of thresholds is clipped. Nothing changes beyond it, and infinities become finite.
_THRESHOLD_RANGE = (-1.0, 1e6)
#: A task evaluates about so many cases at a time. The design of more would need fresh memory from the system each time.
_CASES_AT_ONCE = 400_000


@dataclass(frozen=True, eq=False)
class GumbelCases:
    """The lazy arrays from which a Gumbel model predicts. The class meets the protocol `Cases`.

    Attributes:
        data: The station table or archive that is predicted for.
        sizes: The dimensions of every result: time first, then one or two dimensions of places.
        regression: How a chunk of the inputs becomes a design.
        weather: Each of `regression.weather` over (time, *places), or one array of zeros if the model reads none.
            These arrays set the chunks of every result.
        standardisation: The training mean of each column of the design and then its standard deviation, over
            (2 × coefficient, *places).
        coefficients: The coefficients' joint moments, or their joint draws, over (component, *places).
        joint_draws: Whether `coefficients` holds draws from `Model.krige`.
        static: Each of `regression.static` over the places, and then longitude and latitude if the model has
            neighbourhood predictors.
        harmonics: Each of `regression.harmonics` over (time, 1).
        anchors: The weather at the training stations, for the neighbourhood predictors.
        in_memory: The inputs that can be checked without computing, by name.
        own_sites: Whether the training stations in a table get their own fitted coefficients.
        coefficient_bands: `coefficients` in the bands of rows in which they are made.
        is_kriged: Whether the coefficients cost enough for a resumable job to store them.
    """

    data: xr.Dataset
    sizes: Sizes
    regression: Regression
    weather: list[da.Array]
    standardisation: da.Array
    coefficients: da.Array
    joint_draws: bool
    static: list[da.Array]
    harmonics: list[da.Array]
    anchors: Anchors
    in_memory: dict[str, np.ndarray]
    own_sites: bool
    coefficient_bands: da.Array
    is_kriged: bool

    @property
    def depth(self) -> int:
        return 1

    @property
    def one_off(self) -> da.Array | None:
        return self.coefficient_bands if self.is_kriged else None

    @property
    def chunks(self) -> Chunks:
        return self.weather[0].chunks

    @property
    def inputs(self) -> list[da.Array]:
        """All that is read for each time."""
        return [*self.weather, *self.anchors.values]

    @property
    def evaluator(self) -> Evaluator:
        """The kernel that suits the form in which the coefficients are given."""
        return _draw_mixture.evaluate if self.joint_draws else _moment_law.evaluate

    def evaluate(self, kinds: list[int], arguments: Arguments) -> da.Array:
        """Answer requests of these kinds, over (request, time, *places). An array of arguments serves all requests."""
        answer = partial(_answer, self.evaluator, np.array(kinds))
        if isinstance(arguments, xr.DataArray):
            values = lazy(arguments, self.sizes, self.chunks)
            return self.map(partial(answer, None), len(kinds), (values, axes(self)))
        return self.map(partial(answer, np.array(arguments, dtype=float)), len(kinds), in_bands=True)

    def persist(self) -> Self:
        return replace(self, coefficients=self.coefficients.persist())

    def in_time_chunks(self, steps: int) -> Self:
        return replace(self, weather=[values.rechunk({0: steps}) for values in self.weather])

    def in_chunks(self, sizes: tuple[int, ...]) -> Self:
        """Return the same cases in chunks of this shape, over (time, *places)."""
        tile = sizes[1:]
        by_tile = (-1, *tile)
        by_time = (sizes[0], -1)
        bands = self.coefficient_bands
        if self.joint_draws:
            # Stored draws are copied tile by tile, so that a unit of work need not decode whole maps for each.
            bands = recut(bands, by_tile).map_blocks(np.ascontiguousarray)
        has_all_places = tile == self.weather[0].shape[1:]
        anchor_values = [recut(values, by_time) for values in self.anchors.values]
        return replace(
            self,
            weather=[recut(values, sizes) for values in self.weather],
            standardisation=recut(self.standardisation, by_tile),
            coefficients=recut(bands, by_tile),
            coefficient_bands=bands,
            static=[recut(values, tile) for values in self.static],
            harmonics=[recut(values, by_time) for values in self.harmonics],
            anchors=replace(self.anchors, values=anchor_values, cells=self.anchors.cells if has_all_places else None),
        )

    def map(self, function: Callable[..., np.ndarray], count: int, *extra: Indexed, in_bands: bool = False) -> da.Array:
        """Call `function(chunk, *extra blocks)` on each chunk, and return the results over (count, time, *places).

        `chunk` is a `ChunkCases`, and the function returns an array over (count, time, place). Extra arrays name
        their axes by t, y and x, and their places are not flattened. With `in_bands` and without extra arrays, the
        function is called on one band of a chunk's rows after another.
        """
        case_axes = axes(self)
        place_axes = case_axes[1:]
        series = [(values, "th") for values in self.harmonics]
        # Given the anchors' cells, a task picks their values from its own chunk, and so stays fused with the reading.
        if self.anchors.cells is None:
            series += [(values, "tk") for values in self.anchors.values]
        arrays = [
            (self.coefficients, "c" + place_axes),
            (self.standardisation, "s" + place_axes),
            *((values, place_axes) for values in self.static),
            *series,
            *extra,
            *((values, case_axes) for values in self.weather),
        ]
        counts = (len(self.static), len(series), len(extra))
        return da.blockwise(
            partial(_on_chunk, function, self.regression, self.anchors.cells, counts, in_bands),
            "r" + case_axes,
            *blockwise_arguments(arrays),
            new_axes={"r": count},
            concatenate=True,
            token="predict",
            meta=np.empty((0,) * (len(case_axes) + 1), np.float32),
        )


def build_cases(
    fitted: FittedGumbel,
    data: xr.Dataset,
    fields: xr.Dataset | None,
    *,
    surroundings: xr.Dataset | None = None,
    own_sites: bool = False,
) -> GumbelCases:
    """Lay out a model's inputs and coefficients at all times and places of `data`, without computing.

    Args:
        fitted: The model.
        data: A station table or an archive.
        fields: Joint draws of the coefficients on the places of `data`. Without them the coefficients are kriged.
        surroundings: The table or archive that gives the anchors' values in place of `data`, at the same times.
        own_sites: Whether the training stations in a table get their own fitted coefficients.
    """
    variables = input_variables(fitted.spec, data)
    # Where the input has no dz, it is 0 throughout and its coefficients drop out.
    names = [name for name in fitted.spec.coefficients if DZ in variables or not vanishes_without_dz(fitted.spec, name)]
    sizes, chunks = layout(data, variables)
    places = place_sizes(sizes)
    regression = _regression(fitted, names, variables)

    weather = {name: _over_cases(variables[name], sizes, chunks) for name in regression.weather}
    sources = {name: xr.Variable(tuple(sizes), weather[name]) for name in regression.sources}
    anchors = find_anchors(fitted, data, sources, surroundings)
    static = [variables[name] for name in regression.static]
    if sources:
        static += [data.lon, data.lat]

    if fields is None:
        coefficients = joint_moments(fitted, names, data, places, own_sites)
    else:
        coefficients = stored_draws(fields, names, places)
    by_tile = (-1, *chunks[1:])
    standardisation = _standardisation(fitted, data, names, places).rechunk(by_tile)
    return GumbelCases(
        data=data,
        sizes=sizes,
        regression=regression,
        weather=list(weather.values()) or [da.zeros(tuple(sizes.values()), chunks=chunks)],
        standardisation=checking_distance(fitted, data, standardisation),
        coefficients=coefficients.rechunk(by_tile),
        joint_draws=fields is not None,
        static=[lazy(values, places, chunks[1:]) for values in static],
        harmonics=[da.from_array(values[:, None], (chunks[0], 1)) for values in _harmonics(fitted, data)],
        anchors=anchors,
        in_memory={name: values.to_numpy() for name, values in variables.items() if values.chunks is None},
        own_sites=own_sites,
        coefficient_bands=coefficients,
        is_kriged=bool(fitted.spec.spatial),
    )


def speeds_for_kernel(block: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Return a block of thresholds or observations over (time, *places) as finite float64 over (1, time, place)."""
    if CRPS in kinds:
        check_speeds(block, "the observations")
    return np.clip(block.astype(float), *_THRESHOLD_RANGE).reshape(1, len(block), -1)


def _regression(fitted: FittedGumbel, names: list[str], variables: dict[str, xr.DataArray]) -> Regression:
    derived = fitted.spec.derived
    columns = tuple(map(predictor_of, names))
    neighbourhoods = {name: definition for name, definition in derived.items() if isinstance(definition, Neighbourhood)}
    sources = {definition.variable for definition in neighbourhoods.values()}
    weather = tuple(name for name, values in variables.items() if "time" in values.dims or name in sources)
    static = tuple(name for name in variables if name not in weather)
    term_of = terms(fitted.spec)
    return Regression(
        columns=columns,
        terms={column: term_of[name] for column, name in enumerate(names) if name in term_of},
        form=form_of(fitted, names),
        subtract_mean_wind=fitted.spec.subtract_mean_wind,
        weather=weather,
        static=static,
        harmonics=tuple(name for name, definition in derived.items() if isinstance(definition, Harmonic)),
        neighbourhoods=neighbourhoods,
        implied=stored_implied(fitted.constants),
        anchors=fitted.points,
        limits=PredictorLimits.of(fitted, columns, static),
    )


def _over_cases(values: xr.DataArray, sizes: Sizes, chunks: Chunks) -> da.Array:
    """Return an input over (time, *places). Along a dimension that it lacks, the tasks repeat it, to save memory."""
    if values.ndim >= len(sizes):
        return lazy(values, sizes, chunks)
    own_chunks = {dim: lengths for dim, lengths in zip(sizes, chunks, strict=True) if dim in values.dims}
    with_all_dims = values.chunk(own_chunks).variable.set_dims(list(sizes)).data
    return da.broadcast_to(with_all_dims, tuple(sizes.values()), chunks)


def _standardisation(fitted: FittedGumbel, data: xr.Dataset, names: list[str], places: Sizes) -> da.Array:
    """Return the training means and then the sds of these coefficients' columns, over (2 × coefficient, *places)."""
    values = np.concatenate(fitted.column_statistics(names)).astype(np.float32)
    if fitted.spec.local:
        values = values[:, local_stations(fitted, data)]
    return da.broadcast_to(with_place_axes(values, places), (len(values), *places.values()))


def _harmonics(fitted: FittedGumbel, data: xr.Dataset) -> list[np.ndarray]:
    """Return the values of each harmonic predictor over time."""
    harmonics = []
    for name, definition in fitted.spec.derived.items():
        if isinstance(definition, Harmonic):
            unseen = fitted.constants.predictor_unseen.sel(predictor=name).values
            harmonics.append(harmonic_values(definition, data.get_index("time"), unseen))
    return harmonics


def _on_chunk(
    function: Callable[..., np.ndarray],
    regression: Regression,
    anchor_cells: np.ndarray | None,
    counts: tuple[int, int, int],
    in_bands: bool,
    coefficients: np.ndarray,
    standardisation: np.ndarray,
    *blocks: np.ndarray,
) -> np.ndarray:
    """Run one task of `GumbelCases.map`. `counts` says how many static, series and extra blocks precede the weather."""
    remaining = iter(blocks)
    static, series, extra = (list(islice(remaining, count)) for count in counts)
    weather = list(remaining)
    if anchor_cells is not None:
        series += [pick(anchor_cells, weather[regression.weather.index(name)]) for name in regression.sources]

    def on_rows(rows: slice) -> np.ndarray:
        own_weather = [block[:, rows] for block in weather]
        own_static = [block[rows] for block in static]
        design, offset = regression.design(standardisation[:, rows], own_static, series, own_weather)
        by_place = np.array(coefficients[:, rows], dtype=np.float32, order="C").reshape(len(coefficients), -1)
        return function((by_place, design, offset, regression.form), *extra).reshape(-1, *own_weather[-1].shape)

    n_rows = weather[-1].shape[1]
    height = max(1, n_rows * _CASES_AT_ONCE // max(weather[-1].size, 1)) if in_bands else n_rows
    if height >= n_rows:
        return on_rows(slice(None))
    out = None
    for top in range(0, n_rows, height):
        rows = slice(top, top + height)
        band = on_rows(rows)
        if out is None:
            out = np.empty((len(band), *weather[-1].shape), band.dtype)
        out[:, :, rows] = band
    assert out is not None
    return out


def _answer(
    evaluator: Evaluator, kinds: np.ndarray, numbers: np.ndarray | None, chunk: ChunkCases, *by_case: np.ndarray
) -> np.ndarray:
    """Answer the requests for one chunk, whose arguments are either `numbers` or the one block in `by_case`."""
    arguments = speeds_for_kernel(by_case[0], kinds) if numbers is None else numbers
    return evaluator(*chunk, kinds, arguments)
