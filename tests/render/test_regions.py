"""Regional statistics, against points that are scattered evenly over the globe."""

import csv
import json
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr

import gridpp
from gridpp import GridppWarning, InputError
from gridpp.io._crs import from_lon_lat
from gridpp.render._regions import regions_file
from tests.simulated import simulated_archive


def geojson(path, shapes, key="name"):
    features = [
        {"type": "Feature", "properties": {key: label}, "geometry": shapely.geometry.mapping(shape)}
        for label, shape in (shapes.items() if isinstance(shapes, dict) else shapes)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.fixture(scope="module")
def rotated():
    return gridpp.open_archive(simulated_archive(2, 14, 16)).compute()


def shapes_on(grid):
    lon = float(grid.lon.mean())
    lat = float(grid.lat.mean())
    centre = shapely.Point(lon, lat)
    return {
        "=1+1": centre.buffer(0.4).difference(centre.buffer(0.2)),
        "007": shapely.union(
            shapely.box(lon - 0.5, lat - 0.4, lon - 0.2, lat), shapely.Point(lon + 0.4, lat + 0.3).buffer(0.1)
        ),
        "Süd": shapely.Point(float(grid.lon[3, 5]), float(grid.lat[3, 5])).buffer(0.004),
    }


def scattered(shape, count=150_000):
    """Points in a shape, evenly spread by area."""
    west, south, east, north = shape.bounds
    rng = np.random.default_rng(0)
    lon = rng.uniform(west, east, count)
    lat = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians([south, north])), count)))
    inside = shapely.contains_xy(shape, lon, lat)
    return lon[inside], lat[inside]


def check_against_points(result, name, values_at, shapes):
    for label, shape in shapes.items():
        values = values_at(*scattered(shape))
        found = result.sel(region=label)
        error = 4 * np.nanstd(values) / np.sqrt(values.size) + 1e-5
        assert float(found[name]) == pytest.approx(np.nanmean(values), abs=error)
        assert float(found[f"{name}_covered"]) == pytest.approx(np.isfinite(values).mean(), abs=0.01)
        # A cell that the region only grazes may or may not count.
        low, high = np.nanquantile(values, [0.001, 0.999])
        assert np.nanmin(values) - 1e-5 <= found[f"{name}_minimum"] <= low + 1e-5
        assert high - 1e-5 <= found[f"{name}_maximum"] <= np.nanmax(values) + 1e-5


@pytest.mark.parametrize("form", ["rotated", "flipped and lazy", "projected"])
def test_holes_parts_and_a_polygon_within_a_cell(tmp_path, rotated, form):
    grid = rotated.isel(time=0)[["vmax"]].copy(deep=True)
    shapes = shapes_on(rotated)
    grid.vmax.values[7, 3:6] = np.nan
    dims = {"x": "rlon", "y": "rlat"}
    if form == "flipped and lazy":
        grid = grid.isel(rlat=slice(None, None, -1)).transpose("rlon", "rlat").chunk(rlat=5)
    if form == "projected":
        x, y = pyproj.Transformer.from_crs(4326, 3035, always_xy=True).transform(grid.lon.mean(), grid.lat.mean())
        coords = {"y": y + 9000 * (np.arange(14) - 6.5), "x": x + 7000 * (np.arange(16) - 7.5)}
        coords["spatial_ref"] = ((), 0, pyproj.CRS(3035).to_cf())
        grid = xr.Dataset({"vmax": (("y", "x"), grid.vmax.values)}, coords)
        dims = {"x": "x", "y": "y"}

    def values_at(lon, lat):
        x, y = from_lon_lat(grid.spatial_ref.attrs, lon, lat)
        at = {dims["x"]: xr.DataArray(x), dims["y"]: xr.DataArray(y)}
        return grid.vmax.compute().sel(at, method="nearest").values

    result = gridpp.regions(grid, geojson(tmp_path / "a.geojson", shapes)).compute()
    check_against_points(result, "vmax", values_at, shapes)
    geodesic = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.orient_polygons(shapes["=1+1"]))[0])
    assert float(result.area[0]) == pytest.approx(geodesic / 1e6, rel=1e-4)
    if form != "projected":
        assert result.vmax[2] == result.vmax_minimum[2] == result.vmax_maximum[2] == rotated.vmax[0, 3, 5]


