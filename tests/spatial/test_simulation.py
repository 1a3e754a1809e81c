import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import _dense
from benchmarks.tiles_accuracy import largest_error
from gridpp.demo import _synthetic
from gridpp.spatial._kernels import Matern, embed
from gridpp.spatial._plans import planning_factor, slice_plan, tile_plan
from gridpp.spatial._simulation import draw_conditional

KERNEL = Matern(1.5, 38, 0.7, 182)
both_schemes = pytest.mark.parametrize("scheme", ["slices", "tiles"])


@pytest.fixture(scope="module")
def synthetic():
    grid = _synthetic.grid(0)
    sites = _synthetic.table(grid, _synthetic.archive(grid, 2, 0), 60, 0)
    return embed(sites.lon, sites.lat, sites.elevation), embed(grid.lon, grid.lat, grid.HSURF).reshape(4, 161, 121)


@pytest.fixture(params=["synthetic", "real"])
def terrain(request):
    return request.getfixturevalue(request.param)


def make_plan(scheme, stations, targets):
    if scheme == "slices":
        return slice_plan(stations, targets, np.arange(targets.shape[1]) // 20, 2, 1)
    return tile_plan(stations, targets, 1.5, planning_factor(182))


def covariance_error(plan, kernel):
    """A draw is linear in its noise, so its responses to unit vectors give its exact covariance."""
    n = plan.stations
    root = np.array([draw_conditional(plan, kernel, np.zeros(n), unit) for unit in np.eye(plan.points.shape[1])])
    exact = _dense.conditional_covariance(kernel, plan.points[:, :n], plan.points[:, n:])
    return np.abs(root.T @ root - exact) / kernel.sill**2


@pytest.mark.parametrize(
    ("slice_rows", "halo_rows", "smoothness"), [(5, 5, 1.5), (1, 1, 0.5), (2, 4, 2.5), (4, 2, 1.5), (3, 0, 1.5)]
)
def test_slices_are_exact_together_with_their_halo(terrain, slice_rows, halo_rows, smoothness):
    stations, cells = terrain
    rows = np.repeat(np.arange(13), 7)
    plan = slice_plan(stations, cells[:, 18:31, 60:67].reshape(4, -1), rows, slice_rows, halo_rows)
    error = covariance_error(plan, Matern(smoothness, 60, 0.7, 182))
    for top in range(0, 13, slice_rows):
        inside = (rows >= top - halo_rows) & (rows < top + slice_rows)
        assert error[np.ix_(inside, inside)].max() < 1e-6


def alpine_plan(terrain, rows, columns):
    return make_plan("tiles", terrain[0], terrain[1][:, 8 : 8 + rows, 45 : 45 + columns].reshape(4, -1))


def test_tiles_draw_the_covariance_that_the_benchmark_propagates(terrain):
    plan = alpine_plan(terrain, 24, 22)
    error = covariance_error(plan, KERNEL).max()
    assert error < 0.04
    assert largest_error(plan, KERNEL) == pytest.approx(error, abs=1e-5)


@pytest.mark.parametrize("range_km", [30, 100, 300])
def test_tiles_are_accurate_in_the_alps(terrain, range_km):
    assert largest_error(alpine_plan(terrain, 40, 50), Matern(1.5, range_km, elevation_factor=182)) < 0.04


@both_schemes
@pytest.mark.parametrize(("n", "size"), [(1, 1), (1, 450), (30, 1), (30, 700)])
def test_the_mean_is_the_kriging_mean(scatter, scheme, n, size):
    stations, targets, values = scatter(n), scatter(size), np.linspace(-1, 2, n)
    field = draw_conditional(make_plan(scheme, stations, targets), KERNEL, values, np.zeros(n + size))
    assert_allclose(field, _dense.moments(KERNEL, stations, values, targets)[0], atol=1e-6)


@both_schemes
@pytest.mark.parametrize("repeated", [[], [2, 5]])
def test_a_target_on_a_station_reproduces_it(scatter, scheme, repeated):
    sites, values, every = scatter(20), np.linspace(-2, 2, 20), [*range(20), *repeated]
    plan = make_plan(scheme, sites[:, every], np.hstack([scatter(700), sites]))
    noise = np.random.default_rng(0).normal(size=plan.points.shape[1])
    before = noise.copy()
    assert_allclose(draw_conditional(plan, KERNEL, values[every], noise)[700:], values, atol=1e-4)
    assert_array_equal(noise, before)


@both_schemes
@pytest.mark.parametrize("seed", range(12))
def test_plans_draw_each_point_once_given_earlier_ones(scatter, scheme, seed):
    rng = np.random.default_rng(seed)
    n, size = rng.integers(1, 40), int(2 ** rng.uniform(seed - 1, seed)) + 1
    stations, targets = scatter(n), scatter(size)
    if seed % 2:
        targets = targets[:, rng.integers(size, size=size)]
    if scheme == "slices":
        rows = np.sort(rng.integers(0, 40, size))
        plan = slice_plan(stations, targets, rows, rng.integers(1, 7), rng.integers(0, 7))
    else:
        plan = tile_plan(stations, targets, rng.choice([0.5, 1.5, 2.5]), rng.choice([0.0, 180.0]))
    drawn = np.zeros(n + size, dtype=int)
    for members, halo in plan.steps():
        assert np.unique(members).size == members.size > halo
        assert drawn[members[:halo]].all()
        drawn[members[halo:]] += 1
    assert_array_equal(drawn, 1)
    assert np.isfinite(draw_conditional(plan, KERNEL, np.zeros(n), rng.normal(size=n + size))).all()


def test_like_elevation_factors_share_a_plan():
    factors = np.linspace(100, 300, 200)
    rungs = [planning_factor(factor) for factor in factors]
    assert len(set(rungs)) <= 6
    assert_allclose(rungs, factors, rtol=0.15)
    assert planning_factor(0) == 0
