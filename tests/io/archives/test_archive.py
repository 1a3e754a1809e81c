import dask
import numpy as np
import pytest
import xarray as xr

from gridpp._errors import GridppWarning, InputError
from gridpp.io._output import write
from gridpp.io.archives._archive import open_archive


def refuse(*args, **kwargs):
    raise AssertionError("computed")


def days(calendar="standard"):
    values = np.random.default_rng(0).uniform(1, 20, (2, 6, 3, 4))
    lon, lat = np.meshgrid(np.arange(4.0), 50 + np.arange(3.0))
    dims = ("time", "y", "x")
    return xr.Dataset(
        {"VMAX_10M": (dims, values[0]), "vmean": (dims, values[1]), "orog": (dims[1:], lon * 100)},
        {
            "time": xr.date_range("2001-02-26", periods=6, calendar=calendar),
            "lon": (dims[1:], lon),
            "lat": (dims[1:], lat),
        },
        {"data_note": "synthetic"},
    )


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_files_split_by_time_and_variable(tmp_path, calendar):
    data = days(calendar)
    data[["VMAX_10M"]].isel(time=slice(3, 6)).to_netcdf(tmp_path / "a.nc")
    data[["VMAX_10M"]].isel(time=slice(3)).to_netcdf(tmp_path / "b.nc")
    data[["vmean"]].rename(time="valid_time").to_netcdf(tmp_path / "c.nc")
    with dask.config.set(scheduler=refuse):
        archive = open_archive(tmp_path / "*.nc", grid=data[["orog"]].assign_attrs(data_note="flat"))
        again = open_archive(archive)
    assert archive.vmax.chunks == archive.vmean.chunks == ((6,), (3,), (4,))
    assert archive.elevation.chunks is None
    assert archive.data_note == "synthetic\nflat"
    xr.testing.assert_equal(archive, open_archive(data))
    xr.testing.assert_identical(again, archive)


def test_lazy_input_stays_lazy(tmp_path):
    write(days().chunk(time=2, x=2), tmp_path / "days.zarr")
    lazy = xr.open_zarr(tmp_path / "days.zarr")
    with dask.config.set(scheduler=refuse):
        archive = open_archive(open_archive(lazy, grid=lazy.orog))
        assert open_archive(tmp_path / "days.zarr").lon.chunks is None
    assert archive.vmax.chunks == lazy.vmean.chunks
    assert not archive.vmax.encoding
    xr.testing.assert_equal(archive, open_archive(days()))


def test_time_chunks_are_multiples_of_those_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("gridpp.io.archives._layout.CHUNK_VALUES", 55)
    write(days().chunk(time=2), tmp_path / "days.zarr")
    assert open_archive(tmp_path / "days.zarr").vmax.chunks[0] == (4, 2)


def test_units_and_a_single_day():
    data = days()
    data.vmean.attrs["units"] = "km/h"
    np.testing.assert_allclose(open_archive(data.isel(time=0)).vmean, data.vmean[:1] / 3.6, rtol=1e-6)


def test_missing_days_are_nan(tmp_path):
    days().isel(time=slice(4)).to_netcdf(tmp_path / "a.nc")
    days().isel(time=slice(4, 6)).drop_vars("vmean").to_netcdf(tmp_path / "b.nc")
    with pytest.warns(GridppWarning, match="no vmean at 2"):
        archive = open_archive(tmp_path / "*.nc")
    assert archive.vmean.isnull().all(["y", "x"]).values.tolist() == [False] * 4 + [True] * 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(vmean=data.vmean + 0.1), "overlap"),
        (lambda data: data.isel(x=slice(2)), "differs"),
        (lambda data: data.assign_coords(lon=data.lon + 0.1), "differs"),
        (lambda data: data.expand_dims(height=2), "extra dimension height"),
        (lambda data: data.expand_dims(member=2), "has. Open them apart"),
        (lambda data: data.assign_coords(time=range(6)), "dates"),
        (lambda data: days("noleap"), "calendar"),
    ],
)
def test_files_that_do_not_fit(tmp_path, change, message):
    days().to_netcdf(tmp_path / "a.nc")
    change(days()).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match=rf"b\.nc.*{message}"):
        open_archive(tmp_path / "*.nc")


@pytest.mark.parametrize(("content", "message"), [(None, "no such"), (b"GRIB", "GRIB"), (b"text", "cannot be read")])
def test_unreadable_files(tmp_path, content, message):
    if content:
        (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.nc: {message}"):
        open_archive(tmp_path / "a.nc")


def test_real_era5(data_dir):
    archive = open_archive(data_dir / "grid_formats" / "data_stream-oper_stepType-max.nc")
    assert {array.dims for array in archive.data_vars.values()} == {("time", "latitude", "longitude")}
