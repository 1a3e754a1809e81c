"""Equally weighted mixtures of GEV laws, one mixture for each place."""

from dataclasses import dataclass

import numpy as np

from gridpp.distributions import _gev

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
#: The CRPS is integrated over sinh(0 … this) mean scales to either side of the centre.
_REACH = 9.0


@dataclass(frozen=True, eq=False)
class GevMixture:
    """Its parameters are over (component, place), with shapes below 1. Arguments broadcast against (place,)."""

    locations: np.ndarray
    scales: np.ndarray
    shapes: np.ndarray

    @property
    def location(self) -> np.ndarray:
        return self.locations.mean(axis=0)

    @property
    def scale(self) -> np.ndarray:
        return self.scales.mean(axis=0)

    def mean(self) -> np.ndarray:
        return (self.locations + self.scales * _gev.mean(self.shapes)).mean(axis=0)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.array([_gev.cdf(self._standard(row), self.shapes).mean(axis=0) for row in np.atleast_2d(x)])

    def exceedance(self, x: np.ndarray) -> np.ndarray:
        return 1 - self.cdf(x)

    def quantiles(self, p: np.ndarray) -> np.ndarray:
        """Those of the components."""
        return self.locations + self.scales * _gev.quantile(p, self.shapes)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Held at 0, as speeds are."""
        from scipy.optimize.elementwise import find_root

        def misfit(x: np.ndarray, place: np.ndarray) -> np.ndarray:
            below = _gev.cdf((x - self.locations[:, place]) / self.scales[:, place], self.shapes[:, place]).mean(axis=0)
            return np.log(-np.log(p)) - np.log(-np.log(below.clip(1e-300, 1 - 1e-16)))  # nearly linear in x

        each = self.quantiles(p)
        bracket, places = (each.min(axis=0) - 1e-3, each.max(axis=0) + 1e-3), np.arange(each.shape[1])
        with np.errstate(invalid="ignore"):
            return np.maximum(
                find_root(misfit, bracket, args=(places,), tolerances={"xatol": 1e-6, "fatol": 1e-8}).x, 0
            )

    def crps(self, y: np.ndarray) -> np.ndarray:
        """By quadrature at one central value, from which the components' closed forms lead to any other."""
        centre, steps = self.location, _REACH * (1 + _NODES[:, None]) / 2
        offsets, weights = self.scale * np.sinh(steps), self.scale * np.cosh(steps) * _REACH / 2 * _WEIGHTS[:, None]
        central = (weights * (self.cdf(centre - offsets) ** 2 + self.exceedance(centre + offsets) ** 2)).sum(axis=0)
        integrals = np.array([self._integral(row) for row in np.atleast_2d(y)])
        return central + 2 * (integrals - self._integral(centre)) - (y - centre)

    def _standard(self, x: np.ndarray) -> np.ndarray:
        return (x - self.locations) / self.scales

    def _integral(self, x: np.ndarray) -> np.ndarray:
        return (self.scales * _gev.integral(self._standard(x), self.shapes, 1)).mean(axis=0)
