"""Synthetic hourly winds with a drifting bias, calms and gaps, from the model of Gomes et al."""

import numpy as np
import pandas as pd
import xarray as xr

POWER, DECAY, SD = 0.5, 1 / 60, 0.8
#: Of BoxCox(wind) in m/s: the mean intercept, the factor of the ensemble's mean, and the daily cycle's amplitude.
INTERCEPT, SLOPE, CYCLE = -2.3, 0.45, 0.35


def distances(lon, lat):
    """Along great circles, in km."""
    lon, lat = np.radians(lon), np.radians(lat)
    half = (
        np.sin((lat[:, None] - lat) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def drifting_table(stations=59, times=264, *, seed=0, members=4, missing=0.2, drift=0.03, spread=0.0, step="h"):
    """The bias and the cycle's amplitude walk at random, by `drift` a step.

    `bias` is the truth on the Box-Cox scale.
    """
    rng, dates = np.random.default_rng(seed), pd.date_range("2020-03-01", periods=times, freq=step)
    lon, lat = rng.uniform(-50, -41, stations), rng.uniform(-22, -15, stations)
    weather, broad = np.empty((times, stations)), np.linalg.cholesky(np.exp(-distances(lon, lat) / 300))
    for t in range(times):
        shock = broad @ rng.standard_normal(stations)
        weather[t] = 0.9 * weather[t - 1] + np.sqrt(0.19) * shock if t else shock
    width = rng.uniform(0.03, 0.3, (times, stations, 1))
    forecast = 3 * np.exp(0.4 * weather[..., None] + width * rng.standard_normal((times, stations, members)))
    bias = INTERCEPT + np.cumsum(drift * rng.standard_normal(times))
    cycle = (CYCLE + np.cumsum(drift * rng.standard_normal(times))) * np.cos(
        2 * np.pi * (dates.hour.to_numpy() - 15) / 24
    )
    mean = (bias + cycle)[:, None] + SLOPE * forecast.mean(axis=-1)
    errors = rng.standard_normal((times, stations)) @ np.linalg.cholesky(np.exp(-DECAY * distances(lon, lat))).T
    variance = SD**2 + (spread * forecast.var(axis=-1, ddof=1) if spread else 0)
    wind = np.maximum(1 + POWER * (mean + np.sqrt(variance) * errors), 0) ** (1 / POWER)
    wind[rng.random(wind.shape) < missing] = np.nan
    return xr.Dataset(
        {
            "wind": (("time", "station"), wind, {"units": "m s-1"}),
            "forecast": (("time", "station", "member"), forecast, {"units": "m s-1"}),
            "bias": ("time", bias),
        },
        {
            "time": dates,
            "station": [f"{k:03d}" for k in range(stations)],
            "lon": ("station", lon),
            "lat": ("station", lat),
            "elevation": ("station", rng.uniform(60, 1400, stations)),
        },
        {"data_note": "Synthetic."},
    )


def drifting_archive(times, rows=6, columns=5, members=4):
    rng, shape = np.random.default_rng(1), (len(times), members, rows, columns)
    return xr.Dataset(
        {
            "forecast": (("time", "member", "lat", "lon"), rng.gamma(9, 0.35, shape).astype("f4"), {"units": "m s-1"}),
            "elevation": (("lat", "lon"), rng.uniform(60, 1400, shape[2:])),
        },
        {
            "time": times,
            "member": range(members),
            "lat": np.linspace(-20, -17, rows),
            "lon": np.linspace(-47, -44, columns),
        },
        {"data_note": "Synthetic."},
    )


def in_paper_terms(model):
    """The draws of the bias (the intercept at a forecast of 0) and the slope, for BoxCox(wind) in m/s."""
    draws, constants = model.posterior, model._fitted.constants.sel(term="forecast", drop=True)
    stretch = constants.speed_scale**draws.power
    slope = stretch * draws.location_forecast / constants.term_sd
    return stretch * draws.location_intercept + (stretch - 1) / draws.power - slope * constants.term_mean, slope
