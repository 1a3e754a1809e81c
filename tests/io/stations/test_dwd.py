import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import circmean

from gridpp import GridppWarning, InputError, read_stations
from gridpp.io.stations import _station_files
from tests.io.stations.dwd_files import download, geography, parameters, product

HOURS = pd.date_range("2010-06-01", periods=72, freq="h")
GUSTS = np.random.default_rng(0).gamma(4, 2, 72).round(1)
EXPECTED = GUSTS.reshape(3, 24)[:, 13:19].max(axis=1)
LIST = (
    "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland{}\r\n"
    "----------- --------- --------- ------------- --------- --------- ------------ ----------\r\n"
    "00042 19500101 {}    -1     50.1000    {} Bad Öde (Süd)      Baden-Württemberg   {}  \r\n"
    "00043 19500101 20200101    10     51.0000    9.0000 Fern      Hessen\r\n"
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def afternoons(series):
    inside = series.between_time("13:00", "18:00")
    return inside.groupby(inside.index.normalize())


def test_a_folder_of_zips_needs_no_other_file():
    download("dwd/fx/a_hist.zip", product(42, HOURS, FX_911=GUSTS), geography(42))
    download("dwd/fx/b_hist.zip", product(7, HOURS, FX_911=GUSTS + 1), geography(7, ("19500101", 9.5, 51, 30)))
    download("dwd/ff.zip", product(42, HOURS, F=GUSTS / 2), geography(42))
    Path("dwd/description.pdf").write_bytes(b"%PDF")
    table = read_stations(gust="dwd", wind="dwd/*.zip")
    assert list(table.station.values) == ["00007", "00042"]
    assert (list(table.lon), table.name[1], table.hours, table.min_values) == ([9.5, 8], "Öde", "13-18", 4)
    np.testing.assert_allclose(table.gust, np.column_stack([EXPECTED + 1, EXPECTED]))
    np.testing.assert_allclose(table.wind[:, 1], GUSTS.reshape(3, 24)[:, 13:19].mean(axis=1) / 2)


def test_calm_and_variable_wind_have_no_direction():
    download("a.zip", product(42, HOURS[13:19], F=[1] * 6, D=[350, 990, 30, 0, 350, 30]), geography(42))
    np.testing.assert_allclose(read_stations(direction="a.zip").direction, [[10]])


@pytest.mark.parametrize("switch", ["2000-01-01", "1999-12-31"])
def test_ten_minute_gusts_before_2000_are_in_mez(switch):
    utc = pd.date_range("1999-12-30", periods=3 * 144, freq="10min")
    gusts = pd.Series(np.random.default_rng(1).gamma(4, 2, len(utc)).round(1), utc)
    gusts["1999-12-30 12:00"] = gusts["1999-12-31 18:10"] = gusts["2000-01-01 12:00"] = 50
    early = gusts[utc + pd.Timedelta(hours=1) < switch]
    stamps = (early.index + pd.Timedelta(hours=1)).append(gusts[switch:].index)
    download("data.zip", product(42, stamps, "%Y%m%d%H%M", FX_10=[*early, *gusts[switch:]]))
    zones = [parameters(42, "FX_10", ("19991231", "20200101", "UTC"))] if switch < "2000" else []
    download("meta.zip", geography(42), *zones)
    expected = gusts.between_time("12:10", "18:00").resample("D").max()
    np.testing.assert_array_equal(read_stations(gust="*.zip").gust[:, 0], expected)


def test_hourly_wind_follows_its_metadata_or_says_that_it_has_none():
    stamps = pd.date_range("2002-04-30", periods=72, freq="h")
    data = product(42, stamps, F=stamps.hour)
    periods = [("19900101", "20020430", "MEZ"), ("20020501", "20020501", "UTC"), ("20020502", "20030831", "MEZ")]
    download("a.zip", data, geography(42), parameters(42, "F", *periods))
    assert list(read_stations(wind="a.zip").wind[:, 0]) == [16.5, 15.5, 16.5]
    download("a.zip", data, geography(42))
    with pytest.warns(GridppWarning, match="taken to be in MEZ"):
        assert list(read_stations(wind="a.zip").wind[:, 0]) == [16.5] * 3


def test_the_historical_file_counts_where_files_overlap():
    checked = np.where(np.arange(72) == 14, -999, GUSTS)
    download("b_hist.zip", product(42, HOURS[:40], FX_911=checked[:40]), geography(42))
    download("a_akt.zip", product(42, HOURS, FX_911=np.where(np.arange(72) < 40, 60, GUSTS)), geography(42))
    table = read_stations(gust=".")
    np.testing.assert_array_equal(table.gust[:, 0], checked.reshape(3, 24)[:, 13:19].max(axis=1))
    assert table.gust.partial_days == 1


def test_shorter_steps_fill_the_gaps_of_longer_ones():
    download("hourly.zip", product(42, HOURS[:38], FX_911=GUSTS[:38]), geography(42))
    download("ten.zip", product(42, pd.date_range(HOURS[0], periods=288, freq="10min"), "%Y%m%d%H%M", FX_10=[3] * 288))
    assert list(read_stations(gust=".").gust[:, 0]) == [EXPECTED[0], 3]


@pytest.mark.parametrize("column", ["FX", "WINDSPITZE_MAXIMUM"])
def test_daily_files_stand_for_whole_days(column):
    download("kl.zip", product(42, HOURS[::24], "%Y%m%d", **{column: [7, -999, 9]}, TMK=[-3, 1, 2]), geography(42))
    table = read_stations(gust="kl.zip", tmk="kl.zip")
    np.testing.assert_array_equal(table.to_dataarray()[..., 0], [[7, np.nan, 9], [-3, 1, 2]])
    assert table.hours == "0-24"
    with pytest.raises(InputError, match="whole days, not for the hours 13-18"):
        read_stations(gust="kl.zip", hours="13-18")
    download("fx.zip", product(42, HOURS, FX_911=GUSTS))
    with pytest.warns(GridppWarning, match=r"kl\.zip.*left out"):
        np.testing.assert_array_equal(read_stations(gust=".").gust[:, 0], EXPECTED)


def test_a_moved_station_is_where_it_stood_on_most_days():
    sites = [("19000101", 7, 49, 900), ("19500101", 8, 50, 100), ("20100603", 8, 50.1, 140)]
    download("a.zip", product(42, HOURS, FX_911=GUSTS), geography(42, *sites))
    with pytest.warns(GridppWarning, match=r"00042 \(1 of 3 days, 2010-06-03 .* 11.1 km away and 40 m"):
        table = read_stations(gust="a.zip")
    assert (table.lat, table.elevation) == (50, 100)


def test_bare_files_take_their_positions_from_the_newest_list_or_the_users():
    Path("produkt.txt").write_bytes(product(42, HOURS, FX_911=GUSTS)[1] + b"\x1a")
    Path("old.txt").write_bytes(LIST.format("", "20190101", "8.1000", "").encode("latin-1"))
    Path("new.txt").write_bytes(LIST.format(" Abgabe", "20250101", "8.2000", "Frei").encode("latin-1"))
    for lists, lon in ((["old.txt"], 8.1), (["new.txt", "old.txt"], 8.2)):
        table = read_stations(lists, gust="produkt.txt")
        assert (table.name, table.lon, table.lat, table.elevation) == ("Bad Öde (Süd)", lon, 50.1, -1)
    Path("own.csv").write_text("id,elevation,HSURF\n42,5,20\n")
    table = read_stations(["old.txt", "own.csv"], gust="produkt.txt")
    assert (table.station, table.lon, table.elevation, table.model_elevation) == ("42", 8.1, 5, 20)
    with pytest.raises(InputError, match="positions of the stations are unknown"):
        read_stations(gust="produkt.txt")


def test_a_file_saved_by_a_spreadsheet_reads_the_same():
    download("meta.zip", geography(42))
    frame = pd.read_csv(io.BytesIO(product(42, HOURS, FX_911=GUSTS)[1]), sep=";")
    frame.to_csv("fx.csv", sep="\t", decimal=",", encoding="utf-16", index=False)
    np.testing.assert_array_equal(read_stations("meta.zip", gust="fx.csv").gust[:, 0], EXPECTED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-8], "line 73: 4 cells"),
        (lambda text: text.replace(b"2010060105", b"2010063105"), "line 7: '2010063105'"),
        (lambda text: text.replace(b"2010060105", b"20100060105"), "line 7"),
        (lambda text: text.replace(b"FX_911", b"TT_TU"), r"no column holds gust \(found: TTTU"),
        (lambda text: text.replace(b"  42;", b"  44;"), "station 00044 is not in"),
        (lambda text: text.splitlines()[0], "no rows"),
    ],
)
def test_broken_files_are_named(change, message):
    name, text = product(42, HOURS, FX_911=GUSTS)
    download("a.zip", (name, change(text)), geography(42))
    with pytest.raises(InputError, match=rf"a\.zip.*{message}"):
        read_stations(gust="a.zip")


