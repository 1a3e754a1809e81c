"""The Monte Carlo error of a climatology's default 128 draws, and the error of interpolating its return levels.

The argument is a file of the default model, which saves fitting one.
"""

import sys

import numpy as np
import xarray as xr
from scipy.optimize import brentq

import gridpp
from benchmarks._common import data_dir, report
from benchmarks._paper import interpolated_archive, paper_table


def main(default_model_file=None):
    table = paper_table(data_dir())
    grid = xr.load_dataset(data_dir() / "germany_grid" / "grid.nc").isel(
        rlat=slice(10, None, 20), rlon=slice(10, None, 20)
    )
    archive = interpolated_archive(table, grid)
    # The same days as five whole seasons, so that root finding needs no allowance for missing days.
    time = xr.date_range("2001", "2006")
    seasons = archive.isel(time=slice(920)).assign_coords(time=time[(time.month >= 5) & (time.month <= 10)])

    print("spatbhm-2b")
    model = gridpp.fit(table, "spatbhm-2b", seed=1)
    report_sampling(model.predict(archive, grid=grid))
    report_against_definition(model, table, seasons, grid)

    print("the default model")
    model = gridpp.load(default_model_file) if default_model_file else gridpp.fit(table, seed=1)
    report_sampling(model.predict(archive, grid=grid))
    report_against_daily_forecasts(model, seasons, grid)


def report_sampling(forecast):
    many = forecast.climatology(draws=4096, seed=9).compute()
    few = xr.concat([forecast.climatology(seed=seed).compute() for seed in range(4)], "seed")
    print("128 draws against 4096, largest error over 48 cells and 4 seeds (interpolated input)")
    report("mean, m/s", float(abs(few.gust_mean - many.gust_mean).max()))
    for ending in ("", "_lower", "_upper"):
        days, level = f"exceedance_days{ending}", f"return_level{ending}"
        for u in (14, 25):
            report(f"{days} at {u} m/s, %", 100 * float(abs(few[days] / many[days] - 1).sel(threshold=u).max()))
        report(f"{level}, 2 to 50 years, m/s", float(abs(few[level] - many[level]).max()))


def report_against_definition(model, table, archive, grid):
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


def report_against_daily_forecasts(model, archive, grid):
    """Take one Newton step from each level, on the maximum's distribution as the daily forecasts give it."""
    periods = [1.01, 2, 10, 50, 1000, 10_000]
    fields = model.krige(grid, 10).compute()
    ours = model.predict(archive, grid=grid, fields=fields).climatology(return_periods=periods).return_level.compute()
    forecasts = [model.predict(archive, grid=grid, fields=fields.isel(draw=[k])) for k in range(fields.sizes["draw"])]

    def gumbel_level(speed):
        daily = xr.concat([forecast.exceedance(speed).compute() for forecast in forecasts], "draw").astype(float)
        below = (1 - daily).groupby("time.year").prod().mean(("draw", "year"))
        return -np.log(-np.log(below))

    step = 0.1
    for period in periods:
        speed = ours.sel(return_period=period).reset_coords(drop=True)
        found = gumbel_level(speed)
        slope = (gumbel_level(speed + step) - found) / step
        error = (found + np.log(-np.log1p(-1 / period))) / slope
        report(f"{period:g}-year level against daily forecasts, m/s", float(abs(error).max(skipna=False)))


if __name__ == "__main__":
    main(*sys.argv[1:])
