"""Invented data for the families other than the Gumbel's, each as a training table, a test table and an archive."""

import numpy as np
import pandas as pd
import xarray as xr

from gridpp.demo._synthetic import NOTE, sites, smooth_noise, weather
from gridpp.io._format import DATA_NOTE
from gridpp.io._table import as_table
from gridpp.io.archives._grid import as_grid

_CELLS = ("rlat", "rlon")
_SPEED = {"units": "m s-1"}


def ensemble(grid: xr.Dataset, seed: int) -> tuple[xr.Dataset, ...]:
    """Six members that spread too little, and that miss a regional pattern and part of the lapse rate."""
    rng, height = np.random.default_rng([seed, 3]), grid["HSURF"].to_numpy()
    times = pd.date_range("2010-03-01", periods=40)
    shape = (len(times), *height.shape)
    signal, spread = 282 + 3.5 * weather(rng, shape) - 0.005 * height, 0.5 * np.exp(0.4 * weather(rng, shape))
    members = np.stack([signal + spread * weather(rng, shape) for _ in range(6)], axis=1)
    bias = 1.2 * smooth_noise(rng, height.shape, 8) - 0.0015 * height
    truth = signal + bias + spread * (weather(rng, shape, memory=0) + 1.5 * rng.standard_normal(shape))
    archive = _archive(grid, times, members, {"units": "K"})
    table = _at_stations(archive.assign(temperature=(("time", *_CELLS), truth, {"units": "K"})), grid, 80, rng)
    return table.isel(time=slice(30)), table.isel(time=slice(30, None)), archive


def hourly(grid: xr.Dataset, seed: int) -> tuple[xr.Dataset, ...]:
    """Four members that lack the afternoon's maximum, and whose bias drifts over six days."""
    rng, height = np.random.default_rng([seed, 4]), grid["HSURF"].to_numpy()
    times = pd.date_range("2010-03-01", periods=144, freq="h")
    shape, hours = (len(times), *height.shape), np.arange(len(times))[:, None, None]
    root = 2.1 + 0.3 * weather(rng, shape, memory=10) + 0.3 * np.exp(-height / 30)
    members = np.stack([(root + 0.1 * weather(rng, shape, memory=6)) ** 2 for _ in range(4)], axis=1)
    bias = 0.2 * np.cos(2 * np.pi * (hours - 14) / 24) - 0.5 * hours / len(times)
    truth = np.maximum(root + bias + 0.2 * weather(rng, shape, memory=0) + 0.12 * rng.standard_normal(shape), 0) ** 2
    archive = _archive(grid, times, members, _SPEED)
    table = _at_stations(archive.assign(wind=(("time", *_CELLS), truth.round(1), _SPEED)), grid, 25, rng)
    return table.isel(time=slice(120)), table.isel(time=slice(120, None)), archive


def maxima(grid: xr.Dataset, seed: int) -> tuple[xr.Dataset, ...]:
    """Annual maxima that grow with height and towards the coast, from the south-west there and the west inland."""
    rng, height = np.random.default_rng([seed, 5]), grid["HSURF"].to_numpy()
    times, north = pd.date_range("1981-01-01", periods=30, freq="YS"), (grid["lat"].to_numpy() - 51) / 4
    shape = (len(times), *height.shape)
    location = 25 + 0.005 * height + 2.5 * north + 1.2 * smooth_noise(rng, height.shape, 8)
    gust = location + 3 * (rng.exponential(size=shape) ** 0.08 - 1) / -0.08
    towards = np.exp(1j * np.radians(270 - 45 * north))
    vector = 2.5 * towards + sum(
        unit * weather(rng, shape, memory=0) + 0.4 * unit * rng.standard_normal(shape) for unit in (1, 1j)
    )
    direction = np.degrees(np.angle(vector)).round(-1) % 360
    fields = {"gust": (gust.round(1), _SPEED), "direction": (direction, {"units": "degree"})}
    terrain = as_grid(grid).assign_attrs({DATA_NOTE: NOTE})
    truth = terrain.assign({name: (("time", *_CELLS), *parts) for name, parts in fields.items()})
    table = _at_stations(truth.assign_coords(time=times), grid, 25, rng).assign_attrs(block="year")
    return table.isel(time=slice(24)), table.isel(time=slice(24, None)), terrain


def _archive(grid: xr.Dataset, times: pd.DatetimeIndex, members: np.ndarray, attrs: dict[str, str]) -> xr.Dataset:
    forecast = ("time", "member", *_CELLS), members.astype(np.float32), attrs
    archive = as_grid(grid).assign(forecast=forecast).assign_coords(time=times, member=np.arange(members.shape[1]))
    return archive.assign_attrs({DATA_NOTE: NOTE})


def _at_stations(fields: xr.Dataset, grid: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
    cells = np.unravel_index(sites(grid, count, rng), grid["HSURF"].shape)
    table = fields.isel({dim: xr.Variable("station", index) for dim, index in zip(_CELLS, cells, strict=True)})
    table = table.drop_vars([*_CELLS, "spatial_ref"]).assign_coords(station=[f"{k:05d}" for k in range(1, count + 1)])
    for variable in table.variables.values():
        variable.attrs, variable.encoding = {k: v for k, v in variable.attrs.items() if k != "grid_mapping"}, {}
    return as_table(table)
