from collections import Counter

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import gridpp
from gridpp._errors import GridppWarning, InputError
from gridpp.io._window import Window, to_days
from gridpp.io.archives._grid import as_grid
from gridpp.io.stations._extract import at_stations
from tests.simulated import simulated_archive

DAYS = pd.date_range("2001-05-01", periods=2)
ROTATED = pyproj.CRS.from_cf(simulated_archive().rotated_pole.attrs)


def places(lon, lat):
    return pd.DataFrame({"lon": lon, "lat": lat}, [f"s{number}" for number in range(len(lon))], dtype=float)


def from_rotated(x, y):
    return places(*pyproj.Transformer.from_crs(ROTATED, ROTATED.source_crs, always_xy=True).transform(x, y))


def regular(lon, lat, times=DAYS, curvilinear=False):
    values = np.random.default_rng(0).gamma(4, 2, (len(times), len(lat), len(lon)))
    coords = {"lon": ("x", lon), "lat": ("y", lat)}
    if curvilinear:
        coords = {name: (("y", "x"), v) for name, v in zip(coords, np.meshgrid(lon, lat), strict=True)}
    return xr.Dataset({"vmax": (("time", "y", "x"), values)}, coords | {"time": times})


def nearest_by_brute_force(archive, stations):
    lon, lat, *_ = (array.values.ravel() for array in xr.broadcast(archive.lon, archive.lat, archive.vmax[0]))
    values = xr.broadcast(archive.lon, archive.lat, archive.vmax[0])[2].values.ravel()
    sphere = pyproj.Geod(ellps="sphere")
    return [values[sphere.inv(lon, lat, 0 * lon + x, 0 * lon + y)[2].argmin()] for x, y in stations.to_numpy()]


def test_a_rotated_grid_is_read_in_its_own_coordinates(small_archive):
    archive, rng = gridpp.open_archive(small_archive).chunk(rlat=4, rlon=5), np.random.default_rng(1)
    x, y = (xr.DataArray(rng.uniform(*archive[dim].values[[0, -1]], 60)) for dim in ("rlon", "rlat"))
    stations = from_rotated(x.values, y.values)
    found = at_stations(archive, stations, Window(), "bilinear")
    expected = small_archive.interp(rlon=x, rlat=y)
    np.testing.assert_allclose(found.vmax, expected.vmax, atol=5e-3)
    np.testing.assert_allclose(found.model_elevation, expected.HSURF, atol=0.2)
    found = at_stations(archive, stations, Window(), "nearest")
    np.testing.assert_array_equal(found.vmax[0], nearest_by_brute_force(archive, stations))


@pytest.mark.parametrize("curvilinear", [False, True])
@pytest.mark.parametrize("west", [0, -180])
def test_a_global_grid_has_no_seam(west, curvilinear):
    archive = regular(np.arange(west, west + 360, 2.0), np.arange(90, -91, -2.0), curvilinear=curvilinear)
    rng = np.random.default_rng(2)
    stations = places([-0.5, 359.2, 179.5, -179.7, *rng.uniform(-180, 360, 16)], rng.uniform(-80, 80, 20))
    closed = np.pad(archive.vmax[0].values[::-1], ((0, 0), (0, 1)), "wrap")
    oracle = RegularGridInterpolator((np.arange(-90, 91, 2), np.arange(0, 361, 2)), closed)
    found = at_stations(archive, stations, Window(), "bilinear").vmax[0]
    np.testing.assert_allclose(
        found, oracle((stations.lat, (stations.lon - west) % 360)), atol=0.1 if curvilinear else 1e-6
    )
    found = at_stations(archive, stations, Window(), "nearest").vmax[0]
    np.testing.assert_array_equal(found, nearest_by_brute_force(archive, stations))


@pytest.mark.parametrize("curvilinear", [False, True])
@pytest.mark.parametrize(("method", "kept"), [("nearest", ["s0", "s1", "s2"]), ("bilinear", ["s0", "s1"])])
def test_stations_outside_are_named(method, kept, curvilinear):
    archive = regular(np.array([358.0, 359, 0, 1]), np.array([50.0, 51, 52]), curvilinear=curvilinear)
    stations = places([-0.5, 1, 1.4, 1.6, -2.6, 0, 180], [51, 52, 51, 51, 51, 49.4, -51])
    with pytest.warns(GridppWarning, match=r"s3 \(lon 1.6, lat 51\), s4 .*s5 .*s6"):
        assert list(at_stations(archive, stations, Window(), method).station) == kept
    with pytest.raises(InputError, match="Every station lies outside"):
        at_stations(archive, stations[3:], Window(), method)


