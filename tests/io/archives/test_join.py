"""Times, members, overlaps and names in NetCDF files and Datasets."""

import warnings
from contextlib import nullcontext

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridpp import GridppWarning, InputError, open_archive
from tests.simulated import simulated_archive


def winds(times=6, names=("vmax",), seed=0, **dims):
    times = pd.date_range("2001-01-01", periods=times, freq="h") if isinstance(times, int) else times
    coords = {"time": times, **dims, "lat": [51.0, 50], "lon": [7.0, 8, 9]}
    rng = np.random.default_rng(seed)
    return xr.Dataset({k: (list(coords), rng.uniform(1, 20, [*map(len, coords.values())])) for k in names}, coords)


@pytest.fixture(params=["file", "numpy", "dask"])
def given(request, tmp_path):
    def convert(data):
        if request.param == "file":
            data.to_netcdf(tmp_path / "a.nc")
            return tmp_path / "a.nc"
        return data.chunk(time=2, lon=2) if request.param == "dask" else data

    return convert


@pytest.mark.parametrize("seed", range(6))
def test_any_split_with_overlaps_gives_the_whole(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr("gridpp.io.archives._layout.CHUNK_VALUES", int(rng.integers(6, 100)))
    whole = winds(12, number=[1, 2, 5])
    expected = xr.full_like(whole.vmax, np.nan)
    for k in range(7):
        place = {"time": rng.permutation(12)[:6], "number": rng.integers(3)} if k else {"number": 0}
        piece = whole.isel(place).isel(lat=slice(None, None, rng.choice([1, -1]) if k else 1))
        piece.transpose(*rng.permutation(list(piece.dims))).to_netcdf(tmp_path / f"{k}.nc")
        expected[place] = whole.vmax[place]
    expected = expected.dropna("number", how="all")
    with pytest.warns(GridppWarning, match="lacks members of vmax") if expected.isnull().any() else nullcontext():
        archive = open_archive(tmp_path)
    np.testing.assert_array_equal(archive.member, expected.number)
    np.testing.assert_array_equal(archive.vmax, expected)


def test_conflicts_are_found_wherever_they_are(tmp_path):
    data = winds()
    packed = {"vmax": {"dtype": "int16", "scale_factor": 0.002, "_FillValue": -32767}}
    data.to_netcdf(tmp_path / "a.nc", encoding=packed)
    data.to_netcdf(tmp_path / "b.nc")
    np.testing.assert_allclose(open_archive(tmp_path).vmax, data.vmax, atol=0.002)
    data.vmax[4, 1, 2] += 0.5
    data.to_netcdf(tmp_path / "c.nc")
    with pytest.raises(InputError, match=r"a\.nc and .*c\.nc overlap in vmax at 2001-01-01T04:00:00"):
        open_archive(tmp_path).compute()


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_runs_and_steps(given, calendar):
    runs = xr.date_range("2004-02-28 21:00", periods=3, freq="2h", calendar=calendar)
    data = winds(runs, step=[1, 2, 3])
    data.step.attrs["units"] = "hours"
    with pytest.warns(GridppWarning, match="several forecast runs at 2 times"):
        archive = open_archive(given(data))
    np.testing.assert_array_equal(
        archive.time, xr.date_range("2004-02-28 22:00", periods=7, freq="h", calendar=calendar)
    )
    np.testing.assert_array_equal(archive.vmax, data.vmax.values[[0, 0, 1, 1, 2, 2, 2], [0, 1, 0, 1, 0, 1, 2]])


def test_one_step_of_each_run_holds_at_its_valid_time(given):
    data = winds().assign_coords(step=pd.Timedelta(hours=3))
    data = data.assign_coords(valid_time=data.time + data.step)
    np.testing.assert_array_equal(open_archive(given(data)).time, data.valid_time)


def test_final_data_come_before_preliminary(given):
    data = winds(names=["fg10"], expver=[5, 1])
    data.fg10[4:, 1] = data.fg10[:3, 0] = np.nan
    expected = data.fg10.sel(expver=1).combine_first(data.fg10.sel(expver=5))
    source = given(data)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        archive = open_archive(source)
    np.testing.assert_array_equal(archive.vmax, expected)


@pytest.mark.parametrize(("hours", "moved"), [(3, 1.5), (24, 0)])
def test_maxima_are_stamped_at_their_end_but_days_keep_their_dates(given, hours, moved):
    edges = pd.date_range("2001-01-01", periods=5, freq=f"{hours}h")
    data = winds(edges[:-1] + pd.Timedelta(hours=hours / 2), ["wsgsmax"])
    data["time_bnds"] = (("time", "bnds"), np.column_stack([edges[:-1], edges[1:]]))
    data.time.attrs["bounds"], data.time.encoding["units"] = "time_bnds", "minutes since 2001-01-01"
    archive = open_archive(given(data))
    np.testing.assert_array_equal(archive.time, data.time + pd.Timedelta(hours=moved))
    assert archive.vmax.interval_hours == open_archive(archive).vmax.interval_hours == hours
    np.testing.assert_array_equal(archive.vmax, archive.wsgsmax)


DAYS, HOURS = pd.date_range("2001-01-01", "2004-12-31"), pd.date_range("2001-01-01", periods=100, freq="h")


@pytest.mark.parametrize(
    ("times", "gap"),
    [
        (DAYS[DAYS.month.isin([5, 6, 7])], None),
        (DAYS[DAYS.month.isin([12, 1, 2])], None),
        (DAYS[DAYS.day == 1], None),
        (HOURS[HOURS.hour.isin(range(13, 19))], None),
        (DAYS[(DAYS.year == 2001) & (DAYS.month != 2)], "2001-01-31 00:00:00 to 2001-03-01"),
        (DAYS[DAYS.month.isin([5, 6, 7]) & (DAYS.strftime("%Y%m") != "200207")], "2002-06-30 00:00:00 to 2003-05-01"),
        (DAYS[DAYS.month.isin([5, 6, 7]) & (DAYS.year != 2002)], "2001-07-31 00:00:00 to 2003-05-01"),
        (HOURS.delete(30), "2001-01-02 05:00:00 to 2001-01-02 07"),
    ],
)
def test_gaps_are_reported_unless_they_recur(tmp_path, times, gap):
    winds(times).to_netcdf(tmp_path / "a.nc")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GridppWarning)
        assert open_archive(tmp_path).sizes["time"] == len(times)
    assert [f"1 gap in time: {gap}" in str(warning.message) for warning in caught] == [True] * bool(gap)


