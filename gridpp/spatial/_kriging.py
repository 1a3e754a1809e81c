"""Simple kriging of a zero-mean field from its values at stations."""

import numpy as np
from scipy.linalg.lapack import dpotrs, dtrtri

from gridpp._simd import compiled, inlined
from gridpp.spatial._kernels import Matern, correlate

_BATCH = 128  # targets whose correlations with the stations stay in cache
_PANEL = 24  # rows of the triangular factor in one matrix product


def krige(
    kernel: Matern, stations: np.ndarray, values: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The conditional mean and variance at each target, which is a new site wherever it lies.

    `values` are over (station,) or, for several fields with one kernel, (station, field). So is the mean, by target.
    """
    # Multiplying by the inverse of the factor is much faster than solving with it, and loses
    # only the square root of the covariance's condition number.
    whitener = np.ascontiguousarray(dtrtri(kernel.cholesky(stations), lower=1)[0])
    white = whitener @ values.reshape(len(values), -1)
    mean, explained = _moments(kernel.scaled(stations), kernel.scaled(targets), *kernel.polynomial, whitener, white)
    return mean.T.reshape(-1, *values.shape[1:]), kernel.sill**2 * np.maximum(1 - explained, 0) + kernel.nugget**2


def krige_mean(kernel: Matern, stations: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The conditional mean alone, which needs no matrix product."""
    weights, _ = dpotrs(kernel.cholesky(stations), values.reshape(len(values), -1), lower=1)
    mean = _weighted_sum(kernel.scaled(stations), kernel.scaled(targets), *kernel.polynomial, weights.copy())
    return mean.T.reshape(-1, *values.shape[1:])


@inlined
def _add_multiples(weights: np.ndarray, line: np.ndarray, totals: np.ndarray, start: int, count: int) -> None:
    for field in range(weights.size):
        weight, part = weights[field], totals[field, start:]
        for i in range(count):
            part[i] += weight * line[i]


@compiled
def _weighted_sum(stations: np.ndarray, targets: np.ndarray, a: float, b: float, weights: np.ndarray) -> np.ndarray:
    size = targets.shape[1]
    total, buffer = np.zeros((weights.shape[1], size)), np.empty(_BATCH)
    for start in range(0, size, _BATCH):
        row = buffer[: min(_BATCH, size - start)]
        for station in range(len(weights)):
            correlate(stations, station, targets, start, a, b, row)
            _add_multiples(weights[station], row, total, start, row.size)
    return total


@compiled
def _moments(
    stations: np.ndarray, targets: np.ndarray, a: float, b: float, whitener: np.ndarray, white: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, size = stations.shape[1], targets.shape[1]
    panels = [whitener[top : top + _PANEL, : top + _PANEL].copy() for top in range(0, n, _PANEL)]
    mean, explained = np.zeros((white.shape[1], size)), np.zeros(size)
    cross, product = np.zeros((n, _BATCH)), np.empty((_PANEL, _BATCH))
    for start in range(0, size, _BATCH):
        squares = explained[start : start + _BATCH]
        for station in range(n):
            correlate(stations, station, targets, start, a, b, cross[station, : squares.size])
        for panel in panels:
            rows, columns = panel.shape
            np.dot(panel, cross[:columns], product[:rows])
            for row in range(rows):
                line = product[row]
                _add_multiples(white[columns - rows + row], line, mean, start, squares.size)
                for i in range(squares.size):
                    squares[i] += line[i] * line[i]
    return mean, explained
