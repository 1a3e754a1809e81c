"""Real files of many centres, against ecCodes and xarray."""

import bz2

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridpp import GridppWarning, InputError, open_archive
from gridpp.io.archives._grid import as_grid

eccodes = pytest.importorskip("eccodes")


@pytest.fixture
def samples(data_dir):
    return data_dir / "grid_formats"


def check_messages(path, field, positions=True):
    count = 0
    with path.open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            place = {}
            if "time" in field.dims:
                date, time = (eccodes.codes_get(handle, key) for key in ("validityDate", "validityTime"))
                place["time"] = pd.Timestamp(f"{date} {time:04d}")
            if "member" in field.dims:
                place["member"] = eccodes.codes_get(handle, "number")
            np.testing.assert_allclose(field.sel(place).values.ravel(), eccodes.codes_get_values(handle), rtol=1e-6)
            if positions and count == 0:
                lat, lon = (array.values.ravel() for array in xr.broadcast(field.lat, field.lon))
                np.testing.assert_allclose(lat, eccodes.codes_get_array(handle, "latitudes"), atol=1e-4)
                np.testing.assert_allclose(
                    (lon - eccodes.codes_get_array(handle, "longitudes") + 180) % 360, 180, atol=1e-4
                )
            eccodes.codes_release(handle)
            count += 1
    assert count == field.sizes.get("time", 1) * field.sizes.get("member", 1)


@pytest.mark.parametrize(
    ("file", "name", "hours"),
    [
        ("cosmo_wmax_2021_1_10_0_0_0+12.arkimet", "vmax", 1),
        ("joachim_wind_gust.grib", "vmax", 6),
        ("wgust_ens.grib", "vmax", 6),
        ("lambert_grid.grib", "nlwrs", None),
    ],
)
def test_grib(samples, file, name, hours):
    archive = open_archive(samples / file).compute()
    assert list(archive.data_vars) == [name] and "spatial_ref" in archive.coords
    assert archive[name].attrs.get("interval_hours") == hours
    check_messages(samples / file, archive[name])


@pytest.mark.parametrize("step", [1, 2])
def test_icon(samples, tmp_path, step):
    path = samples / f"test_storm_europe_icon_2021012800_00{step}_vmax_10m.grib2.bz2"
    with pytest.raises(InputError, match="positions of the cells are unknown"):
        open_archive(path)
    grid = samples / "test_storm_europe_icon_grid.nc"
    archive = open_archive(path, grid=grid).compute()
    assert archive.vmax.dims == ("time", "member", "cell") and archive.vmax.interval_hours == step
    (tmp_path / "a").write_bytes(bz2.decompress(path.read_bytes()))
    check_messages(tmp_path / "a", archive.vmax, positions=False)
    raw = xr.load_dataset(grid)
    np.testing.assert_allclose([archive.lon, archive.lat], np.degrees([raw.clon, raw.clat]))


@pytest.mark.parametrize(
    ("file", "name", "source"),
    [
        ("ERA5_example_data.nc", "vmean", lambda raw: np.hypot(raw.u10, raw.v10)),
        ("data_stream-oper_stepType-instant.nc", "vmean", lambda raw: np.hypot(raw.u10, raw.v10)),
        ("data_stream-oper_stepType-max.nc", "mx2t", lambda raw: raw.mx2t),
        ("fp_lothar_crop-test.nc", "vmax", lambda raw: raw.max_wind_gust),
        ("storm_europe_cosmoe_forecast_vmax_testfile.nc", "vmax", lambda raw: raw.VMAX_10M),
        ("tas_Amon_HadGEM2-ES_rcp85_r1i1p1_200512-203011.nc", "tas", lambda raw: raw.tas),
    ],
)
def test_netcdf(samples, file, name, source):
    archive, expected = open_archive(samples / file), source(xr.load_dataset(samples / file))
    assert {"vmax", "vmean"} & {*archive.data_vars} == {"vmax", "vmean"} & {name}
    np.testing.assert_array_equal(archive[name], expected)
    np.testing.assert_array_equal(archive.time, expected[expected.dims[0]])
    for axis in ("lon", "lat"):
        np.testing.assert_array_equal(archive[axis], expected[next(k for k in expected.coords if k.startswith(axis))])


def test_global_era5_across_greenwich(samples):
    path = samples / "wgust_era5.nc"
    with pytest.warns(GridppWarning, match="i10fg"):
        assert list(open_archive(path).data_vars) == ["i10fg"]
    archive = open_archive(path, names={"vmax": "i10fg"}, crop=(-10, 45, 5, 55))
    lon, lat = np.arange(-10, 5.1, 0.25), np.arange(55, 44.9, -0.25)
    np.testing.assert_array_equal(archive.lon, lon)
    np.testing.assert_array_equal(archive.vmax, xr.load_dataset(path).i10fg.sel(longitude=lon % 360, latitude=lat))


@pytest.mark.parametrize(
    "file", ["COS5MMEDL_orog_20170405.grb", "HSURF_regional_model_0.11deg.nc", "test_storm_europe_icon_grid.nc"]
)
def test_grids_are_no_archives(samples, file):
    with pytest.raises(InputError, match="holds no wind"):
        open_archive(samples / file)


def test_terrain(samples):
    fine, coarse = samples / "COS5MMEDL_orog_20170405.grb", samples / "HSURF_regional_model_0.11deg.nc"
    check_messages(fine, as_grid(fine).elevation)
    np.testing.assert_array_equal(as_grid(coarse).elevation, xr.load_dataset(coarse).HSURF[0])
    heights = []
    for path in (fine, coarse):
        with pytest.warns(GridppWarning, match="resampled"):
            archive = open_archive(samples / "data_stream-oper_stepType-instant.nc", grid=path, crop=(6, 47, 15, 54))
        heights.append(archive.elevation.values.ravel())
    assert np.corrcoef(heights)[0, 1] > 0.99
