"""The fit of `extreme-angular` to the Spanish maxima, and its maps on 121 × 161 cells, on one core.

The grid's terrain is that of the nearest station.
"""

import sys
import time

import dask
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

import gridpp
from benchmarks._angular import spanish_table
from benchmarks._common import best_time, data_dir, report


def nearest_terrain(table):
    lat, lon = np.linspace(36, 43.8, 121), np.linspace(-9.3, 3.3, 161)
    nearest = KDTree(np.column_stack([table.lat, table.lon])).query(np.stack(np.meshgrid(lat, lon, indexing="ij"), -1))[
        1
    ]
    terrain = {"elevation": (("lat", "lon"), table.elevation.values[nearest])}
    return xr.Dataset(terrain, {"lat": lat, "lon": lon}, {"data_note": "The terrain is that of the nearest station."})


def timed(f):
    start = time.perf_counter()
    return f(), time.perf_counter() - start


def main():
    table = spanish_table(data_dir())
    with dask.config.set(scheduler="synchronous"):
        model, seconds = timed(lambda: gridpp.fit(table, "extreme-angular"))
        print(model)
        report("fit, one core (s)", seconds, "about 180")
        report("least effective sample size of a return level", model.diagnostics["return_level_ess"], "400")
        report("largest R-hat of a return level", f"{model.diagnostics['return_level_rhat']:.3f}", "under 1.05")
        report("against the fit of spatial-gev", seconds / best_time(lambda: gridpp.fit(table, "spatial-gev"), 1))
        climate, seconds = timed(model.predict(nearest_terrain(table)).climatology(return_periods=[50]).compute)
        report("50-year level and direction on 19,481 cells (s)", seconds)
    if len(sys.argv) > 1:
        model.save(f"{sys.argv[1]}/model.nc", overwrite=True)
        gridpp.write(climate, f"{sys.argv[1]}/climate.nc", overwrite=True)


if __name__ == "__main__":
    main()
