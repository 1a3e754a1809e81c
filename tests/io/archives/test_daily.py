"""Daily values that are read straight from files, against the reduction of the same hours in memory."""

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from gridpp import open_archive
from gridpp.io._window import Window, to_days
from gridpp.io.archives._grib_values import Decoder
from gridpp.io.archives._netcdf import VariableReader
from gridpp.io.stations._extract import at_stations
from gridpp.jobs._reading import Reading
from tests.simulated import simulated_archive

pytest.importorskip("eccodes")
from tests.rea6 import write_rea6

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(has steps for|extrapolated|training range|lie far from):gridpp.GridppWarning"
)


def hourly(days, rows=9, columns=11, missing=0.0, seed=0):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2001-01-28 01:00", periods=24 * days, freq="h")
    data = simulated_archive(times.size, rows, columns, seed).assign_coords(time=times)
    angle = rng.uniform(0, 7, data.vmax.shape).astype("float32")
    data["u"] = data.vmean.copy(data=data.vmean.values * np.cos(angle))
    data["v"] = data.vmean.copy(data=data.vmean.values * np.sin(angle))
    for name in ("vmax", "u", "v"):
        data[name].values[rng.random(data.vmax.shape) < missing] = np.nan
    return data.drop_vars("vmean")


def written(data, folder, form):
    folder.mkdir()
    if form == "grib":
        write_rea6(data, folder)
        return folder
    data = data.rename(u="u10", v="v10")
    encodings = {
        "netcdf": {},
        "int16": {"dtype": "int16", "scale_factor": 0.002, "_FillValue": -32767},
        "short chunks": {"chunksizes": (5, 4, 4)},
        "long chunks": {"chunksizes": (35, 4, 4)},
    }
    for number, part in enumerate((data.isel(time=slice(45)), data.isel(time=slice(43, None)))):
        part.to_netcdf(folder / f"{number}.nc", encoding=dict.fromkeys(("vmax", "u10", "v10"), encodings[form]))
    return folder


@pytest.fixture
def reads(monkeypatch):
    """The number of maps, and of cells in each, of every read from a file."""
    calls = []
    for reader in (Decoder, VariableReader):

        def counted(self, records, cells, read=reader.__call__):
            values = read(self, records, cells)
            calls.append((len(values), values[0].size))
            return values

        monkeypatch.setattr(reader, "__call__", counted)
    with dask.config.set(scheduler="synchronous"):
        yield calls


def maps_in(reads):
    return sum(count for count, _ in reads)


@pytest.mark.parametrize("form", ["grib", "netcdf", "int16", "short chunks", "long chunks"])
@pytest.mark.parametrize("missing", [0, 0.15])
def test_the_days_are_those_of_the_hours_in_memory(tmp_path, monkeypatch, form, missing):
    folder = written(hourly(6, missing=missing), tmp_path / "in", form)
    whole = open_archive(folder)
    centre = shapely.Point(float(whole.lon.mean()), float(whole.lat.mean()))
    rng = np.random.default_rng(1)
    for window, crop in (
        (Window(), None),
        (Window("0-24", min_values=19), centre.buffer(0.4)),
        (Window("22-3", "2"), None),
    ):
        monkeypatch.setattr("gridpp.io.archives._daily._BATCH_VALUES", int(rng.integers(1, 3000)))
        monkeypatch.setattr("gridpp.io.archives._daily._MOST_DAYS", int(rng.integers(1, 5)))
        archive = open_archive(folder, crop=crop)
        expected = to_days(archive.compute(), window)
        assert expected.vmean.notnull().any()
        assert expected.vmean.isnull().any() == bool(missing or crop)
        for all_needed in (False, True):
            xr.testing.assert_identical(to_days(archive, window, all_needed=all_needed), expected)


def test_the_days_are_those_of_xarray(tmp_path):
    data = hourly(3)
    daily = to_days(open_archive(written(data, tmp_path / "in", "netcdf")), Window("0-24"))
    by_start = data.assign_coords(time=data.time - np.timedelta64(1, "h"))
    np.testing.assert_array_equal(daily.vmax, by_start.vmax.resample(time="D").max())
    np.testing.assert_allclose(daily.vmean, np.hypot(by_start.u, by_start.v).resample(time="D").mean(), rtol=1e-6)


