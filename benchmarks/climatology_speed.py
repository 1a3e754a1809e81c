"""The default model's `gridpp climatology` on 121 × 161 cells, against the checkout that GRIDPP_BASELINE names.

The arguments are the number of years, and a model file that saves fitting one.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import gridpp
from benchmarks._commands import baseline, measured
from benchmarks._common import data_dir, report
from benchmarks._paper import interpolated_archive, paper_table, write_default_model

#: The long archive repeats so many days of the stations' weather.
DISTINCT_DAYS = 1200
PERIODS = "--return-period 2 --return-period 10 --return-period 50 --return-period 10000"


def write_archives(folder, table, grid, years):
    """Write daily winds, interpolated from the stations, for these years and for two months."""
    time = xr.date_range("1995-01-01", f"{1994 + years}-12-31")
    days = interpolated_archive(table.isel(time=slice(DISTINCT_DAYS)), grid).chunk(time=100)
    repeats = int(np.ceil(time.size / DISTINCT_DAYS))
    archive = xr.concat([days] * repeats, "time").isel(time=slice(time.size)).assign_coords(time=time)
    gridpp.write(archive, folder / "years.zarr")
    gridpp.write(archive.sel(time=slice("1995-05", "1995-06")), folder / "months.zarr")


def report_differences(ours, theirs):
    """Report the largest differences over all cells, bounds included."""
    report("  largest difference of the mean, m/s", float(abs(ours.gust_mean - theirs.gust_mean).max()))
    counts = [name for name in ours.data_vars if name.startswith("exceedance_days")]
    # Counts below a day in a million years are compared in absolute terms.
    relative = abs(ours[counts] - theirs[counts]) / (theirs[counts] + 1e-6)
    report("  of the days above a threshold, %", 100 * float(relative.to_dataarray().max(skipna=False)))
    levels = [name for name in ours.data_vars if name.startswith("return_level")]
    differences = abs(ours[levels] - theirs[levels]).to_dataarray()
    for period in ours.return_period.values:
        largest = differences.sel(return_period=period).max(skipna=False)
        report(f"  of the {period:g}-year level, m/s", float(largest))


def main(years="25", model_file=None):
    checkouts = {"baseline": baseline(), "ours": Path(gridpp.__file__).parents[1]}
    table = paper_table(data_dir())
    grid_file = data_dir() / "germany_grid" / "grid.nc"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_default_model(table, folder / "model.nc", model_file)
        shutil.copy(grid_file, folder / "grid.nc")
        write_archives(folder, table, xr.load_dataset(grid_file), int(years))

        def run(which, source, months):
            options = f"--grid grid.nc --months {months} {PERIODS} --workers 2 --overwrite"
            shutil.rmtree(folder / f"{which}.zarr", ignore_errors=True)
            return measured(f"climatology model.nc {source} {options} -o {which}.zarr", folder, checkouts[which])

        for which in checkouts:
            run(which, "months.zarr", "5-6")  # compiles
        jobs = [("two months", "months.zarr", "5-6", ""), (f"{years} years", "years.zarr", "1-12", "at least 2")]
        for label, source, months, target in jobs:
            costs = {which: run(which, source, months) for which in checkouts}
            for which, cost in costs.items():
                print(f"{label} of interpolated winds, {which}: {cost}")
            report(f"{label}, times as fast as the baseline", costs["baseline"].seconds / costs["ours"].seconds, target)
            report_differences(xr.open_zarr(folder / "ours.zarr"), xr.open_zarr(folder / "baseline.zarr"))


if __name__ == "__main__":
    main(*sys.argv[1:])
