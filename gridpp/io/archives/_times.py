"""The times for which a Dataset's values hold, and the gaps in an archive's times."""

from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError
from gridpp.io.archives._maps import check_maps

HOUR = 3_600_000_000  # in ticks
_RUNS = ("time", "forecast_reference_time", "reftime", "init_time")
_STEPS = ("step", "forecast_period", "lead_time", "leadtime", "prediction_timedelta")
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "day": 86400}


@dataclass(frozen=True)
class Times:
    """Over no dimension, over time or steps, or over runs and steps."""

    valid: xr.Variable
    lead: xr.Variable | None  # hours since the run's start
    bounds: tuple[xr.Variable, xr.Variable] | None  # each interval's hours, and its end
    attrs: dict[str, Any]


def times_of(dataset: xr.Dataset, where: str) -> Times | None:
    """None if the Dataset has no time."""

    def first(names: tuple[str, ...]) -> str | None:
        return next((name for name in names if name in dataset.variables or name in dataset.dims), None)

    def read(name: str) -> xr.Variable:
        check_maps(dataset[name].size, f"{where}: {name}")
        if getattr(index := dataset.indexes.get(name), "tz", None):
            return xr.Variable(name, pd.DatetimeIndex(index).tz_convert(None).to_numpy(), dataset[name].attrs)
        return dataset[name].variable.to_base_variable().compute()

    dated = tuple(str(k) for k, index in dataset.indexes.items() if _holds_dates(np.asarray(index[:1])))
    name, step = first((*_RUNS, "valid_time", *dated)), first(_STEPS)
    if name is None:
        return None
    run, steps = read(name), (step,) if step in dataset.dims else ()
    if "valid_time" in dataset.dims or (
        "valid_time" in dataset.variables and {*run.dims, *steps} <= {*dataset["valid_time"].dims}
    ):
        name, valid = "valid_time", read("valid_time")
    elif step and (steps or run.attrs.get("standard_name") == "forecast_reference_time") and name in _RUNS:
        valid = _after(run, read(step), f"{where}: {step}") if _holds_dates(run.to_numpy()) else run
    else:
        valid, run = run, read(_RUNS[1]) if _RUNS[1] in dataset.variables else run
    if empty := [dim for dim, size in valid.sizes.items() if size == 0]:
        raise InputError(f"{where}: the dimension {empty[0]} is empty. Check the selection that made it.")
    if not _holds_dates(valid.to_numpy()):
        if valid.size == 1 and not any(v in dataset.data_vars for v in ("vmax", "VMAX_10M", "vmean")):
            return None  # the dummy time of a file of constants
        raise InputError(f"{where}: time does not hold dates throughout. Give it units like 'days since 2000-01-01'.")

    has_run = bool(step or {*_RUNS[1:]} & {*dataset.variables}) and _holds_dates(run.to_numpy())
    lead = _hours(valid, run) if has_run and {*run.dims} <= {*valid.dims} else None
    source, bounds = dataset.variables[name], None
    if (bounds_name := source.attrs.get("bounds", source.encoding.get("bounds"))) in dataset.variables:
        edges = dataset.variables[bounds_name]
        sides = [dim for dim in edges.dims if dim not in valid.dims]
        if [edges.sizes[dim] for dim in sides] == [2] and source.dims == valid.dims:
            edges = edges.compute()
            start, end = (edges.isel({sides[0]: side}) for side in (0, 1))
            bounds = (_hours(end, start), end) if _holds_dates(edges.to_numpy()) else None
    attrs = {key: value for key, value in valid.attrs.items() if key != "bounds"}
    return Times(valid, lead, bounds, attrs)


def _holds_dates(values: np.ndarray) -> bool:
    if values.dtype.kind == "M":
        return not np.isnat(values).any()
    return values.dtype.kind == "O" and all(isinstance(value, cftime.datetime) for value in values.flat)


def _after(run: xr.Variable, step: xr.Variable, what: str) -> xr.Variable:
    steps = step.to_numpy()
    if steps.dtype.kind != "m":
        units = str(step.attrs.get("units", "")).lower()
        if (seconds := _SECONDS.get(units, _SECONDS.get(units.removesuffix("s")))) is None:
            raise InputError(f"{what} is no duration. Give it units like 'hours'.")
        steps = np.round(steps.astype(float) * seconds).astype("timedelta64[s]")
    sizes = dict(run.sizes) | dict(step.sizes)
    starts = run.set_dims(sizes).to_numpy()
    steps = xr.Variable(step.dims, steps).set_dims(sizes).to_numpy().astype("timedelta64[us]")
    return xr.Variable(tuple(sizes), starts + (steps if starts.dtype.kind == "M" else steps.astype(object)))


def _hours(end: xr.Variable, start: xr.Variable) -> xr.Variable:
    spans = np.asarray(end.to_numpy() - start.set_dims(dict(end.sizes)).to_numpy())
    return xr.Variable(end.dims, spans.astype("timedelta64[us]").astype(np.int64) / HOUR)


def ticks(times: pd.Index) -> np.ndarray:
    """Microseconds since 1970 in the times' own calendar."""
    return times.asi8 if isinstance(times, xr.CFTimeIndex) else times.as_unit("us").asi8


def as_index(times: np.ndarray) -> pd.Index:
    return pd.DatetimeIndex(times) if times.dtype.kind == "M" else xr.CFTimeIndex(times)


def is_subdaily(moments: np.ndarray) -> bool:
    """Whether some of these ticks lie less than a day apart."""
    return bool((np.diff(np.unique(moments)) < 23 * HOUR).any())


def gaps_in(times: pd.Index) -> list[str]:
    """Where sorted times lie further apart than usual, except for hours and seasons that are always left out."""
    moments = ticks(times)
    steps = np.diff(moments)
    if steps.size < 2:
        return []
    distinct, counts = np.unique(steps, return_counts=True)
    starts = np.flatnonzero(steps > 1.5 * distinct[counts.argmax()])
    if starts.size == 0:
        return []
    day, span = 24 * HOUR, moments[-1] - moments[0]
    dates = 100 * np.asarray(times.month) + np.asarray(times.day)
    dates[dates == 229] = 228
    nightly = (steps[starts] < day) & (span >= day) & _never_held(moments % day, starts)
    seasonal = (
        (steps[starts] > 27 * day) & (steps[starts] < 360 * day) & (span > 366 * day) & _never_held(dates, starts)
    )
    return [f"{times[k]} to {times[k + 1]}" for k in starts[~(nightly | seasonal)]]


def _never_held(phases: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Whether no time at all lies in the part of the day or year that each gap skips."""
    distinct, place = np.unique(phases, return_inverse=True)
    return (place[starts] + 1) % distinct.size == place[starts + 1]
