import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridpp
from gridpp.cli._main import main
from tests.simulated import simulated_archive


def record(step="D", start="2001-01-01", end="2004-12-31 23:00"):
    rng, times = np.random.default_rng(0), pd.date_range(start, end, freq=step)
    values = {"gust": rng.gumbel(10, 2, (len(times), 3)), "direction": rng.uniform(0, 360, (len(times), 3))}
    positions = {"lon": [8.0, 9, 10], "lat": [50.0, 51, 52], "elevation": [10.0, 20, 30]}
    coords = {"time": times, "station": ["a", "b", "c"]} | {name: ("station", v) for name, v in positions.items()}
    return xr.Dataset({name: (("time", "station"), v) for name, v in values.items()}, coords)


@pytest.mark.parametrize("step", ["D", "6h"])
def test_maxima_and_their_directions_match_pandas(step):
    table = record(step)
    maxima, rows = gridpp.annual_maxima(table), table.sel(station="b").to_dataframe()
    expected = rows.loc[rows.gust.groupby(rows.index.year).idxmax()]
    for name, values in (("gust", expected.gust), ("direction", expected.direction), ("date", expected.index)):
        np.testing.assert_array_equal(maxima[name].sel(station="b"), values)
    assert maxima.time.dt.year.values.tolist() == [2001, 2002, 2003, 2004]
    assert (maxima.coverage == 1).all()


def test_winters_stay_whole_and_incomplete_ones_are_missing():
    table = record()
    table.gust.loc["2002-10-01":"2002-10-19", "a"] = np.nan
    with pytest.warns(gridpp.GridppWarning, match="7 of 15 station years"):
        maxima = gridpp.annual_maxima(table, months="10-3")
    assert maxima.gust.loc["2001-10-01", "a"] == table.gust.loc["2001-10":"2002-03", "a"].max()
    assert maxima.coverage.loc["2002-10-01", "a"] == pytest.approx(163 / 182)
    assert maxima.gust.count("time").values.tolist() == [2, 3, 3]
    assert maxima.direction.count() == maxima.date.count() == 8
    with pytest.raises(gridpp.InputError, match="no year has values on 90%"):
        gridpp.annual_maxima(table.head(time=200))


def test_ties_prefer_a_direction_and_gross_errors_can_be_passed_over():
    table = record()
    table.gust[[5, 9, 20], 0], table.direction[5, 0], table.gust[400, 1] = 40, np.nan, 95
    with pytest.warns(gridpp.GridppWarning, match="gross error"):
        maxima = gridpp.annual_maxima(table, drop_gross_errors=True)
    assert maxima.direction[0, 0] == table.direction[9, 0]
    assert maxima.gust[1, 1] == np.sort(table.gust.loc["2002", "b"])[-2]


def test_prepare_takes_the_direction_at_the_gusts_own_hour(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = record("6h", end="2002-12-31 23:00").round(2)
    table[["lon", "lat", "elevation"]].to_dataframe().to_csv("stations.csv")
    table.reset_coords(drop=True).to_dataframe().to_csv("wind.csv")
    line = "prepare --stations stations.csv --data gust=wind.csv --data direction=wind.csv --hours each"
    with pytest.raises(SystemExit) as stop:
        main(f"{line} --annual-maxima --years 2002 -o maxima.nc".split())
    assert stop.value.code == 0
    xr.testing.assert_equal(xr.load_dataset("maxima.nc"), gridpp.annual_maxima(table).tail(time=1))


def test_each_step_of_an_archive_is_kept(tmp_path):
    archive = simulated_archive().assign_coords(time=pd.date_range("2001-05-01", periods=12, freq="3h"))
    cell = gridpp.open_archive(archive).isel(rlat=4, rlon=5)
    (tmp_path / "stations.csv").write_text(f"id,lon,lat,elevation\nx,{cell.lon.values},{cell.lat.values},50\n")
    (tmp_path / "wind.csv").write_text("time,x\n2001-05-01 03:00,4\n2001-05-01 04:00,5\n2001-05-02 06:00,6\n")
    table = gridpp.read_stations(tmp_path / "stations.csv", wind=tmp_path / "wind.csv", archive=archive, hours="each")
    assert table.wind.values.ravel().tolist() == [4, 5, 6]
    np.testing.assert_allclose(table.vmean[:, 0], [cell.vmean[1], np.nan, cell.vmean[10]], rtol=1e-6)


def test_each_step_of_a_dwd_download_is_kept(data_dir):
    download = data_dir / "dwd" / "observations_recent_extrema_wind_akt.zip"
    files = [download, download.with_name(f"{download.stem}_meta.zip")]
    steps = gridpp.read_stations(gust=files, hours="each").gust
    assert (steps.time.diff("time") >= np.timedelta64(10, "m")).all()
    days = gridpp.read_stations(gust=files, hours="0-24", min_values=1).gust
    assert steps.max() == days.max()
    assert steps.sizes["time"] > days.sizes["time"]
