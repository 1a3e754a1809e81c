import numba
import numpy as np
from numpy.testing import assert_allclose

from gridpp._simd import exp


@numba.njit
def exps(x):
    out = np.empty_like(x)
    for i in range(x.size):
        out[i] = exp(x[i])
    return out


def test_exp_matches_numpy():
    x = np.concatenate([np.linspace(-700, 700, 200_001), np.linspace(-1, 1, 20_001), [1e-300]])
    assert_allclose(exps(x), np.exp(x), rtol=1e-15)


def test_exp_saturates():
    assert_allclose(exps(np.array([-np.inf, -1e4, 1e4, np.inf])), np.exp([-700, -700, 700, 700]), rtol=1e-15)


def test_exp_keeps_missing_values_and_one():
    np.testing.assert_array_equal(exps(np.tile([np.nan, 0.0], 33)), np.tile([np.nan, 1.0], 33))
