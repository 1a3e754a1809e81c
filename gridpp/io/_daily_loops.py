"""Adding up a day map by map in compiled loops, with the results of `reduce_days` to the last bit."""

import numpy as np

from gridpp._simd import compiled
from gridpp.io._reduce import MAXIMUM, Coverage


class RunningDay:
    """The maximum or the mean of the flat float32 maps of one day after another."""

    def __init__(self, statistic: str, size: int) -> None:
        self._is_maximum = statistic == MAXIMUM
        self._total = np.full(size, np.nan, np.float32) if self._is_maximum else np.zeros(size)
        self._coverage = Coverage()

    def add(self, values: np.ndarray, begin: np.int32, end: np.int32) -> None:
        """Add the day's next step, whose interval runs from the second `begin` to `end`."""
        has_gaps = _add_to_maximum(self._total, values) if self._is_maximum else _add_to_sum(self._total, values)
        self._coverage.add(~np.isnan(values) if has_gaps else np.True_, begin, end)

    def finish(self, least_seconds: int, out: np.ndarray) -> None:
        """Write the day's statistic to `out`, with NaN where its steps cover too little, and begin the next day."""
        if self._is_maximum:
            out[:] = self._total
        else:
            np.divide(self._total, np.maximum(self._coverage.count, 1), out=out, casting="same_kind")
        is_short = self._coverage.seconds < least_seconds
        if np.any(is_short):
            np.copyto(out, np.nan, where=is_short)
        self._total.fill(np.nan if self._is_maximum else 0)
        self._coverage = Coverage()


@compiled
def _add_to_maximum(maximum: np.ndarray, values: np.ndarray) -> bool:
    """Raise `maximum`, which starts as NaN, to `values`. Return whether any value is NaN."""
    gaps = 0
    for cell in range(values.size):
        value = values[cell]
        so_far = maximum[cell]
        gaps += np.isnan(value)
        maximum[cell] = value if (value > so_far) | np.isnan(so_far) else so_far
    return gaps > 0


@compiled
def _add_to_sum(total: np.ndarray, values: np.ndarray) -> bool:
    """Add the `values` that are not NaN to the float64 `total`. Return whether any value is NaN."""
    gaps = 0
    for cell in range(values.size):
        is_gap = np.isnan(values[cell])
        gaps += is_gap
        total[cell] += 0.0 if is_gap else values[cell]
    return gaps > 0


@compiled
def make_speed(u: np.ndarray, v: np.ndarray, out: np.ndarray) -> None:
    """Write √(u² + v²) to `out`. The squares are exact in double precision."""
    for cell in range(u.size):
        east = np.float64(u[cell])
        north = np.float64(v[cell])
        out[cell] = np.sqrt(east * east + north * north)
