"""The default model's climatology of 25 years at 10,000 places, against that of the whole map of 121 × 161 cells.

The argument is a model file that saves fitting one.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks._commands import measured
from benchmarks._common import data_dir, report
from benchmarks._paper import paper_table, write_default_model
from benchmarks.climatology_speed import write_archives

PLACES = 10_000


def write_places(path, grid):
    """List places that lie a little beside random cells, and a little above them."""
    rng = np.random.default_rng(1)
    inner = grid.isel(rlat=slice(1, -1), rlon=slice(1, -1))
    cells = rng.choice(inner.HSURF.size, PLACES)
    places = pd.DataFrame({name: inner[name].values.ravel()[cells] for name in ("lon", "lat")})
    places += rng.uniform(-0.02, 0.02, places.shape)
    places["elevation"] = inner.HSURF.values.ravel()[cells] + rng.uniform(0, 30, PLACES)
    places.to_csv(path, index_label="station")


def main(model_file=None):
    table = paper_table(data_dir())
    grid = xr.load_dataset(data_dir() / "germany_grid" / "grid.nc")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_default_model(table, folder / "model.nc", model_file)
        grid.to_netcdf(folder / "grid.nc")
        write_archives(folder, table, grid, 25)
        write_places(folder / "places.csv", grid)
        options = "--grid grid.nc --workers 2"
        measured(f"climatology model.nc months.zarr {options} --months 5-6 -o compiled.zarr", folder)
        line = f"climatology model.nc years.zarr {options} --months 1-12"
        on_map = measured(f"{line} -o map.zarr", folder)
        at_places = measured(f"{line} --at places.csv -o levels.csv", folder)
    print(f"25 years of interpolated winds, the map: {on_map}")
    print(f"the same at {PLACES:,} places: {at_places}")
    report("places over the map", at_places.seconds / on_map.seconds, "at most 1")


if __name__ == "__main__":
    main(*sys.argv[1:])
