"""The station data of Ertz and Friederichs (2025), and an archive interpolated from them."""

from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from gridpp._errors import InputError
from gridpp.io._format import DATA_NOTE, joined_notes
from gridpp.io.archives._archive import open_archive
from gridpp.io.archives._grid import as_grid
from gridpp.io.stations._stations import read_stations
from gridpp.spatial._kernels import embed

_NOTE = "Wind interpolated from station values, not a gridded reanalysis."
_STEPS = 96


def read(folder: Path, stand_in: xr.Dataset) -> tuple[xr.Dataset, ...]:
    """The tables of the odd and the even years, and the latter's archive. The folder may also hold a real terrain."""
    files = folder if (folder / "used_stations.csv").exists() else folder / "gust_stations"
    if not (files / "used_stations.csv").exists():
        raise InputError(f"{folder} does not hold the paper's data. Get them with `gridpp fetch paper-data {folder}`.")
    train, test = (table(files, period, hours="13-18", months="5-10") for period in ("training", "evaluation"))
    terrain = folder / "germany_grid" / "grid.nc"
    grid = as_grid(terrain if terrain.exists() else stand_in.assign_attrs({DATA_NOTE: "The terrain is synthetic."}))
    return train, test, open_archive(interpolated(test, grid))


def table(files: Path, period: str, **window: Any) -> xr.Dataset:
    lists = [files / "used_stations.csv", files / "COSMO-REA6_HSURF_stations.csv"]
    gust, vmax, vmean = (files / f"{name}_{period}.csv" for name in ("fx", "vmax", "vmean"))
    return read_stations(lists, gust=gust, vmax=vmax, vmean=vmean, **window)


def interpolated(stations: xr.Dataset, grid: xr.Dataset) -> xr.Dataset:
    """The grid with the stations' vmax and vmean, spread lazily by inverse distance."""
    cells, points = (embed(where.lon, where.lat, 0 * where.lon)[:3].T for where in (grid, stations))
    weights = (cdist(points, cells, "sqeuclidean") + 30**2) ** -3
    weights = (weights / weights.sum(axis=0)).astype(np.float32).reshape(-1, *grid.lon.shape)
    fields = {
        name: (
            ("time", *grid.lon.dims),
            da.tensordot(da.from_array(stations[name].values.astype(np.float32), (_STEPS, -1)), weights, 1),
            {"units": "m s-1"},
        )
        for name in ("vmax", "vmean")
    }
    attrs = {key: stations.attrs[key] for key in ("hours", "months")} | joined_notes(grid.attrs, {DATA_NOTE: _NOTE})
    return grid.assign(fields).assign_coords(time=stations.time.values).assign_attrs(attrs)
