"""--at, CSV files, --years and `regions` in commands and job files. This process stands in for the cluster."""

import csv
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import gridpp
from gridpp import jobs
from tests.forecast.test_at_places import covering_all_stations
from tests.jobs.test_interface import Cluster, Interrupted

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolated|training range|beyond the record):gridpp.GridppWarning")

NAMES = ["=1+1", "007", "Süd", 'a "b", c', "@home"]


@pytest.fixture
def cluster(monkeypatch, run, plus_model):
    plus_model.save("model.nc")
    winds = covering_all_stations(xr.date_range("2001-01-01", "2003-12-31"))
    winds.assign_attrs(data_note="Synthetic winds.").to_netcdf("winds.nc")
    pd.DataFrame({"name": NAMES, "lon": 9.5 + 0.3 * np.arange(5), "lat": 50.5}).to_csv("towns.csv", index=False)
    cluster = Cluster()
    monkeypatch.setattr("gridpp.cluster._client.connect", cluster.connect)
    monkeypatch.setattr("gridpp.cluster._progress.run_units", cluster.run_units)
    with dask.config.set(scheduler="synchronous"):
        yield cluster


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_climatology_at_places(run, cluster, plus_model):
    line = "climatology model.nc winds.nc --at towns.csv --at 10,51,800 --months 1-12 --years 2002-2003 --draws 8"
    printed = run(f"{line} -o levels.csv")
    for words in (
        "Süd (lon 10.1, lat 50.5",
        "return_level, 50 years",
        "no design value",
        "years 2002-2003",
        "Synthetic",
    ):
        assert words in printed
    assert sorted(path.name for path in Path().iterdir()) == ["levels.csv", "model.nc", "towns.csv", "winds.nc"]

    rows = rows_of("levels.csv")
    columns = "station lon lat elevation variable quantile threshold return_period value lower upper units"
    assert list(rows[0])[:12] == columns.split()
    assert list(dict.fromkeys(row["station"] for row in rows)) == ["'=1+1", *NAMES[1:4], "'@home", "51N 10E 800 m"]
    assert '"007",' in Path("levels.csv").read_text("utf-8")
    forecast = plus_model.predict("winds.nc", at=["towns.csv", (10, 51, 800)])
    expected = forecast.climatology(months="1-12", years="2002-2003", draws=8).compute()
    levels = [row for row in rows if row["variable"] == "return_level"]
    for column, name in (("value", "return_level"), ("lower", "return_level_lower"), ("upper", "return_level_upper")):
        np.testing.assert_allclose([float(row[column]) for row in levels], expected[name].T.values.ravel(), rtol=1e-5)
    assert {(row["units"], row["threshold"]) for row in levels} == {("m s-1", "")}
    assert {row["note"] for row in levels} == {"Synthetic test data. Synthetic winds."}

    assert "exists" in run(f"{line} -o levels.csv", 2)
    assert "also an input" in run(f"{line} -o towns.csv --overwrite", 2)
    run(f"{line} -o levels.nc")
    assert xr.load_dataset("levels.nc").station.values.tolist()[:5] == NAMES


def test_a_prediction_at_places_continues_after_a_kill(run, cluster, plus_model):
    cluster.limit = 1
    with pytest.raises(Interrupted):
        jobs.predict("model.nc", "winds.nc", "days.csv", at=(10, 50.5), quantiles=[0.5, 0.9], members=2)
    assert not Path("days.csv").exists()
    printed = run("predict model.nc winds.nc --at 10,50.5 --quantile 0.5 --quantile 0.9 --members 2 -o days.csv")
    assert "Skipping 1 of 4" in printed
    assert "highest mean among 1095" in printed

    table = pd.read_csv("days.csv")
    assert list(table.columns[4:10]) == ["time", "variable", "quantile", "threshold", "return_period", "member"]
    assert len(table) == 1095 * 5
    high = table[table["quantile"] == 0.9]
    assert high.time.iloc[-1] == "2003-12-31"
    np.testing.assert_allclose(high.value, plus_model.predict("winds.nc", at=(10, 50.5)).quantile(0.9)[:, 0], rtol=1e-5)


def test_what_is_refused_before_any_work(run, cluster, monkeypatch):
    assert "lies on a grid" in run("predict model.nc winds.nc -o days.csv", 2)
    assert "no such file" in run("predict model.nc winds.nc --at Galway -o days.csv", 2)
    assert "lies outside" in run("climatology model.nc winds.nc --at -9.05,53.27 -o days.csv", 2)
    monkeypatch.setattr("gridpp.io._tidy._MOST_ROWS", 1000)
    assert "1,095 rows" in run("predict model.nc winds.nc --at 10,51 -o days.csv", 2)
    assert not cluster.ran
    assert sorted(path.name for path in Path().iterdir()) == ["model.nc", "towns.csv", "winds.nc"]


def test_a_job_file(run, cluster):
    Path("area.geojson").write_text(shapely.to_geojson(shapely.box(9.5, 50, 11, 51)))
    climatology = '[[climatology]]\nmodel = "model.nc"\nmonths = "1-12"\nyears = "2001-2002"\ndraws = 8\n'
    Path("job.toml").write_text(
        f'archive = "winds.nc"\n{climatology}{climatology}at = [[10, 51], "towns.csv"]\noutput = "places.csv"\n'
        '[regions]\nregions = "area.geojson"\nreturn-period = 10\n'
        '[[plot]]\nmask = "area.geojson"\nvmin = 5\ntitle = "Cost in $ and $"\n'
        '[[plot]]\nat = [10, 51]\noutput = "curve.png"\n'
    )
    assert run("run job.toml").count("Wrote") == 5
    assert len({row["station"] for row in rows_of("places.csv")}) == 6
    assert [row["variable"] for row in rows_of("regions.csv")] == ["return_level", "return_level_median"]
    assert run("run job.toml").count("already") == 5
    Path("towns.csv").write_text("name,lon,lat\nnew,10,50\n")
    assert "places.csv exists" in run("run job.toml", 2)
    assert run("run job.toml --overwrite").count("Wrote") == 1


def test_a_table_is_written_in_parts_alike(tmp_path, monkeypatch, small_table):
    table = small_table[["gust", "vmax"]].head(time=4)
    gridpp.write(table, tmp_path / "whole.csv")
    monkeypatch.setattr("gridpp.io._tidy._ROWS_AT_ONCE", 20)
    gridpp.write(table, tmp_path / "parts.csv")
    assert (tmp_path / "whole.csv").read_bytes() == (tmp_path / "parts.csv").read_bytes()
    found = pd.read_csv(tmp_path / "parts.csv", dtype={"station": str}).query("variable == 'gust'")
    np.testing.assert_allclose(found.pivot(index="time", columns="station", values="value"), table.gust, rtol=1e-6)
