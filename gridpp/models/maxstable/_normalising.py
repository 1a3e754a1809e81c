"""The mean and the spread that normalise a case, and the forecast maximum that goes with them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.models.maxstable._spec import MaxStableSpec

#: The window's mean of the squared hourly wind. It carries the spread through the aggregation of hours to days.
SQUARE = "vmean_square"
#: In m/s. A calm in all members would otherwise give a law without width.
_LEAST_SPREAD = 0.1
Check = Callable[[np.ndarray, str], None]


@dataclass(frozen=True)
class Normaliser:
    spec: MaxStableSpec
    is_ensemble: bool
    #: The hours that a daily mean stands for.
    hours: int

    @classmethod
    def for_table(cls, table: xr.Dataset, spec: MaxStableSpec) -> "Normaliser":
        wind = table.get("vmean", xr.DataArray())
        has_ensemble = wind.sizes.get("member", 1) > 1 and ("hour" in wind.dims or SQUARE in table)
        is_ensemble = spec.normalisation == "ensemble" or (spec.normalisation == "auto" and has_ensemble)
        return cls(spec, is_ensemble, wind.sizes.get("hour") or _window_length(table))

    def __call__(self, data: xr.Dataset, sizes: dict, what: str, check: Check | None = None) -> xr.Variable:
        """m, s and, for the bivariate model, the largest `vmax`, over (*sizes, part). Lazy input stays lazy."""
        names = self.spec._inputs()
        if missing := [name for name in names if name not in data.data_vars]:
            raise InputError(f"{self.spec.name} needs {some(missing)}, but {what} holds only {some(data.data_vars)}.")
        if self.is_ensemble and "hour" not in data["vmean"].dims:
            if SQUARE not in data.data_vars:
                raise InputError(
                    f"normalising by the ensemble needs its hourly mean winds, but {what} has only their mean. Give "
                    f"vmean a dimension hour, or add {SQUARE}, the square of the hourly vmean, before hours become "
                    'days. Or fit with normalisation = "mean-wind".'
                )
            names = [*names, SQUARE]
        return xr.apply_ufunc(
            partial(self._parts, names, what, check),
            *(_with_members_and_hours(name, data.variables[name], sizes) for name in names),
            input_core_dims=[["member", "hour"]] * len(names),
            output_core_dims=[["part"]],
            exclude_dims={"member", "hour"},
            dask="parallelized",
            keep_attrs=False,
            dask_gufunc_kwargs={"output_sizes": {"part": 2 + self.spec._is_bivariate}, "meta": np.empty(0)},
        )

    def _parts(self, names: list[str], what: str, check: Check | None, *arrays: np.ndarray) -> np.ndarray:
        given = {name: values.astype(float) for name, values in zip(names, arrays, strict=True)}
        for name in self.spec._inputs() if check else ():
            check(given[name], name)  # type: ignore[misc]
        wind = given["vmean"]
        mean = np.fmax.reduce(_mean(wind, -1), axis=-1)  # Eq. 20
        if self.is_ensemble:
            square = np.where(np.isnan(wind), np.nan, given.get(SQUARE, wind**2))
            if np.any((square < 0.98 * wind**2 - 0.05) | (square > self.hours * wind**2 + 1)):
                raise InputError(
                    f"{SQUARE} of {what} cannot be the mean square of the hourly vmean. Give it in m2 s-2."
                )
            count = np.sum(~np.isnan(square), axis=(-2, -1)) * (self.hours if SQUARE in given else 1)
            variance = _mean(square, (-2, -1)) - _mean(wind + 0 * square, (-2, -1)) ** 2
            variance = variance * count / np.where(count > 1, count - 1, np.nan)  # Eq. 21
            spread = np.sqrt(np.maximum(variance, _LEAST_SPREAD**2))
        else:
            spread = np.maximum(mean, 0) + self.spec.spread_offset
        peak = [np.fmax.reduce(given["vmax"], axis=(-2, -1))] if "vmax" in given else []
        return np.stack([mean, spread, *peak], axis=-1)


def ensemble_sizes(data: xr.Dataset, spec: MaxStableSpec) -> dict[str, int]:
    return {name: data[name].sizes.get("member", 1) for name in spec._inputs()}


def _window_length(table: xr.Dataset) -> int:
    first, _, last = str(table.attrs.get("hours")).partition("-")
    if not (first.isdigit() and last.isdigit()) or (first, last) == ("0", "24"):
        return 24
    return (int(last) - int(first)) % 24 + 1


def _with_members_and_hours(name: str, variable: xr.Variable, sizes: dict) -> xr.Variable:
    inner = {dim: variable.sizes.get(dim, 1) for dim in ("member", "hour")}
    if extra := set(variable.dims) - {*sizes, *inner}:
        raise InputError(f"{name} has the dimension {some(extra)}. Select one value of it, or name it member or hour.")
    variable = variable.to_base_variable().set_dims(sizes | inner)
    return variable.chunk(dict.fromkeys(inner, -1)) if variable.chunks else variable


def _mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.sum(values, axis=axis, where=known) / known.sum(axis=axis)
