"""Cropping, resampled terrain and unstructured cells."""

import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.path import Path

import gridpp
from gridpp import GridppWarning, InputError, open_archive
from gridpp.io.archives._grid import as_grid
from tests.simulated import simulated_archive

TRIANGLE = [(9.4, 50.0), (10.9, 50.1), (10.0, 50.7), (9.4, 50.0)]


def globe(lon):
    coords = {"time": xr.date_range("2001-01-01", periods=2), "lat": np.arange(80.0, -81, -20), "lon": lon}
    data = xr.Dataset(coords=coords)
    return data.assign(vmax=(data.time.dt.day + (data.lat + 90) / 10 + data.lon % 360 / 1000))


def as_cells(archive):
    flat = archive.drop_vars("spatial_ref").stack(ncells=("rlat", "rlon"), create_index=False)
    return flat.drop_vars(["rlat", "rlon"]).compute()


@pytest.mark.parametrize("start", [0, -180])
@pytest.mark.parametrize(
    ("west", "east", "lon"),
    [(-25, 10, [-20, -10, 0, 10]), (170, -170, [170, 180, 190]), (350, 10, [-10, 0, 10]), (200, 210, [200, 210])],
)
def test_boxes_in_either_longitude_range(tmp_path, start, west, east, lon):
    globe(start + np.arange(0.0, 361, 10)).to_netcdf(tmp_path / "a.nc")
    terrain = globe(np.arange(0.0, 360, 10)).vmax[0]
    archive = open_archive(tmp_path, crop=(west, 0, east, 45), grid=terrain)
    expected = globe(np.array(lon, float)).vmax.sel(lat=[40, 20, 0])
    np.testing.assert_array_equal(archive.lon, lon)
    np.testing.assert_allclose(archive.vmax, expected)
    np.testing.assert_allclose(archive.elevation, expected[0])


def test_a_box_on_a_rotated_grid_keeps_whole_rows_and_columns():
    whole = open_archive(simulated_archive())
    inside = (whole.lon >= 9.6) & (whole.lon <= 10.4) & (whole.lat >= 50.1) & (whole.lat <= 50.5)
    expected = whole.sel(rlat=inside.any("rlon").values, rlon=inside.any("rlat").values)
    assert 1 < expected.sizes["rlon"] < 11
    xr.testing.assert_identical(open_archive(simulated_archive(), crop=(9.6, 50.1, 10.4, 50.5)), expected)


def test_polygons(tmp_path, small_model):
    shapely = pytest.importorskip("shapely")
    feature = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [TRIANGLE]}}
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    simulated_archive().to_netcdf(tmp_path / "a.nc")
    whole = open_archive(simulated_archive())
    inside = Path(TRIANGLE).contains_points(np.column_stack([whole.lon.values.ravel(), whole.lat.values.ravel()]))
    expected = whole.where(xr.DataArray(inside.reshape(9, 11), dims=("rlat", "rlon")))
    expected = expected.dropna("rlat", how="all").dropna("rlon", how="all")
    for crop in (shapely.Polygon(TRIANGLE), tmp_path / "a.geojson"):
        archive = open_archive(tmp_path / "a.nc", crop=crop)
        xr.testing.assert_equal(archive, expected)
    means = [small_model.predict(data).mean().sel(rlat=archive.rlat, rlon=archive.rlon) for data in (archive, whole)]
    np.testing.assert_allclose(means[0], means[1].where(archive.vmax.notnull()), rtol=1e-5)
    np.testing.assert_array_equal(open_archive(as_cells(whole), crop=crop).vmax, as_cells(whole).vmax[:, inside])


@pytest.mark.parametrize(
    ("crop", "message"),
    [
        ((50, 9, 51, 11), "no cell's centre.*The archive spans 9"),
        ((9, 51, 11, 50), "Check the order"),
        ((4e5, 5e6, 5e5, 6e6), "not projected"),
        ((1, 2, 3), "west, south, east, north"),
        ("none.geojson", "cannot be read"),
        (__file__, "not GeoJSON"),
        ({"type": "Point", "coordinates": [10, 50]}, "no polygon"),
    ],
)
def test_bad_crops(crop, message):
    if not isinstance(crop, tuple):
        pytest.importorskip("shapely")
    with pytest.raises(InputError, match=message):
        open_archive(simulated_archive(), crop=crop)


