"""Synthetic ensembles whose errors have a known local bias."""

import numpy as np
import pandas as pd
import xarray as xr


def _weather(lon, lat, elevation, days, members, rng):
    time = np.arange(days).reshape(-1, *[1] * lon.ndim)
    signal = 285 - 0.004 * elevation + 3 * np.sin(time * 1.3 + lon) + 2 * np.cos(time * 0.7 - lat)
    spread = 0.3 + 0.25 * (1 + np.sin(time * 2.1 + lat))
    forecasts = signal[..., None] + spread[..., None] * rng.normal(size=(*signal.shape, members))
    return signal + 2 * np.sin(lon) * np.cos(lat) - 0.002 * elevation, forecasts


def ensemble_table(stations=60, days=40, members=4, seed=0):
    rng = np.random.default_rng(seed)
    lon, lat, elevation = (rng.uniform(*limits, stations) for limits in ((7, 12), (48, 53), (0, 1600)))
    truth, forecasts = _weather(lon, lat, elevation, days, members, rng)
    return xr.Dataset(
        {
            "temperature": (("time", "station"), truth + 0.7 * rng.normal(size=truth.shape), {"units": "K"}),
            "forecast": (("time", "station", "member"), forecasts, {"units": "K"}),
        },
        {
            "time": pd.date_range("2020-01-01", periods=days),
            "station": [f"{k:03d}" for k in range(stations)],
            "member": np.arange(members),
            **{name: ("station", v) for name, v in (("lon", lon), ("lat", lat), ("elevation", elevation))},
        },
        {"data_note": "Synthetic."},
    )


def ensemble_archive(days=40, members=4):
    lat, lon, rng = np.linspace(48.5, 52.5, 6), np.linspace(7.5, 11.5, 5), np.random.default_rng(1)
    elevation = rng.uniform(0, 1500, (6, 5))
    forecasts = _weather(*np.meshgrid(lon, lat), elevation, days, members, rng)[1]
    return xr.Dataset(
        {
            "forecast": (("time", "member", "lat", "lon"), np.moveaxis(forecasts, -1, 1), {"units": "K"}),
            "elevation": (("lat", "lon"), elevation),
        },
        {"time": pd.date_range("2020-01-01", periods=days), "member": np.arange(members), "lat": lat, "lon": lon},
        {"data_note": "Synthetic."},
    )


def as_stations(archive):
    cells = archive.stack(station=("lat", "lon")).reset_index("station").set_coords("elevation")
    return cells.assign_coords(station=[f"cell{k}" for k in range(cells.sizes["station"])])
