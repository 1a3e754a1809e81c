"""Dense and third-party oracles for kriging, and the real positions to try them on."""

import gstools
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from gridpp.spatial._kernels import embed


def real_points(data, **window):
    """The paper's stations, and the cells of the German grid or of a window of it."""
    stations = pd.read_csv(data / "gust_stations" / "used_stations.csv")
    grid = xr.load_dataset(data / "germany_grid" / "grid.nc").isel(window)
    return embed(stations.geoLaenge, stations.geoBreite, stations.Stationshoehe), embed(grid.lon, grid.lat, grid.HSURF)


def stretched(kernel, points):
    return points.T * [1, 1, 1, kernel.elevation_factor]


def covariance(kernel, a, b):
    """The Matérn covariance in its general form, with the Bessel function."""
    nu = kernel.smoothness
    d = np.maximum(np.sqrt(2 * nu) * cdist(stretched(kernel, a), stretched(kernel, b)) / kernel.range_km, 1e-30)
    return kernel.sill**2 * 2 ** (1 - nu) / gamma(nu) * d**nu * kv(nu, d)


def covariance_three_halves(kernel, a, b):
    d = np.sqrt(3) / kernel.range_km * cdist(stretched(kernel, a), stretched(kernel, b))
    return kernel.sill**2 * (1 + d) * np.exp(-d)


def condition(kernel, stations, values, targets):
    """The conditional mean and covariance."""
    cross = covariance(kernel, stations, targets)
    weights = np.linalg.solve(covariance(kernel, stations, stations), cross)
    return values @ weights, covariance(kernel, targets, targets) - cross.T @ weights


def gstools_krige(kernel, stations, values, targets):
    # GSTools scales distance by √ν, not √(2ν).
    model = gstools.Matern(dim=4, var=kernel.sill**2, len_scale=kernel.range_km / np.sqrt(2), nu=kernel.smoothness)
    simple = gstools.krige.Simple(model, stretched(kernel, stations).T, values, mean=0, pseudo_inv=False)
    return simple(stretched(kernel, targets).T)
