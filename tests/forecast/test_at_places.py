"""Forecasts at places, against the map and against a station table."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridpp
from gridpp import GridppWarning, InputError
from gridpp.io.stations._places import read_places
from tests.io.stations.dwd_files import download, geography, product
from tests.simulated import simulated_archive

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolated|training range|beyond the record):gridpp.GridppWarning")

CELLS = {"rlat": xr.DataArray([2, 5, 5, 0], dims="station"), "rlon": xr.DataArray([3, 4, 4, 7], dims="station")}


def covering_all_stations(days):
    winds = simulated_archive(days.size, 9, 8)
    rlat = winds.rlat.copy(data=np.linspace(-1.8, 2.0, 9))
    rlon = winds.rlon.copy(data=np.linspace(-7.0, -3.4, 8))
    return winds.assign_coords(time=days, rlat=rlat.variable, rlon=rlon.variable)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("places") / "winds.nc"
    covering_all_stations(xr.date_range("2001-01-01", "2002-12-31")).to_netcdf(path)
    return path


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def centres(archive):
    columns = {name: archive[name].isel(CELLS).values for name in ("lon", "lat", "elevation")}
    return pd.DataFrame(columns, ["a", "b", "b again", "c"])


@pytest.mark.parametrize("source", ["file", "memory", "crop"])
@pytest.mark.parametrize("with_heights", [True, False])
def test_a_place_at_a_cells_centre_equals_the_map(plus_model, path, source, with_heights):
    archive = gridpp.open_archive(path)
    places = centres(archive) if with_heights else centres(archive)[["lon", "lat"]]
    given = {
        "file": {"data": path},
        "memory": {"data": archive.compute()},
        "crop": {"data": archive.isel(rlat=slice(7), rlon=slice(2, None)), "surroundings": path},
    }[source]
    forecast = plus_model.predict(**given, at=places)
    on_map = plus_model.predict(archive)
    products = {"quantiles": [0.1, 0.99], "thresholds": [14]}
    found = forecast.to_dataset(**products).compute()
    expected = on_map.to_dataset(**products).isel(CELLS).compute()
    assert found.station.values.tolist() == list(places.index)
    assert "no design value" in found.station.comment
    np.testing.assert_array_equal(found.elevation, archive.elevation.isel(CELLS))
    # A map at the archive's own heights leaves out the coefficients of the height difference. Places keep them, so
    # they enter the one kurtosis to which the posterior is reduced.
    with_both_heights = plus_model.predict(archive.assign(model_elevation=archive.elevation))
    alike = with_both_heights.to_dataset(**products).isel(CELLS).compute()
    for name in expected:
        np.testing.assert_allclose(found[name], alike[name], rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-3, atol=1e-6)
    if source == "file":
        settings = {"draws": 8, "return_periods": [2, 5], "months": "1-12"}
        levels = forecast.climatology(**settings).return_level
        np.testing.assert_allclose(levels, on_map.climatology(**settings).return_level.isel(CELLS), rtol=1e-4)


@pytest.mark.parametrize("own_sites", [False, True])
@pytest.mark.parametrize("model", ["plus_model", "small_model"])
def test_a_place_at_a_station_equals_the_station(request, path, tmp_path, model, own_sites):
    model = request.getfixturevalue(model)
    stations = model.parameters[["lon", "lat", "elevation"]].reset_coords().to_dataframe()
    stations.to_csv(tmp_path / "stations.csv")
    table = gridpp.read_stations(tmp_path / "stations.csv", archive=path)
    expected = model.predict(table, own_sites=own_sites).quantile(0.9).isel(station=[1, 4])
    assert abs(table.elevation - table.model_elevation).min() > 1
    for places in (stations.iloc[[1, 4]], table.isel(station=[1, 4])):
        found = model.predict(path, at=places, own_sites=own_sites).quantile(0.9)
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_place_on_a_finer_terrain_equals_the_fine_map(small_model, small_archive):
    coarse = gridpp.open_archive(small_archive)
    lon = float(coarse.lon.mean()) + np.linspace(-0.2, 0.2, 6)
    lat = float(coarse.lat.mean()) + np.linspace(-0.1, 0.1, 5)
    terrain = xr.DataArray(np.random.default_rng(0).gamma(2, 100, (5, 6)), {"lat": lat, "lon": lon})
    found = small_model.predict(coarse, terrain=terrain, at=(lon[2], lat[3])).mean()
    np.testing.assert_allclose(found[:, 0], small_model.predict(coarse, terrain=terrain).mean()[:, 3, 2], rtol=1e-5)


def test_a_place_outside_is_named(small_model, small_archive):
    archive = gridpp.open_archive(small_archive)
    inside = (float(archive.lon[4, 4]), float(archive.lat[4, 4]))
    with pytest.warns(GridppWarning, match=r"53\.27N 9\.05W \(lon -9\.05, lat 53\.27\) lies outside the archive"):
        assert small_model.predict(archive, at=[inside, "-9.05,53.27"]).mean().sizes["station"] == 1
    with pytest.raises(InputError, match=r"lies outside the archive \(lon .*longitude comes first"):
        small_model.predict(archive, at=inside[::-1])
    archive["elevation"] = archive.elevation.where(archive.lon != inside[0])
    with pytest.raises(InputError, match="lies in a cell without terrain"):
        small_model.predict(archive, at=inside)
    with pytest.raises(InputError, match="has no elevation, which spatbhm-2b needs"):
        small_model.predict(archive.drop_vars("elevation"), at=inside)


def test_what_does_not_go_with_places(small_model, small_table, small_archive):
    with pytest.raises(InputError, match="the input is a station table"):
        small_model.predict(small_table, at=(10, 50))
    with pytest.raises(InputError, match="fields hold a grid's cells"):
        small_model.predict(small_archive, at=(10, 50), fields="fields.zarr")


def test_forms_of_places(tmp_path):
    (tmp_path / "towns.csv").write_text("Name;Latitude;Longitude;Height\nSüd;50,5;9,25;\n007;51;10;120\n", "utf-8")
    times = pd.date_range("2020-01-01", periods=3, freq="h")
    download(
        tmp_path / "dwd.zip", product(164, times, FX_911=[1, 2, 3]), geography(164, ("19500101", 13.99, 53.03, 50))
    )
    places = read_places([tmp_path / "towns.csv", "−9.05, 53.27", np.array([8, 49, 300]), tmp_path / "dwd.zip"])
    assert list(places.index[:4]) == ["Süd", "007", "53.27N 9.05W", "49N 8E 300 m"]
    expected = [[9.25, 50.5, np.nan], [10, 51, 120], [-9.05, 53.27, np.nan], [8, 49, 300], [13.99, 53.03, 50]]
    np.testing.assert_array_equal(places[["lon", "lat", "elevation"]], expected)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("9,05,53,27", "is no place"),
        ((10,), "is no place"),
        ((10, 95), "lat is 95"),
        ((10, np.nan), "lat is nan"),
        ((10, 50, 12000), "elevation is 12000"),
        ([(10, 50), "10,50"], "occurs twice"),
        ("Galway", "no such file"),
        ([], "empty"),
        (5, "must be"),
        (pd.DataFrame({"x": [1], "lat": [2]}), "no lon column"),
    ],
)
def test_what_is_no_place(given, words):
    with pytest.raises(InputError, match=words):
        read_places(given)
