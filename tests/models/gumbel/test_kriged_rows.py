"""The kriging of a climatology's draws in single precision."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gridpp.models.gumbel.climatology import _draws
from gridpp.models.gumbel.kernels._kriged_rows import LEAST_NUGGET_RATIO, krige_rows
from gridpp.models.gumbel.predict._sites import Sites, draws_at
from gridpp.spatial._kernels import Matern, embed


def random_points(rng, count):
    return embed(rng.uniform(6, 15, count), rng.uniform(47, 55, count), rng.uniform(0, 1500, count))


def covariance(kernel, first, second):
    stretch = np.array([1, 1, 1, kernel.elevation_factor]) * np.sqrt(2 * kernel.smoothness) / kernel.range_km
    d = cdist(first.T * stretch, second.T * stretch)
    polynomial = {0.5: 1, 1.5: 1 + d, 2.5: 1 + d + d**2 / 3}[kernel.smoothness]
    return kernel.sill**2 * polynomial * np.exp(-d)


@pytest.mark.parametrize(("n_stations", "smoothness"), [(1, 1.5), (24, 0.5), (37, 2.5), (109, 1.5), (300, 2.5)])
def test_it_matches_a_dense_solve(n_stations, smoothness):
    rng = np.random.default_rng(n_stations)
    stations = random_points(rng, n_stations)
    sites = np.concatenate([random_points(rng, 150), stations[:, :1]], axis=1)
    sites[3, 7] = np.nan
    kernels = [
        Matern(smoothness, range_km, 0.9, rng.uniform(0, 600), 0.9 * ratio)
        for range_km in (5, 200, 3000)
        for ratio in (LEAST_NUGGET_RATIO, 0.5, 3)
    ]
    matrices = [covariance(kernel, stations, stations) + kernel.nugget**2 * np.eye(n_stations) for kernel in kernels]
    values = [np.linalg.cholesky(matrix) @ rng.standard_normal((n_stations, 3)) for matrix in matrices]
    means, variances = krige_rows(kernels, stations, values, sites)
    for row, kernel in enumerate(kernels):
        cross = covariance(kernel, stations, sites)
        weights = np.linalg.solve(matrices[row], cross)
        variance = kernel.sill**2 + kernel.nugget**2 - (weights * cross).sum(axis=0)
        np.testing.assert_allclose(means[row], values[row].T @ weights, atol=1e-3)
        np.testing.assert_allclose(np.sqrt(variances[row]), np.sqrt(variance), atol=1e-3)


def test_the_draws_are_those_of_double_precision(plus_model, monkeypatch):
    monkeypatch.setattr(_draws, "_WEIGHTS_AT_ONCE", 3 * plus_model._fitted.points.shape[1] ** 2)
    fitted = plus_model._fitted
    rng = np.random.default_rng(0)
    points = random_points(rng, 20)
    names = list(fitted.spec.coefficients)[1:]
    rows = np.array([0, 0, 3, 4, 7, 8, 11])
    noise = rng.standard_normal((rows.size, len(fitted.spec.spatial)))
    expected = draws_at(fitted, names, Sites(points, np.full(20, -1)), rows, noise[:, :, None])
    np.testing.assert_allclose(_draws._in_single_precision(fitted, names, points, rows, noise), expected, atol=2e-4)
