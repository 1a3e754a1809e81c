"""Positions in four dimensions, and Matérn covariances between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dpotrf

from gridpp._simd import compiled, exp, inlined

EARTH_RADIUS_KM = 6371.0
#: Sites closer than this coincide.
SAME_PLACE_KM = 0.01

#: Added to the diagonal of every correlation matrix, so that coinciding points factorise.
JITTER = 1e-12

#: For each smoothness, (a, b) in the correlation (1 + a d + b d²) exp(-d).
POLYNOMIALS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}


def embed(lon: ArrayLike, lat: ArrayLike, elevation: ArrayLike) -> np.ndarray:
    """Earth-centred x, y, z and the elevation, in km and of shape (4, n), from degrees and m.

    Euclidean distance there keeps every Matérn kernel positive definite on any domain.
    """
    east, north, height = (np.asarray(v, dtype=float).ravel() for v in (lon, lat, elevation))
    east, north = np.radians(east), np.radians(north)
    ring = EARTH_RADIUS_KM * np.cos(north)
    return np.stack([ring * np.cos(east), ring * np.sin(east), EARTH_RADIUS_KM * np.sin(north), height / 1000])


@dataclass(frozen=True)
class Matern:
    """Covariance sill² × correlation(√(2 smoothness) × distance / range_km).

    A km of elevation counts as `elevation_factor` km of distance. `nugget` is the sd of a further part that
    each site has to itself, even where two coincide.
    """

    smoothness: float
    range_km: float
    sill: float = 1.0
    elevation_factor: float = 0.0
    nugget: float = 0.0

    @property
    def polynomial(self) -> tuple[float, float]:
        return POLYNOMIALS[self.smoothness]

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Points in the units that the compiled loops expect."""
        unit = np.sqrt(2 * self.smoothness) / self.range_km
        return np.multiply(points, unit * np.array([[1], [1], [1], [self.elevation_factor]]), order="C")

    def cholesky(self, points: np.ndarray) -> np.ndarray:
        """The lower Cholesky factor of the points' covariance matrix over sill²."""
        ratio = self.nugget / self.sill if self.nugget else 0.0
        return factorise(self.scaled(points), self.polynomial, clean=True, diagonal=ratio**2)


def factorise(
    scaled: np.ndarray, polynomial: tuple[float, float], clean: bool = False, diagonal: float = 0.0
) -> np.ndarray:
    """A Cholesky factor in the lower triangle of a Fortran array; the rest is undefined unless `clean`."""
    size = scaled.shape[1]
    matrix = np.empty((size, size))
    _fill_triangle(scaled, *polynomial, 1.0 + JITTER + diagonal, matrix)
    factor, failed_at = dpotrf(matrix.T, lower=1, clean=clean, overwrite_a=1)
    if failed_at:
        raise np.linalg.LinAlgError(f"the correlation matrix of {size} points is not positive definite")
    return factor


@inlined
def correlate(
    sources: np.ndarray, source: int, targets: np.ndarray, start: int, a: float, b: float, out: np.ndarray
) -> None:
    """Fill `out` with the correlations of one source with the targets from `start` on."""
    x, y, z, w = sources[0, source], sources[1, source], sources[2, source], sources[3, source]
    xs, ys, zs, ws = targets[0, start:], targets[1, start:], targets[2, start:], targets[3, start:]
    for i in range(out.size):
        d = np.sqrt((xs[i] - x) ** 2 + (ys[i] - y) ** 2 + (zs[i] - z) ** 2 + (ws[i] - w) ** 2)
        d = 50.0 if d > 50.0 else d  # smaller correlations would breed slow subnormal numbers
        out[i] = (1.0 + d * (a + b * d)) * exp(-d)


@compiled
def _fill_triangle(points: np.ndarray, a: float, b: float, diagonal: float, out: np.ndarray) -> None:
    size = out.shape[0]
    for row in range(size):
        start = max(0, size - (size - row + 7) // 8 * 8)  # whole vectors beat a scalar remainder
        correlate(points, row, points, start, a, b, out[row, start:])
        out[row, row] = diagonal
