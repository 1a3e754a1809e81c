"""The paper's station data, and archives interpolated from them."""

import shutil

import numpy as np
import xarray as xr

import gridpp
from gridpp.demo import _paper


def paper_table(data, period="training"):
    return _paper.table(data / "gust_stations", period)


def write_default_model(table, path, model_file=None):
    """Fit the default model to the table and save it, unless a `model_file` has it already."""
    if model_file is None:
        gridpp.fit(table, seed=1).save(path)
    else:
        shutil.copy(model_file, path)


def interpolated_archive(table, grid):
    """The stations' vmax and vmean, spread over the grid by inverse-distance weights."""
    east = (grid.lon.values.reshape(-1, 1) - table.lon.values) * np.cos(np.radians(51))
    weights = (east**2 + (grid.lat.values.reshape(-1, 1) - table.lat.values) ** 2 + 1e-4) ** -2
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype("float32")
    fields = {
        name: (
            ("time", *grid.lon.dims),
            (table[name].transpose("time", "station").values.astype("float32") @ weights.T).reshape(
                -1, *grid.lon.shape
            ),
            {"units": "m s-1"},
        )
        for name in ("vmax", "vmean")
    }
    note = "Interpolated from station values, not a gridded reanalysis."
    return xr.Dataset(fields, {**grid.coords, "time": table.time.values}, {"data_note": note})
