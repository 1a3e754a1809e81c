"""From a climatology's totals to means, exceedance days and return levels, allowing for missing days.

The return level for T periods is the speed u that solves

    mean over i of P(the maximum of period i > u) = mean over i of 1 − (1 − 1/T)^cᵢ.

The *exposure* cᵢ is the share of period i that has data. Without gaps it is 1, and the right side is 1/T. The left side
is known at the speeds of `_daily_sums.SPEEDS`, and is interpolated between them.

Each draw is solved in a lane of its own. One more lane holds the mean over the draws.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, int32

from gridpp._simd import compiled, inlined, summing
from gridpp.models.gumbel.kernels._daily_sums import N_SPEEDS, SPEEDS
from gridpp.models.gumbel.kernels._simd32 import log, log1p
from gridpp.models.gumbel.kernels._yearly_sums import Totals

#: The probabilities of the lower and the upper bound, which are quantiles over the draws.
_BOUNDS = (0.05, 0.95)
_MEDIAN = 0.5
#: Outside this range a probability is lost in rounding, or in the hazards that were neglected.
_LEAST_PROBABILITY = 1e-9
_MOST_PROBABILITY = 1 - 1e-5
#: The interval between two speeds is halved this many times before a last linear interpolation.
_BISECTIONS = 4

# These are the rows of the array `brackets` over (row, lane), which holds what the interpolation needs of each lane.
_X = 0  # four rows of speeds around the crossing
_Y = 4  # four rows of the difference between the two sides' Gumbel levels at those speeds
_LOW = 8  # the ends of the interval in which the crossing lies
_HIGH = 9
_BRACKET_ROWS = 10
#: The speeds with 0 before them, and a limit for extrapolation after them.
_EDGES = np.array([0, *SPEEDS, 4 * SPEEDS[-1]], float32)


class Summary(NamedTuple):
    """The results of a climatology. The first axis of `days` and `levels` holds the estimate and its two bounds.

    Attributes:
        mean: The mean gust in m/s, over (place,).
        days: The days in a period above each threshold, over (3, threshold, place).
        levels: The return levels in m/s, over (4, return period, place). The last of the four is the median of the
            single draws' levels.
        coverage: The share of days with data, overall and in the least covered month, over (2, place).
    """

    mean: np.ndarray
    days: np.ndarray
    levels: np.ndarray
    coverage: np.ndarray


def summarise(totals: Totals, lengths: np.ndarray, return_periods: np.ndarray) -> Summary:
    """Turn totals into results, which are NaN at a place where some month never has data.

    `lengths` holds the calendar's days over (period, month). Each month is weighted by its length over its days with
    data.
    """
    days_with_data = totals.days.sum(axis=1)
    is_usable = (days_with_data > 0).all(axis=1)
    month_lengths = lengths.mean(axis=0)
    period_length = month_lengths.sum()
    per_period = np.einsum("pm,pmk->kp", month_lengths / np.maximum(days_with_data, 1), totals.sums)

    # Where the gust is all but certain to be 0, rounding can leave its sum just below that.
    mean = np.maximum(per_period[0] / period_length, 0)
    days = np.minimum(_days_with_bounds(per_period[1:], totals.counts), period_length)
    levels = _levels_with_bounds(totals, lengths, is_usable, return_periods)

    overall_coverage = days_with_data.sum(axis=1) / lengths.sum()
    least_coverage = (days_with_data / lengths.sum(axis=0)).min(axis=1)
    return Summary(
        mean=np.where(is_usable, mean, np.nan),
        days=np.where(is_usable, days, np.nan),
        levels=np.where(is_usable, levels, np.nan),
        coverage=np.array([overall_coverage, least_coverage]),
    )


def _days_with_bounds(days: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Add bounds to `days` over (threshold, place), from the unweighted `counts` over (place, threshold, draw)."""
    # The draws are not kept by month, so they all take the factor by which weighting changes their mean.
    factor = days / np.maximum(counts.mean(axis=2, dtype=float).T, 1e-300)
    bounds = _quantiles(counts, _BOUNDS).transpose(0, 2, 1) * factor
    return np.concatenate([days[None], bounds])


def _levels_with_bounds(
    totals: Totals, lengths: np.ndarray, is_usable: np.ndarray, return_periods: np.ndarray
) -> np.ndarray:
    """Return the return levels, their bounds and the median over the draws, over (4, return period, place)."""
    n_draws = totals.counts.shape[2]
    solved = np.zeros((return_periods.size, len(is_usable), 1 + n_draws), float32)
    coverage = np.ascontiguousarray(totals.days / lengths)
    _return_levels(totals.periods_above, totals.months_above, coverage, is_usable, return_periods.astype(float), solved)
    over_draws = _quantiles(solved[..., 1:], (*_BOUNDS, _MEDIAN))
    return np.concatenate([solved[None, ..., 0], over_draws])


