"""Mixtures of normal laws that share one standard deviation."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from gridpp.distributions._crps import LAWS, mixture

_TOLERANCE, _MOST_STEPS = 1e-7, 60


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _mean_distance(z: np.ndarray) -> np.ndarray:
    """E|Z + z| for a standard normal Z."""
    return z * (2 * ndtr(z) - 1) + 2 * _density(z)


@dataclass(frozen=True)
class NormalMixture:
    """Components lie along the first axis of `means` and `weights`, which sum to 1. `censored` is at 0."""

    means: np.ndarray
    weights: np.ndarray
    sd: np.ndarray
    censored: bool = False

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return (self.weights * values).sum(axis=0)

    def mean(self) -> np.ndarray:
        z = self.means / self.sd
        return self.sd * self._sum(z * ndtr(z) + _density(z) if self.censored else z)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        below = np.minimum(self._sum(ndtr((x - self.means) / self.sd)), 1)
        return below * (x >= 0) if self.censored else below

    def exceedance(self, x: np.ndarray) -> np.ndarray:
        above = np.minimum(self._sum(ndtr((self.means - x) / self.sd)), 1)
        return np.maximum(above, x < 0) if self.censored else above

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Newton's method on the normal score, which is nearly linear, with bisection where it overshoots."""
        shape, score = np.broadcast_shapes(self.means.shape[1:], np.shape(self.sd), np.shape(p)), ndtri(p)
        # The upper half is mirrored, so that far tails keep their digits.
        sign = np.where(score > 0, -1.0, 1.0)
        centres, weights = (
            np.broadcast_to(values, (len(self.means), *shape)).reshape(len(self.means), -1)
            for values in (sign * self.means / self.sd, self.weights)
        )
        goal = np.broadcast_to(sign * score, shape).ravel()
        low, high, x = centres.min(axis=0) + goal, centres.max(axis=0) + goal, (weights * centres).sum(axis=0) + goal
        open_ = np.flatnonzero(np.isfinite(x))
        for _ in range(_MOST_STEPS):
            at, own = x[open_], weights[:, open_]
            z = at - centres[:, open_]
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                found = ndtri(np.minimum((own * ndtr(z)).sum(axis=0), 1))
                miss = found - goal[open_]
                new = at - miss * _density(found) / (own * _density(z)).sum(axis=0)
            low[open_], high[open_] = np.where(miss < 0, at, low[open_]), np.where(miss > 0, at, high[open_])
            x[open_] = np.where((new >= low[open_]) & (new <= high[open_]), new, (low[open_] + high[open_]) / 2)
            if not (open_ := open_[np.abs(x[open_] - at) > _TOLERANCE]).size:
                break
        values = sign * x.reshape(shape) * self.sd
        return np.maximum(values, 0) if self.censored else values

    def crps(self, y: np.ndarray) -> np.ndarray:
        if self.censored:
            means, weights = (np.moveaxis(v, 0, -1) for v in np.broadcast_arrays(self.means, self.weights))
            sd = np.asarray(self.sd)[..., None]
            score = mixture(LAWS["normal"], means, sd, np.zeros(()), weights, np.asarray(y), 0.0)
            return np.where(np.isnan(self.mean()), np.nan, score + np.maximum(-y, 0))
        z = self.means / self.sd
        within = sum(
            w * self._sum(_mean_distance((z - one) / np.sqrt(2))) for one, w in zip(z, self.weights, strict=True)
        )
        return self.sd * (self._sum(_mean_distance(y / self.sd - z)) - within / np.sqrt(2))
