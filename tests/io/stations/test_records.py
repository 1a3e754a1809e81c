from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridpp import GridppWarning, InputError, read_stations
from gridpp.io.stations import _assemble

# Summer time ends in the second night.
TIMES = pd.date_range("2010-10-30 01:00", periods=72, freq="h", tz="UTC")
GUSTS = np.random.default_rng(0).gamma(4, 2, (72, 2)).round(2)
LOCAL = TIMES.tz_convert("Europe/Berlin")
MEZ = TIMES + pd.Timedelta(hours=1)
BEFORE = TIMES - pd.Timedelta(hours=1)


@pytest.fixture(autouse=True)
def station_list(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.csv").write_text("id,lon,lat,elevation\n001,14,53,54\n002,10.6,51.8,1134\n")


def read(text, name="gust", **options):
    Path("fx.csv").write_text(text)
    return read_stations("s.csv", **{name: "fx.csv"}, **options)


def wide(**times):
    return pd.DataFrame(times | {"1": GUSTS[:, 0], "2": GUSTS[:, 1]})


@pytest.mark.parametrize("layout", ["wide", "long", "backwards"])
@pytest.mark.parametrize(
    "times",
    [
        {"time": TIMES.strftime("%F %R")},
        {"time": LOCAL},
        {"time": LOCAL.strftime("%d.%m.%Y %H:%M %Z")},
        {"time": MEZ.strftime("%F %R UTC+1")},
        {"time": TIMES.strftime("%m/%d/%Y %I:%M %p")},
        {"time (Europe/Berlin)": LOCAL.strftime("%F %R")},
        {"time [UTC+01:00]": MEZ.strftime("%Y%m%d%H")},
        {"Zeit_MEZ": MEZ.strftime("%FT%T")},
        {"time": LOCAL.strftime("%F %R"), "timezone": LOCAL.strftime("%Z")},
        {"Datum": MEZ.strftime("%d.%m.%Y"), "Uhrzeit (MEZ)": MEZ.strftime("%R")},
        {"date": BEFORE.strftime("%F"), "hour": BEFORE.hour + 1},
    ],
    ids=lambda times: ",".join(times),
)
def test_spellings_of_hours_give_the_same_days(times, layout):
    frame = wide(**times)
    frame = {"wide": frame, "long": frame.melt(list(times), var_name="station"), "backwards": frame[::-1]}[layout]
    table = read(frame.to_csv(index=False), hours="0-24", min_values=24)
    np.testing.assert_array_equal(table.gust, GUSTS.reshape(3, 24, 2).max(axis=1))
    assert table.time[0] == np.datetime64("2010-10-30")


def test_the_papers_window_is_the_default():
    frame = wide(time=TIMES)
    frame.loc[[12, 13], "1"] = frame.loc[[12, 13, 14], "2"] = np.nan
    hours = frame[["1", "2"]].to_numpy().reshape(3, 24, 2)[:, 12:18]
    for name, reduce in (("gust", np.nanmax), ("vmean", np.nanmean)):
        table, expected = read(frame.to_csv(index=False), name), reduce(hours, axis=1)
        expected[0, 1] = np.nan
        np.testing.assert_allclose(table[name], expected)
        assert (table.hours, table.min_values, table[name].partial_days) == ("13-18", 4, 1)


def test_each_station_has_its_own_step_and_a_sparse_one_has_gaps():
    rows = [f"1,{time},{time.hour}" for time in pd.date_range("2010-06-01", periods=144, freq="10min")]
    hourly = [f"2,2010-06-01 {hour}:00,{hour}" for hour in range(10, 20)]
    assert read("\n".join(["id,time,gust", *rows, *hourly])).gust.values.tolist() == [[18, 18]]
    with pytest.warns(GridppWarning, match="At station 002, no day has gust"):
        assert read("\n".join(["id,time,gust", *rows, *hourly[2::3]])).gust[0, 1].isnull()


def test_daily_beside_hourly_values_need_their_hours_stated():
    Path("v.csv").write_text("date,1,2\n2010-10-30,5,6\n")
    text = wide(time=TIMES).to_csv(index=False)
    with pytest.warns(GridppWarning, match="daily values of vmax stand for are unknown"):
        read(text, vmax="v.csv")
    assert list(read(text, vmax="v.csv", hours="13-18").vmax[0]) == [5, 6]


def test_an_unknown_note_on_the_times_is_announced():
    with pytest.warns(GridppWarning, match="'Berlin' .* taken as UTC"):
        read(wide(**{"time (Berlin)": TIMES.strftime("%F %R")}).to_csv(index=False))


def test_local_midnights_are_dates():
    table = read("date,1,2\n2010-06-01T00:00+02:00,5,6\n2010-06-02T00:00+02:00,5,6")
    assert list(table.time.dt.day) == [1, 2]


def test_members_become_a_dimension():
    index = pd.MultiIndex.from_product(
        [["2010-06-01", "2010-06-02"], [1, 2], [1, 2, 10]], names=["date", "id", "member"]
    )
    frame = pd.DataFrame({"forecast": np.arange(12.0)}, index).sample(frac=1, random_state=0)
    table = read(frame.to_csv(), "forecast")
    np.testing.assert_array_equal(table.forecast, np.arange(12).reshape(2, 2, 3))
    assert list(table.member) == [1, 2, 10]


@pytest.mark.parametrize("name", ["archive", "extract", "min_values"])
def test_a_variable_may_be_named_like_an_option(name):
    assert read("date,1,2\n2010-06-01,5,6", name)[name].values.tolist() == [[5, 6]]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ({"time": LOCAL.strftime("%F %R")}, "line 26: .* name their zone"),
        ({"time (local)": LOCAL.strftime("%F %R")}, "Name the zone"),
        ({"time (CET)": MEZ.strftime("%F %R")}, "summer time"),
        ({"time (Europe/Bonn)": MEZ.strftime("%F %R")}, "unknown"),
        ({"time": TIMES.strftime("%F %R EST")}, "not a date"),
        ({"time": TIMES.strftime("%F %H-10")}, "not a date"),
        ({"time (Europe/Berlin)": pd.date_range("2010-03-28", periods=72, freq="h")}, "line 4: .*skipped"),
    ],
)
def test_doubtful_times_are_refused(times, message):
    with pytest.raises(InputError, match=message):
        read(wide(**times).to_csv(index=False))


