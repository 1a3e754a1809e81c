"""The standard generalised extreme-value law, F(x) = exp(−(1 + shape x)^(−1 / shape)). Shape 0 is the Gumbel."""

import numpy as np
from scipy import special

_GUMBEL = 1e-7  # a smaller shape counts as 0, where the general formulas cancel


def _safe(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gumbel = np.abs(shape) < _GUMBEL
    return gumbel, np.where(gumbel, 0.5, shape)


def to_gumbel(x: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The standard Gumbel value of the same probability, which is infinite outside the support."""
    gumbel, shape = _safe(shape)
    with np.errstate(divide="ignore"):
        return np.where(gumbel, x, np.log1p(np.maximum(shape * x, -1)) / shape)


def from_gumbel(level: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return level * special.exprel(shape * level)


def _minus_log_cdf(x: np.ndarray, shape: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(-to_gumbel(x, shape))


def cdf(x: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return np.exp(-_minus_log_cdf(x, shape))


def log_density(x: np.ndarray, location: np.ndarray, log_scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Of a law with these parameters: −∞ outside its support, and NaN where x is."""
    level = to_gumbel((x - location) * np.exp(-log_scale), shape)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isinf(level), -np.inf, -log_scale - (1 + shape) * level - np.exp(-level))


def quantile(p: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return from_gumbel(-np.log(-np.log(p)), shape)


def mean(shape: np.ndarray) -> np.ndarray:
    gumbel, shape = _safe(shape)
    return np.where(gumbel, np.euler_gamma, (special.gamma(1 - shape) - 1) / shape)


def integral(x: np.ndarray, shape: np.ndarray, power: int) -> np.ndarray:
    """∫ F^power from −∞ to x, which is an upper incomplete gamma function. The shape is below 1."""
    s = power * _minus_log_cdf(x, shape)
    gumbel, shape = _safe(shape)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        upper = special.gammaincc(1 - shape, s) * special.gamma(1 - shape)
        general = np.exp(-s) * (x + 1 / shape) - power**shape * upper / shape
        return np.where(gumbel, np.where(s < 1e-12, x - np.euler_gamma - np.log(power), special.exp1(s)), general)


def crps(x: np.ndarray, shape: np.ndarray) -> np.ndarray:
    gumbel, safe = _safe(shape)
    general = (special.gamma(1 - safe) * (2 - 2**safe) - 1) / safe  # the mean, less half of E|X − X'|
    return 2 * integral(x, shape, 1) - x + np.where(gumbel, np.euler_gamma - np.log(2), general)
