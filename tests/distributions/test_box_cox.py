import numpy as np
import pytest
from scipy import special, stats

from gridpp.distributions._box_cox import BoxCoxMixture
from gridpp.distributions._brownian import brownian


@pytest.mark.parametrize("threshold", [0.0, 0.8])
@pytest.mark.parametrize("power", [0.0, 0.1, 0.5, 1.0, 1.8])
def test_the_mixture_agrees_with_fine_integration(power, threshold):
    rng, weights, powers = np.random.default_rng(0), np.array([0.2, 0.5, 0.3]), power * np.array([0.9, 1, 1.1])
    means = np.linspace(-2, 2, 6) + 0.05 * rng.normal(size=(3, 6))
    sds = rng.uniform(0.1, 0.8, 6) * np.array([[0.8], [1], [1.2]])
    law = BoxCoxMixture(means, sds, powers, weights, 3.0, threshold)

    def cdf(y):
        return sum(
            w * stats.norm.cdf(special.boxcox(y / 3, p), m, s)
            for w, p, m, s in zip(weights, powers, means, sds, strict=True)
        )

    observed = np.array([0.0, 0.3, 2.0, 30.0, 5.0, 9.0])
    edges = np.unique(np.r_[0, threshold, observed, np.geomspace(1e-5, 1e4, 20_000)])
    y, width = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)
    below = cdf(y) * (y >= threshold)
    np.testing.assert_allclose(law.mean(), width @ (1 - below), rtol=5e-4, atol=2e-4)
    np.testing.assert_allclose(law.crps(observed), width @ (below - (y >= observed)) ** 2, rtol=5e-4, atol=2e-4)
    np.testing.assert_allclose(law.cdf(observed), cdf(observed) * (observed >= threshold), atol=1e-9)
    np.testing.assert_allclose(law.exceedance(observed), 1 - law.cdf(observed), atol=1e-12)
    for p in (1e-4, 0.1, 0.5, 0.99, 1 - 1e-7):
        q = law.quantile(np.array(p))
        np.testing.assert_allclose(stats.norm.ppf(cdf(q)[q > threshold]), stats.norm.ppf(p), atol=1e-4)
        assert (q >= threshold).all() and (cdf(q)[q == threshold] >= p).all()


def test_a_missing_case_stays_missing():
    law = BoxCoxMixture(np.array([[0.0, np.nan]]), np.array([[1.0, np.nan]]), np.array([0.5]), np.ones(1), 1.0, 0.0)
    x = np.array(0.5)
    for values in (law.mean(), law.quantile(x), law.cdf(-x), law.exceedance(-x), law.crps(x)):
        assert np.isnan(values).tolist() == [False, True]


def test_brownian_motion_has_its_covariance_whatever_else_is_asked():
    at, keys = np.array([0.001, 0.002, 0.3, 0.77, 1.0, 0.3]), np.array([0, 0, 0, 0, 0, 1])
    paths = brownian(0, 10_000, keys, at)
    expected = np.minimum.outer(at, at) * np.equal.outer(keys, keys) / np.sqrt(np.outer(at, at))
    np.testing.assert_allclose(np.cov((paths / np.sqrt(at)).T), expected, atol=0.05)
    np.testing.assert_array_equal(brownian(0, 3, keys[2:3], at[2:3]), paths[:3, 2:3])
