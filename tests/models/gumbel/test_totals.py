import numpy as np
import pytest
from scipy import integrate, special

from gridpp.models.gumbel.kernels._daily_sums import SPEEDS
from gridpp.models.gumbel.kernels._noise_law import Form
from gridpp.models.gumbel.kernels._return_levels import _quantiles, summarise
from gridpp.models.gumbel.kernels._yearly_sums import accumulate
from tests.simulated import noise_law

PERIODS = np.array([1.01, 2, 50, 10_000])


@pytest.mark.parametrize(
    ("location", "scale"), [(-3, 2), (0.5, 1), (8, 1.5), (30, 0.3), (30, 4), (60, 0.6), (90, 3), (150, 20)]
)
def test_like_days_give_a_shifted_gumbel_law(location, scale):
    draws = np.array([location, np.log(scale)])[:, None, None]
    totals = accumulate(
        draws, np.ones((2, 30, 1)), np.zeros((30, 1)), Form(1), np.array([[0, 30]]), np.array([location + scale])
    )
    summary = summarise(totals, np.array([[30]]), PERIODS)
    expected = location + scale * (np.log(30) - np.log(-np.log1p(-1 / PERIODS)))
    steep = scale < location / 40  # then the rungs are too far apart to see the law's shape
    np.testing.assert_allclose(summary.levels[0, :, 0], np.maximum(expected, 0), atol=2.5 if steep else 0.01, rtol=1e-3)
    assert summary.days[0, 0, 0] == pytest.approx(30 * (1 - np.exp(-np.exp(-1))), rel=1e-4)
    mean = location + scale * (np.euler_gamma + special.exp1(np.exp(location / scale)))
    assert summary.mean[0] == pytest.approx(mean, abs=1e-3)


@pytest.mark.parametrize("tail", [0.1, 0.4, 1.0])
@pytest.mark.parametrize(("location", "scale"), [(0.5, 1), (8, 1.5), (30, 4), (45, 1.2), (60, 0.6), (70, 8)])
def test_like_days_with_a_longer_lower_tail(location, scale, tail):
    draws, law = np.array([location, np.log(scale)])[:, None, None], noise_law(tail, location, scale)
    speeds = location + scale * np.array([-0.4, 1, 2.5, 8])
    totals = accumulate(draws, np.ones((2, 30, 1)), np.zeros((30, 1)), Form(1, tail), np.array([[0, 30]]), speeds)
    summary, steep = summarise(totals, np.array([[30]]), PERIODS), scale < location / 40
    expected = law.ppf((1 - 1 / PERIODS) ** (1 / 30))
    np.testing.assert_allclose(summary.levels[0, :, 0], expected, atol=2.5 if steep else 0.01, rtol=2e-3)
    np.testing.assert_allclose(summary.days[0, :, 0], 30 * law.sf(speeds), rtol=3e-4)
    assert summary.mean[0] == pytest.approx(integrate.quad(law.sf, 0, law.isf(1e-9))[0], abs=1e-3 * scale)


def test_totals_go_on_from_earlier_ones():
    rng = np.random.default_rng(0)
    draws, design = rng.normal(0.5, 0.1, (2, 5, 3)), rng.normal(1, 0.3, (2, 40, 3))
    offset, bounds = rng.uniform(0, 20, (40, 3)), np.array([[0, 8, 20], [20, 20, 40]])
    both, first = (accumulate(draws, design, offset, Form(1), b, np.array([14.0])) for b in (bounds, bounds[:1]))
    continued = accumulate(draws, design, offset, Form(1), bounds[1:], np.array([14.0]), first)
    for ours, expected in zip(continued, both, strict=True):
        np.testing.assert_array_equal(ours, expected)


@pytest.mark.parametrize("tail", [0, 0.1, 0.4, 1.0])
@pytest.mark.parametrize("seed", range(6))
def test_unlike_days_match_double_precision(seed, tail):
    """The places run from calms to hurricanes, and their scales from a few cm/s to several m/s."""
    rng = np.random.default_rng(seed)
    n_draws = int(rng.choice([1, 7, 128, 150]))
    n_places = 19
    bounds = np.cumsum([0, *rng.integers(0, 45, 6)])[[[0, 1, 2, 3], [3, 4, 5, 6]]]
    offset = rng.gamma(4, 0.25, (bounds.max(), n_places)) * np.geomspace(0.3, 45, n_places)
    offset[rng.random(offset.shape) < 0.1] = np.nan
    design = rng.normal(0, 1, (4, *offset.shape))
    design[2] = 1
    draws = rng.normal(0, 0.25, (4, n_draws, n_places))
    draws[2] += rng.uniform(-2, 1.5, n_places)
    thresholds = np.array([0, 3, 14, 25, 60.0])
    totals = accumulate(draws, design, offset, Form(2, tail), bounds, thresholds)

    location = offset[..., None] + np.einsum("cdp,ctp->tpd", draws[:2], design[:2])
    scale = np.exp(np.einsum("cdp,ctp->tpd", draws[2:], design[2:]))

    def hazards(speeds):
        """Return −log P(gust ≤ speed) over (time, place, speed, draw), with 0 for a missing day."""
        exponent = np.nan_to_num((location[:, :, None] - speeds[:, None]) / scale[:, :, None], nan=-np.inf)
        return np.logaddexp(0, exponent + np.log(tail)) / tail if tail else np.exp(np.minimum(exponent, 50))

    def above(hazard, first, stop):
        return -np.expm1(-hazard[first:stop].sum(axis=0))

    at_speeds = hazards(SPEEDS)
    periods_above = sum(above(at_speeds, edges[0], edges[-1]) for edges in bounds)
    months_above = [sum(above(at_speeds, *edges[month : month + 2]) for edges in bounds) for month in range(3)]
    close = {"rtol": 1e-3, "atol": 1e-12}
    np.testing.assert_allclose(totals.periods_above, periods_above, **close)
    np.testing.assert_allclose(totals.months_above, np.stack(months_above, axis=1).mean(axis=3), **close)
    np.testing.assert_allclose(totals.counts, -np.expm1(-hazards(thresholds)).sum(axis=0), rtol=2e-4, atol=1e-12)
    np.testing.assert_array_equal(totals.days.sum(axis=(1, 2)), np.isfinite(offset).sum(axis=0))


@pytest.mark.parametrize("tail", [0, 0.1, 0.4, 1.0])
def test_the_censored_mean_at_any_location(tail):
    locations = np.linspace(-20, 20, 81)
    draws = np.array([locations, np.zeros(81)])[:, None]
    totals = accumulate(draws, np.ones((2, 1, 81)), np.zeros((1, 81)), Form(1, tail), np.array([[0, 1]]), np.array([]))
    speeds = np.linspace(0, 50, 2001)
    expected = integrate.simpson(noise_law(tail, locations[:, None], 1).sf(speeds), x=speeds)
    means = summarise(totals, np.array([[1]]), PERIODS).mean
    np.testing.assert_allclose(means, expected, atol=1e-4)
    assert (means >= 0).all()


@pytest.mark.parametrize("count", [1, 2, 9, 10, 128])
def test_the_quantiles_are_hazens(count):
    values = np.random.default_rng(count).normal(size=(3, 2, count))
    expected = np.quantile(values, (0.05, 0.5, 0.95), axis=2, method="hazen")
    np.testing.assert_allclose(_quantiles(values, (0.05, 0.5, 0.95)), expected)
