"""The CRPS of location-scale laws and their mixtures, integrated from a threshold upward."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from gridpp.distributions import _gev

_Function = Callable[[np.ndarray, np.ndarray], np.ndarray]
_LEVELS = expit(np.linspace(-16, 16, 15))
_MOST_PANELS = 256
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Law(NamedTuple):
    """Functions of a standardised value and the shape."""

    cdf: _Function
    quantile: _Function
    crps: _Function
    squared_cdf_integral: _Function


def _density(x: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


_GEV = Law(_gev.cdf, _gev.quantile, _gev.crps, lambda x, shape: _gev.integral(x, shape, 2))
LAWS = {
    "normal": Law(
        lambda x, _: ndtr(x),
        lambda p, _: ndtri(p),
        lambda x, _: x * (2 * ndtr(x) - 1) + 2 * _density(x) - 1 / np.sqrt(np.pi),
        lambda x, _: ndtr(x) * (x * ndtr(x) + 2 * _density(x)) - ndtr(np.sqrt(2) * x) / np.sqrt(np.pi),
    ),
    "logistic": Law(
        lambda x, _: expit(x),
        lambda p, _: logit(p),
        lambda x, _: np.abs(x) + 2 * np.log1p(np.exp(-np.abs(x))) - 1,
        lambda x, _: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))) - expit(x),
    ),
    "gumbel": _GEV,
    "gev": _GEV,
}


def closed_form(
    law: Law, location: np.ndarray, scale: np.ndarray, shape: np.ndarray, y: np.ndarray, above: float | None
) -> np.ndarray:
    if above is None:
        return scale * law.crps((y - location) / scale, shape)
    whole = law.crps((np.maximum(y, above) - location) / scale, shape)
    return scale * np.maximum(whole - law.squared_cdf_integral((above - location) / scale, shape), 0)


def mixture(
    law: Law,
    location: np.ndarray,
    scale: np.ndarray,
    shape: np.ndarray,
    weight: np.ndarray,
    y: np.ndarray,
    above: float | None,
) -> np.ndarray:
    """Components lie along the last axis. Gauss-Legendre panels run between the components' quantiles."""
    location, scale, shape, weight, _ = np.broadcast_arrays(location, scale, shape, weight, y[..., None])
    known = ~np.isnan(location + scale + shape + weight)
    with np.errstate(invalid="ignore"):
        weight = np.where(known, weight, 0) / np.sum(weight, axis=-1, keepdims=True, where=known)
    y = np.broadcast_to(y if above is None else np.maximum(y, above), location.shape[:-1])[..., None]
    location, scale, shape = np.where(known, location, y), np.where(known, scale, 1), np.where(known, shape, 0)

    edges = location[..., None] + scale[..., None] * law.quantile(_LEVELS, shape[..., None])
    edges = np.sort(edges.reshape(*edges.shape[:-2], edges.shape[-2] * _LEVELS.size))
    kept = np.linspace(0, edges.shape[-1] - 1, min(edges.shape[-1], _MOST_PANELS)).round().astype(int)
    edges = np.sort(np.concatenate([edges[..., kept], y], axis=-1))
    edges = edges if above is None else np.maximum(edges, above)
    total = np.zeros(y.shape)
    for k in range(edges.shape[-1] - 1):
        start, half = edges[..., k, None], 0.5 * (edges[..., k + 1, None] - edges[..., k, None])
        for node, node_weight in zip(_NODES, _WEIGHTS, strict=True):
            z = start + half * (1 + node)
            below = np.sum(weight * law.cdf((z - location) / scale, shape), axis=-1, keepdims=True)
            total += half * node_weight * (below - (z >= y)) ** 2
    return total[..., 0]
