"""The default model on 3650 steps, against a plain xarray job that reads the same input and writes 7 like fields."""

import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import gridpp
from benchmarks._common import best_time, data_dir, report
from benchmarks._paper import interpolated_archive, paper_table
from benchmarks._skill import quiet
from gridpp.cluster._client import connect
from gridpp.cluster._progress import wait_with_progress

STEPS = 3650


def main():
    quiet()
    warnings.filterwarnings("ignore", ".*month")  # the repeated days fill whole years
    table, grid_file = paper_table(data_dir()), data_dir() / "germany_grid" / "grid.nc"
    model = gridpp.fit(table, seed=1)
    days = table.isel(time=np.arange(STEPS) % table.sizes["time"])
    days["time"] = xr.date_range("2001-01-01", periods=STEPS)
    with tempfile.TemporaryDirectory() as name, connect(2, None) as client:
        folder = Path(name)
        with dask.config.set(scheduler="threads"):
            # Unsharded: xarray would read shards by their small chunks, which slows the plain job several times.
            source = interpolated_archive(days, xr.load_dataset(grid_file)).chunk(time=100)
            source.drop_encoding().to_zarr(folder / "in.zarr", consolidated=False)
        archive = xr.open_zarr(folder / "in.zarr", consolidated=False)

        def plain():
            fields = {f"field{k}": archive.vmax * np.float32(1 + k / 7) + archive.vmean for k in range(7)}
            xr.Dataset(fields).drop_encoding().to_zarr(folder / "plain.zarr", mode="w", consolidated=False)

        start = time.perf_counter()
        forecast = model.predict(archive, grid=grid_file).persist()
        wait_with_progress(client, forecast._cases.coefficients, "Coefficients")
        print(f"one-off kriging of 1000 draws: {time.perf_counter() - start:.1f} s")

        def ours():
            products = forecast.to_dataset(quantiles=[0.75, 0.95, 0.99, 0.999], thresholds=[14, 25])
            gridpp.write(products, folder / "out.zarr", overwrite=True)

        plain_time, our_time = best_time(plain, 4), best_time(ours, 4)  # the first runs compile and warm up
    print(f"plain job {plain_time:.1f} s, prediction {our_time:.1f} s, on two workers (interpolated input)")
    report("prediction over the plain job", f"{our_time / plain_time:.2f}", "at most 2")


if __name__ == "__main__":
    main()
