"""The hours and months that daily values stand for, and the aggregation of shorter steps to such values.

A value of a sub-daily series is stamped at the end of the interval that it stands for.
"""

import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import NamedTuple, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, check_count, some, warn
from gridpp.io._format import Attrs, JsonObject
from gridpp.io._reduce import CIRCULAR_MEAN, MAXIMUM, MEAN, Steps, days_per_chunk, reduce_days, reduce_lazily
from gridpp.io._units import speed_factor
from gridpp.io.archives._daily import daily_arrays, days_per_task, reads_by_day
from gridpp.io.archives._recipe import Recipe, recipe_of

HOUR = 3600  # s
DAY = 86400  # s
#: The hours of Ertz and Friederichs (2025), which are the default for sub-daily data.
PAPER_HOURS = "13-18"
WHOLE_DAY = "0-24"
#: The attribute that states how many hours each value of a variable stands for.
INTERVAL = "interval_hours"
#: The key in the encoding of a lazy result of `to_days` that says how many days one task reads.
DAYS_PER_TASK = "days_per_task"
#: Steps that are fewer than this many seconds apart are sub-daily.
_SHORTEST_DAY = 23 * HOUR

#: A pandas time or, in other calendars, its counterpart from cftime.
_Time: TypeAlias = pd.Timestamp
#: A first and a last day, which are both included.
Period: TypeAlias = tuple[_Time, _Time]


@dataclass(frozen=True)
class Window:
    """What a daily value stands for.

    Attributes:
        hours: The first and last hour in UTC, each named by its end: "13-18" runs from 12:00 to 18:00. "22-3" wraps
            midnight and is dated by its first hour; "0-24" and "0-23" are the whole day. None means unknown.
        months: The first and last month, such as "5-10" or "11-3". None means all.
        min_values: How many of the hours must be covered by values. By default a third of the hours may be missing,
            but two at most.
        each: Whether a table keeps the steps of its input, in place of days.
    """

    hours: str | None = PAPER_HOURS
    months: str | None = None
    min_values: int | None = None
    each: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "hours", _checked_span("hours", self.hours, 0, 24, PAPER_HOURS))
        object.__setattr__(self, "months", _checked_span("months", self.months, 1, 12, "5-10"))
        if self.min_values is not None:
            check_count("min_values", self.min_values)
            if self.min_values > self.length:
                raise InputError(
                    f"min_values is {self.min_values}, but it counts hours, and the window has {self.length}. Lower it."
                )

    @classmethod
    def asked_for(cls, hours: str | None, months: str | None, min_values: int | None) -> "Window":
        """Return the window of a user's options, in which `hours` may also be "each"."""
        if hours != "each":
            return cls(hours, months, min_values)
        if min_values is not None:
            raise InputError("min_values counts a day's hours, but with the hours 'each' there are no days. Drop it.")
        return cls(None, months, each=True)

    @classmethod
    def from_attrs(cls, attrs: Attrs) -> "Window":
        """Return the window that a table or model records. An attribute that is absent, or is free text, is unknown."""
        window = cls(None)
        types: dict[str, type] = {"hours": str, "months": str, "min_values": int}
        for name, convert in types.items():
            with suppress(KeyError, TypeError, ValueError):
                window = replace(window, **{name: convert(attrs[name])})
        return window

    @property
    def attrs(self) -> JsonObject:
        """The attributes that record what is known of the window."""
        fields = {"hours": self.hours, "months": self.months, "min_values": self.min_values}
        return {name: value for name, value in fields.items() if value is not None}

    @property
    def start(self) -> int:
        """The hours from the day's midnight to the window's start."""
        if self.hours is None or self.hours in (WHOLE_DAY, "0-23"):
            return 0
        first, _ = _first_and_last(self.hours)
        return first - 1

    @property
    def length(self) -> int:
        """The number of hours in the window."""
        first, last = _first_and_last(self.hours or WHOLE_DAY)
        if first == 0 and last == 24:
            return 24
        return (last - first) % 24 + 1

    @property
    def least(self) -> int:
        """The number of hours that a day's values must cover: `min_values`, or else its default."""
        return self.min_values or self.length - min(2, self.length // 3)

    def has_hours_of(self, other: "Window") -> bool:
        """Tell whether two windows span the same hours, however these are spelled."""
        return self.start == other.start and self.length == other.length

    @property
    def month_numbers(self) -> list[int]:
        """The window's months from the first to the last, which may lie in the next year."""
        first, last = _first_and_last(self.months or "1-12")
        count = (last - first) % 12 + 1
        return [(first - 1 + offset) % 12 + 1 for offset in range(count)]

    def in_months(self, times: pd.Index) -> np.ndarray:
        """Mark the times that lie in the window's months."""
        return np.isin(times.month, self.month_numbers)

    def steps(self, seconds: np.ndarray, intervals: np.ndarray | int, statistic: str) -> Steps:
        """Return the steps that lie inside the window, each with its day.

        `seconds` holds the rising ends of the steps' intervals, counted from a midnight, and `intervals` their lengths
        in seconds. A maximum counts only if its whole interval lies inside, and any other value if its end does.
        """
        # One second is taken off and put back, so that an interval that ends as a window starts goes to the day before.
        day, end = np.divmod(seconds - self.start * HOUR - 1, DAY)
        end += 1
        begin = end - intervals
        inside = end <= self.length * HOUR
        if statistic == MAXIMUM:
            inside &= begin >= 0
        every_step = Steps(np.arange(len(day)), day, begin.clip(0).astype(np.int32), end.astype(np.int32))
        return every_step[inside]


def _checked_span(name: str, text: str | None, low: int, high: int, example: str) -> str | None:
    """Return a span of hours or months in the form "first-last". A single number is both the first and the last."""
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)(?: ?[-–] ?(\d+))?", str(text).strip())
    if match:
        first = int(match[1])
        last = int(match[2] or match[1])
        if low <= first <= high and low <= last <= high:
            return f"{first}-{last}"
    raise InputError(f"{name} is {text!r}. Give the first and last, from {low} to {high}, as in {example}.")