def test_members_and_directions(tmp_path):
    data = hourly(2).rename(u="u10", v="v10")
    data["direction"] = data.vmax.copy(data=np.random.default_rng(0).uniform(-40, 40, data.vmax.shape) % 360)
    data["direction"].attrs["units"] = "degree"
    data["vmax"] = data.vmax.expand_dims(member=[1, 2, 3], axis=1) * xr.DataArray([1, 2, 3], dims="member").astype("f4")
    data.to_netcdf(tmp_path / "a.nc")
    archive = open_archive(tmp_path / "a.nc")
    xr.testing.assert_identical(to_days(archive, Window()), to_days(archive.compute(), Window()))


@pytest.mark.parametrize("form", ["grib", "netcdf"])
def test_only_the_wanted_hours_and_cells_are_read_and_once(tmp_path, reads, form):
    archive = open_archive(written(hourly(2), tmp_path / "in", form))
    reads.clear()
    to_days(archive, Window()).vmax.compute()
    assert maps_in(reads) == 2 * 6

    cells = {"rlat": xr.DataArray([1, 7, 4], dims="station"), "rlon": xr.DataArray([9, 2, 2], dims="station")}
    expected = to_days(archive.compute(), Window()).isel(cells)
    stations = pd.DataFrame({"lon": expected.lon.values, "lat": expected.lat.values}, ["a", "b", "c"])
    reads.clear()
    table = at_stations(archive, stations, Window(), "nearest").compute()
    assert maps_in(reads) == 2 * 6 * 3
    assert {size for _, size in reads} == {3}
    for name in ("vmax", "vmean", "u10", "v10"):
        np.testing.assert_array_equal(table[name], expected[name])


def test_an_array_that_was_changed_or_persisted_is_not_read_from_its_files(tmp_path, reads):
    archive = open_archive(written(hourly(2), tmp_path / "in", "grib"))
    plain = to_days(archive, Window()).vmax.values
    np.testing.assert_array_equal(
        to_days(archive.assign(vmax=archive.vmax.copy(data=2 * archive.vmax.data)), Window()).vmax, 2 * plain
    )
    persisted = archive.persist()
    reads.clear()
    np.testing.assert_array_equal(to_days(persisted, Window()).vmax, plain)
    assert not reads


@pytest.mark.parametrize("crop", [(9.5, 50, 10.5, 51), "polygon", (14.5, 53, 16, 54)])
def test_a_crop_and_its_surroundings_share_one_read(tmp_path, reads, plus_model, monkeypatch, crop):
    model = plus_model
    monkeypatch.setitem(model._fitted.training, "hours", "13-18")
    data = hourly(2, 40, 40)
    rlat = data.rlat.copy(data=np.linspace(-4, 3.8, 40))
    rlon = data.rlon.copy(data=np.linspace(-8.6, -0.8, 40))
    folder = written(data.assign_coords(rlat=rlat.variable, rlon=rlon.variable), tmp_path / "in", "grib")
    if crop == "polygon":
        crop = str(tmp_path / "region.json")
        (tmp_path / "region.json").write_text(shapely.to_geojson(shapely.Point(10, 50.5).buffer(0.7)))
    in_memory = open_archive(folder).compute()
    expected = model.predict(open_archive(in_memory, crop=crop), surroundings=in_memory).mean()

    forecast = Reading(None, None, crop).forecast(model, [str(folder)], None)
    reads.clear()
    np.testing.assert_allclose(forecast.mean(), expected, rtol=1e-6)
    assert maps_in(reads) == 2 * 6 * 3
    assert max(size for _, size in reads) < 40 * 40 * 0.75

    apart = model.predict(open_archive(folder, crop=crop), surroundings=folder)
    np.testing.assert_allclose(apart.mean(), expected, rtol=1e-6)
