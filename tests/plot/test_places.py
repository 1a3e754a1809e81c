"""Figures of one place, a map's colours and borders, and the nearest cell."""

import re

import arviz
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from matplotlib.figure import Figure

import gridpp
from gridpp import InputError
from gridpp.render._export import export_file
from gridpp.render._picture import plot_file
from tests.simulated import simulated_archive

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolated|training range|beyond the record):gridpp.GridppWarning")


def axes():
    return Figure().add_subplot()


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label().startswith(label))
    return found.get_xdata(), found.get_ydata()


@pytest.fixture(scope="module")
def archive():
    days = xr.date_range("2001-01-01", "2004-12-31")
    return gridpp.open_archive(simulated_archive(days.size, 6, 7).assign_coords(time=days)).compute()


@pytest.fixture(scope="module")
def climate(small_model, archive):
    return small_model.predict(archive).climatology(months="5-10", draws=8, classes="warning").compute()


@pytest.fixture(scope="module")
def observed(archive):
    cell = archive.isel(rlat=[2], rlon=3).rename(rlat="station")
    coords = {name: cell[name].variable for name in ("lon", "lat", "elevation")} | {"station": ["$1$"]}
    gusts = cell.vmax.values + np.random.default_rng(0).gumbel(size=cell.vmax.shape)
    return xr.Dataset({"gust": (("time", "station"), gusts.clip(0), {"units": "m s-1"})}, coords | {"time": cell.time})


@pytest.mark.parametrize("form", ["rotated", "only its system", "cells", "0 to 360"])
def test_the_nearest_cell_is_that_of_the_shortest_geodesic(archive, form):
    field = archive.vmax[:2].chunk()
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(4), 30)
    lon, lat = (weights @ field[name].values[[0, 0, -1, -1], [0, -1, 0, -1]] for name in ("lon", "lat"))
    if form == "cells":
        cells = {name: ("ncells", field[name].values.ravel()) for name in ("lon", "lat")}
        field = xr.DataArray(field.values.reshape(2, -1), cells, ("time", "ncells"))
    if form == "0 to 360":
        field = xr.DataArray(
            field.data, {"lat": np.arange(55, 49, -1), "lon": np.arange(349, 356)}, ("time", "lat", "lon")
        )
        lon, lat = rng.uniform([-11, 50], [-5, 55], (30, 2)).T
    centres = [values.values.ravel() for values in xr.broadcast(field.lat, field.lon)[::-1]]
    globe = pyproj.Geod(a=6371000, f=0)
    best = [globe.inv(*np.broadcast_arrays(x, y, *centres))[2].argmin() for x, y in zip(lon, lat, strict=True)]
    expected = field.values.reshape(2, -1)[:, best]
    if form == "only its system":
        field = field.drop_vars(["lon", "lat"])
    np.testing.assert_array_equal(gridpp.nearest(field, lon, lat), expected)
    np.testing.assert_array_equal(gridpp.nearest(field.to_dataset(name="wind"), lon[0], lat[0]).wind, expected[:, 0])
    with pytest.raises(InputError, match=r"\(50, 10\) lies outside the grid"):
        gridpp.nearest(field, 50, 10)


def test_a_return_level_curve(climate, observed):
    cell = climate.isel(rlat=2, rlon=3)
    ax = gridpp.plot_place(climate, (float(cell.lon) + 0.01, float(cell.lat)), observations=observed, ax=axes())
    x, levels = line(ax, "return level")
    np.testing.assert_allclose(1 / (1 - np.exp(-np.exp(-x))), [2, 5, 10, 50])
    np.testing.assert_array_equal(levels, cell.return_level)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (cell.return_level_lower.min(), cell.return_level_upper.max())

    x, maxima = line(ax, r"maxima of 4 years at \$1\$")
    summers = observed.gust.sel(time=observed.time.dt.month.isin(range(5, 11)))
    np.testing.assert_allclose(maxima, np.sort(summers.groupby("time.year").max().values.ravel())[::-1])
    np.testing.assert_allclose(np.exp(-np.exp(-x)), [0.8, 0.6, 0.4, 0.2])
    assert "May to October" in ax.get_title()


