"""The law of a finite sample."""

import numpy as np

from gridpp.distributions import _requests


def evaluate(samples: np.ndarray, kind: int, arguments: np.ndarray) -> np.ndarray:
    """Answer one request over (time, place), from sorted samples over (place, rank) with NaN at their ends."""
    out = np.full(arguments.shape, np.nan)
    for place, sample in enumerate(samples):
        known, values = ~np.isnan(arguments[:, place]), sample[~np.isnan(sample)]
        if values.size:
            out[known, place] = _answer(values, kind, arguments[known, place].astype(float))
    return out


def members(samples: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The sample's own values over (member, time, place), from standard Gumbel noise."""
    sizes = (~np.isnan(samples)).sum(axis=1)
    ranks = np.minimum(np.exp(-np.exp(-levels)) * sizes, sizes - 1).astype(int)
    return samples[np.arange(len(samples)), ranks]


def _answer(values: np.ndarray, kind: int, arguments: np.ndarray) -> np.ndarray:
    n = values.size
    if kind == _requests.MEAN:
        return np.full(arguments.shape, values.mean())
    if kind == _requests.QUANTILE:
        return np.quantile(values, np.exp(-np.exp(-arguments)), method="median_unbiased")
    below = np.searchsorted(values, arguments, side="right")
    if kind != _requests.CRPS:
        return (below if kind == _requests.CDF else n - below) / n
    sums = np.concatenate([[0], np.cumsum(values)])
    distance = ((2 * below - n) * arguments + sums[-1] - 2 * sums[below]) / n
    return distance - (2 * np.arange(n) + 1 - n) @ values / n**2
