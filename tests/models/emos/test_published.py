"""Against figures that the R packages ensembleBMA and crch publish."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridpp
from benchmarks._uwme import ensemble_table, srft_table


def test_bma_gives_the_published_scores_for_29_january(data_dir):
    table = srft_table(data_dir)
    options = {"start": "2004-01-29", "end": "2004-01-29", "target": "temperature", "quantiles": [0.5]}
    result = gridpp.rolling(table, "bma", window=25, lag=2, **options).compute()
    window = table.sel(time=slice(result.training_start[0], result.training_end[0]))
    assert window.temperature.count() == 17729
    assert result.crps.mean() == pytest.approx(1.490725, abs=2e-6)
    assert abs(result.temperature_quantile - result.temperature).mean() == pytest.approx(2.042603, abs=5e-6)
    day = table.sel(time=result.time)
    assert gridpp.verify.crps_ensemble(day.forecast, day.temperature) == pytest.approx(1.945544, abs=1e-6)


def test_bma_gives_the_stored_fit_with_missing_members(data_dir):
    folder = data_dir / "uwme_bmatest"
    rows, stored = pd.read_csv(folder / "forecasts.csv"), pd.read_csv(folder / "reference_bma_temperature_fit.csv")
    rows["time"] = pd.to_datetime(rows.vdate.astype(str), format="%Y%m%d%H")
    table = ensemble_table(rows, pd.read_csv(folder / "stations.csv"), "T2.obs", list(stored.member.unique()))
    assert table.forecast.isnull().any()
    for date, expected in stored.groupby("vdate"):
        last = pd.to_datetime(str(date), format="%Y%m%d%H") - pd.Timedelta(days=2)
        model = gridpp.fit(table.sel(time=slice(last)).tail(time=30), "bma", target="temperature")
        assert model.diagnostics["iterations"] == expected.n_iter.iloc[0]
        for name in ("intercept", "slope", "weight", "sd"):
            np.testing.assert_allclose(expected[name], model.parameters[name], atol=1e-7)


@pytest.fixture(scope="module")
def innsbruck(data_dir):
    rows = np.sqrt(pd.read_csv(data_dir / "scores_innsbruck" / "rain.csv", index_col="date", parse_dates=True))
    rows = rows[rows.iloc[:, 1:].std(axis=1) > 1e-12]
    return xr.Dataset(
        {
            "rain": (("time", "station"), rows[["rain"]]),
            "forecast": (("time", "station", "member"), rows.to_numpy()[:, None, 1:]),
        },
        {"time": rows.index.to_numpy(), "station": ["Innsbruck"], "lon": 11.4, "lat": 47.3, "elevation": 578},
    )


CRCH = gridpp.EmosSpec(groups="all", bound="censored", score="likelihood", scale_link="log")


def test_censored_emos_gives_the_published_coefficients(innsbruck):
    found = gridpp.fit(innsbruck, CRCH.replace(law="logistic"), target="rain").parameters
    values = [found[name].item() for name in ("location_intercept", "weight", "scale_intercept", "scale_spread")]
    np.testing.assert_allclose(values, [-0.8527, 0.7869, 0.1174, 0.2705], atol=6e-5)


def test_censored_emos_gives_the_published_crps(innsbruck):
    model, test = (
        gridpp.fit(innsbruck.sel(time=slice("2004-11-30")), CRCH, target="rain"),
        innsbruck.sel(time=slice("2005", None)),
    )
    assert model.predict(test).crps(test.rain).mean().compute() == pytest.approx(0.876, abs=5e-4)
    assert gridpp.verify.crps_ensemble(test.forecast, test.rain) == pytest.approx(1.321, abs=5e-4)
