import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from gridpp.spatial import _intrinsic as intrinsic
from gridpp.spatial._fitting import fit_matern
from gridpp.spatial._kernels import Matern, embed

KNOTS = np.array([0.0, 1000, 1500])


def network(n, seed=0):
    rng = np.random.default_rng(seed)
    elevation = rng.uniform(0, 1800, n)
    points = embed(rng.uniform(6, 14, n), rng.uniform(47, 54, n), elevation)
    return points[:3], intrinsic.natural_spline(elevation, KNOTS), rng


def bordered(covariance, drift, cross, at, values):
    """The textbook system: a target's mean and its variance less its own."""
    system = np.block([[covariance, drift], [drift.T, np.zeros((drift.shape[1],) * 2)]])
    solution = np.linalg.solve(system, right := np.concatenate([cross, at]))
    return solution[: len(values)] @ values, -solution @ right


def test_the_spline_basis_spans_scipys_natural_splines():
    x, curve = np.linspace(-300, 2500, 57), CubicSpline(KNOTS, [3, -1, 2], bc_type="natural")
    inside = x.clip(0, 1500)
    wanted, basis = curve(inside) + curve(inside, 1) * (x - inside), intrinsic.natural_spline(x, KNOTS)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, wanted)[0], wanted, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_closed_form_leave_one_out_equals_brute_force(seed):
    points, drift, rng = network(40, seed)
    values, a = rng.normal(size=40), -cdist(points.T, points.T)
    brute = np.array(
        [bordered(a[k][:, k], drift[k], a[i, k], drift[i], values[k]) for i, k in enumerate(~np.eye(40, dtype=bool))]
    )
    errors, variances = intrinsic.leave_one_out(points, drift, values)
    np.testing.assert_allclose(errors, values - brute[:, 0], atol=1e-9)
    np.testing.assert_allclose(variances, brute[:, 1], rtol=1e-9)


def test_kriging_equals_the_bordered_system_with_twin_stations():
    points, drift, rng = network(50)
    points[:, 1] = points[:, 0]
    values = np.sin(points[1] / 100) + drift[:, 1] + 0.2 * rng.normal(size=50)
    surface, (targets, at, _) = intrinsic.Surface.fitted(points, drift, values, 25), network(7, 1)
    covariance = np.diag(surface.nuggets(points)) - surface.slope * cdist(points.T, points.T)
    crosses = -surface.slope * cdist(targets.T, points.T)
    mean, variance = np.array([bordered(covariance, drift, *pair, values) for pair in zip(crosses, at, strict=True)]).T
    kriging = intrinsic.Kriging(surface)
    np.testing.assert_allclose(kriging.mean(targets, at), mean, atol=1e-9)
    np.testing.assert_allclose(kriging.variance(targets, at), variance + surface.nuggets(targets), atol=1e-9)


def test_roughness_is_the_triweight_mean_out_to_the_25th_station():
    (points, _, rng), targets = network(60), network(5, 1)[0]
    values, distance = rng.exponential(size=60), cdist(targets.T, points.T)
    weights = np.maximum(1 - (distance / np.sort(distance)[:, [24]]) ** 2, 0) ** 3
    np.testing.assert_allclose(intrinsic.roughness(points, values, targets, 25), weights @ values / weights.sum(1))


def test_reml_recovers_simulated_parameters():
    points, drift, rng = network(200)
    rough, distance = np.exp(np.sin(points[1] / 150)), cdist(points.T, points.T)
    covariance = np.diag(0.5 * rough) + 0.01 * (distance[0] + distance[0, :, None] - distance)
    fields = (np.linalg.cholesky(covariance) @ rng.normal(size=(200, 60))).T + drift @ [280, -9, 3]
    found = np.array([intrinsic.restricted_likelihood_fit(points, drift, field, rough) for field in fields])
    error = found.std(axis=0) / np.sqrt(len(found))
    assert (np.abs(found.mean(axis=0) - [0.5, 0.01]) < 3 * error).all()
    assert (error < [0.03, 0.0006]).all()


def test_maximum_likelihood_recovers_a_matern_kernel():
    rng, true = np.random.default_rng(0), Matern(0.5, 120.0, 2.0, 150.0, 0.8)
    points = embed(rng.uniform(6, 14, 200), rng.uniform(47, 54, 200), rng.uniform(0, 1500, 200))
    kernel, means = fit_matern(points, 5 + true.sill * true.cholesky(points) @ rng.normal(size=(200, 40)))
    for name in ("range_km", "sill", "elevation_factor", "nugget"):
        assert getattr(kernel, name) == pytest.approx(getattr(true, name), rel=0.25)
    assert means.mean() == pytest.approx(5, abs=0.3)
