"""Factors of the stations' correlation matrix, for samplers that change its range within compiled loops."""

import numpy as np

from gridpp._simd import compiled
from gridpp.spatial._kernels import correlate

#: The least share of a nugget. With it the matrix factorises at any range, as compiled code cannot recover if not.
LEAST_SHARE = 1e-8


@compiled
def correlation_factor(
    points: np.ndarray, polynomial: tuple[float, float], range_km: float, share: float
) -> np.ndarray:
    """The lower Cholesky factor, with this share of the variance in a nugget. `points` are scaled for a range of 1."""
    size, share = points.shape[1], max(share, LEAST_SHARE)
    scaled, matrix = points / range_km, np.zeros((size, size))
    for i in range(size):
        row = matrix[i, : min(size, (i + 7) // 8 * 8)]
        correlate(scaled, i, scaled, 0, polynomial[0], polynomial[1], row)
        for j in range(row.size):
            row[j] *= 1 - share
        matrix[i, i] = 1
    return np.linalg.cholesky(matrix)


@compiled
def solved(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """factor⁻¹ values, for a lower triangular factor."""
    out = np.empty(values.size)
    for i in range(out.size):
        total = values[i]
        for j in range(i):
            total -= factor[i, j] * out[j]
        out[i] = total / factor[i, i]
    return out


@compiled
def solved_transposed(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = values.copy()
    for i in range(out.size - 1, -1, -1):
        out[i] /= factor[i, i]
        for j in range(i):
            out[j] -= factor[i, j] * out[i]
    return out


@compiled
def precision_of(factor: np.ndarray) -> np.ndarray:
    size = len(factor)
    inverse = np.zeros((size, size))
    for i in range(size):
        row = inverse[i]
        row[i] = 1
        for j in range(i):
            weight, earlier = factor[i, j], inverse[j]
            for k in range(min(size, (j + 16) // 16 * 16)):  # whole vectors beat a scalar remainder
                row[k] -= weight * earlier[k]
        weight = 1 / factor[i, i]
        for k in range(i + 1):
            row[k] *= weight
    return np.dot(inverse.T, inverse)


@compiled
def log_diagonal(factor: np.ndarray) -> float:
    """Half the log determinant of the factorised matrix."""
    total = 0.0
    for i in range(len(factor)):
        total += np.log(factor[i, i])
    return total
