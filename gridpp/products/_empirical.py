"""The forecast of a station climatology."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, ClassVar

import dask.array as da
import numpy as np
import xarray as xr

from gridpp._errors import InputError
from gridpp._limits import check_bytes
from gridpp.distributions import _requests, _sample
from gridpp.distributions._noise import gumbel_noise, keys_of_labels
from gridpp.io._format import joined_notes
from gridpp.models._empirical import Empirical
from gridpp.products._coefficients import lazy, local_stations
from gridpp.products._forecast import Forecast


@dataclass(frozen=True, eq=False)
class _SampleCases:
    data: xr.Dataset
    sizes: dict[Hashable, int]
    coefficients: da.Array  # the samples, over (station, rank)
    joint_draws: ClassVar[bool] = False

    def evaluate(self, kinds: list[int], arguments: list[float] | xr.DataArray) -> da.Array:
        if {_requests.LOCATION, _requests.SCALE} & set(kinds):
            raise InputError("a station climatology is a sample, so it has no Gumbel location or scale.")
        shape, answers = tuple(self.sizes.values()), []
        for i, kind in enumerate(kinds):
            given = lazy(arguments, self.sizes) if isinstance(arguments, xr.DataArray) else None
            values = da.full((1, shape[1]), arguments[i], float, chunks=-1) if given is None else given
            answer = da.blockwise(
                _sample.evaluate, "ts", self.coefficients, "sr", kind, None, values, "ts", concatenate=True, dtype=float
            )
            answers.append(da.broadcast_to(answer.astype(np.float32), shape))
        return da.stack(answers)

    def sized_for(self, results: int) -> "_SampleCases":
        check_bytes(f"{results:,} members or levels", 8 * results * prod(self.sizes.values()), "Ask for fewer.")
        return self

    def sample(self, members: int, seed: int) -> da.Array:
        keys = [da.from_array(keys_of_labels(self.data.indexes[dim]), -1) for dim in self.sizes]
        draw = partial(_members, members, seed)
        pairs = (self.coefficients, "sr", keys[0], "t", keys[1], "s")
        return da.blockwise(draw, "mts", *pairs, new_axes={"m": members}, concatenate=True, dtype=np.float32)


def _members(members: int, seed: int, samples: np.ndarray, times: np.ndarray, places: np.ndarray) -> np.ndarray:
    return _sample.members(samples, gumbel_noise(seed, members, times, places)).astype(np.float32)


class EmpiricalForecast(Forecast):
    def __init__(self, fitted: Empirical, table: xr.Dataset) -> None:
        model: Any = fitted
        samples = da.from_array(fitted.constants.observed.values[local_stations(model, table)], -1)
        cases: Any = _SampleCases(table, {dim: table.sizes[dim] for dim in ("time", "station")}, samples)
        self._posterior, self._target, self._cases, self._sources = model, fitted.target, cases, [table]
        self._notes = joined_notes(fitted.attrs, table.attrs)

    def climatology(self, **_: Any) -> xr.Dataset:
        raise InputError("the preset climatology knows no weather, so it has no return levels. Use one like locmod.")

    def __repr__(self) -> str:
        return f"<gridpp.Forecast of {self._target}, the stations' own climatology>"
