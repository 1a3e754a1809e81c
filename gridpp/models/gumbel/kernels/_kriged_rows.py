"""Kriging under many posterior rows at once, in single precision.

Let L Lᵀ be the stations' covariance matrix divided by sill², v their values and c a site's correlations with them, as
in `spatial._kriging`. One matrix product gives both L⁻¹ c, which leads to the variance, and the mean vᵀ (L Lᵀ)⁻¹ c. The
rows share the distances. Single precision suffices only where a nugget keeps the matrix well conditioned.
"""

from collections.abc import Sequence

import numpy as np
from numpy import float32
from scipy.linalg.lapack import dpotrs, dtrtri

from gridpp._simd import compiled
from gridpp.models.gumbel.kernels._simd32 import exp2
from gridpp.spatial._kernels import Matern

#: The least ratio of the nugget to the sill for which `krige_rows` is accurate.
LEAST_NUGGET_RATIO = 0.1

#: The number of sites that are handled together, so that their correlations with the stations stay in cache.
_BATCH = 128
#: The number of rows of the triangular L⁻¹ in one matrix product.
_PANEL = 24
#: Longer scaled distances are cut to this one, and smaller weights set to 0. Both would breed slow subnormal numbers.
_LARGEST_DISTANCE = float32(25)
_LEAST_WEIGHT = 1e-9
_LOG2_E = float32(np.log2(np.e))


