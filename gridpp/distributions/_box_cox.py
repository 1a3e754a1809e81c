"""Mixtures of normal laws on Box-Cox scales, censored from below."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

_TOLERANCE, _MOST_STEPS = 1e-7, 80
#: Below it the slower expm1 and log1p are needed to keep the digits.
_SMALL_POWER = 1e-3


def _rule(size: int) -> list[tuple[float, float]]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return list(zip((nodes + 1) / 2, weights / 2, strict=True))


_MEAN_RULE, _CRPS_RULE = _rule(20), _rule(14)


def from_logs(logs: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """(y^λ − 1) / λ from log y. A power of 0 gives the logarithm, to all the digits that matter."""
    if np.min(power) > _SMALL_POWER:
        return (np.exp(power * logs) - 1) / power
    power = np.maximum(power, 1e-12)
    return np.expm1(power * logs) / power


def transformed(y: np.ndarray | float, power: np.ndarray | float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return from_logs(np.log(np.maximum(y, 0)), power)


def restored(x: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """The inverse of `transformed`, and 0 below its range."""
    power = np.maximum(power, 1e-12)
    scaled = np.maximum(power * x, -1)
    with np.errstate(divide="ignore"):
        return np.exp((np.log(1 + scaled) if np.min(power) > _SMALL_POWER else np.log1p(scaled)) / power)


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class BoxCoxMixture:
    """The law of max(threshold, unit × restored(X, λ)), where X is normal and λ ≥ 0.

    Components lie along the first axis of `means` and `sds`, and the only one of `powers` and `weights`.
    """

    means: np.ndarray
    sds: np.ndarray
    powers: np.ndarray
    weights: np.ndarray
    unit: float
    threshold: float

    @property
    def _powers(self) -> np.ndarray:
        return self.powers.reshape(-1, *[1] * (self.means.ndim - 1))

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights, values, 1)

    def _scores(self, y: np.ndarray | float) -> np.ndarray:
        return (transformed(y / self.unit, self._powers) - self.means) / self.sds

    def _values(self, z: np.ndarray | float) -> np.ndarray:
        return np.maximum(self.unit * restored(self.means + self.sds * z, self._powers), self.threshold)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self._sum(ndtr(self._scores(x))), 1) * (x >= self.threshold)

    def exceedance(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.minimum(self._sum(ndtr(-self._scores(x))), 1), x < self.threshold)

    def mean(self) -> np.ndarray:
        low = np.maximum(self._scores(self.threshold), -5.0)
        width = np.maximum(low, self.sds) + 5 - low
        total = np.zeros(low.shape)
        for node, weight in _MEAN_RULE:
            z = low + width * node
            total += weight * _density(z) * (self._values(z) - self.threshold)
        return self.threshold + self._sum(width * total)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Newton's method on the normal score between the components' quantiles, with bisection where it overshoots."""
        ends = self._values(score := ndtri(p))
        shape, count = ends.shape[1:], len(ends)
        is_censored = np.broadcast_to(self.cdf(np.asarray(self.threshold)) >= p, shape).ravel()
        means, sds = (np.broadcast_to(values, ends.shape).reshape(count, -1) for values in (self.means, self.sds))
        goal, ends, powers = np.broadcast_to(score, shape).ravel(), ends.reshape(count, -1), self.powers[:, None]
        low, high, y = ends.min(axis=0), ends.max(axis=0), np.where(is_censored, self.threshold, self._sum(ends))
        open_ = np.flatnonzero(np.isfinite(y) & ~is_censored)
        for _ in range(_MOST_STEPS):
            # The upper half is mirrored, so that far tails keep their digits.
            at, sd, sign = y[open_], sds[:, open_], np.where(goal[open_] > 0, -1.0, 1.0)
            x = transformed(at / self.unit, powers)
            z = (x - means[:, open_]) / sd
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                found = sign * ndtri(np.minimum(self._sum(ndtr(sign * z)), 1))
                miss = found - goal[open_]
                new = at - at * miss * _density(found) / self._sum(_density(z) * (1 + powers * x) / sd)
            low[open_], high[open_] = np.where(miss < 0, at, low[open_]), np.where(miss > 0, at, high[open_])
            y[open_] = np.where((new >= low[open_]) & (new <= high[open_]), new, (low[open_] + high[open_]) / 2)
            if not (open_ := open_[np.abs(y[open_] - at) > _TOLERANCE * at]).size:
                break
        return y.reshape(shape)

    def crps(self, y: np.ndarray) -> np.ndarray:
        """One panel on either side of the observation, on a Box-Cox scale on which the integrand is smooth."""
        low, high = self._values(-4.0).min(axis=0), self._values(4.0 + self.sds / 2).max(axis=0)
        inside, power = np.clip(y, low, high), min(float(self.weights @ self.powers), 0.5)
        edges = [transformed(edge / self.unit, power) for edge in (low, inside, high)]
        total = np.abs(y - inside)
        for side, start, end in ((1, edges[0], edges[1]), (-1, edges[1], edges[2])):
            for node, weight in _CRPS_RULE:
                at = restored(start + (end - start) * node, power)
                beyond = self._sum(ndtr(side * self._scores(self.unit * at)))
                total += weight * (end - start) * self.unit * at ** (1 - power) * beyond**2
        return total
