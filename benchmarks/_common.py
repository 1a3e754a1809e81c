"""Helpers that the benchmarks share."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gridpp.spatial._kernels import embed


def data_dir() -> Path:
    folder = os.environ.get("GRIDPP_DATA", "")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("Set GRIDPP_DATA to the folder that holds gust_stations/ and germany_grid/.")
    return Path(folder)


def best_time(f: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        f()
        times.append(time.perf_counter() - start)
    return min(times)


def report(label: str, value: float | str, target: str = "") -> None:
    figure = value if isinstance(value, str) else f"{value:.3g}"
    print(f"{label:<58}{figure:>10}" + (f"   target: {target}" if target else ""), flush=True)


def real_points(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The paper's stations, of shape (4, 109), and the grid's cells, of shape (4, 161, 121)."""
    stations = pd.read_csv(folder / "gust_stations" / "used_stations.csv")
    grid = xr.load_dataset(folder / "germany_grid" / "grid.nc")
    cells = embed(grid["lon"], grid["lat"], grid["HSURF"]).reshape(4, *grid["HSURF"].shape)
    return embed(stations["geoLaenge"], stations["geoBreite"], stations["Stationshoehe"]), cells
