"""The loops that add some days at one place to a climatology's sums, within each draw of the coefficients.

For a day with the location μ and the scale σ, the *hazard* at the speed u is h = exp((μ − u) / σ). With the lower tail
κ and the *excess* x = κ h,

    P(gust ≤ u) = (1 + x)^(−1/κ).

Given a draw, days are independent. So the maximum of several days has a distribution of the same form, whose excess
follows from 1 + x = Π (1 + xᵢ). That excess is kept at the fixed `SPEEDS`. At evenly spaced speeds a day's excesses
form a geometric series, so each costs a few products and neither an exponential nor a logarithm. The Gumbel
distribution is the limit of a tiny κ.

Days skip the speeds at which they change nothing: the low ones that the maximum is already certain to exceed, and the
high ones at which their hazards are negligible.

The loops run over `LANES` draws in single precision. An array over (row, lane) is kept flat, which lets the loops
vectorise. For the same reason, "is this true in any lane?" is an int32 flag to which each lane is joined with `|`, and
extremes over the lanes are taken of the numbers' bits, which as integers are in the order of the positive numbers.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, int32

from gridpp._simd import inlined
from gridpp.models.gumbel.kernels._residual_series import ENTRIES_PER_UNIT, LEAST_RATIO, TABLE_REACH, ResidualSeries
from gridpp.models.gumbel.kernels._simd32 import chance, exp2, larger, log1p

#: The number of draws that are handled together.
LANES = 128
#: The most days that `add_days` takes.
MOST_DAYS = 32

#: The speeds come in groups of four. These are the spacings in m/s within each group and before it. They double now
#: and then, as the scale grows with the speed.
_STEPS = np.array([1.25, 1.25, 1.25, 1.25, 2.5, 2.5, 2.5, 5, 10, 20])
_N_GROUPS = _STEPS.size
#: The speeds in m/s at which the distribution of a maximum is kept.
SPEEDS = np.cumsum(np.repeat(_STEPS, 4))
N_SPEEDS = SPEEDS.size

#: The flat array `days` holds μ over (day, lane). From this offset on it holds log σ in the same way. The loops
#: replace log σ by the *rate* log₂ e / σ, and μ by μ × rate. The hazard is 2 to the *power* μ × rate − u × rate.
RATE = (MOST_DAYS + 1) * LANES
DAYS_SIZE = 2 * RATE

#: So many days are joined to the excesses at once, because storing the excesses takes longer than computing them.
_BLOCK = 4
# These are offsets in the flat array `work`. The first two parts have a row for each day of a block.
_EXCESS = 0  # the excess at the speed that the series has reached
_RATIO = _BLOCK * LANES  # the factor from the excess at one speed to that at the next
_SPARE = 2 * _BLOCK * LANES  # intermediate results
WORK_SIZE = _SPARE + LANES

_LOG2_E = float32(np.log2(np.e))
#: From so many scales above the location on, P(gust > u) is a quadratic polynomial in the hazard, to 5e-5.
_QUADRATIC_SCALES = 5.0
#: From so many scales above the location on, P(gust > u) is the hazard, to 5e-5.
_LINEAR_SCALES = 10.0
#: From so many scales above the location on, the excesses of a block's days simply add up, to 3e-4.
_ADDITIVE_SCALES = 8.5
#: From so many scales above the location on, the hazard is below 1e-14, which is negligible.
_NEGLIGIBLE_SCALES = 32.3
#: An excess below κ times this is set to 0, because it would breed slow subnormal numbers.
_LEAST_HAZARD = float32(1e-17)
#: A greater excess is cut to this one, for which the maximum is just as certain to exceed the speed.
_GREATEST_EXCESS = float32(1e15)
#: Greater powers of 2 are cut to this one.
_GREATEST_POWER = float32(115)


class _Extremes(NamedTuple):
    """The extremes of a day's lanes.

    Attributes:
        location: The greatest μ in m/s, or 0 if that is greater.
        scale: The greatest σ in m/s.
        ratio: The least μ / σ if none is negative, and otherwise a negative number.
    """

    location: float32
    scale: float32
    ratio: float32


@inlined
def add_days(
    days: np.ndarray,
    n_days: int,
    series: ResidualSeries,
    thresholds: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
    excesses: np.ndarray,
) -> None:
    """Add some days to the sums and to the excesses of their maximum.

    Args:
        days: The days' μ and log σ, as `RATE` describes.
        n_days: The number of days.
        series: The residual's distribution.
        thresholds: The speeds in m/s whose exceedances are counted.
        work: Space of `WORK_SIZE` for intermediate results.
        sums: The sums of the mean gust and of each threshold's exceedance probability, over (1 + threshold, lane).
        excesses: The excesses over (speed, lane).
    """
    first_group = 0
    for first_day in range(0, n_days, _BLOCK):
        additive_speed = 0.0
        negligible_speed = 0.0
        for slot in range(_BLOCK):
            own_work = work[slot * LANES :]
            if first_day + slot >= n_days:
                _clear_series(own_work)
                continue
            day = days[(first_day + slot) * LANES :]
            extremes = _transform_and_add_mean(day, series, sums)
            _start_series(day, series.tail, first_group, own_work, excesses)
            _add_censoring_gain(day, extremes, series, work, sums)
            for j in range(thresholds.size):
                _add_exceedance(day, extremes, series, thresholds[j], work, sums[(1 + j) * LANES :])
            additive_speed = max(additive_speed, _speed_above(extremes, _ADDITIVE_SCALES))
            negligible_speed = max(negligible_speed, _speed_above(extremes, _NEGLIGIBLE_SCALES))

        _join_block(work, series.tail, first_group, additive_speed, negligible_speed, excesses)
        while first_group < _N_GROUPS - 1 and _is_certain(excesses[(4 * first_group + 3) * LANES :], series):
            first_group += 1


@inlined
def to_probabilities(excesses: np.ndarray, series: ResidualSeries) -> None:
    """Replace each of the `excesses` over (speed, lane) by the probability that the speed is exceeded."""
    inverse_tail = float32(1) / series.tail
    for speed in range(N_SPEEDS):
        row = excesses[speed * LANES :]
        any_large = int32(0)
        for k in range(LANES):
            row[k] = _smaller(row[k], _GREATEST_EXCESS)
            any_large = int32(any_large | int32(row[k] > series.tail))
        if not any_large:
            for k in range(LANES):
                row[k] = _small_exceedance(row[k] * inverse_tail, series)
        elif _is_certain(row, series):
            for k in range(LANES):
                row[k] = float32(1)
        else:
            _excesses_to_exceedances(row, inverse_tail)


@inlined
def joined(first: float32, second: float32) -> float32:
    """Return the excess of the maximum of two independent gusts. An overflow gives infinity or NaN."""
    return (first + second) + first * second


@inlined
def _smaller(x: float32, limit: float32) -> float32:
    """Return the smaller number, or the limit if `x` is NaN."""
    return -larger(-x, -limit)  # type: ignore[call-arg]


@inlined
def _speed_above(extremes: _Extremes, scales: float) -> float:
    """Return a speed in m/s that is at least so many scales above the location in all lanes."""
    return float(extremes.location + scales * extremes.scale)


@inlined
def _transform_and_add_mean(day: np.ndarray, series: ResidualSeries, means: np.ndarray) -> _Extremes:
    """Transform a day as `RATE` describes, add its uncensored mean to each lane of `means`, and return its extremes."""
    for k in range(LANES):
        day[RATE + k] = _LOG2_E * exp2(_smaller(-_LOG2_E * day[RATE + k], _GREATEST_POWER))
    location = int32(0)
    scale = int32(0)
    power = float32(_GREATEST_POWER).view(int32)
    for k in range(LANES):
        own_scale = _LOG2_E / day[RATE + k]
        means[k] += day[k] + series.mean * own_scale
        location = max(location, float32(day[k]).view(int32))
        scale = max(scale, float32(own_scale).view(int32))
        day[k] *= day[RATE + k]
        power = min(power, float32(day[k]).view(int32))
    return _Extremes(int32(location).view(float32), int32(scale).view(float32), int32(power).view(float32) / _LOG2_E)


@inlined
def _add_censoring_gain(
    day: np.ndarray, extremes: _Extremes, series: ResidualSeries, work: np.ndarray, means: np.ndarray
) -> None:
    """Add what the censoring at 0 adds to a day's mean. The slow table serves only the lowest locations."""
    if extremes.ratio >= series.greatest_ratio:
        return
    if extremes.ratio >= LEAST_RATIO:
        slope = float32(2) / (series.greatest_ratio - float32(LEAST_RATIO))
        intercept = float32(1) - slope * series.greatest_ratio
        for k in range(LANES):
            t = _smaller(day[k] * (slope / _LOG2_E) + intercept, float32(1))
            means[k] += _censoring_gain(t, series) * (_LOG2_E / day[RATE + k])
        return

    table = series.gain_table
    last = float32(table.size - 2)
    for k in range(LANES):
        position = (day[k] / _LOG2_E + float32(TABLE_REACH)) * float32(ENTRIES_PER_UNIT)
        position = position if position < last else last
        # Below the table, its first interval is extrapolated.
        j = np.uint32(position if position > float32(0) else float32(0))
        work[_SPARE + k] = table[j] + (position - float32(j)) * (table[j + np.uint32(1)] - table[j])
    for k in range(LANES):
        means[k] += work[_SPARE + k] * (_LOG2_E / day[RATE + k])


