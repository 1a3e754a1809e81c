"""Tamagny and Ribatet's Tables 2 and 3 for the Spanish maxima.

Arguments are models: 0 to 7, or a preset. With --withheld, five random folds of stations are predicted instead.
"""

import sys
import time

import dask
import numpy as np
import xarray as xr

import gridpp
from benchmarks._angular import MODELS, spanish_table
from benchmarks._common import data_dir
from gridpp.verify import angular_distance

FOLDS = 5


def row(label, values):
    low, high = (np.quantile(values, levels) for levels in ([0, 0.025, 0.25, 0.5], [0.75, 0.975, 1]))
    print(f"| {label} | " + " | ".join(f"{v:.3f}" for v in (*low, np.mean(values), *high)) + " |", flush=True)


def mean_direction(table, dims):
    angle = np.radians(table.direction)
    return np.degrees(np.arctan2(np.sin(angle).mean(dims), np.cos(angle).mean(dims)))


def errors(model, table):
    forecast = model.predict(table)
    found = {"RMSE": ((forecast.quantile(0.5).drop_vars("quantile") - table.gust) ** 2).mean("time") ** 0.5}
    if model.spec.angular:
        found["MAD, unconditional"] = angular_distance(forecast.direction_mode(), table.direction, dim="time")
    return found


def in_sample(spec, table):
    start = time.process_time()
    checks = (model := gridpp.fit(table, spec)).diagnostics
    print({key: round(v, 3) if isinstance(v, float) else v for key, v in checks.items()})
    print(f"{time.process_time() - start:.0f} s of CPU")
    return errors(model, table)


def withheld(spec, table):
    fold, parts = np.random.default_rng(0).permutation(table.sizes["station"]) % FOLDS, []
    for k in range(FOLDS):
        train, test = table.isel(station=fold != k), table.isel(station=fold == k)
        model = gridpp.fit(train, spec)
        directions = {
            "conditional": model.predict(test, observations=train).direction_mode(),
            "network's mean direction": mean_direction(train, ["time", "station"]),
            "network's mean direction of the year": mean_direction(train, "station"),
        }
        found = {f"MAD, {name}": angular_distance(v, test.direction, dim="time") for name, v in directions.items()}
        parts.append(xr.Dataset(errors(model, test) | found).compute())
    joined = xr.concat(parts, "station")
    for name in [name for name in joined if "network" in name]:
        gain = joined[name] - joined["MAD, conditional"]
        words = f"{gain.mean():.3f} ± {gain.std(ddof=1) / gain.size**0.5:.3f}, at {(gain > 0).sum():d} stations"
        print(f"conditional beats {name} by {words}")
    return joined


def main():
    table, names = spanish_table(data_dir()), [name for name in sys.argv[1:] if name != "--withheld"]
    with dask.config.set(scheduler="synchronous"):
        for name in names or [*"01234567", "extreme-angular"]:
            print(f"model {name}", flush=True)
            spec = MODELS[int(name)] if name.isdigit() else name
            for label, values in (withheld if "--withheld" in sys.argv else in_sample)(spec, table).items():
                row(label, values.values)


if __name__ == "__main__":
    main()
