from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridpp
from gridpp.cli._main import main
from tests.io.stations.dwd_files import download, geography, product

HOURS = pd.date_range("2010-04-30", periods=96, freq="h")
GUSTS = np.random.default_rng(0).gamma(4, 2, 96).round(1)


@pytest.fixture
def run(capsys):
    def run(line, code=0):
        with pytest.raises(SystemExit) as stop:
            main(["prepare", *line.split()])
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.out + printed.err

    return run


@pytest.fixture(autouse=True)
def archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for station, lon in ((1, 8.1), (2, 9.8)):
        download(
            f"dwd/{station}.zip", product(station, HOURS, FX_911=GUSTS), geography(station, ("19500101", lon, 50.2, 9))
        )
    rng = np.random.default_rng(1)
    coords = {"lat": [51.0, 50, 49], "lon": [7.0, 8, 9, 10]}
    winds = {name: (("time", "lat", "lon"), rng.gamma(4, 2, (72, 3, 4))) for name in ("vmax", "vmean")}
    static = {name: (("lat", "lon"), rng.uniform(0, 1, (3, 4))) for name in ("elevation", "roughness")}
    dataset = xr.Dataset(winds | static, coords | {"time": HOURS[:72]}, {"data_note": "Synthetic."})
    dataset[list(static)].to_netcdf("grid.nc")
    dataset[list(winds)].isel(time=slice(40)).to_netcdf("hours1.nc")
    dataset[list(winds)].isel(time=slice(40, None)).to_netcdf("hours2.nc")
    return dataset


def test_zips_and_an_hourly_archive_become_a_table(run, archive):
    download("dwd/3.zip", product(3, HOURS, FX_911=GUSTS), geography(3, ("19500101", 14, 50, 9)))
    line = "--data gust=dwd --archive hours*.nc --grid grid.nc --months 5-10 --extract bilinear --workers 1 -o dwd/t.nc"
    printed = run(line)
    assert "Station 00003 (lon 14, lat 50) lies outside" in printed
    assert "2 stations, 3 days, 13-18 UTC" in printed
    table = xr.load_dataset("dwd/t.nc")
    days = archive.isel(time=HOURS[:72].indexer_between_time("13:00", "18:00")).resample(time="D")
    place = {"lon": xr.DataArray([8.1, 9.8]), "lat": 50.2}
    np.testing.assert_allclose(table.vmax[:2], days.max().vmax.interp(place)[1:])
    np.testing.assert_allclose(table.vmean[:2], days.mean().vmean.interp(place)[1:])
    assert table.vmax[2].isnull().all()
    np.testing.assert_array_equal(table.gust[:, 0], GUSTS.reshape(4, 24)[1:, 13:19].max(axis=1))
    np.testing.assert_allclose(table.coords["model_elevation"], archive.elevation.interp(place))
    np.testing.assert_allclose(table.coords["roughness"], archive.roughness.interp(place))
    assert (table.hours, table.months, table.min_values, table.data_note) == ("13-18", "5-10", 4, "Synthetic.")

    assert "already" in run(line)
    assert "overwrite" in run(line + " --min-values 5", 2)
    with pytest.warns(gridpp.GridppWarning, match="00003"):
        opened = gridpp.open_archive("hours*.nc", grid="grid.nc")
        xr.testing.assert_equal(
            gridpp.read_stations(gust="dwd", archive=opened, months="5-10", extract="bilinear"), table
        )


def test_an_archive_alone_gives_its_own_days(archive):
    table = gridpp.read_stations("dwd", archive="hours*.nc", hours="15")
    np.testing.assert_array_equal(table.vmax, archive.vmax[15::24, 1, [1, 3]])
    with pytest.raises(gridpp.InputError, match=r"open_archive\(..., grid="):
        gridpp.read_stations(stations="dwd", archive="hours*.nc", grid="grid.nc")


def test_a_daily_archive_sets_the_hours(archive):
    daily = archive.isel(time=[0, 24, 48]).assign_attrs(hours="10-12")
    table = gridpp.read_stations(gust="dwd", archive=daily)
    np.testing.assert_array_equal(table.gust[:, 0], GUSTS.reshape(4, 24)[:, 10:13].max(axis=1))
    with pytest.raises(gridpp.InputError, match="hours 10-12, but the table's for 13-18"):
        gridpp.read_stations(gust="dwd", archive=daily, hours="13-18")


def test_a_station_in_a_masked_cell_is_named(archive):
    with pytest.warns(gridpp.GridppWarning, match="no values .* 00002"):
        assert gridpp.read_stations(gust="dwd", archive=archive.where(archive.lon < 10)).station == "00001"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "No data files"),
        ("--data dwd", "gust=fx.csv"),
        ("--data gust=nowhere/*.zip", "no such file"),
        ("--data wind=dwd", "no column holds wind"),
        ("--data gust=dwd --grid grid.nc", "--archive"),
        ("--data gust=dwd --min-values 7", "the window has 6"),
        ("--data gust=dwd --archive hours1.nc --extract cubic", "nearest or bilinear"),
        ("--data gust=dwd --archive hours1.nc --name vmax", "vmax=var187"),
        ("--data gust=dwd --archive later.nc", "no day from 2010-04-30 to 2010-05-03"),
    ],
)
def test_bad_requests_stop_before_anything_is_written(run, archive, line, message):
    archive.assign_coords(time=archive.time + np.timedelta64(400, "D")).to_netcdf("later.nc")
    assert message in run(f"{line} -o t.nc", 2)
    assert not Path("t.nc").exists()