@inlined
def _censoring_gain(t: float32, series: ResidualSeries) -> float32:
    """Evaluate `ResidualSeries.gain`, in two halves that the CPU can overlap."""
    c = series.gain
    square = t * t
    even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * c[8])))
    odd = c[1] + square * (c[3] + square * (c[5] + square * (c[7] + square * c[9])))
    return even + t * odd


@inlined
def _add_exceedance(
    day: np.ndarray, extremes: _Extremes, series: ResidualSeries, u: float32, work: np.ndarray, sums: np.ndarray
) -> None:
    """Add a day's P(gust > u) to each lane of `sums`. The further u lies above the location, the less that costs."""
    if u >= _speed_above(extremes, _LINEAR_SCALES):
        for k in range(LANES):
            sums[k] += exp2(day[k] - u * day[RATE + k])
        return
    if u >= _speed_above(extremes, _QUADRATIC_SCALES):
        curvature = float32(-0.5) * (float32(1) + series.tail)
        for k in range(LANES):
            hazard = exp2(day[k] - u * day[RATE + k])
            sums[k] += hazard * (float32(1) + curvature * hazard)
        return

    spare = work[_SPARE:]
    if u >= extremes.location:
        for k in range(LANES):
            spare[k] = exp2(day[k] - u * day[RATE + k])
        for k in range(LANES):
            sums[k] += _small_exceedance(spare[k], series)
        return

    for k in range(LANES):
        spare[k] = series.tail * exp2(_smaller(day[k] - u * day[RATE + k], _GREATEST_POWER))
    _excesses_to_exceedances(spare, float32(1) / series.tail)
    for k in range(LANES):
        sums[k] += spare[k]


