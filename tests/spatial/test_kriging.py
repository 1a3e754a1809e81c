import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from benchmarks import _dense
from gridpp.spatial._kernels import Matern, embed
from gridpp.spatial._kriging import krige, krige_mean

every_smoothness = pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
both_oracles = pytest.mark.parametrize("oracle", [_dense.moments, _dense.gstools_moments])


def check(oracle, kernel, stations, targets):
    values = np.random.default_rng(1).normal(size=stations.shape[1])
    expected = oracle(kernel, stations, values, targets)
    assert_allclose(krige(kernel, stations, values, targets), expected, atol=1e-6, rtol=0)
    assert_allclose(krige_mean(kernel, stations, values, targets), expected[0], atol=1e-6, rtol=0)


@pytest.mark.parametrize("centre", [(10, 51), (180, -40), (0, 85)])
def test_distances_are_chords_of_great_circles(centre):
    lon, lat = np.random.default_rng(0).uniform(-4, 4, (2, 2, 50)) + np.reshape(centre, (2, 1, 1))
    arc = pyproj.Geod(a=6371, b=6371).inv(lon[0], lat[0], lon[1], lat[1])[2]
    chord = np.linalg.norm(embed(lon[0], lat[0], np.zeros(50)) - embed(lon[1], lat[1], np.zeros(50)), axis=0)
    assert_allclose(chord, 2 * 6371 * np.sin(arc / 2 / 6371), rtol=1e-9)
    assert_allclose(chord, arc, rtol=2e-3)


def test_elevation_counts_as_distance():
    factor = Matern(0.5, 40, elevation_factor=200).cholesky(embed([10, 10], [50, 50], [100, 300]))
    assert factor[1, 0] == pytest.approx(np.exp(-1))


@every_smoothness
def test_correlations_match_the_bessel_form(scatter, smoothness):
    kernel, points = Matern(smoothness, 40, elevation_factor=150), scatter(37)
    factor = kernel.cholesky(points)
    assert_allclose(factor @ factor.T, _dense.covariance(kernel, points, points), atol=1e-10)


@every_smoothness
@both_oracles
@pytest.mark.parametrize("factor", [0, 180])
def test_moments(scatter, smoothness, oracle, factor):
    check(oracle, Matern(smoothness, 45, 0.7, factor), scatter(53), scatter(300))


@every_smoothness
@both_oracles
@pytest.mark.parametrize("range_km", [30, 300])
def test_moments_on_real_terrain(real, smoothness, oracle, range_km):
    check(oracle, Matern(smoothness, range_km, 0.7, 182), real[0], real[1].reshape(4, -1)[:, ::17])


@pytest.mark.parametrize(("stations", "targets"), [(1, 1), (1, 129), (24, 128), (25, 1), (48, 257)])
def test_sizes_at_the_edges_of_batches(scatter, stations, targets):
    check(_dense.moments, Matern(1.5, 60, 2, 100), scatter(stations), scatter(targets))


@every_smoothness
def test_stations_are_reproduced(scatter, smoothness):
    stations, values = scatter(40), np.linspace(-2, 2, 40)
    mean, variance = krige(Matern(smoothness, 60, 0.7, 180), stations, values, stations)
    assert_allclose(mean, values, atol=1e-7)
    assert 0 <= variance.min() <= variance.max() < 1e-9


@every_smoothness
def test_a_repeated_station_adds_nothing(scatter, smoothness):
    kernel, stations, targets, values = Matern(smoothness, 60, 1, 180), scatter(20), scatter(30), np.arange(20.0) / 10
    twice = [*range(20), 3, 7]
    expected = _dense.moments(kernel, stations, values, targets)
    assert_allclose(krige(kernel, stations[:, twice], values[twice], targets), expected, atol=1e-6)
    assert_allclose(krige_mean(kernel, stations[:, twice], values[twice], targets), expected[0], atol=1e-6)
