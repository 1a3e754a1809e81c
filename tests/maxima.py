"""Synthetic block maxima with directions, after Table 1 of Tamagny and Ribatet (2025)."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.stats import genextreme

import gridpp

#: The paper's unit of length, in km, and what is added to its locations so that speeds are positive.
UNIT, LIFT = 111.195, 15.0
#: The vector's variance and correlation, and the coefficients of its mean.
CONFIGURATIONS = {
    "I": (0.4, 0.3, {"eastward_intercept": 0.5, "northward_intercept": 0.0}),
    "II": (0.4, 0.3, {"eastward_intercept": 0.5, "northward_intercept": 0.0, "northward_shape": 2.0}),
    "III": (1.0, 0.0, {"eastward_intercept": 10 - LIFT / 2, "eastward_location": 0.5, "northward_intercept": 0.0}),
}
#: The scale's mean 2 + lat and variance 0.5 are carried over to its log.
FIELDS = {
    "location": {"intercept": 2 + LIFT, "lon": -3.0, "lat": -2.0, "sill": 0.1**0.5, "range": UNIT},
    "scale": {"intercept": np.log(2), "lat": np.log(1.5), "sill": 0.5**0.5 / 2.5, "range": 2 * UNIT},
    "shape": {"intercept": 0.05, "sill": 0.05**0.5, "range": 3 * UNIT},
}


def spec_of(configuration):
    names = [name.split("_") for name in CONFIGURATIONS[configuration][2] if "intercept" not in name]
    means = {key: [name for own, name in names if own == key] for key in ("eastward", "northward")}
    return gridpp.AngularSpec(location=["lon", "lat"], scale=["lat"], nugget=False, offsets=False, **means)


def simulated(configuration="II", stations=12, years=25, seed=0):
    """A table on the square of 1° at (0, 0), and the true parameters."""
    rng, (variance, correlation, slopes) = np.random.default_rng(seed), CONFIGURATIONS[configuration]
    columns = dict(zip(("lon", "lat"), rng.random((2, stations)), strict=True)) | {"intercept": np.ones(stations)}
    distance = UNIT * cdist(*[np.column_stack([columns["lon"], columns["lat"]])] * 2)

    def field(range_km, *shape):
        return rng.standard_normal((*shape, stations)) @ np.linalg.cholesky(np.exp(-distance / range_km)).T

    truth = {f"{key}_{name}": value for key, given in FIELDS.items() for name, value in given.items()} | slopes
    truth |= {"direction_variance": variance, "direction_correlation": correlation, "direction_range": UNIT / 2}
    for key, given in FIELDS.items():
        values = sum(given.get(name, 0) * column for name, column in columns.items())
        values = values + given["sill"] * field(given["range"])
        truth[key] = np.exp(values) if key == "scale" else values
    gust = genextreme.rvs(-truth["shape"], truth["location"], truth["scale"], (years, stations), random_state=rng)
    first, second = field(UNIT / 2, 2, years)
    east, north = (
        sum(slopes.get(f"{key}_{name}", 0) * column for name, column in (columns | truth).items())
        for key in ("eastward", "northward")
    )
    east, north = east + variance**0.5 * (correlation * first + (1 - correlation**2) ** 0.5 * second), north + first
    table = xr.Dataset(
        {
            "gust": (("time", "station"), gust),
            "direction": (("time", "station"), (270 - np.degrees(np.arctan2(north, east))) % 360),
        },
        {"time": 1990 + np.arange(years), "station": [f"{i:03d}" for i in range(stations)]},
        {"data_note": "Synthetic maxima."},
    )
    where = {"lon": columns["lon"], "lat": columns["lat"], "elevation": rng.uniform(0, 800, stations)}
    return table.assign_coords({name: ("station", values) for name, values in where.items()}), truth


def grid(rows=5, columns=6):
    lat, lon = np.linspace(0, 1, rows), np.linspace(0, 1, columns)
    return xr.Dataset({"elevation": (("lat", "lon"), 800 * np.outer(lat, lon))}, {"lat": lat, "lon": lon})
