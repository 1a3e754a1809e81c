"""The totals from which a climatology is made, and the loop over places, periods and months that adds to them.

The days themselves are added by `_daily_sums`, which also explains the *excess* of a maximum.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32

from gridpp._simd import compiled, inlined, summing
from gridpp._threads import single_blas_thread
from gridpp.models.gumbel.kernels._daily_sums import (
    DAYS_SIZE,
    LANES,
    MOST_DAYS,
    N_SPEEDS,
    RATE,
    WORK_SIZE,
    add_days,
    joined,
    to_probabilities,
)
from gridpp.models.gumbel.kernels._noise_law import Form
from gridpp.models.gumbel.kernels._residual_series import ResidualSeries, residual_series

_CACHE_LINE_BYTES = 64
#: The arguments have the places along their last axis. So many places share a cache line, and are fetched together.
_PLACES_AT_ONCE = _CACHE_LINE_BYTES // 4


class Totals(NamedTuple):
    """Sums over whole periods. A period is a year, or one season or month of a year.

    Attributes:
        days: The number of days with data, over (place, period, month).
        sums: The sums of the mean gust and of each threshold's exceedance probability, averaged over the draws. They
            are over (place, month, 1 + threshold).
        months_above: The sum of P(the month's maximum > speed), averaged over the draws, over (place, month, speed).
        counts: The sum of each threshold's exceedance probability, over (place, threshold, draw).
        periods_above: The sum of P(the period's maximum > speed), over (place, speed, draw).
    """

    days: np.ndarray
    sums: np.ndarray
    months_above: np.ndarray
    counts: np.ndarray
    periods_above: np.ndarray


def bytes_per_place(draws: int, thresholds: int) -> int:
    """Return the size of one place's `Totals` for twelve months, without the small array of days."""
    by_draw = 4 * draws * (N_SPEEDS + thresholds)
    by_month = 12 * (4 * N_SPEEDS + 8 * (1 + thresholds))
    return by_draw + by_month


def accumulate(
    draws: np.ndarray,
    design: np.ndarray,
    offset: np.ndarray,
    form: Form,
    bounds: np.ndarray,
    thresholds: np.ndarray,
    onto: Totals | None = None,
) -> Totals:
    """Add up the days of some periods. Days with a NaN are skipped.

    Args:
        draws: The coefficients, over (coefficient, draw, place).
        design: The predictors, over (coefficient, time, place).
        offset: The known part of the location in m/s, over (time, place).
        form: The form of the model.
        bounds: Positions along the time axis. Month m of period p runs from bounds[p, m] up to bounds[p, m + 1].
        thresholds: The speeds in m/s whose exceedances are counted.
        onto: The totals of earlier periods, whose sums are continued in place.

    Returns:
        The totals of the earlier periods and the new ones.
    """
    _, n_draws, n_places = draws.shape
    n_periods = len(bounds)
    n_months = bounds.shape[1] - 1
    earlier = onto or Totals(
        days=np.zeros((n_places, 0, n_months), np.int8),
        sums=np.zeros((n_places, n_months, 1 + thresholds.size)),
        months_above=np.zeros((n_places, n_months, N_SPEEDS), float32),
        counts=np.zeros((n_places, thresholds.size, n_draws), float32),
        periods_above=np.zeros((n_places, N_SPEEDS, n_draws), float32),
    )
    totals = earlier._replace(days=np.zeros((n_places, n_periods, n_months), np.int8))
    with single_blas_thread():
        _accumulate(
            _for_kernel(draws),
            _for_kernel(design),
            _for_kernel(offset),
            form.n_location,
            residual_series(form.lower_tail),
            np.array(bounds, np.int64, order="C"),
            thresholds.astype(float32),
            *totals,
        )
    return totals._replace(days=np.concatenate([earlier.days, totals.days], axis=1))


def _for_kernel(values: np.ndarray) -> np.ndarray:
    """Return an array of the one type for which the kernel is compiled. Numba counts read-only arrays as another."""
    return np.require(values, float32, ["C_CONTIGUOUS", "WRITEABLE"])


@compiled
def _aligned_zeros(size: int) -> np.ndarray:
    """Return zeros that start on a cache line, because a vector that lies across two lines is slow to load."""
    padded = np.zeros(size + _CACHE_LINE_BYTES, float32)
    start = (_CACHE_LINE_BYTES - np.int64(padded.ctypes.data) % _CACHE_LINE_BYTES) // padded.itemsize
    return padded[start : start + size]


@summing
def _total(values: np.ndarray, count: int) -> float32:
    """Return the sum of the first `count` values."""
    total = float32(0)
    if count == LANES:  # a loop of constant length is unrolled
        for i in range(LANES):
            total += values[i]
        return total
    for i in range(count):
        total += values[i]
    return total


@compiled
def _fetch_places(values: np.ndarray, first_place: int, out: np.ndarray) -> None:
    """Copy `values` over (coefficient, any, place) from a place on to `out` over (place, coefficient, any).

    If this were `inlined`, LLVM would use scatter instructions, which are several times slower.
    """
    count = min(len(out), values.shape[2] - first_place)
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            line = values[j, i, first_place:]
            for place in range(count):
                out[place, j, i] = line[place]


@inlined
def _fill_lanes(draws: np.ndarray, start: int, used: int, lanes: np.ndarray) -> None:
    """Fill `lanes` over (coefficient, lane) with `used` of the `draws` over (coefficient, draw), from `start` on.

    Spare lanes repeat the last draw, so that they cannot change which series is chosen.
    """
    for j in range(len(draws)):
        row = draws[j, start:]
        for k in range(used):
            lanes[j, k] = row[k]
        for k in range(used, LANES):
            lanes[j, k] = row[used - 1]


@inlined
def _keep_days_with_data(
    design: np.ndarray, offset: np.ndarray, for_location: np.ndarray, for_scale: np.ndarray, before: np.ndarray
) -> None:
    """Copy the days with data from one place's `design` over (coefficient, time) to two arrays over (day, coefficient).

    The offset becomes the first predictor of the location. `before` gets the number of days with data before each
    position along time, and before its end.
    """
    n_location = for_location.shape[1] - 1
    count = 0
    for day in range(len(offset)):
        before[day] = count
        for_location[count, 0] = offset[day]
        location_sum = offset[day]
        for j in range(n_location):
            for_location[count, 1 + j] = design[j, day]
            location_sum += design[j, day]
        scale_sum = float32(0)
        for j in range(for_scale.shape[1]):
            for_scale[count, j] = design[n_location + j, day]
            scale_sum += design[n_location + j, day]
        count += np.isfinite(location_sum + scale_sum)
    before[len(offset)] = count


@compiled
def _accumulate(
    draws: np.ndarray,
    design: np.ndarray,
    offset: np.ndarray,
    n_location: int,
    series: ResidualSeries,
    bounds: np.ndarray,
    thresholds: np.ndarray,
    days: np.ndarray,
    sums: np.ndarray,
    months_above: np.ndarray,
    counts: np.ndarray,
    periods_above: np.ndarray,
) -> None:
    """Add to the five arrays of `Totals`. The other arrays are those of `accumulate`."""
    n_coefficients, n_draws, n_places = draws.shape
    # The rows of draws are padded with a 0, since the cache holds few addresses that lie a power of two apart.
    fetched_draws = np.zeros((_PLACES_AT_ONCE, n_coefficients, n_draws + 1), float32)
    fetched_design = np.empty((_PLACES_AT_ONCE, n_coefficients, len(offset)), float32)
    # The first row is the coefficient of the offset.
    coefficients = _aligned_zeros((1 + n_coefficients) * LANES).reshape(-1, LANES)
    coefficients[0] = 1
    for_location = np.empty((len(offset), 1 + n_location), float32)
    for_scale = np.empty((len(offset), n_coefficients - n_location), float32)
    days_before = np.empty(len(offset) + 1, np.int64)
    parameters = _aligned_zeros(DAYS_SIZE)
    locations = parameters[:RATE].reshape(-1, LANES)
    log_scales = parameters[RATE:].reshape(-1, LANES)
    work = _aligned_zeros(WORK_SIZE)
    month_sums = _aligned_zeros((1 + thresholds.size) * LANES)
    month_excesses = _aligned_zeros(N_SPEEDS * LANES)
    period_excesses = _aligned_zeros(N_SPEEDS * LANES)

    for place in range(n_places):
        slot = place % _PLACES_AT_ONCE
        if slot == 0:
            _fetch_places(draws, place, fetched_draws)
            _fetch_places(design, place, fetched_design)
        own_draws = fetched_draws[slot]
        if not np.isfinite(_total(own_draws.ravel(), own_draws.size)):
            continue
        _keep_days_with_data(fetched_design[slot], offset[:, place], for_location, for_scale, days_before)
        for start in range(0, n_draws, LANES):
            used = min(LANES, n_draws - start)
            _fill_lanes(own_draws, start, used, coefficients[1:])
            for period in range(len(bounds)):
                period_excesses[:] = 0
                for month in range(bounds.shape[1] - 1):
                    month_excesses[:] = 0
                    month_sums[:] = 0
                    month_start = days_before[bounds[period, month]]
                    month_stop = days_before[bounds[period, month + 1]]
                    days[place, period, month] = month_stop - month_start
                    for first in range(month_start, month_stop, MOST_DAYS):
                        n_days = min(MOST_DAYS, month_stop - first)
                        own_days = slice(first, first + n_days)
                        np.dot(for_location[own_days], coefficients[: 1 + n_location], locations[:n_days])
                        np.dot(for_scale[own_days], coefficients[1 + n_location :], log_scales[:n_days])
                        add_days(parameters, n_days, series, thresholds, work, month_sums, month_excesses)

                    for k in range(N_SPEEDS * LANES):
                        period_excesses[k] = joined(period_excesses[k], month_excesses[k])
                    to_probabilities(month_excesses, series)
                    _add_means(month_excesses, used, n_draws, months_above[place, month])
                    _add_means(month_sums, used, n_draws, sums[place, month])
                    _add_lanes(month_sums[LANES:], start, used, counts[place])
                to_probabilities(period_excesses, series)
                _add_lanes(period_excesses, start, used, periods_above[place])


@inlined
def _add_means(lanes: np.ndarray, used: int, n_draws: int, means: np.ndarray) -> None:
    """Add the used `lanes` over (row, lane) to the `means` over all draws, which lie over (row,)."""
    for row in range(means.size):
        means[row] += _total(lanes[row * LANES :], used) / n_draws


@inlined
def _add_lanes(lanes: np.ndarray, start: int, used: int, totals: np.ndarray) -> None:
    """Add the used `lanes` over (row, lane) to `totals` over (row, draw), from the draw `start` on."""
    for row in range(len(totals)):
        values = lanes[row * LANES :]
        total = totals[row, start:]
        for k in range(used):
            total[k] += values[k]