@pytest.mark.parametrize(("hour", "value", "message"), [(5, 999.9, "impossible"), (4, 30, "differing")])
def test_values_that_cannot_be_right_are_announced_and_missing(hour, value, message):
    download("a.zip", product(42, HOURS[[1, 2, 3, 4, hour]], FX_911=[1, 2, 3, 3, value]), geography(42))
    with pytest.warns(GridppWarning, match=message):
        assert read_stations(gust="a.zip", hours="1-5", min_values=3).gust == 3


def test_unusable_zips_are_refused(monkeypatch):
    download("whole.zip", product(42, HOURS, FX_911=GUSTS), geography(42))
    Path("cut.zip").write_bytes(Path("whole.zip").read_bytes()[:300])
    download("nested.zip", ("whole.zip", Path("whole.zip").read_bytes()))
    download("large.zip", ("produkt_fx.txt", bytes(200_000)))
    Path("large.csv.gz").write_bytes(gzip.compress(b"date,42\n" + b"\n" * 200_000))
    monkeypatch.setattr(_station_files, "MOST_BYTES", 100_000)
    causes = {"cut.zip": "download it again", "nested.zip": "no DWD", "large.zip": "limit", "large.csv.gz": "limit"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            read_stations("whole.zip", gust=name)


def with_pandas(path, part="produkt"):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as folder:
            path = io.BytesIO(folder.read(next(name for name in folder.namelist() if name.startswith(part))))
    return pd.read_csv(path, sep=";", skipinitialspace=True, na_values=[-999], dtype={"MESS_DATUM": str})


@pytest.mark.parametrize(("station", "elevation"), [("00722", 1134.68), ("02115", 4.0)])
def test_real_hourly_wind(data_dir, station, elevation):
    path = next(data_dir.glob(f"dwd/stundenwerte_FF_{station}*"))
    table = read_stations(wind=path, direction=path).isel(station=0)
    raw = with_pandas(path)
    stamps = pd.DatetimeIndex(pd.to_datetime(raw.MESS_DATUM, format="%Y%m%d%H"))
    is_mez = (stamps < "2003-09-01") & (stamps.to_period("M") != "2002-05")
    raw.index = stamps - pd.to_timedelta(is_mez.astype(int), unit="h")
    wind = afternoons(raw.F)
    np.testing.assert_allclose(table.wind, wind.mean().where(wind.count() >= 4))
    angles = afternoons(raw.D["2002":"2003"].where(lambda d: d.between(1, 360)).dropna())
    expected = angles.apply(circmean, high=360)[angles.count() >= 4]
    assert abs((table.direction.sel(time=expected.index.values) - expected.values + 180) % 360 - 180).max() < 1e-3
    assert table.elevation == elevation


def test_real_gusts(data_dir):
    folder = data_dir / "dwd"
    for name in ("produkt_klima_tag_19480101_20211231_00433.txt", "tageswerte_KL_00011_akt.zip"):
        table = read_stations(folder / "KL_Tageswerte_Beschreibung_Stationen.txt", gust=folder / name)
        raw = with_pandas(folder / name)
        np.testing.assert_array_equal(table.gust[:, 0], raw.FX)
        assert list(table.indexes["time"].strftime("%Y%m%d")) == list(raw.MESS_DATUM)

    table = read_stations(gust=folder / "observations_recent_*", hours="1-5")
    raw = with_pandas(folder / "observations_recent_extrema_wind_akt.zip").set_index("MESS_DATUM")
    assert table.gust[0] == raw.FX_10["201812030010":"201812030500"].max()
    assert (table.name, table.elevation) == ("Münster/Osnabrück", 47.8)

    path = next(folder.glob("produkt_fx_stunde*"))
    table = read_stations(folder / "zehn_min_fx_Beschreibung_Stationen.txt", gust=path, hours="1-5")
    assert table.gust == with_pandas(path).FX_911[1:].max()
