import dask
import numpy as np
import pytest
import scoringrules as sr
import xarray as xr
from scipy import stats
from scipy.integrate import quad

from gridpp import InputError, verify

CASES = ("time", "station")


def array(values, dims=CASES):
    values = np.asarray(values, dtype=float)
    return xr.DataArray(
        values, {d: np.arange(n) for d, n in zip(dims, values.shape, strict=False)}, dims[: values.ndim]
    )


@pytest.fixture
def cases():
    rng = np.random.default_rng(0)
    signal = rng.gamma(8, 1.5, (40, 5))
    members = array(signal[..., None] + rng.normal(0, 2, (40, 5, 7)), (*CASES, "member"))
    return members, array(signal + rng.normal(0.5, 2, (40, 5)))


def test_scores_equal_those_of_scoringrules(cases):
    x, y = cases
    p, low, high = (x > 14).mean("member"), x.min("member"), x.max("member")
    o, e = y.values, x.values
    vectors = e.swapaxes(1, 2)
    pairs = [
        (verify.brier_score(p, y, threshold=14, dim=()), sr.brier_score((o > 14) * 1.0, p.values)),
        (verify.quantile_score(high, y, level=0.9, dim=()), sr.quantile_score(o, high.values, 0.9)),
        (
            verify.interval_scores(low, high, y, level=0.75, dim=()).interval_score,
            sr.interval_score(o, low.values, high.values, 0.25),
        ),
        (verify.crps_ensemble(x, y, dim=()), sr.crps_ensemble(o, e, estimator="nrg")),
        (verify.crps_ensemble(x, y, fair=True, dim=()), sr.crps_ensemble(o, e, estimator="fair")),
        (verify.crps_ensemble(x, y, above=13, dim=()), sr.twcrps_ensemble(o, e, a=13, estimator="nrg")),
        (verify.energy_score(x, y, over="station", dim=()), sr.es_ensemble(o, vectors, estimator="nrg")),
        (verify.energy_score(x, y, over="station", fair=True, dim=()), sr.es_ensemble(o, vectors, estimator="fair")),
        (verify.variogram_score(x, y, over="station", dim=()), sr.vs_ensemble(o, vectors, p=0.5, estimator="nrg")),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
    intervals = verify.interval_scores(low, high, y, level=0.75)
    assert intervals.coverage == np.mean((e.min(-1) <= o) & (o <= e.max(-1)))
    assert intervals.width == pytest.approx(np.ptp(e, axis=-1).mean())


def integrated(cdf, y, above):
    start = -60 if above is None else above
    y = max(y, start)
    knots = np.linspace(-60, 60, 121)
    parts = ((lambda z: cdf(z) ** 2, start, y), (lambda z: (1 - cdf(z)) ** 2, y, 3000))
    return sum(quad(f, a, b, points=knots[(knots > a) & (knots < b)], limit=500)[0] for f, a, b in parts)


LAWS = {"normal": stats.norm, "logistic": stats.logistic, "gumbel": stats.gumbel_r}


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("above", [None, 12.0])
@pytest.mark.parametrize(("law", "shape"), [*((name, 0) for name in LAWS), ("gev", -0.3), ("gev", 0.2), ("gev", 1e-6)])
def test_closed_forms_and_mixtures_equal_the_integral(law, shape, above):
    def cdf(z, location, scale):
        return stats.genextreme.cdf(z, -shape, location, scale) if law == "gev" else LAWS[law].cdf(z, location, scale)

    y, options = array([-5.0, 11.0, 25.0]), {"law": law, "shape": shape, "above": above, "dim": ()}
    expected = [integrated(lambda z: cdf(z, 10, 2), value, above) for value in y.values]
    np.testing.assert_allclose(verify.crps_parametric(10, 2, y, **options), expected, rtol=1e-6, atol=1e-8)

    location, scale, weights = (array(v, ("component",)) for v in ([8, 15, np.nan], [0.5, 3, 1], [3, 1, 9]))
    expected = integrated(lambda z: cdf(z, np.array([8, 15]), np.array([0.5, 3])) @ [0.75, 0.25], 11.0, above)
    mixed = verify.crps_parametric(location, scale, y, weights=weights, **options)
    assert mixed[1] == pytest.approx(expected, rel=1e-5)


def test_closed_forms_equal_those_of_scoringrules(cases):
    x, y = cases
    m, o = x.mean("member"), y.clip(min=10)
    for options, theirs in (
        ({"law": "gev", "shape": 0.1}, sr.crps_gev(o.values, 0.1, m.values, 2.0)),
        ({"law": "normal", "above": 10}, sr.crps_cnormal(o.values, m.values, 2.0, lower=10, upper=200)),
        ({"law": "logistic", "above": 10}, sr.crps_clogistic(o.values, m.values, 2.0, lower=10, upper=200)),
    ):
        np.testing.assert_allclose(verify.crps_parametric(m, 2, o, dim=(), **options), theirs, rtol=1e-6, atol=1e-9)
    mixed = verify.crps_parametric(x.rename(member="component"), 2, y, law="normal", dim=())
    np.testing.assert_allclose(mixed, sr.crps_mixnorm(y.values, x.values, np.full(x.shape, 2.0)), rtol=1e-6)


def test_errors_and_their_parts():
    t = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    y = array(5 + np.sin(t))
    shifted, scaled = verify.error_scores(array(5 + np.cos(t)), y), verify.error_scores(2 * y - 4, y)
    np.testing.assert_allclose(shifted[["rmse", "phase", "amplitude"]].to_dataarray(), [1, 1, 0], atol=1e-7)
    np.testing.assert_allclose(scaled[["bias", "amplitude", "phase"]].to_dataarray(), [1, 1.5**0.5, 0], atol=1e-7)
    small = verify.error_scores(array([2, 2, 5, np.nan]), array([1, 2, 3, 100]))
    assert (small.mae, small.agreement) == (1, pytest.approx(1 - 5 / 17))
    turns = verify.angular_distance(array([350, 90, 0]), array([10, 270, 360]), dim=())
    np.testing.assert_allclose(turns, [1 - np.cos(np.radians(20)), 2, 0], atol=1e-12)


def test_histograms():
    pit = array(np.append(np.random.default_rng(0).beta(2, 3, 500), [0, 1, np.nan]))
    np.testing.assert_allclose(verify.pit_histogram(pit, bins=7), np.histogram(pit[:-1], 7, (0, 1))[0] / 502)
    members = array([[1, 2, 3], [1, 2, 2], [1, 2, np.nan]], ("time", "member"))
    np.testing.assert_allclose(verify.rank_histogram(members, array([0, 2, 5])), [1 / 2, 1 / 6, 1 / 6, 1 / 6])


def every_score(x, y):
    p, centre = (x > 14).mean("member").where(x.notnull().any("member")), x.mean("member")
    return [
        verify.brier_score(p, y, threshold=14),
        verify.quantile_score(centre, y, level=0.3),
        verify.interval_scores(centre - 1, centre + 2, y, level=0.5),
        verify.error_scores(centre, y),
        verify.angular_distance(centre, y),
        verify.crps_ensemble(x, y, above=9),
        verify.crps_parametric(centre, 2, y, law="gumbel"),
        verify.crps_parametric(x.rename(member="component"), 2, y, law="gumbel"),
        verify.energy_score(x, y, over="station"),
        verify.variogram_score(x, y, over="station"),
        verify.rank_histogram(x, y),
        verify.pit_histogram(p.where(y.notnull())),
        verify.brier_decomposition(p, y, threshold=14),
        verify.quantile_decomposition(centre, y, level=0.8),
        verify.skill_score(abs(centre - y), abs(y - 12), resamples=50).skill,
        verify.stratify(abs(centre - y), centre).mean(CASES),
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_scores_are_lazy_and_do_not_depend_on_chunks(cases, seed):
    def refuse(*_, **__):
        raise AssertionError("computed")

    rng = np.random.default_rng(seed)
    x, y = cases[0], cases[1].where(rng.random((40, 5)) > 0.1)
    with dask.config.set(scheduler=refuse):
        lazy = every_score(
            *(a.chunk({d: int(rng.integers(n // 2, n + 1)) for d, n in a.sizes.items()}) for a in (x, y))
        )
    assert all(dask.is_dask_collection(score) for score in lazy)
    for a, b in zip(dask.compute(*lazy), every_score(x, y), strict=True):
        xr.testing.assert_allclose(a, b)


@pytest.mark.filterwarnings("error")
def test_missing_values_count_as_absent_and_labels_are_matched(cases):
    x, y = cases
    gappy = every_score(x.where(x.time != 3), y.where(y.station != 2)[::-1].T)
    for a, b in zip(gappy, every_score(x.drop_sel(time=3, station=2), y), strict=True):
        xr.testing.assert_allclose(a, b)
    for score in (verify.crps_ensemble, lambda *arrays: verify.energy_score(*arrays, over="station")):
        assert score(x.where(x.member != 1), y) == pytest.approx(score(x.drop_sel(member=1), y))
    assert verify.crps_ensemble(x, y * np.nan).isnull()


def test_levels_and_thresholds_come_from_the_forecast(small_model, small_table):
    forecast, y = small_model.predict(small_table), small_table.gust
    several = verify.brier_score(forecast.exceedance([10, 14]), y)
    assert several.dims == ("threshold",) and "Synthetic" in several.data_note
    assert several[1].values == pytest.approx(np.mean((forecast.exceedance(14).values - (y.values > 14)) ** 2))
    q = forecast.quantile([0.1, 0.9])
    assert verify.quantile_score(q, y, dim="time").dims == ("quantile", "station")
    assert verify.interval_scores(q[0], q[1], y, level=0.8).coverage.values == pytest.approx(0.8, abs=0.03)
    assert verify.brier_score(array([0]), array([14.1]).astype("float32"), threshold=14.1) == 0
    with pytest.raises(InputError, match="not exceeding"):
        verify.brier_score(forecast.cdf(14), y)
    with pytest.raises(InputError, match="is for quantile"):
        verify.quantile_score(q, y, level=0.9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x, y: verify.brier_score(y, y, threshold=14), "between 0 and 1"),
        (lambda x, y: verify.brier_score(y * 0, y), "without a threshold"),
        (lambda x, y: verify.quantile_score(y, y), "Give its level"),
        (lambda x, y: verify.quantile_score(y, y, level=95), "strictly between"),
        (lambda x, y: verify.error_scores(y.values, y), "must be an xarray"),
        (lambda x, y: verify.error_scores(y[:5], y[5:]), "share no time"),
        (lambda x, y: verify.error_scores(y, y, dim="day"), "no dimension day"),
        (lambda x, y: verify.error_scores(y.assign_attrs(units="km/h"), y.assign_attrs(units="m/s")), "units differ"),
        (lambda x, y: verify.interval_scores(y + 1, y, y, level=0.9), "upper minus lower"),
        (lambda x, y: verify.angular_distance(y, y * 0 + 990), "degrees"),
        (lambda x, y: verify.crps_ensemble(y, x), "ensemble first"),
        (lambda x, y: verify.energy_score(x, y, over="place"), "over must name"),
        (lambda x, y: verify.crps_parametric(y, 0, y, law="normal"), "scale must be positive"),
        (lambda x, y: verify.crps_parametric(y, 1, y, law="gev", shape=1.0), "below 1"),
        (lambda x, y: verify.crps_parametric(y, 1, y, law="weibull"), "Choose from normal"),
    ],
)
def test_bad_input_is_named(cases, call, words):
    with pytest.raises(InputError, match=words):
        call(*cases)
