"""A Matérn kernel with a nugget, fitted to values at stations by maximum likelihood."""

import numpy as np
from scipy.linalg import solve_triangular

from gridpp.spatial._kernels import Matern

#: Of the range in km, the elevation factor, and the nugget over the sill.
_BOUNDS = np.log([(1.0, 10_000.0), (0.1, 5000.0), (0.01, 30.0)])


def fit_matern(points: np.ndarray, values: np.ndarray, smoothness: float = 0.5) -> tuple[Matern, np.ndarray]:
    """The kernel that the fields in `values`, over (station, field), share, and the mean of each."""
    from scipy.optimize import minimize  # slow to import, and workers that predict do not need it

    n, centre = len(values), values.mean(axis=0)
    columns = np.column_stack([np.ones(n), values - centre])

    def profile(x: np.ndarray) -> tuple[float, float, np.ndarray]:
        range_km, factor, ratio = np.exp(x)
        root = Matern(smoothness, range_km, 1.0, factor, ratio).cholesky(points)
        ones, white = np.split(solve_triangular(root, columns, lower=True, check_finite=False), [1], axis=1)
        means = ones.T @ white / (ones.T @ ones)
        variance = np.mean((white - ones * means) ** 2) + 1e-24
        return 0.5 * np.log(variance) + np.log(root.diagonal()).mean(), variance, centre + means[0]

    def cost(x: np.ndarray) -> float:
        return profile(x)[0]

    extent = max(float(np.sqrt(points[:3].var(axis=1).sum())), 10.0)
    starts = [np.log([share * extent, 50.0, 0.7]).clip(*_BOUNDS.T) for share in (0.1, 0.4, 1.5)]
    best = minimize(cost, min(starts, key=cost), method="L-BFGS-B", bounds=_BOUNDS, options={"ftol": 1e-6}).x
    (range_km, factor, ratio), (_, variance, means) = np.exp(best).tolist(), profile(best)
    sill = float(np.sqrt(variance))
    return Matern(smoothness, range_km, sill, factor, ratio * sill), means
