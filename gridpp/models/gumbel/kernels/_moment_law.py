"""The posterior predictive distribution, from the joint moments of the coefficients.

The distribution is defined by its quantile function. At the Gumbel level g = −log(−log p), the quantile is

    max(centre + width × Q(g), 0),

where `_shapes` gives the centre and the width of each case. The standard quantile Q is read from `_quantile_table` at
the table's levels (the *nodes*), and is linear on the *segments* between them. Probabilities invert the same function,
so quantiles, probabilities, samples and scores agree with one another.

The compiled functions describe Q by three arguments. `table` is the flattened table. `corner` is the position, within
one level, of the first of the four entries around the case's share and spread. `weights` holds the weights of the
table's terms and then those of the four entries. A *position* is a level measured in nodes from the first node.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridpp._simd import blend, compiled, exp, inlined, plain
from gridpp.distributions import _requests
from gridpp.models.gumbel.kernels import _noise_law, _quantile_table
from gridpp.models.gumbel.kernels._moments import LANES, monomials
from gridpp.models.gumbel.kernels._quantile_table import LEVEL_START, LEVEL_STEP, LEVELS, SHARES, SPREADS, TERMS
from gridpp.models.gumbel.kernels._shapes import (
    CENTRE,
    MEAN,
    SCALE,
    SHAPE_SIZE,
    SHARE,
    SPREAD,
    WIDTH,
    Polynomials,
    fill_shapes,
)

# These are the distances in the flattened table from one share to the next, and from one level to the next.
_SHARE_STRIDE = SPREADS * TERMS
_LEVEL_STRIDE = SHARES * _SHARE_STRIDE
_LAST_SEGMENT = LEVELS - 2
#: A kind of request for the quantile at the same level in every case. Its argument is the number of a node.
_COMMON_QUANTILE = -1
#: The corner of a case that lacks an input.
_MISSING = -1
#: A probability of 2e-4 lies below this node. Censoring of less than that is neglected in the mean.
_NEGLIGIBLE_NODE = 7
#: The CRPS is integrated from `LEVEL_START` up to this level. Beyond the two, F² and (1 − F)² are below 2e-8.
_TOP_LEVEL = 9.0
#: The nodes of Gauss's two-point rule on (0, 1).
_GAUSS_POINTS = (0.21132486540518713, 0.7886751345948129)
#: A segment counts as rising by at least this much, so that Q can be inverted.
_LEAST_RISE = 1e-6

# The integrands of `_integral` are F, F² and (1 − F)².
_CDF = 0
_SQUARED_CDF = 1
_SQUARED_EXCEEDANCE = 2


class _Workspace(NamedTuple):
    """The arrays for `LANES` places on one day, allocated once because inlined helpers may not allocate."""

    joint: np.ndarray  # (monomial, lane)
    design: np.ndarray  # (coefficient, lane)
    products: np.ndarray  # (monomial + 1, lane), for `fill_shapes`
    shape: np.ndarray  # the flat rows of `_shapes`
    weights: np.ndarray  # (lane, term + 4)
    corners: np.ndarray  # (lane,)
    search: np.ndarray  # (3, lane), for `_probabilities`
    answers: np.ndarray  # (lane,)


def evaluate(
    joint: np.ndarray,
    design: np.ndarray,
    offset: np.ndarray,
    form: _noise_law.Form,
    kinds: np.ndarray,
    arguments: np.ndarray,
) -> np.ndarray:
    """Answer requests for the predictive distributions of a chunk.

    Args:
        joint: The reduced posterior of `_moments`, over (monomial, place).
        design: The predictors, over (coefficient, time, place).
        offset: The known part of the location in m/s, over (time, place).
        form: The form of the model.
        kinds: The kind of each request, as numbered in `_requests`.
        arguments: One number for each request, or an array that broadcasts to the result.

    Returns:
        A float32 array over (request, time, place), which is NaN where an input is missing.
    """
    terms = monomials(form.n_location, len(design) - form.n_location, form.elliptical)
    polynomials = Polynomials(
        row=np.arange(terms.parent.size),
        parent=terms.parent,
        factor=terms.factor,
        moment=terms.moment,
        elliptical=int(form.elliptical),
        residual_mean=_noise_law.mean(form.lower_tail),
    )
    out = np.empty((kinds.size, *offset.shape), dtype=np.float32)
    common_levels: tuple[float, ...] = ()
    if arguments.ndim == 1:
        # Interpolate the table to each common level once, and append the result as one more node.
        is_quantile = kinds == _requests.QUANTILE
        common_levels = tuple(arguments[is_quantile].tolist())
        further_nodes = LEVELS - 1 + np.cumsum(is_quantile)
        arguments = np.where(is_quantile, further_nodes, arguments)[:, None, None]
        kinds = np.where(is_quantile, _COMMON_QUANTILE, kinds)
    table = _table_with(form.lower_tail, common_levels)
    joint, design, offset = (plain(values, np.float32) for values in (joint, design, offset))
    _evaluate(table.ravel(), joint, design, offset, polynomials, kinds, by_place(arguments, out.shape), out)
    return out


def by_place(arguments: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Spread arguments to the `shape` (request, time, place), but keep one time if they are the same at all."""
    n_requests, _, n_places = shape
    return plain(np.broadcast_to(arguments, (n_requests, arguments.shape[1], n_places)), float)


