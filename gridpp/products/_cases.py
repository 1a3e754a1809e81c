"""A model's inputs and coefficients, chunked alike, and the task that evaluates one chunk."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import dask.array as da
import numpy as np
import xarray as xr

from gridpp._errors import InputError, some
from gridpp._limits import check_bytes
from gridpp.distributions import _mixture, _reduced, _requests
from gridpp.distributions._noise import gumbel_noise, keys_of_labels, mix
from gridpp.io._units import SPEEDS, check_speeds
from gridpp.models.gumbel._posterior import Posterior, input_variables
from gridpp.models.gumbel._spec import DZ, INTERCEPT, MEAN_WIND
from gridpp.products._coefficients import count_location, joint_moments, lazy, local_stations, stored_draws

_CASES_PER_CHUNK = 2_000_000
_RESULTS_PER_CHUNK = 40_000_000


@dataclass(frozen=True, eq=False)
class Regression:
    """How a chunk of raw inputs becomes a design."""

    inputs: tuple[str, ...]
    columns: tuple[str, ...]  # each coefficient's predictor
    n_location: int
    subtract_mean_wind: bool

    def design(self, standard: np.ndarray, raw: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        """(coefficient, time, place) and the offset (time, place); `standard` holds means, then sds."""
        values = {name: block.reshape(len(block), -1) for name, block in zip(self.inputs, raw, strict=False)}
        for name in set(values).intersection(SPEEDS):
            check_speeds(values[name], name)
        shape = (len(raw[-1]), raw[-1][0].size)
        mean, sd = standard.reshape(2, len(self.columns), -1)
        design = np.ones((len(self.columns), *shape), dtype=np.float32)
        for j, name in enumerate(self.columns):
            if name != INTERCEPT:
                np.subtract(values[name], mean[j], out=design[j], dtype=np.float32)
                design[j] /= sd[j]
        offset = values[MEAN_WIND] if self.subtract_mean_wind else np.zeros(shape, np.float32)
        return design, np.array(offset, dtype=np.float32, order="C")


@dataclass(frozen=True, eq=False)
class Cases:
    """Arrays over (time, *places), or (component, *places), with the same chunks."""

    data: xr.Dataset
    sizes: dict[Hashable, int]
    regression: Regression
    raw: list[da.Array]
    standard: da.Array
    coefficients: da.Array
    joint_draws: bool

    def evaluate(self, kinds: list[int], arguments: list[float] | xr.DataArray) -> da.Array:
        """Over (request, time, *places). An array of arguments serves all requests."""
        law = _mixture.evaluate if self.joint_draws else _reduced.evaluate
        if isinstance(arguments, xr.DataArray):
            values = lazy(arguments, self.sizes, self.raw[0].chunks)
            return self._map(partial(_answer, law, np.array(kinds), None), len(kinds), (values, self._index))
        return self._map(partial(_answer, law, np.array(kinds), np.array(arguments, dtype=float)), len(kinds))

    def sized_for(self, results: int) -> "Cases":
        """With time chunks short enough for a task to hold this many results a case."""
        times, *places = self.raw[0].chunks
        per_step = results * prod(map(max, places))
        remedy = "Ask for fewer, or chunk the input in space."
        check_bytes(f"{results:,} members or levels for one step of one chunk", 4 * per_step, remedy)
        steps = max(1, _RESULTS_PER_CHUNK // per_step)
        return self if max(times) <= steps else replace(self, raw=[values.rechunk({0: steps}) for values in self.raw])

    def sample(self, members: int, seed: int) -> da.Array:
        times, *place_chunks = self.raw[0].chunks
        time_keys = keys_of_labels(map(_time_label, self.data.indexes["time"]))
        places = dict(list(self.sizes.items())[1:])
        labels = [keys_of_labels(self.data[dim].values) for dim in places]
        place_keys = mix(*np.meshgrid(*labels, indexing="ij", sparse=True))
        return self._map(
            partial(_members, self.joint_draws, members, seed),
            members,
            (da.from_array(time_keys, (times,)), "t"),
            (da.from_array(place_keys, tuple(place_chunks)), self._index[1:]),
        )

    @property
    def _index(self) -> str:
        return "tyx"[: len(self.sizes)]

    def _map(self, function: Callable[..., np.ndarray], count: int, *extra: tuple[da.Array, str]) -> da.Array:
        index = self._index
        pairs = [(self.coefficients, "c" + index[1:]), (self.standard, "s" + index[1:]), *extra]
        pairs += [(values, index) for values in self.raw]
        return da.blockwise(
            partial(_chunk, function, self.regression, len(extra)),
            "r" + index,
            *(item for pair in pairs for item in pair),
            new_axes={"r": count},
            concatenate=True,
            token="predict",
            meta=np.empty((0,) * (len(index) + 1), np.float32),
        )


def build_cases(posterior: Posterior, data: xr.Dataset, fields: xr.Dataset | None) -> Cases:
    spec, variables = posterior.spec, input_variables(posterior.spec, data)
    names = [name for name in spec.coefficients if name.split("_", 1)[1] != DZ or DZ in variables]
    columns = tuple(name.split("_", 1)[1] for name in names)
    sizes, chunks = _layout(data, variables)
    places, static_chunks = dict(list(sizes.items())[1:]), (-1, *chunks[1:])
    raw = [lazy(values, sizes, chunks) for values in variables.values()] or [
        da.zeros(tuple(sizes.values()), chunks=chunks)
    ]
    coefficients = (
        joint_moments(posterior, names, data, places) if fields is None else stored_draws(fields, names, places)
    )

    constants = posterior.constants[["predictor_mean", "predictor_sd"]]
    if spec.local:
        constants = constants.isel(station=local_stations(posterior, data))
    standard = np.concatenate([constants[name].reindex(predictor=list(columns)).values for name in constants])
    standard = standard.astype(np.float32).reshape(len(standard), -1, *[1] * (len(places) - 1))
    return Cases(
        data,
        sizes,
        Regression(tuple(variables), columns, count_location(names), spec.subtract_mean_wind),
        raw,
        da.broadcast_to(standard, (len(standard), *places.values())).rechunk(static_chunks),
        coefficients.rechunk(static_chunks),
        joint_draws=fields is not None,
    )


def _layout(data: xr.Dataset, variables: dict[str, xr.DataArray]) -> tuple[dict[Hashable, int], tuple]:
    """The output's dimensions, and the chunks of the first input that has them all."""
    full = [v for v in (*variables.values(), *data.data_vars.values()) if "time" in v.dims and v.ndim > 1]
    if not full or 0 in full[0].shape:
        raise InputError("the input holds no values over time and place.")
    dims = ["station"] if "station" in data.dims else [dim for dim in full[0].dims if dim != "time"]
    sizes = {dim: data.sizes[dim] for dim in ("time", *dims)}
    for name, values in variables.items():
        if extra := set(values.dims) - set(sizes):
            raise InputError(f"{name} has the dimension {some(extra)}. Select one value of it.")
    shape = tuple(sizes.values())
    if full[0].chunks and set(full[0].dims) == set(sizes):
        return sizes, tuple(full[0].variable.chunksizes[dim] for dim in sizes)
    return sizes, da.core.normalize_chunks((max(1, _CASES_PER_CHUNK // int(np.prod(shape[1:]))), *shape[1:]), shape)


def _time_label(time: object) -> object:
    return time.isoformat() if hasattr(time, "isoformat") else time


def _chunk(
    function: Callable[..., np.ndarray],
    regression: Regression,
    extras: int,
    coefficients: np.ndarray,
    standard: np.ndarray,
    *blocks: np.ndarray,
) -> np.ndarray:
    design, offset = regression.design(standard, blocks[extras:])
    flat = np.array(coefficients.reshape(len(coefficients), -1), dtype=np.float32, order="C")
    out = function((flat, design, offset, regression.n_location), *blocks[:extras])
    return out.reshape(-1, *blocks[-1].shape)


def _answer(
    law: Callable[..., np.ndarray], kinds: np.ndarray, fixed: np.ndarray | None, case: tuple, *given: np.ndarray
) -> np.ndarray:
    if fixed is not None:
        return law(*case, kinds, fixed)
    if _requests.CRPS in kinds:
        check_speeds(given[0], "the observations")
    return law(*case, kinds, np.clip(given[0].astype(float), -1.0, 1e6).reshape(1, len(given[0]), -1))


def _members(
    joint_draws: bool, members: int, seed: int, case: tuple, times: np.ndarray, places: np.ndarray
) -> np.ndarray:
    levels = gumbel_noise(seed, members, times, places.ravel())
    if joint_draws:
        return _mixture.members(*case, levels)  # type: ignore[call-arg]
    return _reduced.evaluate(*case, np.full(members, _requests.QUANTILE), levels)  # type: ignore[call-arg]
