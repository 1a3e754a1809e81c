"""The quick kriging of joint fields, against one solve in double precision for each posterior row."""

import numpy as np
import pytest

from gridpp.models.gumbel.kernels._moments import monomials, reduce_correlated
from gridpp.models.gumbel.predict import _joint_kriging, _sites
from gridpp.spatial._kernels import embed


@pytest.fixture
def points(plus_model):
    """Places among the stations and far from them, on summits, at the stations themselves, and without a height."""
    rng = np.random.default_rng(0)
    places = embed(rng.uniform(0, 20, 200), rng.uniform(45, 56, 200), rng.uniform(0, 3000, 200) * rng.random(200))
    places[3, 0] = np.nan
    return np.hstack([places, plus_model._fitted.points])


@pytest.mark.parametrize("tolerance", [None, 0])
def test_each_row_is_kriged_as_by_its_own_solve(plus_model, points, monkeypatch, tolerance):
    if tolerance is not None:
        monkeypatch.setattr(_joint_kriging, "_TOLERANCE", tolerance)
    fitted = plus_model._fitted
    rows = np.arange(fitted.size)
    assert _sites.suits_single_precision(fitted, rows)
    means, unexplained = _sites._kriged(
        fitted, fitted.groups[0], _sites.Sites(points, np.full(points.shape[1], -1)), rows
    )
    kriging = _joint_kriging.JointKriging(fitted)
    np.testing.assert_allclose(kriging.means.at(points), means, atol=2e-4)
    found = kriging.unexplained(points)
    np.testing.assert_allclose(found, unexplained, rtol=0.03 if tolerance is None else 1e-3)
    np.testing.assert_allclose(found.mean(axis=0), unexplained.mean(axis=0), rtol=2e-3)
    assert np.isnan(found[:, 0]).all()


def test_the_moments_are_those_of_the_mixture():
    rng = np.random.default_rng(1)
    means = (5 + rng.standard_normal((50, 3, 7))).astype(np.float32)
    shares = rng.random((50, 7), np.float32)
    factors = rng.standard_normal((50, 3, 3))
    covariances = factors @ factors.transpose(0, 2, 1)
    terms = monomials(2, 1, True)
    found = reduce_correlated(means, shares, covariances, 2) / terms.multiplicity[:, None]

    deviations = means - means.mean(axis=0, dtype=float)
    within = covariances[..., None] * shares[:, None, None]
    second = (deviations[:, :, None] * deviations[:, None] + within).mean(axis=0)
    for powers, moment in zip(terms.powers[:-2], found, strict=False):
        columns = np.repeat(np.arange(3), powers)
        expected = means[:, columns[0]].mean(axis=0) if columns.size == 1 else second[*columns]
        np.testing.assert_allclose(moment, expected, rtol=1e-5, atol=1e-6)
    variances = np.einsum("djjp->djp", within)
    fourth = (deviations**4 + 6 * deviations**2 * variances + 3 * variances**2).mean(axis=0)
    excess = fourth / np.einsum("jjp->jp", second) ** 2 - 3
    np.testing.assert_allclose(found[-2:], [excess[:2].mean(axis=0), excess[2]], atol=1e-4)
