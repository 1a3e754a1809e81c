"""Brownian motion that can be evaluated at any time, whatever other times are asked for."""

import numpy as np
from scipy.special import ndtri

from gridpp.distributions._noise import mix, uniform_noise

_LEVELS = 20


def brownian(stream: object, members: int, keys: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Over (member, time), at times from 0 to 1. Times with the same key lie on the same paths.

    It is Lévy's sum of ever narrower tents, each of whose heights depends only on which tent it is.
    """

    def heights(tents: np.ndarray) -> np.ndarray:
        distinct, index = np.unique(mix(keys, tents), return_inverse=True)
        return ndtri(uniform_noise(stream, members, distinct, np.zeros(1, np.uint64)))[:, index, 0]

    total = at * heights(np.zeros(at.size, int))
    for level in range(_LEVELS):
        tent, within = np.divmod(at * 2**level, 1)
        total += np.minimum(within, 1 - within) * 2 ** (-level / 2) * heights(2**level + tent.astype(int))
    return total
