import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import circmean

from gridpp._errors import GridppWarning, InputError
from gridpp.io import _reduce
from gridpp.io._window import Window, to_days


def weather(times, missing=0.0, seed=0, **attrs):
    rng = np.random.default_rng(seed)
    shape = (len(times), 3, 4)
    values = {name: np.where(rng.random(shape) < missing, np.nan, rng.gamma(4, 2, shape)) for name in ("vmax", "vmean")}
    dataset = xr.Dataset({name: (("time", "y", "x"), v) for name, v in values.items()}, {"time": times})
    dataset.vmax.attrs = attrs
    return dataset.assign(elevation=(("y", "x"), np.ones((3, 4))))


def steps(first="2001-05-01 01:00", periods=72, freq="h"):
    return pd.date_range(first, periods=periods, freq=freq)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("window", "start", "end", "least"),
    [
        (Window(), 12, 18, 4),
        (Window("0-24"), 0, 24, 22),
        (Window("0-23", min_values=19), 0, 24, 19),
        (Window("22-3", min_values=6), 21, 27, 6),
        (Window("0-2"), -1, 2, 2),
        (Window("15"), 14, 15, 1),
    ],
)
def test_days_match_a_loop_over_days_in_any_chunks(window, start, end, least, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    per_hour = [1, 6][seed % 2]
    times = steps("2001-05-01", 6 * 24 * per_hour, f"{60 // per_hour}min")
    data = weather(times.delete(rng.choice(len(times), 8)), missing=0.07, seed=seed)
    expected = {}
    for day in pd.date_range("2001-04-30", "2001-05-07"):
        hour = (data.indexes["time"] - day) / pd.Timedelta(hours=1)
        own = data[["vmax", "vmean"]].isel(time=(hour > start) & (hour <= end))
        if own.sizes["time"] >= least * per_hour:
            reduced = xr.Dataset({"vmax": own.vmax.max("time"), "vmean": own.vmean.mean("time")})
            expected[day] = reduced.where(own.count("time") >= least * per_hour)
    expected = xr.concat(expected.values(), pd.Index(list(expected), name="time")).assign(elevation=data.elevation)

    monkeypatch.setattr(_reduce, "_VALUES_IN", 12 * 40)
    chunks = {"time": int(rng.integers(1, 50)) * per_hour, "y": int(rng.integers(1, 4))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GridppWarning)
        for given in (data, data.chunk(chunks), data.isel(time=rng.permutation(data.sizes["time"]))):
            xr.testing.assert_allclose(to_days(given, window).compute(), expected)


def test_a_maximum_at_midnight_belongs_to_the_day_before():
    data = weather(steps("2001-05-01", 49)) * 0
    data.vmax.loc["2001-05-01 00:00"], data.vmax.loc["2001-05-02 00:00"] = 40, 30
    daily = to_days(data, Window("0-24"))
    assert daily.vmax[:, 0, 0].to_series().to_dict() == {pd.Timestamp("2001-05-01"): 30, pd.Timestamp("2001-05-02"): 0}
    assert daily.attrs == {"hours": "0-24", "min_values": 22}


@pytest.mark.parametrize(("interval", "stamps"), [(3, [15, 18]), (6, [18])])
def test_long_intervals_count_by_their_hours(interval, stamps):
    data = weather(steps("2001-05-01", 48 // interval, f"{interval}h"), interval_hours=interval)
    data.vmax.loc["2001-05-02 18:00"] = np.nan
    daily = to_days(data, Window())
    np.testing.assert_array_equal(daily.vmax[0], data.vmax[[stamp // interval for stamp in stamps]].max("time"))
    assert daily.vmax[1].isnull().all()
    assert "interval_hours" not in daily.vmax.attrs


@pytest.mark.parametrize("sparse", [False, True])
def test_overlapping_maxima_take_in_nothing_from_before_the_window(sparse):
    data = weather(steps(periods=24), interval_hours=3)
    if sparse:  # 3-hourly gusts beside hourly winds
        data["vmax"] = data.vmax.where(data.time.dt.hour % 3 == 0).assign_attrs(interval_hours=3)
    expected = data.vmax.sel(time=slice("2001-05-01 15:00", "2001-05-01 18:00")).max("time")
    with pytest.warns(GridppWarning, match="reach back before the window"):
        np.testing.assert_array_equal(to_days(data, Window(min_values=6)).vmax[0], expected)


@pytest.mark.parametrize(("freq", "interval", "hours"), [("6h", 6, "10-15"), ("3h", 1, "13-18"), ("3h", 3, "14-17")])
def test_steps_that_cannot_cover_the_window_are_refused(freq, interval, hours):
    with pytest.raises(InputError, match=r"vmax comes every .* cover at most"):
        to_days(weather(steps("2001-05-01", freq=freq), interval_hours=interval), Window(hours))


@pytest.mark.parametrize(
    ("data", "message", "days"),
    [
        (weather(steps().delete(13)), r"only some of the 6 hours .* \(2001-05-01\)", 3),
        (weather(steps().delete([13, 14, 15])), r"fewer than 4 .* \(2001-05-01\)", 2),
        (weather(steps("2001-05-01", 24, "3h")), "taken as the maximum since", 3),
        (weather(steps(periods=3, freq="D"), interval_hours=1), "too low", 3),
    ],
)
def test_doubtful_maxima_are_announced(data, message, days):
    with pytest.warns(GridppWarning, match=message):
        assert to_days(data, Window()).sizes["time"] == days


def test_directions_are_averaged_on_the_circle():
    angles = np.random.default_rng(0).normal(0, 30, (24, 5)) % 360
    angles[:, 4] = [90, 270] * 12
    daily = to_days(xr.Dataset({"direction": (("time", "station"), angles)}, {"time": steps(periods=24)}), Window())
    np.testing.assert_allclose(daily.direction[0], [*circmean(angles[12:18, :4], 360, axis=0), np.nan], atol=1e-3)


def test_other_calendars_members_and_months():
    times = xr.date_range("2001-02-29 01:00", periods=72, freq="h", calendar="360_day")
    data = weather(times).expand_dims(member=2).chunk(member=1, time=10)
    daily = to_days(data, Window(months="11-2"))
    assert list(daily.indexes["time"].strftime("%m-%d")) == ["02-29", "02-30"]
    np.testing.assert_array_equal(daily.vmax[:, 1], data.vmax[:, 36:42].max("time"))
    with pytest.raises(InputError, match="no day in months 5-10"):
        to_days(data, Window(months="5-10"))


def test_only_the_windows_chunks_are_read_and_each_once():
    times, read = steps("2001-04-29 01:00", 24 * 5), []

    def load(block_id=None):
        read.append(times[block_id[0]])
        return np.ones((1, 2), "float32")

    data = da.map_blocks(load, chunks=((1,) * len(times), (2,)), meta=np.empty((0, 0), "float32"))
    daily = to_days(xr.Dataset({"vmax": (("time", "cell"), data)}, {"time": times}), Window(months="5-10"))
    assert not read
    assert daily.compute().vmax.dtype == "float32"
    assert sorted(read) == [time for time in times if time.month == 5 and 13 <= time.hour <= 18]


def test_25_years_of_hourly_maps_take_few_tasks_of_bounded_size():
    times = steps("1995-01-01 01:00", 24 * 9131)
    data = da.zeros((len(times), 824, 848), "float32", chunks=(3, -1, -1))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        daily = to_days(xr.Dataset({"vmax": (("time", "y", "x"), data)}, {"time": times}), Window()).vmax.data
    assert daily.shape[0] == 9131
    assert len(daily.dask.layers[daily.name]) <= 9131
    assert np.prod(daily.chunksize) <= 2_000_000


def test_daily_input_is_left_alone():
    data = weather(steps("2001-01-01 12:00", 4, "D"))
    assert to_days(data, Window(months="5-10")) is data
    assert to_days(data, Window(None)) is data
    with pytest.raises(InputError, match="not recorded"):
        to_days(weather(steps()), Window(None))


def test_a_window_comes_back_from_attributes():
    window = Window("22 - 3", "11-3", 5)
    assert Window.from_attrs(window.attrs) == Window.from_attrs({k: str(v) for k, v in window.attrs.items()}) == window
    assert Window.from_attrs({"hours": "13-18", "months": None}) == Window()
    assert Window.from_attrs({}) == Window.from_attrs({"hours": "afternoon"}) == Window(None)


@pytest.mark.parametrize("arguments", [("13-25",), ("13-18", "0-3"), ("13-18", None, 7), ("13-18", None, 0)])
def test_impossible_windows_are_refused(arguments):
    with pytest.raises(InputError):
        Window(*arguments)
