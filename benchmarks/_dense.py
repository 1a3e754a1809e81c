"""Oracles in dense NumPy and SciPy. They read a kernel's parameters, and share no arithmetic with gridpp."""

import numpy as np
from scipy.linalg import solve
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def stretched(kernel, points):
    """Points of shape (n, 4) whose Euclidean distances are the kernel's, in km."""
    return points.T * [1, 1, 1, kernel.elevation_factor]


def covariance(kernel, first, second):
    """The Matérn covariance from its definition with a Bessel function."""
    nu = kernel.smoothness
    d = np.sqrt(2 * nu) * cdist(stretched(kernel, first), stretched(kernel, second)) / kernel.range_km
    d = np.maximum(d, 1e-30)
    return kernel.sill**2 * 2 ** (1 - nu) / gamma(nu) * d**nu * kv(nu, d)


def correlation_32(kernel, first, second):
    """The closed form for smoothness 3/2, where Bessel functions would be too slow or an unfair baseline."""
    unit = np.sqrt(3) / kernel.range_km
    d = cdist(unit * stretched(kernel, first), unit * stretched(kernel, second))
    return (1 + d) * np.exp(-d)


def _weights(kernel, stations, targets):
    cross = covariance(kernel, stations, targets)
    return solve(covariance(kernel, stations, stations), cross, assume_a="pos"), cross


def moments(kernel, stations, values, targets):
    """The conditional mean and variance at each target."""
    weights, cross = _weights(kernel, stations, targets)
    return values @ weights, kernel.sill**2 - (weights * cross).sum(axis=0)


def conditional_covariance(kernel, stations, targets):
    weights, cross = _weights(kernel, stations, targets)
    return covariance(kernel, targets, targets) - cross.T @ weights


def gstools_moments(kernel, stations, values, targets):
    import gstools

    # GSTools scales distances by √ν / len_scale, where we use √(2ν) / range.
    model = gstools.Matern(dim=4, var=kernel.sill**2, len_scale=kernel.range_km / np.sqrt(2), nu=kernel.smoothness)
    kriging = gstools.krige.Simple(model, stretched(kernel, stations).T, values, mean=0)
    return kriging(stretched(kernel, targets).T)
