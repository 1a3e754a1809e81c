"""The default model's one-off kriging to 121 × 161 cells, on one core and against an earlier checkout."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import xarray as xr

import gridpp
from benchmarks._commands import baseline
from benchmarks._common import data_dir, report
from benchmarks._paper import interpolated_archive, paper_table
from benchmarks._skill import quiet

#: The first, small forecast loads the compiled code.
_PROGRAM = """
import sys, time, warnings
import dask, gridpp, xarray as xr
warnings.simplefilter("ignore")
dask.config.set(scheduler="synchronous")
model = gridpp.load("model.nc")
archive = gridpp.open_archive("days.nc", grid="grid.nc")
model.predict(archive.head(rlat=2)).persist()
start = time.perf_counter()
forecast = model.predict(archive).persist()
print(time.perf_counter() - start)
forecast.to_dataset(quantiles=[0.01, 0.5, 0.99, 0.999], thresholds=[14, 25]).to_netcdf(sys.argv[1])
"""


def kriging_seconds(folder, checkout, output):
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", _PROGRAM, output]
    return float(subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main():
    quiet()
    table = paper_table(data_dir())
    grid_file = (data_dir() / "germany_grid" / "grid.nc").resolve()
    by_wind = table.vmax.mean("station").argsort().values
    days = table.isel(time=sorted([*by_wind[::100], *by_wind[-10:]]))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "grid.nc").symlink_to(grid_file)
        gridpp.fit(table, seed=1).save(folder / "model.nc")
        interpolated_archive(days, xr.load_dataset(grid_file)).to_netcdf(folder / "days.nc")
        earlier = kriging_seconds(folder, baseline(), "earlier.nc")
        ours = kriging_seconds(folder, Path(__file__).parents[1], "ours.nc")
        difference = abs(xr.load_dataset(folder / "ours.nc") - xr.load_dataset(folder / "earlier.nc")).max()
    print(
        f"kriging 1000 draws: {earlier:.1f} s before, {ours:.1f} s now; interpolated days, the ten windiest among them"
    )
    report("before over now", earlier / ours, "at least 4")
    report("largest change of a quantile, m/s", float(difference.gust_quantile))
    report("largest change of a probability", float(difference.gust_exceedance))


if __name__ == "__main__":
    main()