def _first_and_last(span: str) -> tuple[int, int]:
    first, last = span.split("-")
    return int(first), int(last)


def wanted_dates(dates: pd.Index, window: Window, between: Period | None) -> np.ndarray:
    """Mark the dates that lie in the window's months and, if a period is given, in that period."""
    wanted = window.in_months(dates)
    if between is not None:
        wanted &= (dates >= between[0]) & (dates <= between[1])
    return wanted


def statistic_of(name: object, attrs: Attrs) -> str:
    """Return the statistic that reduces a variable to days, judging by the variable's name and attributes."""
    word = str(name).lower()
    standard_name = attrs.get("standard_name")
    if "direction" in word or standard_name in ("wind_from_direction", "wind_to_direction"):
        return CIRCULAR_MEAN
    is_gust = re.search("gust|^vmax|^fx|^i?(fg10|10fg)", word) or standard_name == "wind_speed_of_gust"
    is_wind_ensemble = word == "forecast" and speed_factor(attrs.get("units", "")) is not None
    if is_gust or is_wind_ensemble or "time: maximum" in str(attrs.get("cell_methods")):
        return MAXIMUM
    return MEAN


def cell_methods(statistic: str) -> dict[str, str]:
    """Return the CF attribute that describes a daily statistic."""
    if statistic == CIRCULAR_MEAN:
        return {"cell_methods": "time: mean (of unit vectors)"}
    return {"cell_methods": f"time: {statistic}"}


def usual_step(gaps: np.ndarray) -> int:
    """Return the commonest of these gaps, in seconds, that is shorter than a day, or an hour if there is none."""
    lengths, counts = np.unique(gaps[(gaps > 0) & (gaps < _SHORTEST_DAY)], return_counts=True)
    return int(lengths[counts.argmax()]) if lengths.size else HOUR


