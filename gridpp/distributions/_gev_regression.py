"""Maximum likelihood for a GEV whose location and log scale are linear in predictors, and whose shape is constant."""

import numpy as np

from gridpp._simd import compiled


def bootstrap_shapes(
    y: np.ndarray, design: np.ndarray, n_location: int, start: np.ndarray, resamples: int, rng: np.random.Generator
) -> np.ndarray:
    """The shape for the data, then for each resample of its rows. NaN where no maximum is found.

    `design` is (row, coefficient), and `start` a Gumbel fit's coefficients.
    """
    shapes, theta, ones = np.full(1 + resamples, np.nan), np.append(start, 0.0), np.ones(y.size)
    theta, inverse, found = _maximise(y, design, n_location, ones, theta, np.eye(theta.size) / y.size)
    if found:
        shapes[0] = theta[-1]
        for k in range(1, shapes.size):
            weights = np.bincount(rng.integers(y.size, size=y.size), minlength=y.size).astype(float)
            again, _, found = _maximise(y, design, n_location, weights, theta, inverse)
            shapes[k] = again[-1] if found else np.nan
    return shapes


def fit_sample(y: np.ndarray, shape: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The location, scale and shape of a sample, and their standard errors. NaN where no maximum is found.

    A given shape is held, and has an error of 0.
    """
    unit, free = y.std() * np.sqrt(6) / np.pi, 3 if shape is None else 2
    centre = y.mean() - np.euler_gamma * unit
    z, design, ones = (y - centre) / unit, np.ones((y.size, 2)), np.ones(y.size)
    covering = max(1.0, 1.2 * np.max(-(shape or 0) * z))  # a first scale whose support holds the sample
    inverse = np.diag((np.arange(3) < free) / y.size)
    theta, _, found = _maximise(z, design, 1, ones, np.array([0, np.log(covering), shape or 0]), inverse)
    if not found:
        return np.full(3, np.nan), np.full(3, np.nan)

    def gradient(step: np.ndarray) -> np.ndarray:
        value, slope = _log_likelihood(z, design, 1, ones, theta + step)
        return slope[:free] if np.isfinite(value) else np.full(free, np.nan)

    information = np.array([gradient(-step) - gradient(step) for step in 1e-5 * np.eye(3)[:free]]) / 2e-5
    errors, scale = np.zeros(3), unit * np.exp(theta[1])
    is_peak = np.isfinite(information).all() and np.linalg.eigvalsh(information + information.T).min() > 0
    errors[:free] = np.sqrt(np.linalg.inv(information).diagonal()) if is_peak else np.nan
    return np.array([centre + unit * theta[0], scale, theta[2]]), errors * [unit, scale, 1]


@compiled
def _log_likelihood(
    y: np.ndarray, design: np.ndarray, n_location: int, weights: np.ndarray, theta: np.ndarray
) -> tuple[float, np.ndarray]:
    total, gradient, shape = 0.0, np.zeros(theta.size), theta[-1]
    if shape <= -1:  # the likelihood has no bound there
        return -np.inf, gradient
    for i in np.flatnonzero(weights):
        location, log_scale = 0.0, 0.0
        for j in range(n_location):
            location += theta[j] * design[i, j]
        for j in range(n_location, theta.size - 1):
            log_scale += theta[j] * design[i, j]
        rate = np.exp(-log_scale)
        z = (y[i] - location) * rate
        base = 1 + shape * z
        if not base > 0:
            return -np.inf, gradient
        small = abs(shape) < 1e-8
        level = z if small else np.log1p(shape * z) / shape
        tail = np.exp(-level)
        total -= weights[i] * (log_scale + (1 + shape) * level + tail)
        by_level = weights[i] * (tail - 1 - shape)
        by_location, by_scale = -by_level * rate / base, -weights[i] - by_level * z / base
        for j in range(theta.size - 1):
            gradient[j] += (by_location if j < n_location else by_scale) * design[i, j]
        gradient[-1] += by_level * (-0.5 * z * z if small else (z / base - level) / shape) - weights[i] * level
    return total, gradient


@compiled
def _maximise(
    y: np.ndarray, design: np.ndarray, n_location: int, weights: np.ndarray, theta: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """BFGS, compiled because SciPy's overhead would be most of a hundred thousand small fits."""
    value, gradient = _log_likelihood(y, design, n_location, weights, theta)
    for _ in range(200):
        step = inverse @ gradient
        if np.isfinite(value) and step @ gradient < 1e-5:
            return theta, inverse, True
        new_value, new_gradient = value, gradient
        for _ in range(40):
            new_value, new_gradient = _log_likelihood(y, design, n_location, weights, theta + step)
            if new_value >= value + 1e-4 * (step @ gradient):
                break
            step = 0.5 * step
        else:
            break
        change = gradient - new_gradient
        curvature = np.dot(step, change)
        if curvature > 0:
            projection = np.eye(theta.size) - np.outer(step, change) / curvature
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / curvature
        theta, value, gradient = theta + step, new_value, new_gradient
    return theta, inverse, False
