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


def keys_of_times(times: Iterable[object]) -> np.ndarray:
    return keys_of_labels(time.isoformat() if hasattr(time, "isoformat") else time for time in times)


def uniform_noise(stream: object, members: int, times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Independent numbers in (0, 1) over (member, time, place), from the keys of the last two.

    `stream` is a seed, or a label that holds one.
    """
    bits = mix(keys_of_labels([stream]), np.arange(members)[:, None, None], times[:, None], places)
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


def gumbel_noise(seed: int, members: int, times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """As `uniform_noise`, but standard Gumbel."""
    return -np.log(-np.log(uniform_noise(seed, members, times, places)))


def normal_rows(stream: object, times: np.ndarray, rows: int, width: int) -> np.ndarray:
    """Standard normal numbers over (time, row, width). A row does not depend on how many follow it."""
    out = np.empty((times.size, rows, width))
    for values, key in zip(out, mix(keys_of_labels([stream]), times).tolist(), strict=True):
        np.random.Generator(np.random.SFC64(key)).standard_normal(out=values)
    return out
