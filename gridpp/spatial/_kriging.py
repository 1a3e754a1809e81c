"""Simple kriging of a zero-mean field from its values at stations."""

import numpy as np
from scipy.linalg.lapack import dpotrs, dtrtri

from gridpp._simd import compiled
from gridpp.spatial._kernels import Matern, correlate, factorise

_BATCH = 128  # targets whose correlations with the stations stay in cache
_PANEL = 24  # rows of the triangular factor in one matrix product


def krige(
    kernel: Matern, stations: np.ndarray, values: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The conditional mean and variance at each target."""
    # Multiplying by the inverse of the factor is much faster than solving with it, and loses
    # only the square root of the covariance's condition number.
    whitener = np.ascontiguousarray(dtrtri(kernel.cholesky(stations), lower=1)[0])
    mean, explained = _moments(
        kernel.scaled(stations), kernel.scaled(targets), *kernel.polynomial, whitener, whitener @ values
    )
    return mean, kernel.sill**2 * np.maximum(1 - explained, 0)


def krige_mean(kernel: Matern, stations: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The conditional mean alone, which needs no matrix product."""
    sources = kernel.scaled(stations)
    weights, _ = dpotrs(factorise(sources, kernel.polynomial), values, lower=1)
    return _weighted_sum(sources, kernel.scaled(targets), *kernel.polynomial, weights)


@compiled
def _weighted_sum(stations: np.ndarray, targets: np.ndarray, a: float, b: float, weights: np.ndarray) -> np.ndarray:
    total = np.zeros(targets.shape[1])
    buffer = np.empty(_BATCH)
    for start in range(0, total.size, _BATCH):
        part = total[start : start + _BATCH]
        row = buffer[: part.size]
        for station in range(weights.size):
            correlate(stations, station, targets, start, a, b, row)
            for i in range(part.size):
                part[i] += weights[station] * row[i]
    return total


@compiled
def _moments(
    stations: np.ndarray, targets: np.ndarray, a: float, b: float, whitener: np.ndarray, white: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, size = stations.shape[1], targets.shape[1]
    panels = [whitener[top : top + _PANEL, : top + _PANEL].copy() for top in range(0, n, _PANEL)]
    mean, explained = np.zeros(size), np.zeros(size)
    cross, product = np.zeros((n, _BATCH)), np.empty((_PANEL, _BATCH))
    for start in range(0, size, _BATCH):
        means, squares = mean[start : start + _BATCH], explained[start : start + _BATCH]
        for station in range(n):
            correlate(stations, station, targets, start, a, b, cross[station, : means.size])
        for panel in panels:
            rows, columns = panel.shape
            np.dot(panel, cross[:columns], product[:rows])
            for row in range(rows):
                value, line = white[columns - rows + row], product[row]
                for i in range(means.size):
                    means[i] += value * line[i]
                    squares[i] += line[i] * line[i]
    return mean, explained
