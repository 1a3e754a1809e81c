import json
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from matplotlib.quiver import Quiver

import gridpp
from gridpp.render._picture import _maps
from tests.maxima import grid, simulated

TABLE = simulated("I", 8, 24)[0].assign_coords(time=pd.date_range("1990", periods=24, freq="YS"))


def test_from_a_table_to_maps_and_scores(run):
    TABLE.head(time=18).to_netcdf("train.nc")
    TABLE.tail(time=6).to_netcdf("test.nc")
    grid().to_netcdf("grid.nc")
    Path("spec.toml").write_text('preset = "extreme-angular"\neastward = ["shape"]\nscale = []\nchains = 2\n')
    assert "WAIC" in run("fit train.nc --model spec.toml --draws 100 -o model.nc")
    assert json.loads(run("info model.nc --json"))["diagnostics"]["converged"]
    model = gridpp.load("model.nc")

    line = "predict model.nc grid.nc --quantile 0.9 --workers 1 -o out.nc"
    run(line)
    assert "already holds" in run(line) and "exists" in run(line + " --seed 1", 2)
    expected = model.predict("grid.nc").to_dataset(quantiles=[0.9])
    for name, values in xr.load_dataset("out.nc")[list(expected)].items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6)

    run("climatology model.nc grid.nc --return-period 50 --crop 0.1,0.1,1,1 --workers 1 -o climate.zarr")
    assert "no seasons" in run("climatology model.nc grid.nc --by month -o no.nc", 2)
    climate = xr.open_zarr("climate.zarr")
    (ax,) = _maps(climate, None, {}, {}).axes
    assert "return_level" in ax.get_title() and any(isinstance(artist, Quiver) for artist in ax.collections)
    assert climate.return_level_upper.shape == (1, 4, 5) and climate.data_note
    run("export climate.zarr --variable direction_mode --crs EPSG:3857 -o map.tif")
    with rasterio.open("map.tif") as image:
        assert image.tags()["resampling"] == "nearest"
    assert sorted(path.name for path in Path().glob("*")) == sorted(
        ["train.nc", "test.nc", "grid.nc", "spec.toml", "model.nc", "out.nc", "climate.zarr", "map.tif"]
    )

    run("crossval train.nc --test test.nc --model spec.toml --folds 2 --analysis --workers 1 -o cv.nc")
    assert "direction observed" in xr.load_dataset("cv.nc").analysis
    assert "mean angular distance" in run("verify cv.nc")
    assert 0 < json.loads(run("verify cv.nc --json"))["angular_distance"]["spec analysis"] < 1
