"""Polynomials and a table that stand in for functions of the residual's distribution in a climatology's loops.

With the location μ and the scale σ, the *Gumbel hazard* at the speed u is h = exp((μ − u) / σ), and

    P(gust > u) = 1 − (1 + κ h)^(−1/κ).

A gust cannot be negative, so its mean is that of the uncensored distribution plus σ times the *censoring gain*, which
is the integral of the residual's distribution function up to −μ / σ.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import float32
from numpy.polynomial import Chebyshev, Polynomial

from gridpp.models.gumbel.kernels._noise_law import cdf, mean

#: The table of censoring gains covers μ / σ between minus and plus this value.
TABLE_REACH = 16
ENTRIES_PER_UNIT = 64
#: The polynomial of the censoring gain starts at this μ / σ.
LEAST_RATIO = 1.0

#: This κ stands for the Gumbel distribution, from which single precision cannot tell it apart.
_GUMBEL_TAIL = 2.0**-24
#: The polynomial of the censoring gain ends where the gain has fallen to this value.
_NEGLIGIBLE_GAIN = 1e-5
#: From this −log P(gust ≤ u) on, P(gust > u) is 1 in single precision.
_CERTAIN_HAZARD = 18
_EXCEEDANCE_DEGREE = 6
_GAIN_DEGREE = 9


class ResidualSeries(NamedTuple):
    """What the compiled loops know of the residual's distribution. Polynomials start with the constant.

    Attributes:
        tail: The parameter κ, which is positive even for the Gumbel distribution.
        mean: The mean of the standard residual.
        certain_excess: The value of κ h from which on P(gust > u) is 1 in single precision.
        exceedance: P(gust > u) / h as a polynomial in h, for h up to 1. Its relative error is below 2e-5.
        gain: The censoring gain as a polynomial in t, which runs from −1 to 1 as μ / σ runs from `LEAST_RATIO` to
            `greatest_ratio`. Its error is below 1e-4.
        greatest_ratio: The μ / σ beyond which censoring is negligible.
        gain_table: The censoring gain at evenly spaced values of μ / σ.
    """

    tail: float32
    mean: float32
    certain_excess: float32
    exceedance: tuple[float32, ...]
    gain: tuple[float32, ...]
    greatest_ratio: float32
    gain_table: np.ndarray


@cache
def residual_series(lower_tail: float) -> ResidualSeries:
    """Return the series for a model's κ, which is 0 for the Gumbel distribution."""
    tail = max(lower_tail, _GUMBEL_TAIL)
    ratios = np.linspace(-TABLE_REACH, TABLE_REACH, 2 * TABLE_REACH * ENTRIES_PER_UNIT + 1)
    # The distribution is integrated upwards over −μ / σ by the midpoint rule, so the result is reversed.
    increments = cdf((ratios[:-1] + ratios[1:]) / 2, lower_tail) / ENTRIES_PER_UNIT
    gains = np.cumsum([0, *increments])[::-1]
    greatest_ratio = ratios[np.argmax(gains < _NEGLIGIBLE_GAIN)]

    def exceedance_over_hazard(hazard: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.log1p(tail * hazard) / tail) / hazard

    def gain_at(t: np.ndarray) -> np.ndarray:
        ratio = LEAST_RATIO + (t + 1) / 2 * (greatest_ratio - LEAST_RATIO)
        return np.interp(ratio, ratios, gains)

    return ResidualSeries(
        tail=float32(tail),
        mean=float32(mean(lower_tail)),
        certain_excess=float32(np.expm1(tail * _CERTAIN_HAZARD)),
        exceedance=_polynomial(exceedance_over_hazard, _EXCEEDANCE_DEGREE, 0, 1),
        gain=_polynomial(gain_at, _GAIN_DEGREE, -1, 1),
        greatest_ratio=float32(greatest_ratio),
        gain_table=gains.astype(float32),
    )


def _polynomial(
    function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float
) -> tuple[float32, ...]:
    """Return the coefficients of the polynomial that meets a function at the Chebyshev points of an interval."""
    series = Chebyshev.interpolate(function, degree, domain=[low, high])
    return tuple(series.convert(kind=Polynomial).coef.astype(float32))
