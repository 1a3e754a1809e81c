"""Dates as numbers, and what a discount factor means for any step or gap."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridpp._errors import InputError
from gridpp.models.dynamic._spec import HARMONIC, DynamicSpec

#: However long a gap or a lead, the drift adds at most this multiple of the filter's variance.
MOST_GROWTH = 10.0
#: Discounting leaves the variance this many degrees of freedom, so that forecasts keep their moments.
LEAST_FREEDOM = 10.0


def hours_since(times: pd.Index, origin: object) -> np.ndarray:
    if not hasattr(times, "strftime"):
        raise InputError("the dynamic models need dates as times, since they count the hours between them.")
    try:
        return np.array(pd.to_timedelta(times - origin) / timedelta(hours=1), dtype=float)
    except TypeError as error:
        raise InputError("the input's calendar is not that of the training table. Use convert_calendar.") from error


def calendar(times: pd.Index) -> np.ndarray:
    """The month from 0 and the hour of the day, over (time, 2)."""
    return np.column_stack([np.asarray(times.month) - 1, np.asarray(times.hour) + np.asarray(times.minute) / 60])


def harmonic(hour: np.ndarray) -> dict[str, np.ndarray]:
    """Drifting coefficients of these two are the paper's rotating state, seen from a frame that turns with it."""
    return dict(zip(HARMONIC, (np.cos(np.pi * hour / 12), np.sin(np.pi * hour / 12)), strict=True))


class Drift(NamedTuple):
    """The growth of uncertainty in an hour, in multiples of the filter's variance."""

    #: Of each coefficient, and whether it belongs to the harmonic, which drifts apart from the others.
    rates: np.ndarray
    is_harmonic: np.ndarray
    variance_rate: float

    @classmethod
    def of(cls, spec: DynamicSpec, terms: list[str], step: float) -> "Drift":
        unit = max(step, 1.0) if isinstance(spec.discount_hours, str) else spec.discount_hours
        discounts = np.array([spec.trend_discount, spec.harmonic_discount, spec.variance_discount])
        rates = np.expm1(np.minimum(-np.log(discounts) * step / unit, np.log1p(MOST_GROWTH))) / step
        is_harmonic = np.isin(terms, HARMONIC)
        return cls(rates[is_harmonic.astype(int)], is_harmonic, float(rates[2]))

    def growth(self, hours: np.ndarray) -> np.ndarray:
        """Over (time, coefficient). It is 1/δ − 1 for one step, and in proportion for more, as in a random walk."""
        return np.minimum(hours[:, None] * self.rates, MOST_GROWTH)

    def multipliers(self, hours: np.ndarray) -> np.ndarray:
        """What turns the filter's covariance into that of the evolution, over (time, coefficient, coefficient)."""
        return self.growth(hours)[:, None] * (self.is_harmonic[:, None] == self.is_harmonic)

    def kept(self, hours: np.ndarray | float, freedom: float) -> np.ndarray:
        """The share of the variance's degrees of freedom that outlasts these hours."""
        share = 1 / (1 + np.minimum(hours * self.variance_rate, MOST_GROWTH))
        return np.maximum(share, min(1, LEAST_FREEDOM / freedom))