def guess_intervals(seconds: np.ndarray, step: int) -> np.ndarray:
    """Return the seconds that each value of a series stands for, which is usually the gap before the value.

    A gap longer than `step` means missing values, not a longer interval. After such a gap, and at the start, the gap
    that follows the value counts instead, up to `step`.
    """
    gaps = np.diff(seconds)
    before = np.append(step + 1, gaps)
    after = np.append(gaps, step)
    return np.where(before <= step, before, np.minimum(after, step))


def warn_of_long_steps(name: object, step: int, window: Window) -> None:
    """Warn that maxima which come every `step` seconds are taken to cover all that time, if it exceeds an hour."""
    if HOUR < step <= window.length * HOUR:
        warn(
            f"{name} comes every {step / HOUR:g} h, and each value is taken as the maximum since the one before. "
            "If it covers less, the daily maxima are too low."
        )


def series_to_days(
    seconds: np.ndarray, values: np.ndarray, intervals: np.ndarray | int, statistic: str, window: Window
) -> pd.DataFrame:
    """Reduce one station's series, at rising seconds since 1970, to a row for each day.

    The columns are `day`, `value` and `partial`, which says that a value rests on only some of the window's hours.
    """
    steps = window.steps(seconds, intervals, statistic)
    days = np.unique(steps.day if steps.day.size else seconds // DAY)
    daily, covered = reduce_days(values[steps.index], steps, days, statistic, window.least * HOUR)
    rows = pd.DataFrame(
        {
            "day": days.astype("datetime64[D]").astype("datetime64[ns]"),
            "value": daily,
            "partial": ~np.isnan(daily) & (covered < window.length * HOUR),
        }
    )
    # A series that starts at 00:00 touches the day before, which nobody expects to get.
    if len(days) > 1 and days[0] < seconds[0] // DAY and np.isnan(daily[0]):
        return rows[1:]
    return rows


def has_daily_steps(training: Attrs) -> bool:
    """Tell from the record of a model's training whether its table held days."""
    return (training["step_hours"] or 24) * HOUR >= _SHORTEST_DAY


def is_subdaily(dataset: xr.Dataset) -> bool:
    """Tell whether the Dataset's times are dates of which some lie less than a day apart."""
    times = dataset.indexes.get("time")
    if times is None or times.size < 2 or not hasattr(times, "strftime"):
        return False
    _, seconds = _seconds_since_midnight(times)
    return bool((np.diff(np.sort(seconds)) < _SHORTEST_DAY).any())


class _Reduction(NamedTuple):
    """How one variable is reduced to days."""

    statistic: str
    steps: Steps


def to_days(
    dataset: xr.Dataset, window: Window, *, between: Period | None = None, all_needed: bool = False
) -> xr.Dataset:
    """Aggregate a sub-daily table or archive to the days of the window's months. Dask arrays stay lazy.

    Gusts give their maximum, directions their circular mean, and all else its mean. Days for which the time axis has
    too few steps are left out; a place with too few values is NaN. `between` limits the result to these first and
    last days. Daily input is returned as it is. `all_needed` says that every variable will be computed, so that a speed
    and its components should come from one read.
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
    origin, seconds = _seconds_since_midnight(dataset.indexes["time"])
    variables = {
        name: array.variable
        for name, array in dataset.data_vars.items()
        if "time" in array.dims and array.dtype.kind in "fiub"
    }
    if not variables:
        raise InputError(f"The input holds no numbers over time (found: {some(dataset.data_vars)}). Add a variable.")
    reductions = {name: _reduction_of(name, variable, seconds, window) for name, variable in variables.items()}
    days = _wanted_days(origin, seconds, window, between)
    days = _usable_days(reductions, days, origin, seconds, window)

    daily = dataset.drop_dims("time").assign_coords(time=_dates(origin, days))
    reduced, chunk_days = _reduced(variables, reductions, days, window.least * HOUR, all_needed)
    daily = daily.assign(reduced).assign_attrs(window.attrs | {"min_values": window.least})
    daily.encoding = daily.encoding | ({} if chunk_days is None else {DAYS_PER_TASK: chunk_days})
    return daily


def _seconds_since_midnight(times: pd.Index) -> tuple[_Time, np.ndarray]:
    """Return the midnight that starts the first time's day, and the whole seconds from then to each time."""
    origin = times[:1].floor("D")[0]
    seconds = np.asarray(pd.TimedeltaIndex(times - origin).total_seconds())
    return origin, np.rint(seconds).astype(np.int64)


def _dates(origin: _Time, days: np.ndarray) -> pd.Index:
    """Return the dates of days that are counted from `origin`, in the calendar of `origin`."""
    if isinstance(origin, pd.Timestamp):
        return origin + pd.to_timedelta(days, unit="D")
    return xr.CFTimeIndex([origin + timedelta(days=day) for day in days.tolist()])


def _reduction_of(name: Hashable, variable: xr.Variable, seconds: np.ndarray, window: Window) -> _Reduction:
    """Choose a variable's statistic and steps. The intervals are guessed unless the variable states them."""
    statistic = statistic_of(name, variable.attrs)
    step = usual_step(np.diff(seconds))
    stated_hours = float(variable.attrs.get(INTERVAL, 0))
    if stated_hours > 0:
        interval = round(stated_hours * HOUR)
        if statistic == MAXIMUM and step < interval <= window.length * HOUR:
            warn(
                f"{name} is stated to be a maximum over {stated_hours:g} h, but the steps are {step / HOUR:g} h apart. "
                "Values that reach back before the window are not used. If some cover less, the daily maxima are too "
                "low."
            )
        return _Reduction(statistic, window.steps(seconds, interval, statistic))
    if statistic == MAXIMUM:
        warn_of_long_steps(name, step, window)
    return _Reduction(statistic, window.steps(seconds, guess_intervals(seconds, step), statistic))


def _wanted_days(origin: _Time, seconds: np.ndarray, window: Window, between: Period | None) -> np.ndarray:
    """Return the days that have a step in the window's hours, and that lie in its months and in the period."""
    days = np.unique(window.steps(seconds, 0, MEAN).day)
    if not days.size:
        raise InputError(f"No step of the input lies in the hours {window.hours} UTC. Choose other --hours.")
    dates = _dates(origin, days)
    wanted = wanted_dates(dates, window, between)
    if not wanted.any():
        limits = []
        if window.months:
            limits.append(f"in months {window.months}")
        if between:
            limits.append(f"from {between[0]:%Y-%m-%d} to {between[1]:%Y-%m-%d}")
        raise InputError(
            f"The input runs from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d} and has no day {' '.join(limits)}. "
            "Give data for that time."
        )
    return days[wanted]


def _usable_days(
    reductions: dict[Hashable, _Reduction], days: np.ndarray, origin: _Time, seconds: np.ndarray, window: Window
) -> np.ndarray:
    """Return the days on which some variable has enough steps, and warn of the steps that the time axis lacks."""

    def listed(marked: np.ndarray) -> str:
        dates = _dates(origin, days[marked]).strftime("%Y-%m-%d")
        return f"{marked.sum()} of {len(days)} days ({some(dates, 3)})"

    hours = f"the {window.length} hours {window.hours} UTC"
    covered_hours = {name: reduction.steps.covered(days) / HOUR for name, reduction in reductions.items()}
    for name, covered in covered_hours.items():
        if covered.max() < window.least:
            raise InputError(
                f"{name} comes every {usual_step(np.diff(seconds)) / HOUR:g} h, and the values that lie wholly inside "
                f"{hours} cover at most {covered.max():g} of them, where a day needs {window.least}. Give data for "
                "every hour, or choose --hours that start and end with the data's intervals."
            )

    has_enough = np.array([covered >= window.least for covered in covered_hours.values()])  # over (variable, day)
    # A day that the input only touches, and whose date it does not hold, is not worth a warning.
    is_short = ~has_enough.all(axis=0) & np.isin(days, seconds // DAY)
    if is_short.any():
        warn(f"The input has steps for fewer than {window.least} of {hours} on {listed(is_short)}, which get no value.")
    for name, covered in covered_hours.items():
        is_partial = (covered >= window.least) & (covered < window.length)
        if reductions[name].statistic == MAXIMUM and is_partial.any():
            warn(
                f"{name} has steps for only some of {hours} on {listed(is_partial)}, so its maximum may be too low "
                f"there. With --min-values {window.length}, such days get no value."
            )
    return days[has_enough.any(axis=0)]


def _reduced(
    variables: dict[Hashable, xr.Variable],
    reductions: dict[Hashable, _Reduction],
    days: np.ndarray,
    least_seconds: int,
    all_needed: bool,
) -> tuple[dict[Hashable, xr.Variable], int | None]:
    """Reduce each variable to these days. All lazy variables get the same chunks, whose length is returned too."""
    steps_of = {name: steps[np.isin(steps.day, days)] for name, (_, steps) in reductions.items()}
    time_first = {name: variable.transpose("time", ...) for name, variable in variables.items()}
    recipes: dict[Hashable, Recipe] = {}
    lengths = []
    for name, variable in time_first.items():
        recipe = recipe_of(variable.data) if variable.chunks else None
        if recipe is not None and reads_by_day(recipe):
            recipes[name] = recipe
            lengths.append(days_per_task(recipe, steps_of[name], reductions[name].statistic))
        elif variable.chunks:
            lengths.append(days_per_chunk(variable.data, steps_of[name]))
    chunk_days = min(lengths, default=1)

    from_files: dict[Hashable, da.Array] = {}
    # A speed comes before its components, whose means it may give too.
    for name in sorted(recipes, key=lambda name: -len(recipes[name].components)):
        if name not in from_files:
            components = _components_among(name, recipes, reductions) if all_needed else []
            settings = (steps_of[name], days, reductions[name].statistic, least_seconds, chunk_days)
            arrays = daily_arrays(recipes[name], *settings, with_components=bool(components))
            from_files.update(zip([name, *components], arrays, strict=True))

    daily = {}
    for name, variable in time_first.items():
        statistic = reductions[name].statistic
        steps = steps_of[name]
        if name in from_files:
            values = from_files[name]
        elif variable.chunks:
            values = reduce_lazily(variable.data, steps, days, statistic, least_seconds, chunk_days)
        else:
            values = reduce_days(variable[steps.index].values, steps, days, statistic, least_seconds)[0]
        attrs = {key: value for key, value in variable.attrs.items() if key != INTERVAL}
        attrs |= cell_methods(statistic)
        daily[name] = xr.Variable(variable.dims, values, attrs).transpose(*variables[name].dims)
    return daily, chunk_days if lengths else None


def _components_among(
    speed: Hashable, recipes: dict[Hashable, Recipe], reductions: dict[Hashable, _Reduction]
) -> list[Hashable]:
    """Return the names of a speed's two components, if both are variables that are reduced as the speed is."""
    own = reductions[speed]
    alike = {}
    for name, recipe in recipes.items():
        statistic, steps = reductions[name]
        has_same_steps = all(map(np.array_equal, vars(steps).values(), vars(own.steps).values()))
        if name != speed and len(recipe.components) == 1 and statistic == own.statistic and has_same_steps:
            alike[recipe.components[0].token] = name
    names = [alike.get(component.token) for component in recipes[speed].components]
    return names if len(names) == 2 and None not in names else []


def _check_daily(dataset: xr.Dataset, window: Window) -> None:
    """Warn of daily maxima whose stated interval is longer or shorter than the window."""
    if "hours" in dataset.attrs:  # this says more than the length of an interval does
        return
    for name, array in dataset.data_vars.items():
        hours = float(array.attrs.get(INTERVAL, window.length))
        if window.hours and hours != window.length and statistic_of(name, array.attrs) == MAXIMUM:
            warn(
                f"{name} has one value a day, a maximum over {hours:g} h, but stands in for the {window.length} hours "
                f"{window.hours} UTC. It is too {'low' if hours < window.length else 'high'} for them."
            )