def _quantiles(values: np.ndarray, probabilities: tuple[float, ...]) -> np.ndarray:
    """Return Hazen's quantiles along the last axis, stacked along a new first one.

    NumPy sorts short rows several times as fast as its `quantile` partitions them.
    """
    ordered = np.sort(values)
    count = ordered.shape[-1]
    quantiles = []
    for probability in probabilities:
        position = min(max(probability * count - 0.5, 0), count - 1)
        below, share = divmod(position, 1)
        quantile = ordered[..., int(below)].astype(float)
        if share:
            quantile = (1 - share) * quantile + share * ordered[..., int(below) + 1]
        quantiles.append(quantile)
    return np.array(quantiles)


@inlined
def _gumbel_level(exceedance: float) -> float:
    """Return the Gumbel level of an exceedance probability. For a maximum, the level is nearly linear in the speed."""
    return -np.log(-np.log1p(-exceedance))


@compiled
def _exposures(months_above: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Return the exposures at one place over (speed, period), from the `coverage` over (period, month).

    An exposure is a weighted mean of the months' coverage. Each month counts by its part in the speed's exceedances.
    """
    exposure = np.zeros((N_SPEEDS, len(coverage)))
    months_seen = coverage.sum(axis=0)
    for speed in range(N_SPEEDS):
        weights = months_above[:, speed] / months_seen + 1e-30
        weights /= weights.sum()
        for period, month in np.ndindex(coverage.shape):
            exposure[speed, period] += coverage[period, month] * weights[month]
    return exposure


@compiled
def _targets(exposure: np.ndarray, return_periods: np.ndarray) -> np.ndarray:
    """Return the equation's right side and then its Gumbel level, over (2, return period, speed)."""
    targets = np.empty((2, return_periods.size, N_SPEEDS), float32)
    for j, return_period in enumerate(return_periods):
        log_below = np.log1p(-1 / return_period)
        for speed in range(N_SPEEDS):
            total = 0.0
            for share in exposure[speed]:
                total -= np.expm1(log_below * share)
            targets[0, j, speed] = total / exposure.shape[1]
            targets[1, j, speed] = _gumbel_level(total / exposure.shape[1])
    return targets


@compiled
def _return_levels(
    periods_above: np.ndarray,
    months_above: np.ndarray,
    coverage: np.ndarray,
    is_usable: np.ndarray,
    return_periods: np.ndarray,
    out: np.ndarray,
) -> None:
    """Solve the module's equation, first for the mean over all draws and then within each draw.

    `coverage` is the share of days with data over (place, period, month). `out` is over (return period, place,
    1 + draw). The left side of the equation is called the exceedance, and the right side the target.
    """
    n_lanes = out.shape[2]
    exceedances = np.empty((N_SPEEDS, n_lanes), float32)
    levels = np.empty((N_SPEEDS, n_lanes), float32)
    usable_speeds = np.empty((2, n_lanes), int32)
    uppers = np.empty(n_lanes, int32)
    brackets = np.empty((_BRACKET_ROWS, n_lanes), float32)
    targets_without_gaps = _targets(np.ones((N_SPEEDS, 1)), return_periods)
    for place in np.flatnonzero(is_usable):
        has_data = coverage[place].sum(axis=1) > 0
        seen = coverage[place][has_data]
        targets = targets_without_gaps
        if seen.min() < 1:
            targets = _targets(_exposures(months_above[place], seen), return_periods)

        _set_exceedances(periods_above[place], len(seen), exceedances, levels)
        _find_usable_speeds(exceedances, usable_speeds[0], usable_speeds[1])
        for j in range(return_periods.size):
            _find_uppers(exceedances, targets[0, j], uppers)
            _set_brackets(levels, targets[1, j], uppers, usable_speeds, brackets)
            _interpolate_roots(brackets, out[j, place])


@compiled
def _set_exceedances(periods_above: np.ndarray, n_periods: int, exceedances: np.ndarray, levels: np.ndarray) -> None:
    """Fill the `exceedances` and their Gumbel `levels` over (speed, lane), from one place's sums over (speed, draw)."""
    whole = float32(n_periods)
    for speed in range(N_SPEEDS):
        row = exceedances[speed]
        row[0] = _mean(periods_above[speed])
        for k in range(1, row.size):
            row[k] = periods_above[speed, k - 1]
    flat_exceedances = exceedances.ravel()
    flat_levels = levels.ravel()
    for i in range(flat_levels.size):
        # The odds p / (1 − p) keep their digits near both 0 and 1. They are not finite only where no level is used.
        above = flat_exceedances[i]
        flat_levels[i] = -log(log1p(above / (whole - above)))
        flat_exceedances[i] = above / whole


@summing
def _mean(values: np.ndarray) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total / values.size


@compiled
def _find_usable_speeds(exceedances: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> None:
    """Find in each lane the range of speeds whose exceedances are neither too near 1 nor too near 0."""
    starts[:] = 0
    stops[:] = 0
    for speed in range(N_SPEEDS):
        row = exceedances[speed]
        for k in range(row.size):
            starts[k] += int32(row[k] > float32(_MOST_PROBABILITY))
            stops[k] += int32(row[k] >= float32(_LEAST_PROBABILITY))


@compiled
def _find_uppers(exceedances: np.ndarray, targets: np.ndarray, uppers: np.ndarray) -> None:
    """Find in each lane the first speed whose exceedance is not above its target, or `N_SPEEDS` if there is none."""
    uppers[:] = N_SPEEDS
    for speed in range(N_SPEEDS):
        row = exceedances[speed]
        target = targets[speed]
        for k in range(row.size):
            uppers[k] = min(uppers[k], int32(N_SPEEDS) if row[k] > target else int32(speed))


@compiled
def _set_brackets(
    levels: np.ndarray, target_levels: np.ndarray, uppers: np.ndarray, usable_speeds: np.ndarray, brackets: np.ndarray
) -> None:
    """Fill `brackets` with up to four usable speeds around each lane's crossing. The last may be repeated."""
    for k in range(uppers.size):
        upper = uppers[k]
        first = max(upper - 2, usable_speeds[0, k])
        last = min(upper + 1, usable_speeds[1, k] - 1)
        low = _EDGES[upper]
        high = _EDGES[upper + 1]
        if last <= first:  # the distribution is much narrower than the step between two speeds
            low = float32(0.5) * (low + high) if upper < N_SPEEDS else float32(np.inf)
            high = low
            first = 0
            last = 0
        brackets[_LOW, k] = low
        brackets[_HIGH, k] = high
        for point in range(4):
            speed = np.uint32(min(first + point, last))
            brackets[_X + point, k] = SPEEDS[speed]
            brackets[_Y + point, k] = levels[speed, k] - target_levels[speed]


@compiled
def _interpolate_roots(brackets: np.ndarray, out: np.ndarray) -> None:
    """Find in each lane the speed between the two ends at which y rises through 0.

    The polynomial through y at the speeds x₀, x₁, … has Newton's form

        c₀ + (u − x₀) (c₁ + (u − x₁) (c₂ + (u − x₂) c₃)),

    where the c are divided differences. With fewer than four distinct speeds, the last of the c are 0.
    """
    for k in range(out.size):
        x0 = brackets[_X, k]
        x1 = brackets[_X + 1, k]
        x2 = brackets[_X + 2, k]
        x3 = brackets[_X + 3, k]
        c0 = brackets[_Y, k]
        c1 = (brackets[_Y + 1, k] - c0) / (x1 - x0)
        slope = (brackets[_Y + 2, k] - brackets[_Y + 1, k]) / (x2 - x1)
        next_slope = (brackets[_Y + 3, k] - brackets[_Y + 2, k]) / (x3 - x2)
        c2 = (slope - c1) / (x2 - x0) if x2 > x1 else float32(0)
        c3 = ((next_slope - slope) / (x3 - x1) - c2) / (x3 - x0) if x3 > x2 else float32(0)
        polynomial = (x0, x1, x2, c0, c1, c2, c3)

        low = brackets[_LOW, k]
        high = brackets[_HIGH, k]
        for _ in range(_BISECTIONS):
            middle = float32(0.5) * (low + high)
            is_below = _newton(polynomial, middle) < 0
            low = middle if is_below else low
            high = high if is_below else middle
        at_low = _newton(polynomial, low)
        at_high = _newton(polynomial, high)
        root = low + (high - low) * at_low / (at_low - at_high) if at_high > 0 else high
        out[k] = root if at_low < 0 else low


@inlined
def _newton(polynomial: tuple[float32, ...], u: float32) -> float32:
    x0, x1, x2, c0, c1, c2, c3 = polynomial
    return c0 + (u - x0) * (c1 + (u - x1) * (c2 + (u - x2) * c3))
