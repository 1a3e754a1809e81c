"""Elementary functions in single precision, for loops that need speed more than digits.

A vector holds twice as many float32 numbers as the float64 numbers of `gridpp._simd`. Arguments must be float32, and
all stated errors are relative. Unlike in `gridpp._simd`, a NaN survives only `expm1_near_zero`, so callers
must deal with missing values first.
"""

import math

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy import float32
from numpy.polynomial import Chebyshev, Polynomial

from gridpp._simd import Codegen, inlined

#: The exponential functions saturate beyond plus and minus this argument.
LARGEST_EXPONENT = float32(80)

_MANTISSA_BITS = 23
_LOG2_E = float32(1 / math.log(2))
_LN2 = float32(math.log(2))
#: Adding this to a number rounds the number to a whole k, and leaves the biased exponent of 2**k in the lowest bits.
_BIAS = float32(1.5 * 2**_MANTISSA_BITS + 127)
#: The Taylor coefficients of e**x.
_EXP = tuple(float32(1 / math.factorial(k)) for k in range(6))
#: The coefficients of the polynomial that meets 2**x at five Chebyshev points between −½ and ½.
_EXP2 = tuple(Chebyshev.interpolate(np.exp2, 4, domain=[-0.5, 0.5]).convert(kind=Polynomial).coef.astype(float32))


@intrinsic
def _power_of_two(_context: Codegen, biased: Codegen) -> Codegen:
    """Return 2**k from k + `_BIAS`, by shifting the lowest bits into the place of the exponent."""

    def generate(context: Codegen, builder: Codegen, _signature: Codegen, args: Codegen) -> Codegen:
        integer = context.get_value_type(numba.int32)
        exponent = builder.shl(builder.bitcast(args[0], integer), integer(_MANTISSA_BITS))
        return builder.bitcast(exponent, context.get_value_type(numba.float32))

    return numba.float32(numba.float32), generate


@inlined
def expm1_near_zero(x: float32) -> float32:
    """Return e**x − 1 for |x| ≤ ½ ln 2, to 1e-5, from the Taylor series up to x⁵."""
    square = x * x
    return x + square * ((_EXP[2] + x * _EXP[3]) + square * (_EXP[4] + x * _EXP[5]))


@inlined
def _split_exp(x: float32) -> tuple[float32, float32]:
    """Return 2**k and e**r − 1, where x = k ln 2 + r with k whole and |r| ≤ ½ ln 2."""
    x = x if x > -LARGEST_EXPONENT else -LARGEST_EXPONENT
    x = x if x < LARGEST_EXPONENT else LARGEST_EXPONENT
    biased = x * _LOG2_E + _BIAS
    k = biased - _BIAS
    r = x - k * _LN2
    return _power_of_two(biased), expm1_near_zero(r)  # type: ignore[call-arg]


@inlined
def exp(x: float32) -> float32:
    """Return e**x, to 4e-6 for |x| ≤ 10 and to 8e-6 for |x| ≤ 80. The result saturates beyond, and NaN counts as −80.

    The short series accounts for 3.3e-6. Most of the remainder is the rounding of k ln 2, which a CPU with fused
    multiply-add avoids.
    """
    power, series = _split_exp(x)
    return power + power * series


@inlined
def expm1(x: float32) -> float32:
    """Return e**x − 1 for |x| ≤ 80, to 1.2e-5. The result saturates beyond, and NaN counts as −80."""
    power, series = _split_exp(x)
    return (power - float32(1)) + power * series


@intrinsic
def larger(_context: Codegen, x: Codegen, y: Codegen) -> Codegen:
    """Return the larger number, or the other if one is NaN. With a constant `y` this takes one instruction."""

    def generate(context: Codegen, builder: Codegen, _signature: Codegen, args: Codegen) -> Codegen:
        real = context.get_value_type(numba.float32)
        function = builder.module.declare_intrinsic("llvm.maxnum", [real], ir.FunctionType(real, [real, real]))
        return builder.call(function, args)

    return numba.float32(numba.float32, numba.float32), generate


@inlined
def exp2(x: float32) -> float32:
    """Return 2**x for x ≤ 126, to 4e-6, more quickly than `exp`. It saturates below −115, as which NaN counts."""
    x = larger(x, float32(-115))  # type: ignore[call-arg]
    biased = x + _BIAS
    r = x - (biased - _BIAS)
    series = _EXP2[0] + r * (_EXP2[1] + r * (_EXP2[2] + r * (_EXP2[3] + r * _EXP2[4])))
    return _power_of_two(biased) * series  # type: ignore[call-arg]


@inlined
def chance(hazard: float32) -> float32:
    """Return the probability 1 − exp(−hazard) for a hazard ≥ 0, to 1e-5 however small the hazard is. NaN gives 1."""
    return -expm1(-hazard)


@intrinsic
def _exponent_and_mantissa(_context: Codegen, x: Codegen) -> Codegen:
    """Return (k, m) such that x = 2**k × m, with k whole and m between √½ and √2."""

    def generate(context: Codegen, builder: Codegen, signature: Codegen, args: Codegen) -> Codegen:
        integer = context.get_value_type(numba.int32)
        real = context.get_value_type(numba.float32)
        root_half = integer(int(float32(0.5**0.5).view(np.int32)))
        # After this shift the exponent's bits hold k, and step up at √½ times a power of two.
        bits = builder.sub(builder.bitcast(args[0], integer), root_half)
        mantissa_bits = builder.and_(bits, integer(2**_MANTISSA_BITS - 1))
        mantissa = builder.bitcast(builder.add(mantissa_bits, root_half), real)
        exponent = builder.sitofp(builder.ashr(bits, integer(_MANTISSA_BITS)), real)
        return context.make_tuple(builder, signature.return_type, [exponent, mantissa])

    return numba.types.UniTuple(numba.float32, 2)(numba.float32), generate


@inlined
def _log_of_parts(exponent: float32, above_one: float32) -> float32:
    """Return log(2**k × m) = k ln 2 + 2 atanh(s) from k and m − 1, where s = (m − 1) / (m + 1)."""
    s = above_one / (float32(2) + above_one)
    square = s * s
    series = float32(2) + square * (float32(2 / 3) + square * (float32(2 / 5) + square * float32(2 / 7)))
    return exponent * _LN2 + s * series


@inlined
def log(x: float32) -> float32:
    """Return log x for a finite x of at least 2**−126, to 5e-7.

    The result is always finite. Zero and subnormal numbers give about −88, infinity about 89, and NaN either of these.
    """
    exponent, mantissa = _exponent_and_mantissa(x)  # type: ignore[call-arg]
    return _log_of_parts(exponent, mantissa - float32(1))


@inlined
def log1p(x: float32) -> float32:
    """Return log(1 + x) for a finite x ≥ 0, to 5e-7. NaN gives about 89, or NaN if its sign bit is set."""
    exponent, mantissa = _exponent_and_mantissa(float32(1) + x)  # type: ignore[call-arg]
    # For k = 0, m − 1 is x itself, which still has the digits that the sum 1 + x has lost.
    above_one = mantissa - float32(1) if exponent > float32(0) else x
    return _log_of_parts(exponent, above_one)
