"""Which times each fit of a rolling window trains on, and which it predicts."""

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridpp._errors import InputError, check_count

#: A count, or a duration.
Span = int | str | timedelta | np.timedelta64
_UNITS = {"d": "days", "day": "days", "h": "hours", "hour": "hours", "min": "minutes", "minute": "minutes"}


class Turn(NamedTuple):
    first: Any
    last: Any
    predicts: pd.Index


def label(time: Any) -> str:
    return str(time)[:16].removesuffix(" 00:00")


def _span(name: str, given: Span) -> int | timedelta:
    value: Any = given
    if isinstance(value, str):
        if not (found := re.fullmatch(r"(\d{1,6}) *(?:(d|day|h|hour|min|minute)s?)?", value.strip().lower())):
            raise InputError(f'{name} must be a whole number, or a duration such as "30d" or "48h", not {given!r}.')
        value = timedelta(**{_UNITS[found[2]]: int(found[1])}) if found[2] else int(found[1])
    if not isinstance(value, timedelta | np.timedelta64):
        check_count(name, value)
        return int(value)
    if not pd.Timedelta(value) > pd.Timedelta(0):
        raise InputError(f"{name} must be a duration above 0, not {given!r}.")
    return pd.Timedelta(value).to_pytimedelta()


def _words(span: int | timedelta) -> str:
    if isinstance(span, int):
        return f"{span} times"
    hours = span / timedelta(hours=1)
    return f"{hours / 24:g} d" if hours % 24 == 0 else f"{hours:g} h"


@dataclass(frozen=True)
class Schedule:
    """As in `rolling`."""

    window: Span
    lag: Span | None
    horizon: Span
    start: Any
    end: Any

    @property
    def _lag(self) -> timedelta | None:
        lag = None if self.lag is None else _span("lag", self.lag)
        return timedelta(days=lag) if isinstance(lag, int) else lag

    @property
    def settings(self) -> dict[str, str | None]:
        return {key: None if value is None else str(value) for key, value in vars(self).items()}

    @property
    def words(self) -> str:
        lag = "" if self._lag is None else f" with a lag of {_words(self._lag)}"
        return f"rolling window of {_words(_span('window', self.window))}{lag}"

    def turns(self, observed: pd.Index, times: pd.Index) -> list[Turn]:
        """From the sorted times with observations, and those of the input. Times with one window share a turn."""
        window, horizon, lag = _span("window", self.window), _span("horizon", self.horizon), self._lag
        if not all(hasattr(index, "strftime") for index in (observed, times)) or type(observed) is not type(times):
            raise InputError("a rolling window needs dates, in one calendar, as the times of the table and the input.")
        try:
            times = times[times.slice_indexer(self.start, self.end)]
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(f"start and end must be dates such as 2004-01-29 ({error}).") from error
        turns: list[Turn] = []
        position = 0
        while position < len(times):
            time = times[position]
            latest = time - (lag or timedelta(seconds=1))
            stop = int(np.sum(observed <= latest))
            if isinstance(window, int):
                begin = stop - window
            else:
                begin = int(np.sum(observed <= latest - window))
                step = (observed[1:] - observed[:-1]).min() if len(observed) > 1 else window
                begin = begin if begin or (stop and observed[0] - step <= latest - window) else -1
            if begin < 0 and self.start is None:
                position += 1
                continue
            if not 0 <= begin < stop:
                raise InputError(
                    f"{label(time)} has no whole {self.words}: the table has {stop - max(begin, 0)} times with "
                    "observations there. Change the start, the end or the window."
                )
            after = position + horizon if isinstance(horizon, int) else int(np.sum(times < time + horizon))
            turn, position = Turn(observed[begin], observed[stop - 1], times[position:after]), after
            if turns and turns[-1][:2] == turn[:2]:
                turn = turn._replace(predicts=turns.pop().predicts.append(turn.predicts))
            turns.append(turn)
        if not turns:
            raise InputError(
                f"none of the {len(times)} times to predict has a whole {self.words} among the table's "
                f"{len(observed)} times with observations. Shorten the window, or change the start and end."
            )
        return turns