def test_speed_from_components_in_differing_spellings_and_units(tmp_path):
    data = winds(names=["u10", "v10"]) - 10
    data.isel(time=slice(3)).to_netcdf(tmp_path / "a.nc")
    later = (data.isel(time=slice(3, 6)) * 3.6).rename(u10="U_10M", v10="V_10M")
    later.U_10M.attrs["units"] = later.V_10M.attrs["units"] = "km/h"
    later.to_netcdf(tmp_path / "b.nc")
    np.testing.assert_allclose(open_archive(tmp_path).vmean, np.sqrt(data.u10**2 + data.v10**2))
    data[["u10"]].to_netcdf(tmp_path / "c.nc")
    with pytest.warns(GridppWarning, match="only one component"):
        open_archive(tmp_path / "c.nc")
    with pytest.warns(GridppWarning, match="not a mean of hourly speeds"):
        open_archive(winds(DAYS[:3], ["u10", "v10"]))


def test_names_overrule_what_is_recognised(given):
    data = winds(names=["fg10", "vmean", "a", "b", "c", "d"]).assign(height=lambda data: data.a[0].drop_vars("time"))
    archive = open_archive(given(data), names={"vmax": "a", "u": "b", "v": "c", "cape": "d", "elevation": "height"})
    for name, expected in {
        "vmax": data.a,
        "vmean": np.hypot(data.b, data.c),
        "cape": data.d,
        "fg10": data.fg10,
    }.items():
        np.testing.assert_array_equal(archive[name], expected)
    np.testing.assert_array_equal(archive.elevation, data.height)
    for names, message in [
        ({"vmax": "e"}, "no variable 'e'"),
        (["a"], "maps our names"),
        ({"u": "a", "v": "a"}, "twice"),
    ]:
        with pytest.raises(InputError, match=message):
            open_archive(data, names=names)


def test_a_dated_file_of_constants_is_static_but_files_of_one_step_are_not(tmp_path):
    data = winds(3, ["vmax", "cape", "orog", "FR_LAND"])
    data[["vmax"]].to_netcdf(tmp_path / "vmax.nc")
    data[["orog", "FR_LAND"]].isel(time=[0]).assign_coords(time=DAYS[-1:]).to_netcdf(tmp_path / "constants.nc")
    for k in range(3):
        data[["cape", "orog"]].isel(time=[k]).to_netcdf(tmp_path / f"{k}.nc")
    archive = open_archive(tmp_path)
    np.testing.assert_array_equal(archive.FR_LAND, data.FR_LAND[0])
    np.testing.assert_array_equal(archive.cape, data.cape)


def test_zoned_times_and_members_stacked_with_their_grid_mapping():
    data = simulated_archive()
    zoned = data.assign_coords(time=data.indexes["time"].tz_localize("UTC").tz_convert("Europe/Berlin"))
    archive = open_archive(zoned.expand_dims(realization=[3, 4]).chunk(time=5))
    assert archive.vmax.chunks[:2] == ((5, 5, 2), (2,))
    xr.testing.assert_equal(archive.sel(member=4, drop=True), open_archive(data))


def test_only_unchanging_geopotential_is_terrain():
    data = winds(names=["fg10", "z"])
    data["z"] = (data.z * 100).assign_attrs(units="m**2 s**-2")
    assert "elevation" not in open_archive(data)
    data.z[:] = data.z.values[0]
    np.testing.assert_allclose(open_archive(data).elevation, data.z[0] / 9.80665)
    assert "elevation" not in open_archive(data.assign_coords(pressure_level=500))
