"""The posterior predictive law from reduced moments.

It is defined by its quantile function, piecewise linear in the Gumbel level, so quantiles,
probabilities, samples and scores agree with one another.
"""

import numpy as np

from gridpp._simd import compiled, exp, inlined, summing
from gridpp.distributions import _moments, _requests
from gridpp.distributions._gumbel_table import LEVEL_START, LEVEL_STEP, LEVELS, SHARES, SPREADS, TERMS, table
from gridpp.distributions._moments import CENTRE, LANES, SHARE, SPREAD, WIDTH, fill_shapes

_PAIR = 2 * TERMS  # two neighbouring spreads lie side by side
_ROW = SPREADS * TERMS
_SLAB = SHARES * _ROW
_NEGLIGIBLE = 7  # the node below which lies a probability of 2e-4


def evaluate(
    joint: np.ndarray, design: np.ndarray, offset: np.ndarray, n_location: int, kinds: np.ndarray, arguments: np.ndarray
) -> np.ndarray:
    """Answer requests over (request, time, place).

    `joint` is (monomial, place), `design` (coefficient, time, place), `offset` (time, place), and
    `arguments` broadcasts to the result.
    """
    terms = _moments.monomials(n_location, len(design) - n_location)
    out = np.empty((kinds.size, *offset.shape), dtype=np.float32)
    links = (terms.parent, terms.factor, terms.moment)
    _evaluate(table().ravel(), joint, design, offset, links, kinds, np.broadcast_to(arguments, out.shape), out)
    return out


