"""Table 2 of Gomes et al., for real data: `meps`, `gusts`, or the `settings` for gusts on their training years."""

import sys

import dask
import numpy as np

from benchmarks._common import data_dir
from benchmarks._dynamic import PRESETS, meps_table, table_2
from benchmarks._paper import paper_table

COVARIATES = ("elevation", "lat", "lon")


def gust_windows(period, starts):
    """In each year, 60 days with data and the 7 that follow them."""
    table = paper_table(data_dir(), period)
    years = [table.sel(time=str(year)) for year in np.unique(table.time.dt.year)]
    return [(year.isel(time=slice(k - 60, k)), year.isel(time=slice(k, k + 7))) for year in years for k in starts]


def main(part):
    if part == "meps":
        table, target, predictor = meps_table(data_dir()), "wind", "forecast"
        windows = [(table.isel(time=slice(k - 8, k)), table.isel(time=slice(k, k + 8))) for k in (8, 16)]
    else:
        target, predictor = "gust", "vmax"
        windows = gust_windows("evaluation", (70, 100)) if part == "gusts" else gust_windows("training", (75,))
    for covariates in (COVARIATES, (*COVARIATES, "network_mean")):
        print(f"{part}, with {', '.join(covariates)}")
        presets = ["dmos", "dgop"] if part == "settings" else PRESETS
        table_2(windows, target, presets, predictor=predictor, covariates=covariates)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        for name in sys.argv[1:] or ["settings", "meps", "gusts"]:
            main(name)