def test_a_mistyped_year_is_named_and_costs_one_row():
    text = "date,1,2\n2010-06-01,5,6\n2010-06-02,5,6\n{}-06-03,5,6"
    with pytest.warns(GridppWarning, match="2210-06-03 lies more than"):
        assert read(text.format(2210)).sizes["time"] == 3
    with pytest.raises(InputError, match="line 4"):
        read(text.format(20100))


def test_a_table_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(_assemble, "MOST_VALUES", 5)
    with pytest.raises(InputError, match=r"3 days .* × 2 stations .* limit of 5"):
        read(wide(time=TIMES).to_csv(index=False))


@pytest.mark.filterwarnings("ignore::gridpp.GridppWarning")
def test_real_hourly_observations(data_dir):
    folder = data_dir / "meps_nordic"
    table = read_stations(folder / "stations.csv", gust=folder / "observations.csv", wind=folder / "observations.csv")
    raw = pd.read_csv(folder / "observations.csv", dtype={"id": str}, parse_dates=["time"])
    raw = raw[raw.time.dt.hour.between(13, 18)]
    days = raw.groupby([raw.time.dt.normalize(), "id"])
    for name, statistic in (("gust", "max"), ("wind", "mean")):
        expected = days[name].agg(statistic).where(days[name].count() >= 4).unstack()
        np.testing.assert_allclose(table[name], expected.reindex(columns=table.station.values))
        assert table[name].count() == expected.count().sum() > 0