def test_a_time_series(small_model, observed, archive):
    place = observed.drop_dims("time")
    summers = archive.sel(time=archive.time.dt.month.isin([6, 7]))
    days = small_model.predict(summers, at=place).to_dataset(quantiles=[0.05, 0.5, 0.95, 0.99])
    ax = gridpp.plot_place(days, observations=observed, time="2001-07/2002-06", ax=axes())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["0.05 to 0.99 quantile", "0.5 quantile", "0.95 quantile", "mean", r"observed at \$1\$"]
    means = line(ax, "mean")[1]
    assert np.flatnonzero(np.isnan(means)).tolist() == [31]  # the winter breaks the line
    np.testing.assert_array_equal(np.delete(means, 31), days.gust_mean.sel(time=slice("2001-07", "2002-06"))[:, 0])


def test_what_cannot_be_drawn(climate, observed, archive, tmp_path):
    middle = (float(climate.lon.mean()), float(climate.lat.mean()))
    for data, options, words in (
        (climate, {}, "several places"),
        (climate, {"at": "Galway"}, "no place 'Galway'"),
        (climate, {"at": middle, "time": "JJA"}, "whole period"),
        (climate, {"at": middle, "observations": observed.assign_coords(lat=observed.lat + 1)}, "km away"),
        (archive, {"at": middle}, "no return levels"),
    ):
        with pytest.raises(InputError, match=words):
            gridpp.plot_place(data, ax=axes(), **options)
    gridpp.write(climate, tmp_path / "climate.nc")
    for options, words in (
        ({"at": "10,50", "vmin": 3}, "Leave out --vmin"),
        ({"observations": "table.nc"}, "go with --at"),
        ({"vmin": 5, "vmax": 3}, "numbers that rise"),
        ({"variable": "gust_mean_class", "vmax": 3}, "holds classes"),
    ):
        with pytest.raises(InputError, match=words):
            plot_file(tmp_path / "climate.nc", tmp_path / "a.png", **options)


def test_summits_and_masked_cells_do_not_set_the_colours(tmp_path):
    values = np.random.default_rng(0).uniform(20, 30, (40, 40))
    values[:3, :8] = 70
    values[30:] += 15
    field = xr.DataArray(values, {"lat": np.linspace(47, 55, 40), "lon": np.linspace(6, 15, 40)}, name="level")
    assert gridpp.plot_map(field, ax=axes()).collections[0].norm.vmax < 45
    land = shapely.box(6, 47, 15, 52.9).difference(shapely.box(9, 49, 11, 51))
    (tmp_path / "land.geojson").write_text(shapely.to_geojson(land))
    ax = gridpp.plot_map(
        field.where(field < 70), ax=axes(), mask=tmp_path / "land.geojson", outline=tmp_path / "land.geojson"
    )
    mesh = ax.collections[0]
    assert 29 < mesh.norm.vmax < 30
    assert len(ax.patches) == 1
    assert len(mesh.get_clip_path().get_fully_transformed_path().to_polygons()) == 2  # the border and the hole


def test_a_geotiff_of_classes_has_the_maps_colours(climate, tmp_path):
    gridpp.write(climate, tmp_path / "climate.nc")
    export_file(tmp_path / "climate.nc", tmp_path / "a.tif", variable="return_level_class", return_period=10)
    with rasterio.open(tmp_path / "a.tif") as image:
        table = image.colormap(1)
        assert image.colorinterp[0].name == "palette"
    assert (table[0], table[5], table[255][3]) == ((255, 255, 204, 255), (128, 0, 38, 255), 0)


@pytest.mark.parametrize("model", ["small_model", "plus_model"])
def test_arviz_takes_every_name_that_a_model_prints(request, model):
    model = request.getfixturevalue(model)
    table = re.split(r"^(?=field |parameter )", repr(model), maxsplit=1, flags=re.M)[1]
    names = [row.split()[0] for row in table.splitlines() if not row.startswith(("field ", "parameter "))]
    assert ("range" in names) == (model.spec.name == "spatbhm-plus")
    summary = arviz.summary(model.posterior, var_names=names, kind="stats")
    assert {label.partition("[")[0] for label in summary.index} == set(names)
    assert set(names) <= set(model.parameters)
