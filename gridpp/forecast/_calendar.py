"""The calendar of a climatology: which months it stands for, and which days of the input belong to which year.

A *year* here is one run of the chosen months, which may cross New Year. It is named after the calendar year of its
first month. A *month number* counts months from January of the year 0, so it is 12 × year + month − 1.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.forecast._provenance import Attrs
from gridpp.io._scope import SEASONS, as_ranges
from gridpp.io._window import Window
from gridpp.io.stations._years import years_in
from gridpp.observations._records import from_longest_gap

#: The kinds of index that hold dates, on any calendar. A time axis may also hold plain numbers.
DATE_INDEXES = (pd.DatetimeIndex, pd.PeriodIndex, xr.CFTimeIndex)

#: A pandas Timestamp or a cftime datetime.
Date = Any


@dataclass(frozen=True, eq=False)
class Group:
    """One step along the time axis of a climatology: the same months in a run of years.

    Attributes:
        label: The month, season or year that the group stands for, or None if it is the whole period.
        months: The months, from 1 to 12, beginning with the one that starts the year.
        years: All years from the first to the last that has data.
        steps: The input's positions along time, by year and then by month.
        lengths: The number of days in the calendar, over (year, month).
        start: The start of the first year.
        middle: The middle of the first year.
        end: The end of the last year.
    """

    label: int | str | None
    months: list[int]
    years: range
    steps: list[list[np.ndarray]]
    lengths: np.ndarray
    start: Date
    middle: Date
    end: Date

    @property
    def years_with_data(self) -> np.ndarray:
        """The positions among `years` of those in which the input has a day."""
        return np.flatnonzero([any(map(len, year)) for year in self.steps])

    def years_of_data(self, has_data: np.ndarray) -> float:
        """Return how many whole years the days with data add up to, or 0 if some month has none in any year.

        `has_data` tells for each of the input's steps whether it counts.
        """
        days = np.array([[has_data[steps].sum() for steps in year] for year in self.steps])
        if not days.sum(axis=0).all():
            return 0.0
        return float(len(self.years) * days.sum() / self.lengths.sum())


def chosen_months(times: pd.Index, training: Attrs, months: str | None) -> list[int]:
    """Return the months that a climatology stands for, beginning with the one that starts the year.

    They are those that `months` asks for, or else the training months that the input's `times` cover.
    """
    _check_daily(times)
    present = set(times.month.tolist())
    trained = training_months(training)
    if months is not None:
        return _asked_months(months, present, trained)

    candidates = trained or range(1, 13)
    kept = [month for month in candidates if month in present]
    if not kept:
        raise InputError(
            f"the input holds months {as_ranges(sorted(present))}, but the model was fitted to {as_ranges(trained)}. "
            "Fit it to these months, or extrapolate with --months (months=)."
        )
    scope = f"the climatology stands for months {as_ranges(kept)} only"
    remedy = "Choose the months with --months (months=)."
    unused = sorted(present - set(kept))
    if unused:
        warn(f"{scope}: the model was not fitted to {as_ranges(unused)}. {remedy}")
    elif training["months"] and len(kept) < len(trained):
        warn(f"{scope}: the input lacks the rest of {as_ranges(trained)}. {remedy}")
    return kept if trained else from_longest_gap(kept)


def _asked_months(months: str, present: set[int], trained: list[int]) -> list[int]:
    """Return the months of a text such as "5-10". The input must cover them all, but the training need not."""
    asked = Window(months=months).month_numbers
    lacking = [month for month in asked if month not in present]
    if lacking:
        raise InputError(f"the input has no day in month {some(lacking, 12)}. Add the data, or narrow the months.")
    untrained = [month for month in asked if month not in trained]
    if trained and untrained:
        warn(f"the model was fitted to months {as_ranges(trained)}, so months {as_ranges(untrained)} are extrapolated.")
    return asked


def training_months(training: Attrs) -> list[int]:
    """Return the months that were chosen for a model's training, or else those seen in it. Empty means unknown."""
    if training["months"]:
        return Window(months=training["months"]).month_numbers
    if training.get("months_seen"):
        return list(training["months_seen"])
    # Older model files hold only the first and the last date, which give the months only if the record is short.
    first = _month_number(str(training["first"]))
    last = _month_number(str(training["last"]))
    if first is None or last is None or last - first >= 11:
        return []
    return [number % 12 + 1 for number in range(first, last + 1)]


def _month_number(date: str) -> int | None:
    """Return the month number of a text such as "2001-05-31", or None if the text is no date."""
    match = re.match(r"(\d+)-(\d\d)-", date)
    if match is None:
        return None
    return 12 * int(match[1]) + int(match[2]) - 1


