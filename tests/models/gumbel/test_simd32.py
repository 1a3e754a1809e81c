"""The single-precision functions against NumPy in double precision, with the tolerances that their docstrings state."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridpp.models.gumbel.kernels import _simd32

LN2 = np.log(2)
SMALLEST_NORMAL = float(np.finfo(np.float32).smallest_normal)
LARGEST = float(np.finfo(np.float32).max)
#: Arithmetic makes NaNs of either sign, and the logarithms read the bits of their argument.
NANS = np.array([0x7FC00000, 0xFFC00000], np.uint32).view(np.float32)
#: An odd number of copies that fills the widest unrolled vector loop twice, and leaves a scalar remainder.
COPIES = 131


class Claim(NamedTuple):
    """A function has at most this relative error between `low` and `high`."""

    name: str
    reference: Callable[[np.ndarray], np.ndarray]
    low: float
    high: float
    tolerance: float


CLAIMS = [
    Claim("exp", np.exp, -10, 10, 4e-6),
    Claim("exp", np.exp, -80, 80, 8e-6),
    Claim("exp2", np.exp2, -115, 126, 4e-6),
    Claim("expm1", np.expm1, -80, 80, 1.2e-5),
    Claim("expm1_near_zero", np.expm1, -LN2 / 2, LN2 / 2, 1e-5),
    Claim("chance", lambda hazard: -np.expm1(-hazard), 0, LARGEST, 1e-5),
    Claim("log", np.log, SMALLEST_NORMAL, LARGEST, 5e-7),
    Claim("log1p", np.log1p, 0, LARGEST, 5e-7),
]
each_claim = pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: f"{claim.name} to {claim.high:.2g}")


def as_scalars(name, x):
    function = getattr(_simd32, name)
    return np.array([function(value) for value in np.asarray(x, np.float32)])


@cache
def compiled_loop(name):
    function = getattr(_simd32, name)

    # These are the options of `gridpp._simd.compiled`, without the cache, which would miss a change in `function`.
    @numba.njit(fastmath={"contract", "nsz"}, error_model="numpy")
    def loop(x):
        out = np.empty_like(x)
        for i in range(x.size):
            out[i] = function(x[i])
        return out

    return loop


def in_a_loop(name, x):
    x = np.asarray(x, np.float32)
    if x.size > COPIES:
        return compiled_loop(name)(x)
    # A few values alone would never reach the vectorised part of the loop.
    copies = compiled_loop(name)(np.tile(x, COPIES)).reshape(COPIES, -1)
    assert_array_equal(copies, np.broadcast_to(copies[0], copies.shape))
    return copies[0]


@pytest.fixture(params=[as_scalars, in_a_loop])
def call(request):
    return request.param


def within_range(claim, x):
    x = np.asarray(x, np.float32)
    return x[(x >= np.float32(claim.low)) & (x <= np.float32(claim.high))]


def assert_meets(claim, call, x):
    expected = claim.reference(x.astype(np.float64))
    assert_allclose(call(claim.name, x).astype(np.float64), expected, rtol=claim.tolerance, atol=0)


@each_claim
def test_the_whole_range(claim, call):
    magnitudes = np.geomspace(SMALLEST_NORMAL, LARGEST, 40_001)
    evenly = np.linspace(claim.low, min(claim.high, 100), 40_001)
    # The series are least accurate here, relative to the result.
    near_one = np.linspace(-2, 2, 40_001)
    assert_meets(claim, call, within_range(claim, np.concatenate([magnitudes, -magnitudes, evenly, near_one])))


@each_claim
def test_the_ends_of_the_range_and_the_seams_within_it(claim, call):
    """The exponentials change their power of two at (k + ½) ln 2, and the logarithms at 2**(k + ½)."""
    halves = np.arange(-126, 128) + 0.5
    powers = 2.0 ** np.arange(-126, 128)
    seams = np.concatenate([halves * LN2, 2**halves, 2**halves - 1, powers, [0, claim.low, claim.high]])
    seams = seams.astype(np.float32)
    below = np.nextafter(seams, np.float32(-LARGEST))
    above = np.nextafter(seams, np.float32(LARGEST))
    x = within_range(claim, np.concatenate([below, seams, above]))
    # Subnormal numbers have too few digits for a relative tolerance.
    is_subnormal = (x != 0) & (np.abs(x) < SMALLEST_NORMAL)
    assert_meets(claim, call, x[~is_subnormal])


@pytest.mark.parametrize("name", sorted({claim.name for claim in CLAIMS}))
def test_the_result_stays_in_single_precision(name):
    """A stray float64 constant would pass every test of accuracy, and halve the lanes of each loop."""
    function = getattr(_simd32, name)
    function(np.float32(0.05))
    results = {signature.args: signature.return_type for signature in function.nopython_signatures}
    assert results[(numba.float32,)] == numba.float32


def test_the_exponential_of_zero_is_exactly_one(call):
    assert_array_equal(call("exp", [0.0, -0.0]), 1)


@pytest.mark.parametrize("name", ["exp", "expm1"])
def test_the_exponentials_saturate(name, call):
    beyond = np.array([80.001, 89, 1e4, LARGEST, np.inf])
    lowest, highest = call(name, [-80, 80])
    assert_array_equal(call(name, -beyond), lowest)
    assert_array_equal(call(name, beyond), highest)


def test_a_large_hazard_gives_a_chance_of_exactly_one(call):
    assert_array_equal(call("chance", [20, 80, LARGEST, np.inf]), 1)
    assert call("chance", np.linspace(0, 20, 2001)).max() <= 1


def test_the_logarithm_is_finite_beyond_its_range(call):
    assert_allclose(call("log", [0, SMALLEST_NORMAL / 100, np.inf]), [-88, -88, 89], atol=0.5)


def test_the_plain_series_keeps_a_nan(call):
    assert np.isnan(call("expm1_near_zero", NANS)).all()


@pytest.mark.parametrize(("name", "expected"), [("exp", np.exp(-80)), ("expm1", -1), ("chance", 1)])
def test_the_exponentials_take_a_nan_for_the_lowest_exponent(name, expected, call):
    assert_allclose(call(name, NANS), expected, rtol=8e-6)


def test_the_logarithms_do_not_keep_a_nan(call):
    assert_allclose(call("log", NANS), [89, -88], atol=0.5)
    positive, negative = call("log1p", NANS)
    assert positive == pytest.approx(89, abs=0.5)
    # Not every CPU keeps the sign of a NaN in the sum 1 + x.
    assert np.isnan(negative) or negative == positive


@each_claim
def test_a_nan_does_not_disturb_the_other_lanes(claim):
    x = np.linspace(claim.low, min(claim.high, 10), 3 * COPIES).astype(np.float32)
    is_missing = np.arange(x.size) % 3 == 0
    with_gaps = in_a_loop(claim.name, np.where(is_missing, np.nan, x))
    assert_array_equal(with_gaps[~is_missing], in_a_loop(claim.name, x)[~is_missing])
