"""Intrinsic kriging of a Brownian surface with a site-specific nugget (Scheuerer and Büermann 2014, Sect. 3).

The generalised covariance is nugget × roughness(s) × 1{same site} − slope × distance. Points are over (3, n), in km,
and the drift's functions over (n, k); they include the constant.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gridpp.spatial._kernels import SAME_PLACE_KM

_LEAST_ROUGHNESS = 1e-3  # of the mean; a site without any nugget would be singular beside a twin
_LOG_RATIOS = np.linspace(-14, 14, 57)


def natural_spline(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A basis, over (n, knot), of the cubic splines that are linear beyond the outer knots. It starts with 1 and x."""
    u, t = ((values - knots[0]) / (knots[-1] - knots[0]) for values in (x, knots))
    cubes = np.maximum(u[:, None] - t, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (t[-1] - t[:-1])
    return np.column_stack([np.ones_like(u), u, d[:, :-1] - d[:, -1:]])


def independent_columns(drift: np.ndarray, tolerance: float = 1e-3) -> np.ndarray:
    """Which functions, each of order 1 where it matters, these sites can tell from the ones before them."""
    kept = np.zeros(drift.shape[1], bool)
    for j, column in enumerate(drift.T):
        rest = column - drift[:, kept] @ np.linalg.lstsq(drift[:, kept], column)[0]
        kept[j] = np.sqrt(np.mean(rest**2)) > tolerance
    return kept


def leave_one_out(points: np.ndarray, drift: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site's error and kriging variance when it is interpolated from the others without a nugget.

    Both are NaN at a site that alone determines part of the drift. No two sites may coincide.
    """
    contrasts = linalg.null_space(drift.T)
    factor = linalg.cholesky(-contrasts.T @ cdist(points.T, points.T) @ contrasts, lower=True)
    root = linalg.solve_triangular(factor, contrasts.T, lower=True)  # the paper's Ψ is root' root
    precision = np.where((contrasts**2).sum(axis=1) > 1e-9, (root**2).sum(axis=0), np.nan)
    return root.T @ (root @ values) / precision, 1 / precision


def places_of(points: np.ndarray) -> np.ndarray:
    """A number for each site, the same for sites that coincide."""
    pairs, n = KDTree(points.T).query_pairs(SAME_PLACE_KM, output_type="ndarray"), points.shape[1]
    return connected_components(coo_array((np.ones(len(pairs)), tuple(pairs.T)), (n, n)), directed=False)[1]


def dissimilarity(points: np.ndarray, drift: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The squared standardised leave-one-out errors, with mean 1. Sites that coincide are left out together."""
    place = places_of(points)
    averaging = (place == np.arange(place.max() + 1)[:, None]) / np.bincount(place)[:, None]
    errors, variances = leave_one_out(points @ averaging.T, averaging @ drift, averaging @ values)
    squares = (errors**2 / variances)[place]
    typical = np.nanmean(squares) if np.isfinite(squares).any() else 0
    return np.nan_to_num(squares / typical, nan=1.0) if typical > 0 else np.ones(len(values))


def roughness(points: np.ndarray, dissimilar: np.ndarray, targets: np.ndarray, neighbours: int) -> np.ndarray:
    """The dissimilarities smoothed by a triweight kernel that reaches to the `neighbours`-th nearest site."""
    distance, nearest = KDTree(points.T).query(targets.T, np.arange(min(neighbours, len(dissimilar))) + 1)
    # The floor lets sites that are all equally far count alike.
    weights = (1 - (distance / np.maximum(distance[:, -1:], SAME_PLACE_KM)) ** 2) ** 3 + 1e-12
    return np.maximum((weights * dissimilar[nearest]).sum(axis=1) / weights.sum(axis=1), _LEAST_ROUGHNESS)


def restricted_likelihood_fit(
    points: np.ndarray, drift: np.ndarray, values: np.ndarray, rough: np.ndarray
) -> tuple[float, float]:
    """The nugget and the slope by REML. One eigendecomposition serves every ratio of the two."""
    from scipy.optimize import minimize_scalar  # slow to import, and workers that predict do not need it

    contrasts = linalg.null_space(drift.T)
    distance = -contrasts.T @ cdist(points.T, points.T) @ contrasts
    spectrum, vectors = linalg.eigh(distance, (contrasts.T * rough) @ contrasts)
    spectrum, squares = np.maximum(spectrum, 0), (vectors.T @ (contrasts.T @ values)) ** 2 + 1e-24
    unit = np.median(spectrum)

    def cost(log_ratio: float) -> float:
        variances = spectrum + unit * np.exp(log_ratio)
        return np.log(np.mean(squares / variances)) + np.log(variances).mean()

    start, step = min(_LOG_RATIOS, key=cost), _LOG_RATIOS[1] - _LOG_RATIOS[0]
    ratio = unit * np.exp(minimize_scalar(cost, bounds=(start - step, start + step), options={"xatol": 1e-8}).x)
    slope = np.mean(squares / (spectrum + ratio))
    return float(ratio * slope), float(slope)


@dataclass(frozen=True)
class Surface:
    points: np.ndarray
    drift: np.ndarray
    values: np.ndarray
    dissimilar: np.ndarray
    neighbours: int
    nugget: float
    slope: float

    @classmethod
    def fitted(cls, points: np.ndarray, drift: np.ndarray, values: np.ndarray, neighbours: int) -> "Surface":
        dissimilar = dissimilarity(points, drift, values)
        rough = roughness(points, dissimilar, points, neighbours)
        nugget, slope = restricted_likelihood_fit(points, drift, values, rough)
        return cls(points, drift, values, dissimilar, neighbours, nugget, slope)

    def nuggets(self, targets: np.ndarray) -> np.ndarray:
        return self.nugget * roughness(self.points, self.dissimilar, targets, self.neighbours)


class Kriging:
    """A surface's factorised system. Targets are new sites wherever they lie.

    With weights that reproduce the drift, what is left is simple kriging of the contrasts, which have a proper
    covariance matrix.
    """

    def __init__(self, surface: Surface) -> None:
        self._surface, points = surface, surface.points
        self._covariance = np.diag(surface.nuggets(points)) - surface.slope * cdist(points.T, points.T)
        contrasts, self._unbiased = linalg.null_space(surface.drift.T), np.linalg.pinv(surface.drift)
        factor = linalg.cholesky(contrasts.T @ self._covariance @ contrasts, lower=True)
        self._root = linalg.solve_triangular(factor, contrasts.T, lower=True)
        self._weights = self._root.T @ (self._root @ surface.values)
        self._trend = self._unbiased @ (surface.values - self._covariance @ self._weights)

    def mean(self, targets: np.ndarray, drift: np.ndarray) -> np.ndarray:
        return drift @ self._trend + self._cross(targets) @ self._weights

    def variance(self, targets: np.ndarray, drift: np.ndarray) -> np.ndarray:
        cross, spread = self._cross(targets), self._unbiased @ self._covariance
        plain = ((drift @ (spread @ self._unbiased.T) - 2 * cross @ self._unbiased.T) * drift).sum(axis=1)
        explained = (((cross - drift @ spread) @ self._root.T) ** 2).sum(axis=1)
        return np.maximum(plain - explained, 0) + self._surface.nuggets(targets)

    def _cross(self, targets: np.ndarray) -> np.ndarray:
        return -self._surface.slope * cdist(targets.T, self._surface.points.T)
