import numpy as np
import pyproj
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks._dense import condition, gstools_krige, real_points
from benchmarks.tiles_accuracy import largest_error
from gridpp._simd import exp
from gridpp._threads import single_blas_thread
from gridpp.spatial._kernels import Matern, embed
from gridpp.spatial._kriging import krige
from gridpp.spatial._plans import planning_factor, slice_plan, tile_plan
from gridpp.spatial._simulation import draw_conditional

ROWS, COLUMNS = 30, 28


@pytest.fixture(params=["synthetic", "alpine"])
def points(request):
    if request.param == "alpine":
        return real_points(request.getfixturevalue("data_dir"), rlat=slice(8, 8 + ROWS), rlon=slice(50, 50 + COLUMNS))
    rng = np.random.default_rng(0)
    lon, lat = np.meshgrid(10 + 0.08 * np.arange(COLUMNS), 50 + 0.055 * np.arange(ROWS))
    stations = embed(rng.uniform(9.5, 12.5, 20), rng.uniform(49.5, 52, 20), rng.gamma(2, 150, 20))
    return stations, embed(lon, lat, rng.gamma(2, 100, lon.shape))


def implied(plan, kernel, values):
    """A draw is linear in its noise, so unit vectors give its mean and covariance exactly."""
    size = plan.points.shape[1]
    with single_blas_thread():
        mean = draw_conditional(plan, kernel, values, np.zeros(size))
        response = np.array([draw_conditional(plan, kernel, values, unit) - mean for unit in np.eye(size)])
    return mean, response.T @ response


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("range_km", [30, 300])
def test_mean_and_variance_match_dense_conditioning_and_gstools(points, smoothness, range_km):
    stations, targets = points
    case = Matern(smoothness, range_km, 0.7, 182), stations, np.sin(stations[0] / 90) + stations[3], targets
    mean, covariance = condition(*case)
    np.testing.assert_allclose(krige(*case), [mean, covariance.diagonal()], atol=1e-6, rtol=0)
    np.testing.assert_allclose(krige(*case), gstools_krige(*case), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("slice_rows", "halo_rows"), [(3, 3), (2, 5), (3, 1)])
def test_slices_are_exact_within_a_slice_and_with_its_halo(points, slice_rows, halo_rows):
    stations, targets = points[0], points[1][:, : 11 * COLUMNS]
    kernel, values, row = Matern(1.5, 38, 0.7, 182), stations[3], np.arange(11 * COLUMNS) // COLUMNS
    mean, covariance = implied(slice_plan(stations, targets, row, slice_rows, halo_rows), kernel, values)
    exact_mean, exact = condition(kernel, stations, values, targets)
    linked = (row <= row[:, None]) & (row >= (row // slice_rows * slice_rows - halo_rows)[:, None])
    np.testing.assert_allclose(mean, exact_mean, atol=1e-8)
    assert np.abs(covariance - exact)[linked].max() < 1e-8


@pytest.mark.parametrize("range_km", [30, 300])
def test_tiles_are_close_in_every_covariance(points, range_km):
    stations, targets = points
    kernel, plan = Matern(1.5, range_km, 1, 182), tile_plan(stations, targets, 1.5, planning_factor(182))
    mean, covariance = implied(plan, kernel, stations[3])
    exact_mean, exact = condition(kernel, stations, stations[3], targets)
    np.testing.assert_allclose(mean, exact_mean, atol=1e-6)
    assert np.abs(covariance - exact).max() < 0.04
    assert largest_error(plan, kernel) == pytest.approx(np.abs(covariance - exact).max(), abs=1e-4)


def test_a_target_on_a_station_reproduces_it(points):
    stations, kernel = points[0], Matern(1.5, 60, 0.7, 150)
    n, targets, values = stations.shape[1], np.hstack([*points, points[0]]), np.cos(stations[1])
    mean, variance = krige(kernel, stations, values, targets)
    np.testing.assert_allclose([mean[:n], variance[:n]], [values, 0 * values], atol=1e-8)
    noise = np.random.default_rng(0).standard_normal(n + targets.shape[1])
    rows = np.arange(targets.shape[1]) // COLUMNS
    for plan in (tile_plan(stations, targets, 1.5, 150), slice_plan(stations, targets, rows, 5, 5)):
        field = draw_conditional(plan, kernel, values, noise)
        np.testing.assert_allclose([field[:n], field[-n:]], [values, values], atol=1e-5)


@pytest.mark.parametrize(("stations", "targets"), [(1, 1), (1, 700), (30, 401), (200, 2500)])
def test_tile_plans_draw_each_point_once_given_earlier_ones(stations, targets):
    rng = np.random.default_rng(targets)
    points = embed(*rng.uniform([5, 47, 0], [15, 55, 2000], (stations + targets, 3)).T)
    drawn = np.zeros(stations + targets, dtype=int)
    for members, halo in tile_plan(points[:, :stations], points[:, stations:], 1.5, 100).steps():
        assert drawn[members[:halo]].all()
        assert len(set(members)) == members.size
        drawn[members[halo:]] += 1
    assert (drawn == 1).all()


def test_chords_are_close_to_great_circles():
    a, b = embed([7, 14], [48, 54], [0, 0]).T
    assert np.linalg.norm(a - b) == pytest.approx(pyproj.Geod(a=6371, f=0).inv(7, 48, 14, 54)[2], rel=1e-3)


def test_exp():
    x = np.random.default_rng(0).uniform(-700, 700, 2000)
    np.testing.assert_allclose([exp(value) for value in x], np.exp(x), rtol=1e-15)
    assert np.isnan(exp(np.nan))


def test_the_blas_limit_lasts_until_its_last_user_leaves():
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2, user_api="blas"):
        with single_blas_thread():
            with single_blas_thread():
                pass
            assert threads() == 1
        assert threads() == 2
