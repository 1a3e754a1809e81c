"""Residuals that depend on one another, worked out without the package's own code."""

from dataclasses import replace

import numpy as np
import xarray as xr

import gridpp


def correlation(dependence, first, second):
    """Of the correlated part, between two sets of places, by the chord from the haversine formula."""
    (lon, lat, z), (lon2, lat2, z2) = (
        [places[name].values.ravel() for name in ("lon", "lat", "elevation")] for places in (first, second)
    )
    east, north = np.radians(lon[:, None] - lon2), np.radians(lat[:, None] - lat2)
    chord = np.sin(north / 2) ** 2 + np.outer(np.cos(np.radians(lat)), np.cos(np.radians(lat2))) * np.sin(east / 2) ** 2
    distance = np.hypot(2 * 6371 * np.sqrt(chord), dependence.elevation_factor * (z[:, None] - z2) / 1000)
    return dependence.share * np.exp(-distance / dependence.range_km)


def with_dependence(model, dependence):
    """The same fit with another dependence, or with none."""
    constants = model._posterior.constants
    constants = constants.drop_vars([name for name in constants if name.startswith("residual_")])
    constants = xr.merge([constants, dependence.variables]) if dependence else constants
    return gridpp.Model(replace(model._posterior, constants=constants))
