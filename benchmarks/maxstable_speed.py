"""The speed of brown-resnick on one core, after its loops are compiled."""

import dask
import numpy as np
import xarray as xr

import gridpp
from benchmarks._common import best_time, data_dir, report
from benchmarks._north import northern_tables
from benchmarks._paper import interpolated_archive
from gridpp.io.archives._grid import as_grid


def main():
    dask.config.set(scheduler="synchronous")
    train, test = northern_tables()
    model, marginal = gridpp.fit(train, "brown-resnick"), gridpp.fit(train, "gev-marginal")
    model.predict(test.head(time=2)).to_dataset(members=1).compute()
    model.simulate(test, 1).compute()

    def timed(label, f, target=""):
        report(f"{label}, s", seconds := best_time(f, 1), target)
        return seconds

    fit = timed("fit to 61 stations × 1239 days", lambda: gridpp.fit(train, "brown-resnick"), "about 60")
    report("  in fits of gev-marginal", fit / best_time(lambda: gridpp.fit(train, "gev-marginal"), 1))
    forecast, cases = model.predict(test), int(test.gust.count())
    draws = timed(f"100 conditional draws for {cases} cases", forecast.sample(100).compute, "about 300")
    report("  in 100 draws of gev-marginal", draws / best_time(marginal.predict(test).sample(100).compute, 1))
    timed("their CRPS from the distribution function", forecast.crps(test.gust).compute)
    more = gridpp.fit(train, model.spec.replace(neighbours=3)).predict(test.head(time=122))
    report(
        "  times as long with 3 neighbours",
        best_time(more.mean().compute, 1) / best_time(model.predict(test.head(time=122)).mean().compute, 1),
    )

    grid = as_grid(data_dir() / "germany_grid" / "grid.nc")
    day = xr.merge([interpolated_archive(test.head(time=1), grid), grid], compat="override")
    products = {"quantiles": [0.5, 0.99], "thresholds": [14, 25]}
    timed("one interpolated day on 161 × 121 cells", lambda: model.predict(day).to_dataset(**products).compute())
    thin = grid.thin(dict.fromkeys(grid.elevation.dims, 2))
    timed(f"two bivariate fields on {np.size(thin.elevation)} cells", model.simulate(thin, 2).compute)


if __name__ == "__main__":
    main()