def test_a_coarse_global_grid_across_its_seam(tmp_path):
    values = np.random.default_rng(0).random((37, 72))
    grid = xr.DataArray(values, {"lat": np.linspace(90, -90, 37), "lon": 5.0 * np.arange(72)}, name="wind")
    shapes = {
        "europe": shapely.Polygon([(-12, 36), (30, 41), (24, 71), (-7, 60)]),
        "cell": shapely.box(2.5, 47.5, 7.5, 52.5),
    }

    def values_at(lon, lat):
        return values[np.rint((90 - lat) / 5).astype(int), np.rint(lon / 5).astype(int)]

    check_against_points(gridpp.regions(grid, geojson(tmp_path / "a.json", shapes)), "wind", values_at, shapes)


def test_unstructured_cells(tmp_path, rotated):
    cells = {name: ("cell", rotated[name].values.ravel()) for name in ("lon", "lat")}
    grid = xr.DataArray(rotated.vmax[0].values.ravel(), cells, "cell", "vmax")
    path = geojson(tmp_path / "a.geojson", shapes_on(rotated))
    np.testing.assert_allclose(gridpp.regions(grid, path).vmax, gridpp.regions(rotated.vmax[0], path).vmax, rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "crs"), [("a.gpkg", "EPSG:25832"), ("a.shp", "EPSG:3035"), ("a.geojson", "EPSG:25832")]
)
def test_other_formats_and_systems(tmp_path, rotated, name, crs):
    shapes = shapes_on(rotated)
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    dense = shapely.segmentize(list(shapes.values()), 0.01)
    projected = shapely.to_wkb(shapely.transform(dense, lambda points: np.column_stack(project(*points.T))))
    columns = [np.array([5, 5, 6]), np.array(list(shapes), object)]
    options = {"crs": crs, "geometry_type": "MultiPolygon", "promote_to_multi": True}
    pyogrio.raw.write(tmp_path / name, projected, columns, ["ADE", "GEN"], **options)
    expected = gridpp.regions(rotated, geojson(tmp_path / "plain.json", shapes))
    xr.testing.assert_allclose(gridpp.regions(rotated, tmp_path / name), expected, rtol=1e-4)
    with pytest.warns(GridppWarning, match="several features are labelled 5, and are joined"):
        assert gridpp.regions(rotated, tmp_path / name, id="ADE").region.values.tolist() == ["5", "6"]
    if name == "a.shp":
        (tmp_path / "a.prj").unlink()
        with pytest.raises(InputError, match=r"no longitudes and latitudes.*\.prj"):
            gridpp.regions(rotated, tmp_path / name)


def test_what_is_named_and_refused(tmp_path, rotated, small_table):
    lon = float(rotated.lon.mean())
    lat = float(rotated.lat.mean())
    shapes = {
        "half": shapely.box(lon, lat, lon + 3, lat + 0.1),
        "far": shapely.box(0, 40, 1, 41),
        "dot": shapely.Point(lon, lat),
    }
    path = geojson(tmp_path / "a.geojson", shapes)
    with pytest.warns(GridppWarning) as caught:
        result = gridpp.regions(rotated.assign(kind=rotated.vmax.assign_attrs(flag_values=[0, 1])), path)
    text = " ".join(str(each.message) for each in caught)
    for words in ("dot is no area", "far lies outside", "only a part of the region half (", "kind is left out"):
        assert words in text
    assert result.vmax.sel(region="far").isnull().all()
    assert (result.vmax_covered.sel(region="far") == 0).all()

    far = geojson(tmp_path / "far.geojson", {"far": shapes["far"]})
    (tmp_path / "cut.geojson").write_text(far.read_text()[:-30])
    for data, file, options, words in (
        (rotated, far, {}, "no region overlaps"),
        (rotated, far, {"id": "code"}, "no property 'code'. Choose --id from name"),
        (small_table, far, {}, "at stations"),
        (rotated, tmp_path / "cut.geojson", {}, "cut.geojson: cannot be read"),
        (rotated, tmp_path / "none.gpkg", {}, "no such file"),
        (rotated, geojson(tmp_path / "dot.json", {"dot": shapes["dot"]}), {}, "no polygon"),
    ):
        with pytest.raises(InputError, match=words):
            gridpp.regions(data, file, **options)


