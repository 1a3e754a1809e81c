"""Matching forecasts with observations, and averaging over cases: what all scores share."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridpp._errors import InputError, some
from gridpp.io._format import joined_notes
from gridpp.io._units import speed_factor

Dims = str | Iterable[Hashable] | None
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
#: These tell scores apart, not cases, and are averaged over only when named.
_KEPT = ("quantile", "threshold", "score", "stratum", "model")


def paired(**arrays: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """The arrays at the labels that they share."""
    for name, array in arrays.items():
        if not isinstance(array, xr.DataArray):
            raise InputError(f"{name} must be an xarray.DataArray, not a {type(array).__name__}.")
    units = {name: str(array.attrs["units"]) for name, array in arrays.items() if array.attrs.get("units")}
    speeds = {name: unit for name, unit in units.items() if speed_factor(unit) is not None}
    if len({speed_factor(unit) for unit in speeds.values()}) > 1:
        raise InputError(f"the units differ ({some(f'{k} in {v}' for k, v in speeds.items())}). Convert them to one.")
    try:
        aligned = xr.align(*arrays.values(), join="inner", copy=False)
    except ValueError as error:
        raise InputError(f"{some(arrays)} cannot be matched case by case ({error}).") from error
    if empty := {dim for array in aligned for dim, size in array.sizes.items() if not size}:
        raise InputError(f"{some(arrays)} share no {some(empty)}. Check that they cover the same cases.")
    return aligned


def case_dims(array: xr.DataArray, dim: Dims) -> list[Hashable]:
    if dim is None:
        return [name for name in array.dims if name not in _KEPT]
    dims: list[Hashable] = [dim] if isinstance(dim, str) else list(dim)
    if unknown := [name for name in dims if name not in array.dims]:
        raise InputError(f"there is no dimension {some(unknown)} to average over. The cases have {some(array.dims)}.")
    return dims


def mean(values: xr.DataArray, dim: Dims) -> xr.DataArray:
    """The float64 mean of the cases that are not missing; NaN, without a warning, where all are."""
    dims, values = case_dims(values, dim), values.astype(float)
    if not dims:
        return values
    count = values.count(dims)
    return values.sum(dims) / count.where(count > 0)


def named(result: Labelled, name: str | None, *sources: xr.DataArray) -> Labelled:
    """A result without the inputs' attributes, except for the label of synthetic or interpolated data."""
    result = result.drop_attrs(deep=False).assign_attrs(joined_notes(*(source.attrs for source in sources)))
    if isinstance(result, xr.Dataset):
        for variable in result.data_vars.values():
            variable.attrs = {}
        return result
    return result.rename(name)


def axis(forecast: xr.DataArray, name: str, given: ArrayLike | xr.DataArray | None) -> xr.DataArray | None:
    """A forecast's thresholds or quantile levels: those given, or else its own coordinate."""
    if given is None:
        return forecast[name].reset_coords(drop=True) if name in forecast.coords else None
    if not isinstance(given, xr.DataArray):
        if np.ndim(given):
            raise InputError(f"{name} must be one number. Give several as the forecast's coordinate {name}.")
        given = xr.DataArray(np.asarray(given, dtype=float))
    if name in forecast.coords and not (forecast[name].variable == given.variable).all():
        raise InputError(f"the forecast is for {name} {some(forecast[name].values.ravel())}. Select one with .sel.")
    return given


def elementwise(function: Any, *arrays: xr.DataArray, core: Iterable[Iterable[Hashable]] = ()) -> xr.DataArray:
    """A NumPy function of cases, lazily. `core` names each array's dimensions that must be whole."""
    dims = [list(names) for names in core] or [[] for _ in arrays]
    whole = [a.chunk(dict.fromkeys(d, -1)) if a.chunks else a for a, d in zip(arrays, dims, strict=True)]
    return xr.apply_ufunc(function, *whole, input_core_dims=dims, dask="parallelized", output_dtypes=[float])


def within(array: xr.DataArray, low: float, high: float, message: str) -> xr.DataArray:
    """The array, with its range checked when it is computed."""

    def check(values: np.ndarray) -> np.ndarray:
        if (wrong := (values < low) | (values > high)).any():
            raise InputError(f"{message}, not {values[wrong].flat[0]:g}.")
        return np.asarray(values, dtype=float)

    return elementwise(check, array)


def events(
    probability: xr.DataArray, observed: xr.DataArray, threshold: float | xr.DataArray | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Checked probabilities, and 1 where their event came about, 0 where not and NaN where that is not known."""
    probability, observed = paired(probability=probability, observed=observed)
    limit = axis(probability, "threshold", threshold)
    checked = within(probability, 0, 1, "probabilities must lie between 0 and 1")
    if limit is None:
        return checked, within(observed, 0, 1, "without a threshold, observations must be 0 or 1")
    if str(probability.name).endswith("_cdf"):
        raise InputError(f"{probability.name} is the probability of not exceeding. Score forecast.exceedance(...).")
    if "units" in limit.attrs:
        paired(threshold=limit, observed=observed)
    # A stored float32 14.1 does not exceed 14.1.
    limit = limit.astype(observed.dtype) if observed.dtype.kind == "f" else limit
    return checked, (observed > limit).where(observed.notnull() & limit.notnull()).astype(float)


def levels(quantile: xr.DataArray, level: float | None) -> xr.DataArray:
    if (found := axis(quantile, "quantile", level)) is None:
        raise InputError("the forecast has no coordinate quantile. Give its level, as in level=0.95.")
    if not ((found > 0) & (found < 1)).all():
        raise InputError(f"quantile levels must lie strictly between 0 and 1, not {some(found.values.ravel())}.")
    return found


def check_share(name: str, value: float) -> None:
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as 0.9, not {value!r}.")