@lru_cache(2)
def _table_with(lower_tail: float, levels: tuple[float, ...]) -> np.ndarray:
    """Return the table with its linear interpolation to each of `levels` appended."""
    table = _quantile_table.table(lower_tail)
    if not levels:
        return table
    position = (np.array(levels)[:, None, None] - LEVEL_START) / LEVEL_STEP
    segment = np.clip(position, 0, _LAST_SEGMENT).astype(int)
    low = table[segment.ravel()]
    high = table[segment.ravel() + 1]
    return np.concatenate([table, low + (position - segment) * (high - low)], dtype=np.float32)


@inlined
def _at_node(table: np.ndarray, corner: int, weights: np.ndarray, node: int) -> float:
    """Return the standard quantile Q at a node."""
    first = node * _LEVEL_STRIDE + corner
    return blend(table, first, first + _SHARE_STRIDE, weights, 0)  # type: ignore[call-arg]


@inlined
def _locate(shape: np.ndarray, lane: int, weights: np.ndarray) -> int:
    """Fill the `weights` of one case and return its corner, for bilinear interpolation in share and squared spread."""
    share = shape[SHARE + lane]
    spread = shape[SPREAD + lane]
    i = min(int(share), SHARES - 2)
    j = min(int(spread), SPREADS - 2)
    along_share = share - i
    along_spread = (spread * spread - j * j) / (2 * j + 1)  # quantiles are linear in τ²
    for term in range(TERMS):
        weights[term] = shape[term * LANES + lane]
    weights[TERMS] = (1 - along_share) * (1 - along_spread)
    weights[TERMS + 1] = (1 - along_share) * along_spread
    weights[TERMS + 2] = along_share * (1 - along_spread)
    weights[TERMS + 3] = along_share * along_spread
    return i * _SHARE_STRIDE + j * TERMS


@inlined
def _segment(position: float) -> int:
    """Return the segment that holds a position. The first and the last segment extend without end."""
    return int(min(max(position, 0.0), _LAST_SEGMENT))


@inlined
def _quantile(table: np.ndarray, corner: int, weights: np.ndarray, level: float) -> float:
    """Return the standard quantile Q at any Gumbel level."""
    position = (level - LEVEL_START) / LEVEL_STEP
    segment = _segment(position)
    low = _at_node(table, corner, weights, segment)
    high = _at_node(table, corner, weights, segment + 1)
    return low + (position - segment) * (high - low)


@inlined
def _level(table: np.ndarray, corner: int, weights: np.ndarray, y: float, guess: float) -> float:
    """Solve Q(level) = y from a guess of the level, by secant steps within a shrinking bracket of segments."""
    first = 0
    last = _LAST_SEGMENT
    segment = _segment((guess - LEVEL_START) / LEVEL_STEP)
    while True:
        low = _at_node(table, corner, weights, segment)
        high = _at_node(table, corner, weights, segment + 1)
        position = segment + (y - low) / max(high - low, _LEAST_RISE)
        if position < segment and segment > first:
            last = segment - 1
        elif position > segment + 1 and segment < last:
            first = segment + 1
        else:
            return LEVEL_START + LEVEL_STEP * position
        segment = min(max(_segment(position), first), last)


@inlined
def _cdf(level: float) -> float:
    """Return the probability below a Gumbel level."""
    return exp(-exp(-level))


@inlined
def _exceedance(level: float) -> float:
    """Return the probability above a Gumbel level. A series keeps the digits of a small probability."""
    hazard = exp(-level)
    return hazard * (1.0 - 0.5 * hazard) if hazard < 1e-5 else 1.0 - exp(-hazard)


