"""The hours and months that daily values stand for, and the aggregation of shorter steps to them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, check_count, some, warn
from gridpp.io._reduce import CIRCULAR_MEAN, MAXIMUM, MEAN, Steps, days_per_chunk, reduce_days, reduce_lazily
from gridpp.io._units import speed_factor

HOUR, DAY = 3600, 86400
PAPER_HOURS, WHOLE_DAY = "13-18", "0-24"
INTERVAL = "interval_hours"


@dataclass(frozen=True)
class Window:
    """What a daily value stands for.

    Attributes
    ----------
    hours
        The first and last hour in UTC, each named by its end: "13-18" runs from 12:00 to 18:00. "22-3" wraps midnight
        and is dated by its first hour; "0-24" and "0-23" are the whole day. None means that they are unknown.
    months
        The first and last month, such as "5-10" or "11-3". None means all.
    min_values
        How many of the hours must be covered by values. By default a third of them may be missing, but two at most.
    each
        Whether a table keeps the steps of its input, in place of days.
    """

    hours: str | None = PAPER_HOURS
    months: str | None = None
    min_values: int | None = None
    each: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "hours", _span("hours", self.hours, 0, 24, PAPER_HOURS))
        object.__setattr__(self, "months", _span("months", self.months, 1, 12, "5-10"))
        if self.min_values is not None:
            check_count("min_values", self.min_values)
            if self.min_values > self.length:
                raise InputError(
                    f"min_values is {self.min_values}, but it counts hours, and the window has {self.length}. Lower it."
                )

    @classmethod
    def asked_for(cls, hours: str | None, months: str | None, min_values: int | None) -> "Window":
        """`hours` may also be "each"."""
        if hours != "each":
            return cls(hours, months, min_values)
        if min_values is not None:
            raise InputError("min_values counts a day's hours, but with the hours 'each' there are no days. Drop it.")
        return cls(None, months, each=True)

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> "Window":
        """The window that a table or model records. What is absent, or is free text, is unknown."""
        window = cls(None)
        kinds: dict[str, Any] = {"hours": str, "months": str, "min_values": int}
        for name, kind in kinds.items():
            with suppress(KeyError, TypeError, ValueError):
                window = replace(window, **{name: kind(attrs[name])})
        return window

    @property
    def attrs(self) -> dict[str, Any]:
        known = {"hours": self.hours, "months": self.months, "min_values": self.min_values}
        return {name: value for name, value in known.items() if value is not None}

    @property
    def start(self) -> int:
        """Hours from the day's midnight to the window's start."""
        return 0 if self.hours in (None, WHOLE_DAY, "0-23") else _ends(self.hours)[0] - 1

    @property
    def length(self) -> int:
        """How many hours there are."""
        first, last = _ends(self.hours or WHOLE_DAY)
        return 24 if (first, last) == (0, 24) else (last - first) % 24 + 1

    @property
    def least(self) -> int:
        """How many hours a day needs."""
        return self.min_values or self.length - min(2, self.length // 3)

    def has_hours_of(self, other: "Window") -> bool:
        return (self.start, self.length) == (other.start, other.length)

    @property
    def month_numbers(self) -> list[int]:
        """From the first to the last, which may lie in the next year."""
        first, last = _ends(self.months or "1-12")
        return [(first - 1 + k) % 12 + 1 for k in range((last - first) % 12 + 1)]

    def in_months(self, times: pd.Index) -> np.ndarray:
        return np.isin(times.month, self.month_numbers)

    def steps(self, seconds: np.ndarray, intervals: np.ndarray | int, statistic: str) -> Steps:
        """Which of the intervals that end at these rising times, counted from a midnight, go into which day."""
        day, end = np.divmod(seconds - self.start * HOUR - 1, DAY)
        end += 1
        begin = end - intervals
        inside = (end <= self.length * HOUR) & ((begin >= 0) | (statistic != MAXIMUM))
        return Steps(np.arange(len(day)), day, begin.clip(0).astype(np.int32), end.astype(np.int32))[inside]


def _span(name: str, text: str | None, low: int, high: int, example: str) -> str | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)(?: ?[-–] ?(\d+))?", str(text).strip())
    if not match or not all(low <= int(end) <= high for end in match.groups(match[1])):
        raise InputError(f"{name} is {text!r}. Give the first and last, from {low} to {high}, as in {example}.")
    return f"{int(match[1])}-{int(match[2] or match[1])}"


def _ends(span: object) -> tuple[int, int]:
    first, last = str(span).split("-")
    return int(first), int(last)


def statistic_of(name: object, attrs: Mapping[Any, Any]) -> str:
    """How a variable is reduced to days."""
    word, standard_name = str(name).lower(), attrs.get("standard_name")
    if "direction" in word or standard_name in ("wind_from_direction", "wind_to_direction"):
        return CIRCULAR_MEAN
    is_gust = re.search("gust|^vmax|^fx|^i?(fg10|10fg)", word) or standard_name == "wind_speed_of_gust"
    is_ensemble = word == "forecast" and speed_factor(attrs.get("units", "")) is not None
    return MAXIMUM if is_gust or is_ensemble or "time: maximum" in str(attrs.get("cell_methods")) else MEAN


def usual_step(gaps: np.ndarray) -> int:
    """The commonest of these gaps, in seconds, that is shorter than a day."""
    lengths, counts = np.unique(gaps[(gaps > 0) & (gaps < 23 * HOUR)], return_counts=True)
    return int(lengths[counts.argmax()]) if lengths.size else HOUR


def guess_intervals(seconds: np.ndarray, step: int) -> np.ndarray:
    """The time that each value stands for. A gap longer than `step` is missing values, not a longer interval."""
    gaps = np.diff(seconds)
    before, after = np.append(step + 1, gaps), np.append(gaps, step)
    return np.where(before <= step, before, np.minimum(after, step))


def warn_of_long_steps(name: object, step: int, window: Window) -> None:
    if HOUR < step <= window.length * HOUR:
        warn(
            f"{name} comes every {step / HOUR:g} h, and each value is taken as the maximum since the one before. "
            "If it covers less, the daily maxima are too low."
        )


def series_to_days(
    seconds: np.ndarray, values: np.ndarray, intervals: np.ndarray | int, statistic: str, window: Window
) -> pd.DataFrame:
    """One station's series, at rising seconds since 1970, as rows of day, value and whether it is partial."""
    steps = window.steps(seconds, intervals, statistic)
    days = np.unique(steps.day if steps.day.size else seconds // DAY)
    value, covered = reduce_days(values[steps.index], steps, days, statistic, window.least * HOUR)
    columns = {"value": value, "partial": ~np.isnan(value) & (covered < window.length * HOUR)}
    rows = pd.DataFrame({"day": days.astype("datetime64[D]").astype("datetime64[ns]"), **columns})
    # A series that starts at 00:00 touches the day before, which nobody expects to get.
    return rows[1:] if len(days) > 1 and days[0] < seconds[0] // DAY and np.isnan(value[0]) else rows


def is_subdaily(dataset: xr.Dataset) -> bool:
    times = dataset.indexes.get("time")
    if times is None or times.size < 2 or not hasattr(times, "strftime"):
        return False
    return bool((np.diff(np.sort(_seconds(times)[1])) < 23 * HOUR).any())


def to_days(dataset: xr.Dataset, window: Window, *, between: tuple[Any, Any] | None = None) -> xr.Dataset:
    """Aggregate a sub-daily table or archive to the days of the window's months. Dask arrays stay lazy.

    Gusts give their maximum, directions their circular mean, and all else its mean. Days for which the time axis has
    too few steps are left out; a place with too few values is NaN. `between` limits the result to these first and
    last days. Daily input is returned as it is.
    """
    if not is_subdaily(dataset):
        _check_daily(dataset, window)
        return dataset
    if window.hours is None:
        raise InputError(
            "The input has several steps a day, but the hours to aggregate it over are not recorded. Make the "
            "station table with --hours and fit again, or give daily values."
        )
    if not dataset.indexes["time"].is_monotonic_increasing:
        dataset = dataset.sortby("time")
    origin, seconds = _seconds(dataset.indexes["time"])
    timed = {name: array.variable for name, array in dataset.data_vars.items() if "time" in array.dims}
    timed = {name: variable for name, variable in timed.items() if variable.dtype.kind in "fiub"}
    if not timed:
        raise InputError(f"The input holds no numbers over time (found: {some(dataset.data_vars)}). Add a variable.")
    plans = {name: _plan(name, variable, seconds, window) for name, variable in timed.items()}

    days = np.unique(window.steps(seconds, 0, MEAN).day)
    if not days.size:
        raise InputError(f"No step of the input lies in the hours {window.hours} UTC. Choose other --hours.")
    dates = _dates(origin, days)
    wanted = window.in_months(dates) & (True if between is None else (dates >= between[0]) & (dates <= between[1]))
    if not wanted.any():
        limits = [f"in months {window.months}"] if window.months else []
        limits += [f"from {between[0]:%Y-%m-%d} to {between[1]:%Y-%m-%d}"] if between else []
        raise InputError(
            f"The input runs from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d} and has no day {' '.join(limits)}. "
            "Give data for that time."
        )
    days = _usable_days(plans, days[wanted], origin, seconds, window)

    plans = {name: (statistic, steps[np.isin(steps.day, days)]) for name, (statistic, steps) in plans.items()}
    arrays = {name: variable.transpose("time", ...) for name, variable in timed.items()}
    size = min((days_per_chunk(v.data, plans[name][1]) for name, v in arrays.items() if v.chunks), default=1)
    daily = dataset.drop_dims("time").assign_coords(time=_dates(origin, days))
    for name, variable in arrays.items():
        statistic, steps = plans[name]
        if variable.chunks:
            values = reduce_lazily(variable.data, steps, days, statistic, window.least * HOUR, size)
        else:
            values = reduce_days(variable[steps.index].values, steps, days, statistic, window.least * HOUR)[0]
        attrs = {key: value for key, value in variable.attrs.items() if key != INTERVAL} | cell_methods(statistic)
        daily[name] = xr.Variable(variable.dims, values, attrs).transpose(*timed[name].dims)
    return daily.assign_attrs(window.attrs | {"min_values": window.least})


def cell_methods(statistic: str) -> dict[str, str]:
    return {"cell_methods": "time: mean (of unit vectors)" if statistic == CIRCULAR_MEAN else f"time: {statistic}"}


def _seconds(times: pd.Index) -> tuple[Any, np.ndarray]:
    """A midnight, and the seconds since then."""
    origin = times[:1].floor("D")[0]
    return origin, np.rint(np.asarray(pd.TimedeltaIndex(times - origin).total_seconds())).astype(np.int64)


def _dates(origin: Any, days: np.ndarray) -> pd.Index:
    if isinstance(origin, pd.Timestamp):
        return origin + pd.to_timedelta(days, unit="D")
    return xr.CFTimeIndex([origin + timedelta(days=day) for day in days.tolist()])


def _plan(name: object, variable: xr.Variable, seconds: np.ndarray, window: Window) -> tuple[str, Steps]:
    statistic = statistic_of(name, variable.attrs)
    step = usual_step(np.diff(seconds))
    if (hours := float(variable.attrs.get(INTERVAL, 0))) > 0:
        if statistic == MAXIMUM and step < round(hours * HOUR) <= window.length * HOUR:
            warn(
                f"{name} is stated to be a maximum over {hours:g} h, but the steps are {step / HOUR:g} h apart. Values "
                "that reach back before the window are not used. If some cover less, the daily maxima are too low."
            )
        return statistic, window.steps(seconds, round(hours * HOUR), statistic)
    if statistic == MAXIMUM:
        warn_of_long_steps(name, step, window)
    return statistic, window.steps(seconds, guess_intervals(seconds, step), statistic)


def _usable_days(
    plans: dict[Any, tuple[str, Steps]], days: np.ndarray, origin: Any, seconds: np.ndarray, window: Window
) -> np.ndarray:
    """The days on which some variable has enough steps. What the time axis lacks is said here."""

    def listed(which: np.ndarray) -> str:
        return f"{which.sum()} of {len(days)} days ({some(_dates(origin, days[which]).strftime('%Y-%m-%d'), 3)})"

    hours = f"the {window.length} hours {window.hours} UTC"
    covered = {name: steps.covered(days) / HOUR for name, (_, steps) in plans.items()}
    for name, cover in covered.items():
        if cover.max() < window.least:
            raise InputError(
                f"{name} comes every {usual_step(np.diff(seconds)) / HOUR:g} h, and the values that lie wholly inside "
                f"{hours} cover at most {cover.max():g} of them, where a day needs {window.least}. Give data for every "
                "hour, or choose --hours that start and end with the data's intervals."
            )
    enough = np.array([cover >= window.least for cover in covered.values()])
    if (short := ~enough.all(axis=0) & np.isin(days, seconds // DAY)).any():
        warn(f"The input has steps for fewer than {window.least} of {hours} on {listed(short)}, which get no value.")
    for name, cover in covered.items():
        if plans[name][0] == MAXIMUM and (partial := (cover >= window.least) & (cover < window.length)).any():
            warn(
                f"{name} has steps for only some of {hours} on {listed(partial)}, so its maximum may be too low there. "
                f"With --min-values {window.length}, such days get no value."
            )
    return days[enough.any(axis=0)]


def _check_daily(dataset: xr.Dataset, window: Window) -> None:
    if "hours" in dataset.attrs:  # says more than the length of an interval does
        return
    for name, array in dataset.data_vars.items():
        hours = float(array.attrs.get(INTERVAL, window.length))
        if window.hours and hours != window.length and statistic_of(name, array.attrs) == MAXIMUM:
            warn(
                f"{name} has one value a day, a maximum over {hours:g} h, but stands in for the {window.length} hours "
                f"{window.hours} UTC. It is too {'low' if hours < window.length else 'high'} for them."
            )
