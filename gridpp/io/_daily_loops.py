"""Compiled loops that add one float32 map to a day's statistic. Their results are those of `reduce_days` to the bit."""

import numpy as np

from gridpp._simd import compiled


@compiled
def add_to_maximum(maximum: np.ndarray, values: np.ndarray) -> bool:
    """Raise `maximum`, which starts as NaN, to `values`. Return whether any value is NaN."""
    gaps = 0
    for cell in range(values.size):
        value = values[cell]
        so_far = maximum[cell]
        gaps += np.isnan(value)
        maximum[cell] = value if (value > so_far) | np.isnan(so_far) else so_far
    return gaps > 0


@compiled
def add_to_sum(total: np.ndarray, values: np.ndarray) -> bool:
    """Add the `values` that are not NaN to the float64 `total`. Return whether any value is NaN."""
    gaps = 0
    for cell in range(values.size):
        is_gap = np.isnan(values[cell])
        gaps += is_gap
        total[cell] += 0.0 if is_gap else values[cell]
    return gaps > 0


@compiled
def make_speed(u: np.ndarray, v: np.ndarray) -> None:
    """Replace `u` with √(u² + v²). The squares are exact in double precision."""
    for cell in range(u.size):
        east = np.float64(u[cell])
        north = np.float64(v[cell])
        u[cell] = np.sqrt(east * east + north * north)