@inlined
def _small_exceedance(hazard: float32, series: ResidualSeries) -> float32:
    """Return P(gust > u) from a hazard of at most 1."""
    c = series.exceedance
    high = c[3] + hazard * (c[4] + hazard * (c[5] + hazard * c[6]))
    return hazard * (c[0] + hazard * (c[1] + hazard * (c[2] + hazard * high)))


@inlined
def _excesses_to_exceedances(row: np.ndarray, inverse_tail: float32) -> None:
    """Replace a finite excess in each lane by P(gust > u)."""
    for k in range(LANES):
        row[k] = log1p(row[k]) * inverse_tail
    for k in range(LANES):
        row[k] = chance(row[k])


@inlined
def _is_certain(row: np.ndarray, series: ResidualSeries) -> bool:
    """Return whether the excess in every lane makes an exceedance certain. NaN stands for an overflow, and does."""
    any_open = int32(0)
    for k in range(LANES):
        any_open = int32(any_open | int32(row[k] < series.certain_excess))
    return not any_open


@inlined
def _start_series(day: np.ndarray, tail: float32, group: int, own_work: np.ndarray, excesses: np.ndarray) -> None:
    """Start a day's geometric series one step before a group of speeds, in the first rows of `own_work`.

    If the start overflows in some lane, the day is joined to the `excesses` speed by speed instead.
    """
    step = float32(_STEPS[group])
    start = float32(SPEEDS[4 * group]) - step
    overflows = int32(0)
    for k in range(LANES):
        power = day[k] - start * day[RATE + k]
        overflows = int32(overflows | int32(power > _GREATEST_POWER))
        own_work[_EXCESS + k] = tail * exp2(power)
        own_work[_RATIO + k] = exp2(-step * day[RATE + k])
    if not overflows:
        return

    _clear_series(own_work)
    for speed in range(4 * group, N_SPEEDS):
        row = excesses[speed * LANES :]
        u = float32(SPEEDS[speed])
        for k in range(LANES):
            power = _smaller(day[k] - u * day[RATE + k], _GREATEST_POWER)
            row[k] = joined(row[k], tail * exp2(power))


