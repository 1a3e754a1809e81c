"""Random numbers that depend only on what they are for, never on chunking or order."""

from collections.abc import Iterable
from hashlib import blake2b

import numpy as np


def keys_of_labels(labels: Iterable[object]) -> np.ndarray:
    return np.array(
        [int.from_bytes(blake2b(str(label).encode(), digest_size=8).digest()) for label in labels], np.uint64
    )


def mix(*keys: np.ndarray) -> np.ndarray:
    """Hash broadcast integer arrays together, with the SplitMix64 finaliser."""
    state = np.zeros(1, dtype=np.uint64)
    for key in keys:
        state = state + key.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


def gumbel_noise(seed: int, members: int, times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Independent standard Gumbel numbers over (member, time, place), from the keys of the last two."""
    bits = mix(keys_of_labels([seed]), np.arange(members)[:, None, None], times[:, None], places)
    return -np.log(-np.log(((bits >> np.uint64(12)) + 0.5) * 2.0**-52))
