"""The paper's 12,500 iterations at its size, with its 8 states, and a day's forecast on a grid. One core."""

import dask
import numpy as np

import gridpp
from benchmarks._common import best_time, report
from tests.drifting import drifting_archive, drifting_table


def main():
    table = drifting_table(spread=0.2).assign(roughness=("station", np.random.default_rng(0).uniform(0.01, 1, 59)))
    train, covariates, models = table.head(time=240), ("roughness", "elevation", "lat", "lon"), {}
    gridpp.fit(table.head(time=24, station=5), "dmos", target="wind")  # loads the compiled loops
    for name in ("dgop", "stemos"):
        spec = gridpp.preset(name).replace(covariates=covariates, chains=1)
        seconds = best_time(
            lambda s=spec, n=name: models.update({n: gridpp.fit(train, s, target="wind", draws=2400)}), 1
        )
        checks = models[name].diagnostics
        report(f"{name}: {checks['iterations']:,} iterations, s", seconds, "about 90")
        report(f"{name}: least bulk ESS of 2400 draws", f"{checks['min_ess_bulk']:.0f}")

    archive = drifting_archive(table.time.values[240:], 161, 121).assign(roughness=lambda a: 0.1 + 0 * a.elevation)
    forecast = models["stemos"].predict(archive)
    products = best_time(forecast.to_dataset(quantiles=[0.05, 0.5, 0.95], thresholds=[5]).compute, 1)
    members = best_time(forecast.sample(20).compute, 1)
    report("24 hours of 121 × 161 cells: mean, 3 quantiles, 1 threshold, s", products)
    report("20 members of these, s", members)
    report("the products' time over that of 1000 members, extrapolated", products / (50 * members))


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
