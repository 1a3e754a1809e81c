"""Simple kriging of standardised values with a nugget, from stations of which any may be missing at any time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from gridpp.spatial._kernels import Matern

_VALUES_PER_TILE = 500_000


@dataclass(frozen=True, eq=False)
class Network:
    """Values of variance 1: a field with an exponential `kernel`, plus a nugget that no two sites share."""

    kernel: Matern
    stations: np.ndarray

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """Of the field, over (station, point)."""
        distance = cdist(self.kernel.scaled(self.stations).T, self.kernel.scaled(points).T)
        return self.kernel.sill**2 * np.exp(-np.minimum(distance, 50.0))

    def weights(self, values: np.ndarray) -> np.ndarray:
        """Times `covariance`, these give the field's conditional mean. Both are over (time, replicate, station)."""
        among, out = self._among(), np.zeros(values.shape)
        for present, times in _patterns(~np.isnan(values[:, 0])):
            cells = np.ix_(times, np.arange(values.shape[1]), present)
            factor = cho_factor(among[np.ix_(present, present)], check_finite=False)
            out[cells] = cho_solve(factor, values[cells].reshape(-1, present.size).T).T.reshape(out[cells].shape)
        return out

    def krige(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The conditional mean, and the variance explained, over (2, time, point) from values over (time, station)."""
        out, among = np.zeros((2, len(values), points.shape[1])), self._among()
        weights, everyone = self.weights(values[:, None])[:, 0], np.arange(len(among))
        precision = cho_solve(cho_factor(among), np.eye(len(among)))
        patterns, width = list(_patterns(~np.isnan(values))), max(1, _VALUES_PER_TILE // len(among))
        for start in range(0, points.shape[1], width):
            tile = slice(start, start + width)
            cross = self.covariance(points[:, tile])
            full = precision @ cross
            most = np.einsum("sp,sp->p", cross, full)
            for present, times in patterns:
                # The cost goes with the square of the stations in the solve, so take the fewer: present or absent.
                absent = np.delete(everyone, present)
                fewer_absent = absent.size < present.size
                explained = most - _form(precision, full, absent) if fewer_absent else _form(among, cross, present)
                out[0, times, tile], out[1, times, tile] = weights[times] @ cross, np.maximum(explained, 0)
        return out

    def _among(self) -> np.ndarray:
        among = self.covariance(self.stations)
        np.fill_diagonal(among, 1.0)
        return among


def _patterns(known: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each set of stations that occurs, the empty one aside, and its times."""
    times: dict[bytes, list[int]] = {}
    for t in np.flatnonzero(known.any(axis=1)).tolist():
        times.setdefault(known[t].tobytes(), []).append(t)
    return ((np.flatnonzero(known[same[0]]), np.array(same)) for same in times.values())


def _form(matrix: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """xᵀ M⁻¹ x for each column x, both cut to these rows."""
    if not rows.size:
        return np.zeros(columns.shape[1])
    factor = cholesky(matrix[np.ix_(rows, rows)], lower=True, check_finite=False)
    return (solve_triangular(factor, columns[rows], lower=True, check_finite=False) ** 2).sum(axis=0)
