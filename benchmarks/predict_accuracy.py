"""Quantiles and probabilities against brute-force integration over all posterior draws."""

import sys

import numpy as np
import xarray as xr

import gridpp
from benchmarks._brute_force import coefficient_laws, predictive_cdf
from benchmarks._common import data_dir, report
from benchmarks._paper import paper_table

WEATHER = [(0, 0), (2, 0.5), (10, 3.7), (20, 4), (20, 12), (30, 15), (35, 8), (35, 22), (24, 22)]  # vmax, vmean
LEVELS = [0.01, 0.1, 0.5, 0.75, 0.95, 0.99, 0.999]


def probes(grid, table, count):
    """Random cells, the highest ones, and those nearest to stations, as a table with every kind of weather."""
    lon, lat, height = (grid[name].values.ravel() for name in ("lon", "lat", "HSURF"))
    rng = np.random.default_rng(0)
    nearest = np.hypot(lon[:, None] - table.lon.values, lat[:, None] - table.lat.values).argmin(axis=0)
    pools = (np.arange(lon.size), np.argsort(-height)[:1500], nearest)
    cells = np.concatenate([rng.choice(pool, min(count // 3, pool.size), replace=False) for pool in pools])
    weather = np.repeat(np.array(WEATHER).T[:, :, None], cells.size, axis=2)
    place = {"lon": lon, "lat": lat, "elevation": height, "model_elevation": height}
    return xr.Dataset(
        {"vmax": (("time", "station"), weather[0]), "vmean": (("time", "station"), weather[1])},
        {"time": xr.date_range("2020-05-01", periods=len(WEATHER)), "station": np.arange(cells.size).astype(str)}
        | {name: ("station", values[cells]) for name, values in place.items()},
    )


def errors(model, training, places):
    """By weather and level: the worst quantile error over max(0.05 m/s, 0.3 %), and the worst probability error."""
    laws, forecast = coefficient_laws(model, places), model.predict(places)
    quantiles = forecast.quantile(LEVELS).compute()
    stated = np.array([forecast.cdf(q.drop_vars("quantile")).values for q in quantiles])
    share, probability = np.zeros((2, *quantiles.shape))
    for t, i in np.ndindex(quantiles.shape[1:]):
        cdf = predictive_cdf(laws, training, i, *WEATHER[t])
        for j, (level, ours) in enumerate(zip(LEVELS, quantiles.values[:, t, i].tolist(), strict=True)):
            here = cdf(ours)
            g = -np.log(-np.log([here, cdf(ours + 0.01), level]))  # a secant step is exact enough on this scale
            true = max(ours + 0.01 * (g[2] - g[0]) / (g[1] - g[0]), 0)
            share[j, t, i] = abs(ours - true) / max(0.05, 0.003 * true)
            probability[j, t, i] = abs(here - stated[j, t, i])
    return share.max(axis=2).T, probability.max(axis=2).T


def main(names):
    table, grid = paper_table(data_dir()), xr.load_dataset(data_dir() / "germany_grid" / "grid.nc")
    for name in names or ["spatbhm-2b", "spatbhm-3", "spatbhm-2c", "constmod-4", "short"]:
        training = table.isel(station=slice(0, 105, 7), time=slice(60)) if name == "short" else table
        model = gridpp.fit(training, "spatbhm-2b" if name == "short" else name, seed=1)
        share, probability = errors(model, training, probes(grid, training, 30 if name == "spatbhm-2c" else 150))
        print(f"{name}: quantile error over its tolerance, by (vmax, vmean) and level {LEVELS}")
        for weather, row in zip(WEATHER, share, strict=True):
            print(f"  {weather!s:<10}", *(f"{value:5.2f}" for value in row))
        report(f"{name}: quantile error over its tolerance", f"{share.max():.2f}", "at most 1")
        report(f"{name}: probability error", f"{probability.max():.4f}", "at most 0.002")


if __name__ == "__main__":
    main(sys.argv[1:])
