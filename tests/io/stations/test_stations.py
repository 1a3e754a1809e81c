from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridpp._errors import GridppWarning, InputError
from gridpp.cli._prepare import prepare
from gridpp.io._table import as_table
from gridpp.io.stations._stations import read_stations

IDS = ["00164", "00722"]
WIDE = "date,00164,00722\n2001-01-02,5,10\n2001-05-03,,20\n"


@pytest.fixture(autouse=True)
def station_list(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.csv").write_text("id,Longitude,Latitude,Altitude (m),owner\n00164,14,53,54,a\n00722,10.6,51.8,1134,b\n")


def read(text, stations="s.csv", **options):
    Path("fx.csv").write_text(text)
    return read_stations(stations, gust="fx.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        "date,722 (km/h),164\n2001-05-03,72,-999\n2001-01-02,36,5\n",
        "station,time,fx\n164,2001-01-02,5\n722,2001-01-02,10\n722,2001-05-03,20\n",
        "id,date,vmax,gust\n164,2001-01-02,1,5\n722,2001-01-02,1,10\n722,2001-05-03,1,20\n",
        "id,date,variable,value,unit\n164,2001-01-02,gust,18,km/h\n164,2001-01-02,t,280,K\n"
        "722,2001-01-02,gust,10,m/s\n722,2001-05-03,gust,20,\n",
    ],
)
def test_layouts_give_the_same_table(text):
    table = read(text)
    np.testing.assert_allclose(table.gust, [[5, 10], [np.nan, 20]])
    assert list(table.station.values) == IDS
    assert list(table.owner.values) == ["a", "b"]


@pytest.mark.parametrize("seed", range(5))
def test_any_split_into_files_gives_the_values_back(seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((20, 2)) < 0.3, np.nan, rng.gamma(5, 2, (20, 2)))
    frame = pd.DataFrame(values, pd.date_range("2001-01-01", periods=20, name="date"), IDS)
    shuffled = frame.sample(frac=1, random_state=seed)
    shuffled.iloc[:12].to_csv("wide.csv", sep=";", decimal=",")
    shuffled.iloc[8:].melt(var_name="station", ignore_index=False).to_csv("long.csv")
    np.testing.assert_array_equal(read_stations("s.csv", gust=["wide.csv", "long.csv"]).gust, values)


def test_months_wrap_and_the_window_is_recorded():
    table = read(WIDE, months="11-3", hours="13-18")
    assert list(table.time.dt.month) == [1]
    assert (table.months, table.hours) == ("11-3", "13-18")


def test_station_files_are_joined_on_id():
    Path("h.csv").write_text("Stations_id,HSURF\n722,800\n164,49\n")
    assert list(read(WIDE, ["h.csv", "s.csv"]).model_elevation.sel(station=IDS)) == [49, 800]
    Path("h.csv").write_text("id,lat\n722,40\n")
    with pytest.raises(InputError, match="station 722 has lat 40"):
        read(WIDE, ["s.csv", "h.csv"])


def test_a_station_without_data_is_announced():
    with pytest.warns(GridppWarning, match="00722"):
        assert read("date,164\n2001-05-02,3\n").sizes["station"] == 1


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE.replace("00722", "00183"), {}, "station 00183 is not in s.csv"),
        (WIDE + "2001-01-02,6,10", {}, "line 4: .* but 5 in fx.csv, line 2"),
        (WIDE + "2001-01-02 14:00,6,10", {"hours": "13-18"}, "no day has gust for 4 of the 6 hours"),
        (WIDE + "2001-01-03,-99,10", {}, "line 4: -99"),
        ("id,date,vmax\n164,2001-01-02,1", {}, "no column is named gust"),
        (WIDE, {"months": "7-8"}, "No date"),
        (WIDE, {"months": "0-13"}, "from 1 to 12"),
    ],
)
def test_bad_data_are_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_prepare_writes_the_table_once(capsys):
    expected = read(WIDE)
    for _ in range(2):
        prepare(stations=[Path("s.csv")], data=["gust=fx.csv"], output=Path("table.nc"))
    assert "already" in capsys.readouterr().out
    assert as_table("table.nc").equals(expected)
    with pytest.raises(InputError):
        prepare(stations=[Path("s.csv")], data=["vmax=fx.csv"], output=Path("table.nc"))


def test_the_papers_files_are_read_as_they_are(data_dir):
    folder = data_dir / "gust_stations"
    lists = [folder / "used_stations.csv", folder / "COSMO-REA6_HSURF_stations.csv"]
    table = read_stations(lists, gust=folder / "fx_training.csv")
    assert table.gust.shape == (1239, 109)
    expected = pd.read_csv(folder / "fx_training.csv")[table.station.values]
    np.testing.assert_allclose(table.gust, expected, rtol=1e-12)
    first = table.sel(station="00164")
    assert (first.lat, first.elevation, first.model_elevation) == (53.0316, 54, 49.03784)