@inlined
def _integral(table: np.ndarray, corner: int, weights: np.ndarray, start: float, stop: float, integrand: int) -> float:
    """Integrate F, F² or (1 − F)² over the standard values between two Gumbel levels.

    On a segment, dy = (the rise of Q / `LEVEL_STEP`) × d level. Each segment takes Gauss's two-point rule.
    """
    total = 0.0
    segment = _segment((start - LEVEL_START) / LEVEL_STEP)
    low = _at_node(table, corner, weights, segment)
    while start < stop:
        end = stop if segment == _LAST_SEGMENT else min(stop, LEVEL_START + LEVEL_STEP * (segment + 1))
        high = _at_node(table, corner, weights, segment + 1)
        for point in _GAUSS_POINTS:
            cdf = _cdf(start + point * (end - start))
            if integrand == _CDF:
                height = cdf
            elif integrand == _SQUARED_CDF:
                height = cdf * cdf
            else:
                height = (1 - cdf) ** 2
            total += 0.5 * height * (end - start) * (high - low) / LEVEL_STEP
        start = end
        low = high
        segment += 1
    return total


@inlined
def _crps(table: np.ndarray, corner: int, weights: np.ndarray, zero: float, y: float) -> float:
    """Return the CRPS in units of the width, from the standard values of 0 m/s and of the observation y.

    The CRPS is ∫ F² from `zero` to y, plus ∫ (1 − F)² from y upward. Between an observation far out in a tail and the
    range of the quadrature, the integrand counts as 1.
    """
    zero_level = min(max(_level(table, corner, weights, zero, zero), LEVEL_START), _TOP_LEVEL)
    observed_level = min(max(_level(table, corner, weights, y, y), zero_level), _TOP_LEVEL)
    top = max(_quantile(table, corner, weights, _TOP_LEVEL), zero)
    bottom = max(_quantile(table, corner, weights, LEVEL_START), zero)
    outside = max(y - top, 0.0) + max(bottom - y, 0.0)
    below = _integral(table, corner, weights, zero_level, observed_level, _SQUARED_CDF)
    above = _integral(table, corner, weights, observed_level, _TOP_LEVEL, _SQUARED_EXCEEDANCE)
    return outside + below + above


