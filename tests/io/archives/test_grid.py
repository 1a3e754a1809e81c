import dask
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr

from gridpp._errors import InputError
from gridpp.io._output import write
from gridpp.io.archives._align import align_to
from gridpp.io.archives._grid import as_grid


def refuse(*args, **kwargs):
    raise AssertionError("computed")


def rotated(pole=39.25):
    mapping = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": pole,
        "grid_north_pole_longitude": -162.0,
    }
    return xr.Dataset(
        {"HSURF": (("rlat", "rlon"), np.arange(20.0).reshape(4, 5)), "rotated_pole": ((), 0, mapping)},
        {"rlat": 0.055 * np.arange(4), "rlon": 0.055 * np.arange(5)},
    )


def test_positions_follow_from_the_pole():
    grid = as_grid(rotated().transpose())
    assert grid.elevation.dims == ("rlat", "rlon")
    np.testing.assert_allclose([grid.lon[0, 0], grid.lat[0, 0]], [18, 50.75])
    xr.testing.assert_identical(as_grid(grid), grid)


def test_real_grid(data_dir):
    path = data_dir / "germany_grid" / "grid.nc"
    grid = as_grid(path)
    assert set(grid.data_vars) == {"elevation", "FR_LAND"}
    xr.testing.assert_allclose(as_grid(xr.load_dataset(path).drop_vars(["lon", "lat"])), grid, atol=1e-4)


@pytest.mark.parametrize("dims", [("lat", "lon"), ("latitude", "longitude")])
def test_regular_grid(dims):
    grid = as_grid(xr.DataArray(np.ones((2, 3)), {dims[0]: [51.0, 50], dims[1]: [-1.0, 0, 1]}, dims))
    assert grid.lon.dims == dims[1:]
    assert grid.elevation.rio.crs.to_epsg() == 4326
    xr.testing.assert_identical(as_grid(grid), grid)
    other = as_grid(xr.DataArray(np.ones((2, 2)), {"lat": [50.0, 51], "lon": [359.0, 0]}))
    assert align_to(grid, other, "grid").elevation.sizes == {"lat": 2, "lon": 2}
    assert align_to(other, grid.isel({dims[1]: [0]}), "grid").elevation.dims == dims


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_rioxarray_reads_stored_grids(tmp_path, suffix):
    grid = as_grid(rotated())
    write(grid, tmp_path / f"grid{suffix}")
    with xr.open_dataset(tmp_path / f"grid{suffix}") as stored:
        for array in (grid.elevation, grid.elevation * 2, stored.elevation, stored.elevation + 1):
            assert "ob_tran" in array.rio.crs.to_proj4()
            np.testing.assert_allclose(array.rio.transform()[:3], [0.055, 0, -0.0275])


@pytest.mark.parametrize("drop", [[], ["rlat", "rlon", "spatial_ref"]])
def test_align_crops_and_flips(drop):
    grid = as_grid(rotated()).drop_vars(drop)
    part = grid.isel(rlat=slice(None, None, -1), rlon=slice(1, 4))
    if not drop:
        part = part.assign_coords(rlon=part.rlon + 9e-4)
    aligned = align_to(grid.expand_dims(draw=2), part, "fields")
    xr.testing.assert_equal(aligned.elevation.isel(draw=1), part.elevation)


def test_differing_grids_are_refused():
    grid = as_grid(rotated())
    with pytest.raises(InputError, match="pole at 40"):
        align_to(as_grid(rotated(40.0)), grid, "grid")
    with pytest.raises(InputError, match="no cell at rlon"):
        align_to(grid.assign_coords(rlon=grid.rlon + 0.01), grid, "grid")


def test_lazy_positions_are_checked_on_compute():
    grid = as_grid(rotated()).drop_vars("spatial_ref").chunk()
    other = as_grid(rotated(40.0)).drop_vars("spatial_ref").chunk()
    with dask.config.set(scheduler=refuse):
        good, bad = align_to(as_grid(grid), grid, "grid"), align_to(other, grid, "grid")
    np.testing.assert_array_equal(good.elevation, grid.elevation)
    with pytest.raises(InputError, match="differs"):
        bad.compute()


def test_terrain_and_positions_are_required():
    with pytest.raises(InputError, match="no terrain"):
        as_grid(rotated().rename(HSURF="other"))
    with pytest.raises(InputError, match="positions"):
        as_grid(rotated().drop_vars("rotated_pole"))