@pytest.mark.filterwarnings("ignore:.*(extrapolated|training range|beyond the record):gridpp.GridppWarning")
def test_the_three_kinds_of_output(tmp_path, small_model):
    days = xr.date_range("2001-01-01", "2001-12-31")
    archive = simulated_archive(days.size, 14, 16).assign_coords(time=days).assign_attrs(data_note="Synthetic.")
    settings = {"thresholds": [14], "return_periods": [2, 4], "draws": 8, "months": "1-12", "by": "season"}
    climate = small_model.predict(archive).climatology(**settings).compute()
    gridpp.write(climate, tmp_path / "climate.zarr")
    shapes = shapes_on(climate)
    polygons = geojson(tmp_path / "a.geojson", shapes)
    for name in ("out.csv", "out.nc", "out.gpkg"):
        arguments = (tmp_path / "climate.zarr", polygons, tmp_path / name)
        regions_file(*arguments, label=None, variables=[], overwrite=False)
        with pytest.raises(InputError, match="exists"):
            regions_file(*arguments, label=None, variables=[], overwrite=False)
    cell = climate.isel(rlat=3, rlon=5).sel(season="JJA", return_period=4)
    expected = [float(cell[f"return_level{ending}"].squeeze()) for ending in ("", "_lower", "_upper", "", "")]

    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    columns = "region time variable quantile threshold return_period value lower upper minimum maximum units"
    assert list(rows[0])[:12] == columns.split()
    assert list(dict.fromkeys(row["region"] for row in rows)) == ["'=1+1", "007", "Süd"]
    wanted = {"region": "Süd", "time": "JJA", "variable": "return_level", "return_period": "4", "threshold": ""}
    (row,) = (row for row in rows if wanted.items() <= row.items())
    numbers = [float(row[key]) for key in ("value", "lower", "upper", "minimum", "maximum")]
    np.testing.assert_allclose(numbers, expected, rtol=1e-6)
    assert "as if all cells erred together" in row["description"]
    assert row["note"] == "Synthetic test data. Synthetic."

    stored = xr.load_dataset(tmp_path / "out.nc")
    assert stored.region.values.tolist() == list(shapes)
    assert (stored.gridpp_kind, stored.data_note) == ("regions", "Synthetic test data.\nSynthetic.")
    assert "return_level_lower_minimum" not in stored

    description, _, binaries, values = pyogrio.raw.read(tmp_path / "out.gpkg")
    by_column = dict(zip(description["fields"], values, strict=True))
    assert by_column["region"].tolist() == list(shapes)
    assert by_column["return_level_JJA_4_upper"][2] == pytest.approx(expected[2])
    assert shapely.from_wkb(binaries[0]).symmetric_difference(shapes["=1+1"]).area < 1e-8

    regions_file(
        *arguments[:2], tmp_path / "one.csv", label=None, variables=[], overwrite=False, time="jja", return_period=4
    )
    assert len((tmp_path / "one.csv").read_text("utf-8").splitlines()) == 1 + 3 * 2


def test_the_stored_sample_opens():
    stored = xr.load_dataset(Path(__file__).parents[1] / "formats" / "v3" / "regions.nc")
    assert (stored.gridpp_kind, stored.format_version) == ("regions", 1)
    assert (stored.vmax_minimum <= stored.vmax).all()


def test_an_empty_text_labels_no_region(tmp_path, rotated):
    box = shapely.box(*(float(rotated[name].mean()) + step for step in (0, 0.1) for name in ("lon", "lat")))
    path = geojson(tmp_path / "a.geojson", {"": box, "b": box})
    with pytest.raises(InputError, match="feature number 1 has no name"):
        gridpp.regions(rotated, path, id="name")
