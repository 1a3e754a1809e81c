"""A Gaussian field with exponential correlation, as a sum of plane waves that can be evaluated anywhere.

The wave vectors are fixed and the range only weights them. Phases count from the Earth's centre, so vectors that
scaled with the range would give a wholly different field for the slightest change in it.
"""

from functools import cache

import numpy as np
from scipy.special import betainc, logit

from gridpp.spatial._kernels import Matern

WAVES = 1024
#: The logarithms of the wavenumbers follow a logistic law, densest at the scales of weather, with these parameters.
_MEDIAN_PER_KM, _SPREAD = 1 / 30, 1.0
#: The root of x⁴ = x + 1, whose powers step evenly through a cube.
_ROOT = 1.2207440846057596


def basis(kernel: Matern, points: np.ndarray) -> np.ndarray:
    """Over (2 × WAVES, point). Standard normal amplitudes times this are a field with the kernel's covariance."""
    vectors, edges = _design()
    turns = np.zeros((WAVES, points.shape[1]))
    for component, axis in zip(vectors / (2 * np.pi), points * [[1], [1], [1], [kernel.elevation_factor]], strict=True):
        turns += component[:, None] * axis
    turns -= np.rint(turns)
    phase = turns.astype(np.float32) * np.float32(2 * np.pi)  # single precision is ample now, and far quicker

    # In four dimensions, s / (1 + s) with s = (wavenumber × range)² follows a beta law under this spectrum.
    below = betainc(2, 0.5, 1 / (1 + (edges * kernel.range_km) ** -2))
    weights = kernel.sill * np.sqrt(np.diff(below, prepend=0, append=1))[:, None]
    out = np.empty((2, *phase.shape))
    np.multiply(np.cos(phase), weights, out=out[0])
    np.multiply(np.sin(phase), weights, out=out[1])
    return out.reshape(2 * WAVES, -1)


@cache
def _design() -> tuple[np.ndarray, np.ndarray]:
    """The wave vectors over (4, wave) in 1/km, and the wavenumbers between them."""
    numbers = _MEDIAN_PER_KM * np.exp(_SPREAD * logit(np.arange(1, 2 * WAVES) / (2 * WAVES)))
    mix, first, second = (0.5 + np.arange(WAVES) / _ROOT ** np.arange(1, 4)[:, None]) % 1
    # Hopf's coordinates spread them over half the sphere; a wave and its opposite are the same.
    one, two = np.sqrt(mix) * np.exp(2j * np.pi * first), np.sqrt(1 - mix) * np.exp(1j * np.pi * second)
    return np.stack([one.real, one.imag, two.real, two.imag]) * numbers[::2], numbers[1::2]
