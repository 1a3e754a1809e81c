"""Reference periods, and the trend of a climatology by year."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.stats import linregress, t

import gridpp
from gridpp import GridppWarning, InputError
from tests.simulated import simulated_archive

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolated|training range|beyond the record):gridpp.GridppWarning")

SETTINGS = {"thresholds": [14], "return_periods": [2], "draws": 8}


@pytest.fixture(scope="module")
def model(small_table):
    return gridpp.fit(small_table, "constmod-2", draws=100, seed=1)


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def weather(days, rows=2, columns=2):
    return simulated_archive(days.size, rows, columns).assign_coords(time=days)


@pytest.mark.parametrize(
    ("months", "by", "first", "last"),
    [("1-12", None, "2002", "2004"), ("1-12", "season", "2002", "2004"), ("11-3", "year", "2002-11", "2005-03")],
)
def test_years_give_what_an_input_of_those_years_does(model, months, by, first, last):
    archive = weather(xr.date_range("2001-01-01", "2006-12-31"))
    found = model.predict(archive).climatology(**SETTINGS, months=months, by=by, years="2002-2004")
    expected = model.predict(archive.sel(time=slice(first, last))).climatology(**SETTINGS, months=months, by=by)
    xr.testing.assert_allclose(found.compute(), expected.compute(), rtol=1e-5)
    assert found.years == expected.years


def test_years_that_the_input_lacks(model):
    forecast = model.predict(weather(xr.date_range("2001-01-01", "2003-06-30")))
    with pytest.warns(GridppWarning, match="lacks the years 1991-2000, 2004-2020 of 1991-2020"):
        assert forecast.climatology(months="1-12", years="1991-2020").years == "2001-2003"
    assert forecast.climatology(months="1-12", years="odd").years == "2001, 2003"
    for years, words in (("1961-1990", "has no day in the years"), ("2003", "month 7-12"), ("91-20", "Give odd")):
        with pytest.raises(InputError, match=words):
            forecast.climatology(months="1-12", years=years)


def by_year(model, rise_a_decade):
    """Thirty Januaries on 400 cells, each with stormy and calm years of its own."""
    days = xr.date_range("1991-01-01", "2020-01-31")
    archive = weather(days[days.month == 1], 20, 20)
    of_year = np.random.default_rng(3).normal(0, 0.6, (30, 20, 20)) + rise_a_decade * np.arange(30)[:, None, None] / 10
    archive["vmax"] += (3 + of_year).repeat(31, axis=0).astype("float32")
    archive.vmax.values[:31, 0, 0] = np.nan
    archive.vmax.values[: 26 * 31, 0, 1] = np.nan
    with pytest.warns(GridppWarning, match="a reanalysis drifts"):
        return model.predict(archive).climatology(**SETTINGS, months="1-1", by="year").compute()


def test_a_planted_trend_is_recovered(model):
    climate = by_year(model, 0.5)
    days = weather(xr.date_range("1991-01-01", periods=300))
    stronger = days.assign(vmax=days.vmax + 4)
    rise_per_speed = float(
        (model.predict(stronger).mean() - model.predict(days.assign(vmax=days.vmax + 3)).mean()).mean()
    )
    assert float(climate.gust_mean_trend.mean()) == pytest.approx(0.5 * rise_per_speed, rel=0.05)
    assert climate.gust_mean_trend.units == "m s-1 (10 year)-1"
    assert "drifts" in climate.trend_note

    line = linregress(climate.year[1:] / 10, climate.return_level[1:, 0, 0, 0])
    margin = t.ppf(0.95, 29 - 2) * line.stderr
    found = [climate[f"return_level_trend{ending}"][0, 0, 0] for ending in ("_lower", "", "_upper")]
    np.testing.assert_allclose(found, line.slope + margin * np.array([-1, 0, 1]), rtol=1e-4)
    assert climate.gust_mean_trend[0, 1].isnull()  # it has only four years


def test_without_a_trend_nine_intervals_in_ten_cover_zero(model):
    climate = by_year(model, 0)
    for name in ("gust_mean", "exceedance_days", "return_level"):
        covers = (climate[f"{name}_trend_lower"] < 0) & (climate[f"{name}_trend_upper"] > 0)
        assert 0.855 < covers.mean() < 0.945  # three standard errors of 400 cells
