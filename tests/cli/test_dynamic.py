import json
from pathlib import Path

import numpy as np
import xarray as xr

import gridpp
from tests.drifting import drifting_archive, drifting_table

TABLE = drifting_table(8, 72)
SPEC = 'preset = "dgop"\ncovariates = ["elevation"]\nwarmup = 50\nthin = 3\n'


def test_from_a_table_to_a_grid(run):
    TABLE.head(time=48).to_netcdf("table.nc")
    Path("spec.toml").write_text(SPEC)
    assert "location_elevation" in run(
        "fit table.nc --model spec.toml --target wind --draws 100 --workers 1 -o model.nc"
    )
    model = gridpp.fit("table.nc", "spec.toml", target="wind", draws=100)
    xr.testing.assert_allclose(gridpp.load("model.nc").posterior, model.posterior)
    assert 0.3 < json.loads(run("info model.nc --json"))["parameters"]["power"]["mean"] < 0.7

    archive = drifting_archive(TABLE.time.values[48:])
    archive.to_netcdf("run.nc")
    run("predict model.nc run.nc --quantile 0.9 --members 2 --workers 1 -o out.zarr")
    for name, values in model.predict(archive).to_dataset(quantiles=[0.9], members=2).items():
        np.testing.assert_allclose(xr.open_zarr("out.zarr")[name], values, atol=1e-4)


def test_a_day_at_a_time(run):
    TABLE.to_netcdf("table.nc")
    Path("spec.toml").write_text(SPEC)
    line = "rolling table.nc --model spec.toml --target wind --window 24h --horizon 24h --draws 100 --workers 1"
    assert "from 2 fits" in run(f"{line} --quantile 0.05 --quantile 0.95 -o out.nc")
    assert 0.8 < json.loads(run("verify out.nc --json"))["coverage"]["spec"]["0.9"] < 0.97
