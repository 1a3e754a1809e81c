"""Predictive distributions of speeds with GEV margins, censored at 0. Speeds are in m/s."""

from dataclasses import dataclass

import numpy as np

from gridpp._simd import plain
from gridpp.distributions import _gev
from gridpp.distributions._crps import LAWS, closed_form
from gridpp.distributions._requests import CDF, CRPS, EXCEEDANCE, MEAN, QUANTILE
from gridpp.models.maxstable.kernels._conditional_distribution import answers
from gridpp.models.maxstable.kernels._conditional_draws import draws

#: These two Gumbel values stand for all values beyond them, the GEV's end points included.
_LOWEST = -10.0
_HIGHEST = 100.0


@dataclass(frozen=True, eq=False)
class Gev:
    """GEV distributions censored at 0, which meet the protocol `Distribution`. The three parameters broadcast."""

    location: np.ndarray
    scale: np.ndarray
    shape: np.ndarray

    def to_gumbel(self, x: np.ndarray | float) -> np.ndarray:
        """Return the standard Gumbel values of speeds (Eq. 3 of Oesting et al.), infinite outside the support."""
        return _gev.to_gumbel((x - self.location) / self.scale, self.shape)

    def from_gumbel(self, level: np.ndarray) -> np.ndarray:
        """Return the censored speeds that belong to standard Gumbel values."""
        return np.maximum(self.location + self.scale * _gev.from_gumbel(level, self.shape), 0)

    def mean(self) -> np.ndarray:
        # Censoring raises the mean by the integral of the distribution function up to 0.
        below_zero = _gev.integral(-self.location / self.scale, self.shape, 1)
        return np.maximum(self.location + self.scale * (_gev.mean(self.shape) + below_zero), 0)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return self.from_gumbel(-np.log(-np.log(p)))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return _probability(CDF, self.to_gumbel(x), x)

    def exceedance(self, x: np.ndarray) -> np.ndarray:
        return _probability(EXCEEDANCE, self.to_gumbel(x), x)

    def crps(self, y: np.ndarray) -> np.ndarray:
        return closed_form(LAWS["gev"], self.location, self.scale, self.shape, y, 0.0) + np.maximum(-y, 0)


@dataclass(frozen=True, eq=False)
class ConditionalGev:
    """Distributions over (time, place) of a Brown-Resnick process with GEV margins, given its values at a few sites."""

    #: The unconditional distributions, over (time, place).
    margin: Gev
    #: One matrix for each place, whose rows and columns are the sites and then the place itself.
    semivariances: np.ndarray
    #: The given Gumbel values, over (time, place, site). A site with NaN is left out, but without its first site a case
    #: is NaN.
    values: np.ndarray

    def answers(self, kinds: list[int], arguments: list[np.ndarray]) -> np.ndarray:
        """Answer all requests together, since most of the work is the same. The result is over (request, time, place).

        The argument of a quantile is −log(−log p). That of a probability or of the CRPS is a speed.
        """
        margin = self.margin
        out = np.zeros((len(kinds), *self.values.shape[:2]))
        for row, kind, argument in zip(out, kinds, arguments, strict=True):
            if kind == QUANTILE:
                row[:] = argument
            elif kind != MEAN:
                row[:] = margin.to_gumbel(np.maximum(argument, 0)).clip(_LOWEST, _HIGHEST)
        gumbel_arguments = out.copy()
        floors = np.ascontiguousarray(margin.to_gumbel(0.0).clip(_LOWEST, _HIGHEST))

        answers(self.semivariances, self.values, float(margin.shape), floors, np.array(kinds), out)

        for row, gumbel_argument, kind, argument in zip(out, gumbel_arguments, kinds, arguments, strict=True):
            if kind == MEAN:
                row[:] = np.maximum(margin.location + margin.scale * row, 0)
            elif kind == QUANTILE:
                row[:] = margin.from_gumbel(row)
            elif kind == CRPS:
                # An observation that was clipped adds its distance from the value that stood in for it.
                row[:] = margin.scale * row + np.abs(argument - margin.from_gumbel(gumbel_argument))
            else:
                row[:] = _probability(kind, row + np.where(gumbel_argument == _HIGHEST, np.inf, 0), argument)
        return out

    def draws(self, members: int, keys: np.ndarray) -> np.ndarray:
        """Draw speeds over (member, time, place). `keys`, over (time, place), seeds the random numbers of each case."""
        out = np.full((members, *keys.shape), np.nan, np.float32)
        draws(self.semivariances, plain(self.values, float), keys, out)
        for member in out:
            member[:] = self.margin.from_gumbel(member)
        return out


def _probability(kind: int, level: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Return F or 1 − F at a speed, from the level −log(−log F) there. F is 0 at a negative speed."""
    with np.errstate(over="ignore"):
        minus_log_cdf = np.exp(-level) + np.where(speed < 0, np.inf, 0)
    return np.exp(-minus_log_cdf) if kind == CDF else -np.expm1(-minus_log_cdf)