def krige_rows(
    kernels: Sequence[Matern], stations: np.ndarray, values: Sequence[np.ndarray], sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the conditional means over (row, field, site) and the conditional variances over (row, site).

    Args:
        kernels: Each row's kernel. All have the same smoothness.
        stations: The stations' points over (4, station).
        values: Each row's values at the stations, over (station, field).
        sites: The points of new sites over (4, site).
    """
    n_stations, n_fields = values[0].shape
    weights = np.empty((len(kernels), n_stations + n_fields, n_stations), float32)
    for row, kernel in enumerate(kernels):
        whitener = dtrtri(kernel.cholesky(stations), lower=1)[0]
        weights[row, :n_stations] = whitener
        weights[row, n_stations:] = (whitener @ values[row]).T @ whitener
    weights *= np.abs(weights) > _LEAST_WEIGHT

    a, b = map(float32, kernels[0].polynomial)
    stretches = _stretches(kernels)
    means, variances = _means_and_explained(np.array(stations), np.array(sites, order="C"), stretches, a, b, weights)
    np.subtract(1, variances, out=variances)
    np.maximum(variances, 0, out=variances)
    variances *= np.array([[kernel.sill**2] for kernel in kernels], float32)
    variances += np.array([[kernel.nugget**2] for kernel in kernels], float32)
    return means, variances


class RowMeans:
    """The conditional means of `krige_rows` alone, plus each row's `levels` over (row, field). They cost far less."""

    def __init__(
        self, kernels: Sequence[Matern], stations: np.ndarray, values: Sequence[np.ndarray], levels: np.ndarray
    ) -> None:
        n_stations, n_fields = values[0].shape
        # The last weight is the level, whose correlation is 1 at every site.
        self._weights = np.empty((len(kernels), n_fields, n_stations + 1), float32)
        for row, kernel in enumerate(kernels):
            self._weights[row, :, :-1] = dpotrs(kernel.cholesky(stations), values[row], lower=1)[0].T
        self._weights[:, :, -1] = levels
        self._weights *= np.abs(self._weights) > _LEAST_WEIGHT
        self._stations = np.array(stations)
        self._stretches = _stretches(kernels)
        self._polynomial = tuple(map(float32, kernels[0].polynomial))

    def at(self, sites: np.ndarray) -> np.ndarray:
        """Return the means at the points of new sites, over (row, field, site)."""
        a, b = self._polynomial
        return _means(self._stations, np.array(sites, order="C"), self._stretches, a, b, self._weights)


def _stretches(kernels: Sequence[Matern]) -> np.ndarray:
    """Return the factors, over (row, 2), that scale the squared distances along the ground and in height."""
    return np.array([kernel.scaled(np.ones((4, 1)))[2:, 0] ** 2 for kernel in kernels], float32)


@compiled
def _means(
    stations: np.ndarray, sites: np.ndarray, stretches: np.ndarray, a: float32, b: float32, weights: np.ndarray
) -> np.ndarray:
    """Return the products of each row's `weights`, over (field, station + 1), with the sites' correlations and 1."""
    n_rows, n_fields, _ = weights.shape
    n_stations = stations.shape[1]
    n_sites = sites.shape[1]
    means = np.empty((n_rows, n_fields, n_sites), float32)
    squares = np.zeros((2, n_stations, _BATCH), float32)
    correlations = np.ones((n_stations + 1, _BATCH), float32)
    products = np.empty((n_fields, _BATCH), float32)
    for start in range(0, n_sites, _BATCH):
        count = min(_BATCH, n_sites - start)
        _set_squared_distances(stations, sites[:, start : start + count], squares)
        for row in range(n_rows):
            _set_correlations(squares.ravel(), stretches[row], a, b, correlations[:n_stations].ravel())
            np.dot(weights[row], correlations, products)
            for field in range(n_fields):
                _copy(products[field], means[row, field, start : start + count])
    return means


@compiled
def _means_and_explained(
    stations: np.ndarray, sites: np.ndarray, stretches: np.ndarray, a: float32, b: float32, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means over (row, field, site), and |L⁻¹ c|² over (row, site).

    Each row of `weights` is L⁻¹ and below it vᵀ (L Lᵀ)⁻¹. L⁻¹ is cut into panels that end at the diagonal, so that the
    products skip most of its zeros. The last panel also takes the weights of the means.
    """
    n_rows, n_weights, n_stations = weights.shape
    n_sites = sites.shape[1]
    tops = np.arange(0, max(n_stations - _PANEL // 2, 1), _PANEL)
    panels = [
        weights[row, top:].copy() if top == tops[-1] else weights[row, top : top + _PANEL, : top + _PANEL].copy()
        for row in range(n_rows)
        for top in tops
    ]
    means = np.empty((n_rows, n_weights - n_stations, n_sites), float32)
    explained = np.empty((n_rows, n_sites), float32)
    squares = np.zeros((2, n_stations, _BATCH), float32)
    correlations = np.empty((n_stations, _BATCH), float32)
    products = np.empty((n_weights, _BATCH), float32)
    total = np.empty(_BATCH, float32)
    for start in range(0, n_sites, _BATCH):
        count = min(_BATCH, n_sites - start)
        _set_squared_distances(stations, sites[:, start : start + count], squares)
        for row in range(n_rows):
            _set_correlations(squares.ravel(), stretches[row], a, b, correlations.ravel())
            for number, top in enumerate(tops):
                panel = panels[row * tops.size + number]
                np.dot(panel, correlations[: panel.shape[1]], products[top : top + len(panel)])

            total[:] = 0
            for line in products[:n_stations]:
                for i in range(_BATCH):
                    total[i] += line[i] * line[i]
            _copy(total, explained[row, start : start + count])
            for field in range(n_weights - n_stations):
                _copy(products[n_stations + field], means[row, field, start : start + count])
    return means, explained


@compiled
def _set_squared_distances(stations: np.ndarray, sites: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` over (2, station, site) with the squared distances in km along the ground and in height."""
    for station in range(stations.shape[1]):
        x, y, z, height = stations[:, station]
        for i in range(sites.shape[1]):
            out[0, station, i] = (sites[0, i] - x) ** 2 + (sites[1, i] - y) ** 2 + (sites[2, i] - z) ** 2
            out[1, station, i] = (sites[3, i] - height) ** 2


@compiled
def _set_correlations(squares: np.ndarray, stretches: np.ndarray, a: float32, b: float32, out: np.ndarray) -> None:
    """Fill `out` with the correlations (1 + a d + b d²) exp(−d), from the flat `squares`. A NaN stays NaN."""
    ground_stretch, height_stretch = stretches
    in_height = squares[out.size :]
    for i in range(out.size):
        d = np.sqrt(ground_stretch * squares[i] + height_stretch * in_height[i])
        d = _LARGEST_DISTANCE if d > _LARGEST_DISTANCE else d
        out[i] = (float32(1) + d * (a + b * d)) * exp2(-_LOG2_E * d)


@compiled
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` from the start of `source`. Numba's own assignment of slices does not vectorise."""
    for i in range(out.size):
        out[i] = source[i]