def slope(step, west=5.0):
    grid = xr.Dataset(coords={"lat": np.arange(53, 48, -step), "lon": np.arange(west, 14, step)})
    return 300 * (grid.lat - 48) + 70 * grid.lon


def test_coarse_terrain_is_interpolated():
    with pytest.warns(GridppWarning, match="elevation was resampled by bilinear"):
        archive = open_archive(simulated_archive(), grid=slope(0.5))
    np.testing.assert_allclose(archive.elevation, 300 * (archive.lat - 48) + 70 * archive.lon)
    assert "Interpolated from another grid: elevation" in archive.data_note
    with pytest.warns(GridppWarning, match="does not cover"):
        partly = open_archive(simulated_archive(), grid=slope(0.5, west=10.25))
    np.testing.assert_array_equal(partly.elevation.isnull(), partly.lon < 10)
    with pytest.raises(InputError, match="covers none"):
        open_archive(simulated_archive(), grid=slope(0.5, west=12))


def test_fine_terrain_is_averaged():
    coords = {"lat": 48.05 + 0.1 * np.arange(40), "lon": 5.05 + 0.1 * np.arange(40)}
    fine = xr.DataArray(np.random.default_rng(0).uniform(0, 1000, (40, 40)), coords)
    blocks = fine.coarsen(lat=4, lon=4).mean()[2:-2, 2:-2]
    wind = blocks.expand_dims(time=xr.date_range("2001-01-01", periods=1)).to_dataset(name="vmax")
    with pytest.warns(GridppWarning, match="the mean within each cell"):
        np.testing.assert_allclose(open_archive(wind, grid=fine).elevation, blocks)


def test_global_terrain_is_interpolated_across_greenwich():
    terrain = xr.DataArray([[0.0, 10, 20, 30]] * 2, {"lat": [-80.0, 80], "lon": [0.0, 90, 180, 270]})
    with pytest.warns(GridppWarning, match="bilinear"):
        archive = open_archive(globe(np.array([-60.0, -30, 45])), grid=terrain)
    np.testing.assert_allclose(archive.elevation, [[20, 10, 5]] * 9)


def test_unstructured_cells_give_what_the_same_grid_gives(tmp_path, small_model):
    whole = open_archive(simulated_archive())
    cells = as_cells(whole)
    cells.drop_vars(["lon", "lat", "elevation"]).to_netcdf(tmp_path / "wind.nc")
    cells[["elevation"]].to_netcdf(tmp_path / "grid.nc")
    archive = open_archive(tmp_path / "wind.nc", grid=tmp_path / "grid.nc")
    assert archive.vmax.dims == ("time", "cell") and as_grid(tmp_path / "grid.nc").elevation.dims == ("cell",)
    fields = [small_model.krige(grid, 4) for grid in (tmp_path / "grid.nc", whole)]
    gridpp.write(fields[0], tmp_path / "fields.zarr")
    for ours, theirs in ((None, None), (tmp_path / "fields.zarr", fields[1])):
        expected = small_model.predict(whole, fields=theirs).mean().values.reshape(12, -1)
        np.testing.assert_allclose(small_model.predict(archive, fields=ours).mean(), expected, rtol=1e-5)
    part = archive.isel(cell=[40, 3, 17])
    np.testing.assert_allclose(small_model.predict(part, fields=fields[0]).mean(), expected[:, [40, 3, 17]], rtol=1e-5)
    with pytest.raises(InputError, match="no rows to slice"):
        small_model.krige(archive, 4, scheme="slices")
    with pytest.warns(GridppWarning, match="the nearest cell"):
        np.testing.assert_array_equal(open_archive(simulated_archive(), grid=cells).elevation, whole.elevation)

    mesh = gridpp.plot_map(archive.elevation, ax=Figure().add_subplot()).collections[0]
    np.testing.assert_array_equal(np.unique(mesh.get_array().compressed()), np.unique(archive.elevation))
