"""A climatology of 25 years on 121 × 161 cells, against a plain xarray job that only reads and averages the input."""

import sys
import tempfile
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from distributed.diagnostics import MemorySampler

import gridpp
from benchmarks._common import best_time, data_dir, report
from benchmarks._paper import interpolated_archive, paper_table
from gridpp.cluster._client import connect


def main(years=25, model=None):
    table, grid_file = paper_table(data_dir()), data_dir() / "germany_grid" / "grid.nc"
    model = model or gridpp.fit(table, "spatbhm-2b", seed=1)
    time = xr.date_range("1995-01-01", f"{1994 + years}-12-31")
    with tempfile.TemporaryDirectory() as name, connect(2, None):
        folder, memory = Path(name), MemorySampler()
        with dask.config.set(scheduler="threads"):
            days = interpolated_archive(table.isel(time=slice(1200)), xr.load_dataset(grid_file)).chunk(time=100)
            repeated = xr.concat([days] * int(np.ceil(time.size / 1200)), "time").isel(time=slice(time.size))
            gridpp.write(repeated.assign_coords(time=time), folder / "in.zarr")
        archive = xr.open_zarr(folder / "in.zarr")

        def ours(data=archive):
            climate = model.predict(data, grid=grid_file).climatology(months="1-12")  # warns that it extrapolates
            gridpp.write(climate, folder / "out.zarr", overwrite=True)

        ours(archive.isel(time=slice(365)))  # compiles and warms up
        plain_time = best_time(lambda: archive.mean("time").compute())
        with memory.sample("ours"):
            our_time = best_time(ours, 1)
    print(
        f"{years} years: reading {plain_time:.1f} s, climatology {our_time:.1f} s, on two workers (interpolated input)"
    )
    report("climatology of 128 draws over reading", our_time / plain_time)
    report("the workers' peak memory, GB", memory.to_pandas().max().item() / 1e9)
    report("the input, GB", archive.nbytes / 1e9)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