@compiled
def _evaluate(
    table: np.ndarray,
    joint: np.ndarray,
    design: np.ndarray,
    offset: np.ndarray,
    polynomials: Polynomials,
    kinds: np.ndarray,
    arguments: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` over (request, time, place), for `LANES` places and one time after another."""
    n_times, n_places = offset.shape
    lane_moments = np.zeros((len(joint), LANES), np.float32)
    workspace = _Workspace(
        joint=lane_moments,
        design=np.zeros((len(design), LANES), np.float32),
        products=np.ones((len(joint) + 1, LANES), np.float32),
        shape=np.zeros(SHAPE_SIZE, np.float32),
        weights=np.zeros((LANES, TERMS + 4), np.float32),
        corners=np.zeros(LANES, np.int64),
        search=np.zeros((3, LANES)),
        answers=np.zeros(LANES),
    )
    for start in range(0, n_places, LANES):
        used = min(LANES, n_places - start)
        lane_moments[:, :used] = joint[:, start : start + used]
        for time in range(n_times):
            _evaluate_lanes(table, design, offset, polynomials, kinds, arguments, out, time, start, used, workspace)


@inlined
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    """Copy the first `count` numbers. Assigning to a slice might allocate, which an inlined helper may not do."""
    for i in range(count):
        target[i] = source[i]


@inlined
def _evaluate_lanes(
    table: np.ndarray,
    design: np.ndarray,
    offset: np.ndarray,
    polynomials: Polynomials,
    kinds: np.ndarray,
    arguments: np.ndarray,
    out: np.ndarray,
    time: int,
    start: int,
    used: int,
    workspace: _Workspace,
) -> None:
    """Answer all requests at one time, for the `used` places from `start` on."""
    lane_moments, lane_design, products, shape, weights, corners, search, answers = workspace
    for j in range(len(design)):
        _copy(design[j, time, start:], lane_design[j], used)
    _copy(offset[time, start:], shape[CENTRE:], used)
    fill_shapes(lane_moments, lane_design, polynomials, products, shape)
    for i in range(used):
        is_known = np.isfinite(shape[CENTRE + i] + shape[SHARE + i] + shape[SPREAD + i])
        corners[i] = _locate(shape, i, weights[i]) if is_known else _MISSING

    for request in range(kinds.size):
        kind = kinds[request]
        if kind == _COMMON_QUANTILE:
            node = int(arguments[request, 0, 0])
            for i in range(used):
                speed = shape[CENTRE + i] + shape[WIDTH + i] * _at_node(table, max(corners[i], 0), weights[i], node)
                answers[i] = max(speed, 0.0) if corners[i] >= 0 else np.nan
        elif kind in (_requests.EXCEEDANCE, _requests.CDF):
            speeds = arguments[request, time % arguments.shape[1], start:]
            _probabilities(table, shape, corners[:used], weights, kind, speeds, search, answers)
        else:
            _speeds(
                table,
                shape,
                corners[:used],
                weights,
                kind,
                arguments[request, time % arguments.shape[1], start:],
                answers,
            )
        _copy(answers, out[request, time, start:], used)


@inlined
def _probabilities(
    table: np.ndarray,
    shape: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
    kind: int,
    speeds: np.ndarray,
    search: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with each lane's probability below or above its speed, by solving Q(level) = (speed − centre) / width.

    Short loops over all lanes let the CPU overlap the lanes' long chains of dependent steps. Two secant steps settle
    nearly every lane, and `_level` finishes the others.
    """
    y = search[0]
    position = search[1]
    segment = search[2]
    for i in range(corners.size):
        y[i] = (speeds[i] - shape[CENTRE + i]) / shape[WIDTH + i]
        guessed_level = y[i] * (1.0 + 0.03 * shape[SHARE + i])
        position[i] = (guessed_level - LEVEL_START) / LEVEL_STEP

    # During a secant step, the values of Q at the ends of the segment borrow two arrays that are free just then.
    low = position
    high = out
    for _ in range(2):
        for i in range(LANES):
            if position[i] > 0:
                segment[i] = np.floor(position[i] if position[i] < _LAST_SEGMENT else float(_LAST_SEGMENT))
            else:  # a NaN comes here too
                segment[i] = 0.0
        for i in range(corners.size):
            low[i] = _at_node(table, max(corners[i], 0), weights[i], int(segment[i]))
            high[i] = _at_node(table, max(corners[i], 0), weights[i], int(segment[i]) + 1)
        for i in range(LANES):
            rise = high[i] - low[i]
            position[i] = segment[i] + (y[i] - low[i]) / (rise if rise > _LEAST_RISE else _LEAST_RISE)

    levels = out
    for i in range(corners.size):
        if corners[i] >= 0 and speeds[i] >= 0:
            levels[i] = LEVEL_START + LEVEL_STEP * position[i]
            is_settled = max(segment[i] - position[i], position[i] - segment[i] - 1) <= 0
            if not is_settled:
                levels[i] = _level(table, corners[i], weights[i], y[i], levels[i])
        else:
            levels[i] = -np.inf if corners[i] >= 0 and speeds[i] < 0 else np.nan

    if kind == _requests.EXCEEDANCE:
        for i in range(LANES):
            out[i] = _exceedance(levels[i])
    else:
        for i in range(LANES):
            out[i] = _cdf(levels[i])


@inlined
def _speeds(
    table: np.ndarray,
    shape: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
    kind: int,
    arguments: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with each lane's quantile, mean, CRPS, location or scale, all of which are in m/s."""
    for i in range(corners.size):
        corner = corners[i]
        argument = arguments[i]
        centre = shape[CENTRE + i]
        width = shape[WIDTH + i]
        if corner < 0 or np.isnan(argument):
            out[i] = np.nan
        elif kind == _requests.QUANTILE:
            out[i] = max(centre + width * _quantile(table, corner, weights[i], argument), 0.0)
        elif kind == _requests.MEAN:
            out[i] = shape[MEAN + i]
            zero = -centre / width
            if _at_node(table, corner, weights[i], _NEGLIGIBLE_NODE) < zero:
                # Censoring adds the integral of F below 0 m/s.
                zero_level = _level(table, corner, weights[i], zero, zero)
                below_zero = _integral(table, corner, weights[i], LEVEL_START, zero_level, _CDF)
                out[i] = max(out[i] + width * below_zero, 0.0)
        elif kind == _requests.CRPS:
            out[i] = width * _crps(table, corner, weights[i], -centre / width, (argument - centre) / width)
        else:
            out[i] = centre if kind == _requests.LOCATION else shape[SCALE + i]