def chosen_steps(times: pd.Index, months: list[int], years: str | None) -> np.ndarray:
    """Mark the input's steps that lie in the given months of the years that a text names, or of all years."""
    is_chosen = np.isin(times.month, months)
    if years is None:
        return is_chosen
    year_of_step = np.asarray(times.year - (times.month < months[0]))
    present = np.unique(year_of_step[is_chosen]).tolist()
    wanted = years_in(years)
    is_chosen &= np.isin(year_of_step, wanted)
    lacking_months = [month for month in months if month not in times.month[is_chosen]]
    if lacking_months:
        which = "day" if lacking_months == months else f"day in month {as_ranges(lacking_months)}"
        raise InputError(f"the input holds the years {as_ranges(present)}, and has no {which} in the years {years}.")
    # "odd" and "even" alone name no period that could be incomplete.
    lacking = sorted(set(wanted) - set(present)) if any(map(str.isdigit, years)) else []
    if lacking:
        warn(f"the input lacks the years {as_ranges(lacking)} of {years}, so the climatology rests on the others.")
    return is_chosen


def groups(times: pd.Index, months: list[int], by: str | None, is_chosen: np.ndarray | None = None) -> list[Group]:
    """Divide the input's days in the given months by "month", "season" or "year", or with None not at all.

    `is_chosen` marks the steps that count, which by default all do.
    """
    if by not in (None, "month", "season", "year"):
        raise InputError(f"by must be month, season or year, not {by!r}.")
    calendar = _InputMonths(times, is_chosen)
    if by == "year":
        years = [calendar.group(year, months, year, year) for year in calendar.years_with(months)]
        incomplete = [group.label for group in years if not all(map(len, group.steps[0]))]
        if incomplete:
            warn(
                f"in {some(incomplete)} the input lacks a whole month of {as_ranges(months)}, "
                "so the results there are NaN."
            )
        return years

    found = []
    for label, own_months in _months_by_label(months, by).items():
        if own_months:
            own_years = calendar.years_with(own_months)
            found.append(calendar.group(label, own_months, own_years[0], own_years[-1]))
    return sorted(found, key=lambda group: group.middle)


def _months_by_label(months: list[int], by: str | None) -> dict[int | str | None, list[int]]:
    if by == "month":
        return {month: [month] for month in months}
    if by == "season":
        return {name: [month for month in season if month in months] for name, season in SEASONS.items()}
    return {None: months}


class _InputMonths:
    """The input's steps sorted into months, with the start and the length of each month on the input's calendar."""

    def __init__(self, times: pd.Index, is_chosen: np.ndarray | None) -> None:
        numbers = np.asarray(12 * times.year + times.month - 1, dtype=np.int64)
        order = np.asarray(times.argsort())
        if is_chosen is not None:
            order = order[is_chosen[order]]
        present, firsts = np.unique(numbers[order], return_index=True)
        self._steps = dict(zip(present.tolist(), np.split(order, firsts[1:]), strict=True))
        self._no_steps = order[:0]
        # The first and the last year may reach up to 11 months beyond the input, so the calendar has a year to spare.
        first_year = int(present[0]) // 12 - 1
        self._first_number = 12 * first_year
        self._starts = _month_starts(times, first_year, int(present[-1]) - self._first_number + 14)
        self._lengths = np.asarray(self._starts.days_in_month)

    def years_with(self, months: list[int]) -> list[int]:
        """Return the years in which the input has a day in any of these months, the first of which starts a year."""
        numbers = [number for number in self._steps if number % 12 + 1 in months]
        return sorted({(number - months[0] + 1) // 12 for number in numbers})

    def group(self, label: int | str | None, months: list[int], first_year: int, last_year: int) -> Group:
        years = range(first_year, last_year + 1)
        year_starts = 12 * np.array(years) + months[0] - 1
        months_into_year = (np.array(months) - months[0]) % 12
        numbers = year_starts[:, None] + months_into_year
        steps = [[self._steps.get(number, self._no_steps) for number in year] for year in numbers.tolist()]

        positions = numbers - self._first_number
        start = self._starts[positions[0, 0]]
        first_end = self._starts[positions[0, -1] + 1]
        middle = start + (first_end - start) / 2
        end = self._starts[positions[-1, -1] + 1]
        return Group(label, months, years, steps, self._lengths[positions], start, middle, end)


def _check_daily(times: pd.Index) -> None:
    if not isinstance(times, DATE_INDEXES):
        raise InputError("a climatology needs dates, but the input's time holds none. Give it a date for each step.")
    repeats_a_day = np.asarray(times.floor("D").duplicated())
    if repeats_a_day.any():
        raise InputError(
            f"a climatology counts days, but the input has several steps on {str(times[repeats_a_day][0])[:10]}. "
            "Fit and apply the model to daily values."
        )


def _month_starts(times: pd.Index, year: int, count: int) -> pd.Index:
    """Return the first days of so many months from January of the year, on the calendar of `times`."""
    if isinstance(times, xr.CFTimeIndex):
        first = times.date_type(year, 1, 1)
        return xr.date_range(first, periods=count, freq="MS", calendar=times.calendar, use_cftime=True)
    return xr.date_range(f"{year:04d}-01-01", periods=count, freq="MS", unit="s")