@inlined
def _clear_series(own_work: np.ndarray) -> None:
    """Give one day of a block a series that adds nothing."""
    for k in range(LANES):
        own_work[_EXCESS + k] = float32(0)
        own_work[_RATIO + k] = float32(0)


@inlined
def _join_block(
    work: np.ndarray,
    tail: float32,
    first_group: int,
    additive_speed: float,
    negligible_speed: float,
    excesses: np.ndarray,
) -> None:
    """Join the series of a block's days to the `excesses`, from the group of speeds at which they start."""
    least = tail * _LEAST_HAZARD
    for group in range(first_group, _N_GROUPS):
        if SPEEDS[4 * group] >= negligible_speed:
            return
        if group > first_group and _STEPS[group] > _STEPS[group - 1]:
            for k in range(_BLOCK * LANES):
                work[_RATIO + k] *= work[_RATIO + k]
        rows = excesses[4 * group * LANES :]
        # With a constant as its last argument, each call is compiled without a branch.
        if SPEEDS[4 * group] >= additive_speed:
            _join_group(work, least, rows, True)
        else:
            _join_group(work, least, rows, False)


@inlined
def _join_group(work: np.ndarray, least: float32, rows: np.ndarray, is_additive: bool) -> None:
    """Advance the series of a block's four days by four speeds, and join them to `rows` over (speed, lane)."""
    for k in range(LANES):
        first = work[_EXCESS + k]
        second = work[_EXCESS + LANES + k]
        third = work[_EXCESS + 2 * LANES + k]
        fourth = work[_EXCESS + 3 * LANES + k]
        first_ratio = work[_RATIO + k]
        second_ratio = work[_RATIO + LANES + k]
        third_ratio = work[_RATIO + 2 * LANES + k]
        fourth_ratio = work[_RATIO + 3 * LANES + k]
        for speed in range(4):
            first *= first_ratio
            second *= second_ratio
            third *= third_ratio
            fourth *= fourth_ratio
            if is_additive:
                block = (first + second) + (third + fourth)
            else:
                block = joined(joined(first, second), joined(third, fourth))
            rows[speed * LANES + k] = joined(rows[speed * LANES + k], block)
        work[_EXCESS + k] = first if first > least else float32(0)
        work[_EXCESS + LANES + k] = second if second > least else float32(0)
        work[_EXCESS + 2 * LANES + k] = third if third > least else float32(0)
        work[_EXCESS + 3 * LANES + k] = fourth if fourth > least else float32(0)