@summing
def _node(values: np.ndarray, corner: int, weights: np.ndarray, level: int) -> float:
    """The standard quantile at a node of the levels."""
    low = np.uint64(level * _SLAB + corner)
    high = low + np.uint64(_ROW)
    total = np.float32(0.0)
    for k in range(weights.size // 2):
        u = np.uint64(k)
        total += values[low + u] * weights[u] + values[high + u] * weights[u + np.uint64(_PAIR)]
    return total


@inlined
def _locate(shape: np.ndarray, lane: int, weights: np.ndarray) -> int:
    """Fill the weights of a case's four table corners, and return the first corner's position."""
    i, j = min(int(shape[SHARE, lane]), SHARES - 2), min(int(shape[SPREAD, lane]), SPREADS - 2)
    a = np.float32(shape[SHARE, lane] - i)
    b = np.float32((shape[SPREAD, lane] ** 2 - j * j) / (2 * j + 1))  # quantiles are linear in τ²
    for k in range(TERMS):
        upper = shape[k, lane] * b
        lower = shape[k, lane] - upper
        weights[_PAIR + k], weights[_PAIR + TERMS + k] = lower * a, upper * a
        weights[k], weights[TERMS + k] = lower - lower * a, upper - upper * a
    return i * _ROW + j * TERMS


@inlined
def _segment(position: float) -> int:
    return int(min(max(position, 0.0), LEVELS - 2))


@inlined
def _quantile(values: np.ndarray, corner: int, weights: np.ndarray, level: float) -> float:
    position = (level - LEVEL_START) / LEVEL_STEP
    j = _segment(position)
    low = _node(values, corner, weights, j)
    return low + (position - j) * (_node(values, corner, weights, j + 1) - low)


@inlined
def _level(values: np.ndarray, corner: int, weights: np.ndarray, y: float, guess: float) -> float:
    """The inverse of `_quantile`, by secant steps within a shrinking bracket."""
    first, last = 0, LEVELS - 2
    j = _segment((guess - LEVEL_START) / LEVEL_STEP)
    while True:
        low = _node(values, corner, weights, j)
        position = j + (y - low) / max(_node(values, corner, weights, j + 1) - low, 1e-6)
        if position < j and j > first:
            last = j - 1
        elif position > j + 1 and j < last:
            first = j + 1
        else:
            return LEVEL_START + LEVEL_STEP * position
        j = min(max(_segment(position), first), last)


@inlined
def _cdf(level: float) -> float:
    return exp(-exp(-level))


@inlined
def _survival(level: float) -> float:
    rate = exp(-level)
    return rate * (1.0 - 0.5 * rate) if rate < 1e-5 else 1.0 - exp(-rate)


@compiled
def _integral(values: np.ndarray, corner: int, weights: np.ndarray, start: float, stop: float, kind: int) -> float:
    """∫ F dy (kind 0), F² dy (1) or (1 − F)² dy (2) between two levels, by Gauss's two-point rule."""
    total = 0.0
    j = _segment((start - LEVEL_START) / LEVEL_STEP)
    low = _node(values, corner, weights, j)
    while start < stop:
        end = stop if j == LEVELS - 2 else min(stop, LEVEL_START + LEVEL_STEP * (j + 1))
        high = _node(values, corner, weights, j + 1)
        for point in (0.21132486540518713, 0.7886751345948129):
            f = _cdf(start + point * (end - start))
            height = f if kind == 0 else (f * f if kind == 1 else (1 - f) ** 2)
            total += 0.5 * height * (end - start) * (high - low) / LEVEL_STEP
        start, low, j = end, high, j + 1
    return total


@compiled
def _crps(values: np.ndarray, corner: int, weights: np.ndarray, zero: float, y: float) -> float:
    bottom, top = LEVEL_START, 9.0  # beyond them F² and (1 − F)² are below 2e-8
    start = min(max(_level(values, corner, weights, zero, zero), bottom), top)
    middle = min(max(_level(values, corner, weights, y, y), start), top)
    outside = max(y - max(_quantile(values, corner, weights, top), zero), 0.0)
    outside += max(max(_quantile(values, corner, weights, bottom), zero) - y, 0.0)
    below = _integral(values, corner, weights, start, middle, 1)
    return outside + below + _integral(values, corner, weights, middle, top, 2)


@compiled
def _evaluate(
    values: np.ndarray,
    joint: np.ndarray,
    design: np.ndarray,
    offset: np.ndarray,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    kinds: np.ndarray,
    arguments: np.ndarray,
    out: np.ndarray,
) -> None:
    times, places = offset.shape
    moments, x = np.zeros((len(joint), LANES), np.float32), np.zeros((len(design), LANES), np.float32)
    shift, work = np.zeros(LANES, np.float32), np.zeros((len(joint) + 9, LANES), np.float32)
    shape = np.zeros((_moments.SHAPE_ROWS, LANES), np.float32)
    weights, corners, answer = np.zeros((LANES, 2 * _PAIR), np.float32), np.zeros(LANES, np.int64), np.zeros(LANES)
    for start in range(0, places, LANES):
        n = min(LANES, places - start)
        moments[:, :n] = joint[:, start : start + n]
        for t in range(times):
            for j in range(len(design)):
                for i in range(n):
                    x[j, i] = design[j, t, start + i]
            for i in range(n):
                shift[i] = offset[t, start + i]
            fill_shapes(moments, x, shift, links, work, shape)
            for i in range(n):
                known = np.isfinite(shape[CENTRE, i] + shape[SHARE, i] + shape[SPREAD, i])
                corners[i] = _locate(shape, i, weights[i]) if known else -1
            for r in range(kinds.size):
                _answer(values, shape, corners[:n], weights, kinds[r], arguments[r, t, start : start + n], answer)
                for i in range(n):
                    out[r, t, start + i] = answer[i]


@inlined
def _answer(
    values: np.ndarray,
    shape: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
    kind: int,
    arguments: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(corners.size):
        corner, argument, centre, width = corners[i], arguments[i], shape[CENTRE, i], shape[WIDTH, i]
        if corner < 0 or np.isnan(argument):
            out[i] = np.nan
        elif kind == _requests.QUANTILE:
            out[i] = max(centre + width * _quantile(values, corner, weights[i], argument), 0.0)
        elif kind in (_requests.EXCEEDANCE, _requests.CDF):
            y = (argument - centre) / width
            guess = y / max(1.0 - shape[SHARE, i] / SHARES, 0.3) - 0.25
            out[i] = -np.inf if argument < 0 else _level(values, corner, weights[i], y, guess)
        elif kind == _requests.MEAN:
            out[i], zero = shape[_moments.MEAN, i], -centre / width
            if _node(values, corner, weights[i], _NEGLIGIBLE) < zero:
                level = _level(values, corner, weights[i], zero, zero)
                out[i] = max(out[i] + width * _integral(values, corner, weights[i], LEVEL_START, level, 0), 0.0)
        elif kind == _requests.CRPS:
            out[i] = width * _crps(values, corner, weights[i], -centre / width, (argument - centre) / width)
        else:
            out[i] = centre if kind == _requests.LOCATION else shape[_moments.SCALE, i]
    if kind == _requests.EXCEEDANCE:
        for i in range(LANES):
            out[i] = _survival(out[i])
    elif kind == _requests.CDF:
        for i in range(LANES):
            out[i] = _cdf(out[i])