def test_unstructured_cells_with_members():
    rng = np.random.default_rng(3)
    lon, lat = (v.ravel() + rng.uniform(-0.02, 0.02, 400) for v in np.meshgrid(*[np.arange(20) * 0.1] * 2))
    values = rng.gamma(4, 2, (2, 400))
    archive = xr.Dataset(
        {"vmax": (("time", "cell"), values)}, {"time": DAYS, "lon": ("cell", lon), "lat": ("cell", lat)}
    )
    stations = places([*rng.uniform(0.1, 1.8, 50), 2.0], [*rng.uniform(0.1, 1.8, 50), 1])
    ensemble = xr.concat([archive, archive + 1], pd.Index([1, 2], name="member")).chunk(cell=150, member=1)
    with pytest.warns(GridppWarning, match="Station s50 "):
        found = at_stations(ensemble, stations, Window(), "nearest").vmax
    np.testing.assert_allclose(found[0, :, 1] - 1, nearest_by_brute_force(archive, stations[:50]))
    with pytest.raises(InputError, match="extract nearest"):
        at_stations(archive, stations, Window(), "bilinear")


def test_hours_give_what_their_days_give_and_each_chunk_is_read_once():
    archive = regular(np.arange(6.0), np.arange(4.0), pd.date_range("2001-05-01 01:00", periods=72, freq="h"))
    reads = Counter()

    def load(block, block_id=None):
        reads[block_id] += 1
        return block

    chunked = da.from_array(archive.vmax.values, (6, 2, 3)).map_blocks(load, meta=np.empty((0, 0, 0)))
    stations = places([2.5, 0.3, 4.5], [0.5, 0.2, 0.9])
    lazy = at_stations(archive.copy(data={"vmax": chunked}), stations, Window(), "bilinear", (DAYS[0], DAYS[1]))
    assert not reads
    expected = at_stations(to_days(archive, Window()), stations, Window(), "bilinear")
    xr.testing.assert_allclose(lazy.compute(), expected.isel(time=[0, 1]))
    assert reads == {(time, 0, x): 1 for time in (2, 6) for x in (0, 1)}


def test_directions_and_missing_corners_are_interpolated_with_care():
    archive = regular(np.arange(2.0), np.arange(2.0))
    archive["direction"] = 0 * archive.vmax + xr.DataArray([350, 30], dims="x")
    archive.vmax[:, 1, 1] = np.nan
    found = at_stations(archive, places([0.5, 0.5], [0, 0.5]), Window(), "bilinear")
    np.testing.assert_allclose(found.direction, 10)
    np.testing.assert_allclose(found.vmax[0], [archive.vmax[0, 0].mean(), np.nan])


def test_days_are_paired_with_real_dates():
    def dates(times, **attrs):
        archive = regular(np.arange(2.0), np.arange(2.0), times)
        archive.vmax.attrs = attrs
        return list(at_stations(archive, places([0], [0]), Window("0-24"), "nearest").indexes["time"])

    assert dates(DAYS + pd.Timedelta(hours=12)) == list(DAYS)
    with pytest.warns(GridppWarning, match="the day that starts then"):
        assert dates(DAYS, interval_hours=24) == list(DAYS)
    assert dates(xr.date_range("2001-05-01", periods=2, calendar="noleap")) == list(DAYS)
    with pytest.raises(InputError, match="360_day"):
        dates(xr.date_range("2001-05-01", periods=2, calendar="360_day"))


def test_the_papers_stations_on_the_real_rotated_grid(data_dir):
    grid = xr.load_dataset(data_dir / "germany_grid/grid.nc")
    terrain = as_grid(grid).elevation.drop_attrs()
    archive = gridpp.open_archive(
        grid.assign_coords(time=DAYS).assign(vmax=terrain.expand_dims(time=2).variable / 100 + 1)
    )
    table = gridpp.read_stations(data_dir / "gust_stations/used_stations.csv", archive=archive)
    assert table.sizes["station"] == 109
    stations = places(table.lon.values, table.lat.values)
    np.testing.assert_array_equal(table.vmax[0], nearest_by_brute_force(archive, stations))
