import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from gridpp import InputError, verify


def persistent_scores(days=1500, trials=300):
    """Scores with a true skill of 0.2 and a memory of days, one column a trial."""
    noise = np.random.default_rng(0).normal(0, 0.05, (2, days, trials))
    coords = {"time": xr.date_range("1990-01-01", periods=days, freq="7D"), "trial": np.arange(trials)}
    return [xr.DataArray(m + lfilter([1], [1, -0.7], e, axis=0), coords) for m, e in zip((0.8, 1), noise, strict=True)]


@pytest.mark.parametrize(
    ("block", "least", "most"), [(None, 0.8, 0.94), (40, 0.84, 0.94), ("year", 0.83, 0.94), (1, 0, 0.6)]
)
def test_intervals_cover_as_stated_only_with_blocks(block, least, most):
    result = verify.skill_score(*persistent_scores(), dim="time", block=block, resamples=400)
    assert least < ((result.lower < 0.2) & (result.upper > 0.2)).mean() < most


def test_places_are_resampled_together_and_only_shared_cases_count():
    score, reference = (array[:, 0] for array in persistent_scores(200, 1))
    alone = verify.skill_score(score[20:], reference[20:])
    assert alone.skill == pytest.approx(1 - score.values[20:].mean() / reference.values[20:].mean())
    xr.testing.assert_allclose(verify.skill_score(score[20:].expand_dims(station=50), reference), alone)
    assert verify.skill_score(score.where(score.time >= score.time[20]), reference).skill == pytest.approx(alone.skill)
    assert verify.skill_score(score, 0 * reference).to_dataarray().isnull().all()


def test_strata_follow_the_forecast():
    forecast = xr.DataArray([8.0, 1, 2, 3, 4, 5, 6, 7, 99], dims="time")
    strata = verify.stratify((10 * forecast).where(forecast < 99), forecast, shares=[0.75, 0.5])
    assert strata.mean("time").to_series().to_dict() == {0: 25, 0.5: 55, 0.75: 75}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dim": "trial"}, "keep time"),
        ({"block": 30}, "too long"),
        ({"block": "year"}, "one year"),
        ({"block": "x"}, "year"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises(InputError, match=words):
        verify.skill_score(*persistent_scores(40, 2), **options)
