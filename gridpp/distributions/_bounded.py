"""Normal, logistic and Gumbel laws, plain or censored or truncated at 0, with the gradients of their scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from gridpp.distributions._crps import LAWS

_Function = Callable[[np.ndarray], np.ndarray]
#: A score, and its derivatives by location and by scale.
Scored = tuple[np.ndarray, np.ndarray, np.ndarray]
_NO_SHAPE = np.zeros(())
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Standard(NamedTuple):
    """A law of location 0 and scale 1. S is its survival function."""

    mean: float
    variance: float
    log_density: _Function
    slope: _Function  # of the log density
    log_cdf: _Function
    log_survival: _Function
    from_log_survival: _Function
    #: ∫ S and ∫ S² from x upward, divided by S(x) and S(x)² so that they survive the far tail.
    excesses: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _normal_excesses(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    log_s = special.log_ndtr(-x)
    hazard = np.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI - log_s)
    return hazard - x, 2 * hazard - x - np.exp(special.log_ndtr(-np.sqrt(2) * x) - 2 * log_s) / np.sqrt(np.pi)


def _logistic_excesses(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x = np.minimum(x, 30)
    s = special.expit(-x)
    first = -special.log_expit(x) / s
    return first, np.where(s < 1e-5, 0.5 + s / 3, (first - 1) / s)


def _gumbel_rate(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.clip(x, -300, 300))


def _gumbel_excesses(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    u = _gumbel_rate(x)
    s, once, twice = -np.expm1(-u), special.exp1(u), special.exp1(2 * u)
    first = (once + np.euler_gamma - x) / s
    second = (2 * once - twice + np.euler_gamma - x - np.log(2)) / s**2
    return np.where(u < 1e-3, 1 + u / 4, first), np.where(u < 1e-3, 0.5 + u / 6, second)


def _gumbel_from_log_survival(log_s: np.ndarray) -> np.ndarray:
    return np.where(log_s < -30, -log_s, -np.log(-np.log(-np.expm1(np.maximum(log_s, -30)))))


STANDARDS = {
    "normal": Standard(
        0.0,
        1.0,
        lambda x: -0.5 * x * x - _LOG_ROOT_TWO_PI,
        np.negative,
        special.log_ndtr,
        lambda x: special.log_ndtr(-x),
        lambda log_s: -special.ndtri_exp(log_s),
        _normal_excesses,
    ),
    "logistic": Standard(
        0.0,
        np.pi**2 / 3,
        lambda x: special.log_expit(x) + special.log_expit(-x),
        lambda x: -np.tanh(x / 2),
        special.log_expit,
        lambda x: special.log_expit(-x),
        lambda log_s: np.log(-np.expm1(log_s)) - log_s,
        _logistic_excesses,
    ),
    "gumbel": Standard(
        np.euler_gamma,
        np.pi**2 / 6,
        lambda x: -x - _gumbel_rate(x),
        lambda x: _gumbel_rate(x) - 1,
        lambda x: -_gumbel_rate(x),
        lambda x: np.where(x > 30, -x, np.log(-np.expm1(-_gumbel_rate(x)))),
        _gumbel_from_log_survival,
        _gumbel_excesses,
    ),
}


@dataclass(frozen=True)
class Bounded:
    """`bound` is "none"; "censored", which puts the mass below 0 at 0; or "truncated", which spreads it above."""

    law: str
    bound: str
    location: np.ndarray
    scale: np.ndarray

    @property
    def _standard(self) -> Standard:
        return STANDARDS[self.law]

    @property
    def _zero(self) -> np.ndarray:
        return -self.location / self.scale

    def _z(self, x: np.ndarray) -> np.ndarray:
        return ((x if self.bound == "none" else np.maximum(x, 0)) - self.location) / self.scale

    def mean(self) -> np.ndarray:
        if self.bound == "none":
            return self.location + self.scale * self._standard.mean
        above = self.scale * self._standard.excesses(self._zero)[0]
        return above if self.bound == "truncated" else above * np.exp(self._standard.log_survival(self._zero))

    def quantile(self, p: np.ndarray) -> np.ndarray:
        log_s = np.log1p(-p) + (self._standard.log_survival(self._zero) if self.bound == "truncated" else 0)
        x = self.location + self.scale * self._standard.from_log_survival(log_s)
        return x if self.bound == "none" else np.maximum(x, 0)

    def _log_exceedance(self, x: np.ndarray) -> np.ndarray:
        log_s = self._standard.log_survival(self._z(x))
        if self.bound == "truncated":
            return log_s - self._standard.log_survival(self._zero)
        return log_s * (x >= 0) if self.bound == "censored" else log_s

    def exceedance(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._log_exceedance(x))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return 0 - np.expm1(self._log_exceedance(x))

    def crps(self, y: np.ndarray) -> np.ndarray:
        return self.crps_with_gradient(y)[0] + (0 if self.bound == "none" else np.maximum(-y, 0))

    def crps_with_gradient(self, y: np.ndarray) -> Scored:
        """CRPS = scale × T(z, zero), with the observation and 0 standardised."""
        standard, law, z, zero = self._standard, LAWS[self.law], self._z(y), self._zero
        if self.bound == "truncated":
            log_s = standard.log_survival(zero)
            left, (excess, squared) = np.exp(standard.log_survival(z) - log_s), standard.excesses(zero)
            between = excess - left * standard.excesses(z)[0]
            value, by_z = z - zero - 2 * between + squared, 1 - 2 * left
            by_zero = 2 * np.exp(standard.log_density(zero) - log_s) * (squared - between)
        else:
            value, by_z, by_zero = law.crps(z, _NO_SHAPE), 2 * law.cdf(z, _NO_SHAPE) - 1, np.zeros(())
            if self.bound == "censored":
                value = np.maximum(value - law.squared_cdf_integral(zero, _NO_SHAPE), 0)
                by_zero = -(law.cdf(zero, _NO_SHAPE) ** 2)
        return self.scale * value, -by_z - by_zero, value - z * by_z - zero * by_zero

    def log_score_with_gradient(self, y: np.ndarray) -> Scored:
        """Minus the log density, or at a censored 0 minus the log probability."""
        standard, z, zero = self._standard, self._z(y), self._zero
        value, by_z, by_zero = np.log(self.scale) - standard.log_density(z), -standard.slope(z), np.zeros(())
        is_density = np.ones((), bool)
        if self.bound == "truncated":
            log_s = standard.log_survival(zero)
            value, by_zero = value + log_s, -np.exp(standard.log_density(zero) - log_s)
        elif self.bound == "censored":
            is_density, log_p = y > 0, standard.log_cdf(z)
            # The Gumbel's density and distribution function share a factor that would swamp their ratio.
            ratio = _gumbel_rate(z) if self.law == "gumbel" else np.exp(standard.log_density(z) - log_p)
            value, by_z = np.where(is_density, value, -log_p), np.where(is_density, by_z, -ratio)
        return value, -(by_z + by_zero) / self.scale, (is_density - z * by_z - zero * by_zero) / self.scale
