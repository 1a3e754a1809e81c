"""The Monte Carlo error of a climatology's default 128 draws, and the error of interpolating its return levels."""

import numpy as np
import xarray as xr
from scipy.optimize import brentq

import gridpp
from benchmarks._common import data_dir, report
from benchmarks._paper import interpolated_archive, paper_table


def main():
    table = paper_table(data_dir())
    model = gridpp.fit(table, "spatbhm-2b", seed=1)
    grid = xr.load_dataset(data_dir() / "germany_grid" / "grid.nc").isel(
        rlat=slice(10, None, 20), rlon=slice(10, None, 20)
    )
    archive = interpolated_archive(table, grid)
    forecast = model.predict(archive, grid=grid)
    many = forecast.climatology(draws=4096, seed=9).compute()
    few = xr.concat([forecast.climatology(seed=seed).compute() for seed in range(4)], "seed")
    print("128 draws against 4096, largest error over 48 cells and 4 seeds (interpolated input)")
    report("mean, m/s", float(abs(few.gust_mean - many.gust_mean).max()))
    for ending in ("", "_lower", "_upper"):
        days, level = f"exceedance_days{ending}", f"return_level{ending}"
        for u in (14, 25):
            report(f"{days} at {u} m/s, %", 100 * float(abs(few[days] / many[days] - 1).sel(threshold=u).max()))
        report(f"{level}, 2 to 50 years, m/s", float(abs(few[level] - many[level]).max()))

    # The same days as five whole seasons, so that root finding needs no allowance for missing days.
    time = xr.date_range("2001", "2006")
    archive = archive.isel(time=slice(920)).assign_coords(time=time[(time.month >= 5) & (time.month <= 10)])
    fields = model.krige(grid, 20).compute()
    ours = model.predict(archive, grid=grid, fields=fields).climatology().return_level.compute()
    x, m = ((archive[name] - table[name].mean()) / table[name].std() for name in ("vmax", "vmean"))
    location = archive.vmean + fields.location_intercept + fields.location_vmax * x + fields.location_vmean * m
    scale = np.exp(fields.scale_intercept + fields.scale_vmax * x + fields.scale_vmean * m)
    location, scale = (a.transpose(..., "draw", "time").values.reshape(-1, 20, 5, 184) for a in (location, scale))

    def miss(u, cell, years):
        return np.exp(-np.exp((location[cell] - u) / scale[cell]).sum(axis=-1)).mean() - (1 - 1 / years)

    exact = [[brentq(miss, 5, 100, (cell, t)) for cell in range(len(location))] for t in ours.return_period.values]
    report("return levels against root finding, m/s", np.abs(ours.values.reshape(len(exact), -1) - exact).max())


if __name__ == "__main__":
    main()
