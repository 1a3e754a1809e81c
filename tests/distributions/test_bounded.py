import numpy as np
import pytest
from scipy import integrate, optimize, stats

from gridpp.distributions._bounded import Bounded
from gridpp.distributions._normal_mixture import NormalMixture

SCIPY = {"normal": stats.norm, "logistic": stats.logistic, "gumbel": stats.gumbel_r}
every_law = pytest.mark.parametrize("law", SCIPY)
every_bound = pytest.mark.parametrize("bound", ["none", "censored", "truncated"])


def assert_follows(ours, survival, y):
    def area(f, low, high):
        return sum(integrate.quad(f, a, b)[0] for a, b in ((low, np.clip(0, low, high)), (np.clip(0, low, high), high)))

    crps = area(lambda x: (1 - survival(x)) ** 2, -60, y) + area(lambda x: survival(x) ** 2, y, 90)
    assert ours.crps(np.array(y)) == pytest.approx(crps, abs=1e-5)
    assert ours.mean() == pytest.approx(area(survival, -60, 90) - 60, abs=1e-6)
    for x in np.array([-1, 0, 0.4, 9]):
        assert ours.exceedance(x) == pytest.approx(survival(x), rel=1e-8)
        assert ours.cdf(x) == pytest.approx(1 - survival(x), abs=1e-12)
    for p in np.array([0.001, 0.3, 0.5, 0.999999]):
        expected = optimize.bisect(lambda x, p=p: 1 - p - survival(x), -60, 90)
        assert ours.quantile(p) == pytest.approx(expected, abs=1e-6)


@every_law
@every_bound
@pytest.mark.parametrize(("location", "y"), [(4, 5.5), (0.3, 0.0), (-14, 0.5), (1, -0.5)])
def test_laws_match_integrals_of_scipys(law, bound, location, y):
    plain = SCIPY[law](location, 1.5)

    def survival(x):
        return 1 if bound != "none" and x < 0 else plain.sf(x) / (plain.sf(0) if bound == "truncated" else 1)

    with np.errstate(over="ignore"):
        assert_follows(Bounded(law, bound, np.array(location, float), np.array(1.5)), survival, y)


@every_law
@every_bound
def test_gradients_match_differences_and_the_log_score_scipy(law, bound):
    rng = np.random.default_rng(0)
    location, scale, y = rng.normal(1, 2, 200), rng.uniform(0.8, 3, 200), rng.normal(1, 2, 200).clip(0)
    for name in ("crps_with_gradient", "log_score_with_gradient"):

        def score(a, b, name=name):
            return getattr(Bounded(law, bound, location + a, scale + b), name)(y)

        for k, step in ((1, np.array([1e-5, 0])), (2, np.array([0, 1e-5]))):
            np.testing.assert_allclose(score(0, 0)[k], (score(*step)[0] - score(*-step)[0]) / 2e-5, 1e-5, 1e-5)
    plain = SCIPY[law](location, scale)
    expected = np.where((y == 0) & (bound == "censored"), plain.logcdf(0), plain.logpdf(y))
    np.testing.assert_allclose(-score(0, 0)[0], expected - plain.logsf(0) * (bound == "truncated"))


@every_law
def test_a_truncated_law_far_below_zero_stays_finite(law):
    far = Bounded(law, "truncated", np.array([-60.0, -400]), np.ones(2))
    assert np.isfinite(far.crps_with_gradient(np.ones(2))).all()
    np.testing.assert_allclose(far.cdf(far.quantile(np.array(0.4))), 0.4, rtol=1e-6)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("means", [[0.5, 1.0, 3.0], [-4.0, 2.0, 14.0]])
def test_a_mixture_matches_its_integrals(censored, means):
    weights = np.array([0.2, 0.5, 0.3])

    def survival(x):
        return 1 if censored and x < 0 else weights @ stats.norm.sf(x, means, 1.2)

    assert_follows(NormalMixture(np.array(means), weights, np.array(1.2), censored), survival, 1.7)
