"""Building blocks for compiled loops that the CPU can vectorise.

The module has the decorators with which the package compiles its loops, and elementary functions in double precision.
A loop that calls the C library's `exp` or `log1p` does not vectorise, but a loop that calls the versions here does.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import ArrayLike, DTypeLike

#: An object of Numba's code generator or of llvmlite, neither of which has type annotations.
Codegen: TypeAlias = Any
_Function = TypeVar("_Function", bound=Callable[..., object])

#: The fast-math flags leave out "nnan" and "ninf", because missing values must survive the arithmetic.
_EXACT_ORDER = {"contract", "nsz"}
_OPTIONS: dict[str, object] = {"cache": True, "nogil": True, "error_model": "numpy"}

_MANTISSA_BITS = 52
#: Adding this to a whole number k leaves the biased exponent of 2**k in the lowest bits of the sum.
_BIAS = 2.0**_MANTISSA_BITS + 1023
_LOG2_E = 1 / math.log(2)
#: The leading 32 bits of ln 2. Their product with any exponent of a float is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
#: The remainder of ln 2.
_LN2_LOW = 1.9082149292705877e-10
#: `exp` saturates beyond plus and minus this argument.
_LARGEST_EXPONENT = 700.0
#: The Taylor coefficients of e**r.
_EXP = tuple(1 / math.factorial(k) for k in range(13))
#: The Taylor coefficients of 2 atanh(s) / s, in powers of s².
_ATANH = tuple(2 / (2 * k + 1) for k in range(9))


def compiled(function: _Function) -> _Function:
    """Compile a loop, keeping the order of its floating-point operations."""
    return cast(_Function, numba.njit(fastmath=_EXACT_ORDER, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Compile a helper into its callers. The helper may not allocate, and so needs no reference counting."""
    return cast(_Function, numba.njit(fastmath=_EXACT_ORDER, forceinline=True, _nrt=False, **_OPTIONS)(function))


def summing(function: _Function) -> _Function:
    """Compile a reduction, whose terms may be added in any order."""
    flags = _EXACT_ORDER | {"reassoc"}
    return cast(_Function, numba.njit(fastmath=flags, forceinline=True, **_OPTIONS)(function))


def plain(values: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """Return values as a writable array in C order, which is copied only if need be.

    Numba compiles a loop anew for each type, order and read-only flag of its arguments, and that takes seconds.
    """
    return np.require(values, dtype, ["C", "W"])


@intrinsic
def blend(_context: Codegen, table: Codegen, first: Codegen, second: Codegen, weights: Codegen, at: Codegen) -> Codegen:
    """Interpolate bilinearly between four vectors of 8 float32 numbers, and return a dot product with the result.

    The value is f · (w₀ v₀ + w₁ v₁ + w₂ v₂ + w₃ v₃). The vectors v₀ and v₁ lie side by side from `table[first]` on, and
    v₂ and v₃ from `table[second]` on. The 8 factors f and then the 4 weights w lie from `weights[at]` on. LLVM would
    not vectorise this computation by itself.
    """

    def generate(context: Codegen, builder: Codegen, signature: Codegen, args: Codegen) -> Codegen:
        vector_type = ir.VectorType(ir.FloatType(), 8)
        order_type = ir.VectorType(ir.IntType(32), 8)
        first_lane = ir.IntType(32)(0)
        # These are positions in `args`.
        table_arg = 0
        first_arg = 1
        second_arg = 2
        weights_arg = 3
        at_arg = 4

        def load(array_arg: int, index_arg: int, shift: int, value_type: Codegen) -> Codegen:
            array = context.make_array(signature.args[array_arg])(context, builder, args[array_arg])
            data = array.data
            index = builder.add(args[index_arg], args[index_arg].type(shift))
            pointer = builder.gep(data, [index])
            return builder.load(builder.bitcast(pointer, value_type.as_pointer()), align=4)

        def shuffle(vector: Codegen, order: list[int]) -> Codegen:
            return builder.shuffle_vector(vector, vector, order_type(order))

        def weighted_corner(k: int) -> Codegen:
            weight = load(weights_arg, at_arg, 8 + k, ir.FloatType())
            in_first_lane = builder.insert_element(vector_type(None), weight, first_lane)
            corner = load(table_arg, first_arg if k < 2 else second_arg, 8 * (k % 2), vector_type)
            return builder.fmul(corner, shuffle(in_first_lane, [0] * 8))

        first_pair = builder.fadd(weighted_corner(0), weighted_corner(1))
        second_pair = builder.fadd(weighted_corner(2), weighted_corner(3))
        interpolated = builder.fadd(first_pair, second_pair)
        total = builder.fmul(interpolated, load(weights_arg, at_arg, 0, vector_type))
        # Three rounds of adding lanes in pairs leave the sum of all eight in every lane.
        for distance in (4, 2, 1):
            total = builder.fadd(total, shuffle(total, [lane ^ distance for lane in range(8)]))
        return builder.extract_element(total, first_lane)

    return numba.float32(table, numba.int64, numba.int64, weights, numba.int64), generate


@intrinsic
def _power_of_two(_context: Codegen, biased: Codegen) -> Codegen:
    """Return 2**k from k + `_BIAS`, by shifting the lowest bits into the place of the exponent."""

    def generate(context: Codegen, builder: Codegen, _signature: Codegen, args: Codegen) -> Codegen:
        integer = context.get_value_type(numba.int64)
        exponent = builder.shl(builder.bitcast(args[0], integer), integer(_MANTISSA_BITS))
        return builder.bitcast(exponent, context.get_value_type(numba.float64))

    return numba.float64(numba.float64), generate


@inlined
def exp(x: float) -> float:
    """Return e**x with a relative error of 1e-15. The result saturates beyond ±700, and a NaN stays NaN.

    With k the whole number nearest to x / ln 2 and r = x − k ln 2, e**x = 2**k e**r. The Taylor series of e**r is
    summed in short independent groups (Estrin's scheme), which the CPU can overlap.
    """
    x = -_LARGEST_EXPONENT if x < -_LARGEST_EXPONENT else x
    x = _LARGEST_EXPONENT if x > _LARGEST_EXPONENT else x
    k = np.floor(x * _LOG2_E + 0.5)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (_EXP[2] + _EXP[3] * r) + (_EXP[4] + _EXP[5] * r) * r2
    middle = (_EXP[6] + _EXP[7] * r) + (_EXP[8] + _EXP[9] * r) * r2
    high = (_EXP[10] + _EXP[11] * r) + _EXP[12] * r2
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    return series * _power_of_two(k + _BIAS)  # type: ignore[call-arg]


@intrinsic
def _exponent_and_mantissa(_context: Codegen, x: Codegen) -> Codegen:
    """Return (k, m) such that x = 2**k × m, with k whole and m between √½ and √2."""

    def generate(context: Codegen, builder: Codegen, signature: Codegen, args: Codegen) -> Codegen:
        integer = context.get_value_type(numba.int64)
        real = context.get_value_type(numba.float64)

        def bits_of(value: float) -> Codegen:
            return integer(int(np.float64(value).view(np.int64)))

        root_half = bits_of(0.5**0.5)
        # After this shift the exponent's bits step up at √½ times a power of two, and not at the power itself.
        bits = builder.add(builder.bitcast(args[0], integer), builder.sub(bits_of(1), root_half))
        exponent_bits = builder.lshr(bits, integer(_MANTISSA_BITS))
        biased = builder.bitcast(builder.or_(exponent_bits, bits_of(2.0**_MANTISSA_BITS)), real)
        exponent = builder.fsub(biased, real(_BIAS))
        mantissa_bits = builder.and_(bits, integer(2**_MANTISSA_BITS - 1))
        mantissa = builder.bitcast(builder.add(mantissa_bits, root_half), real)
        return context.make_tuple(builder, signature.return_type, [exponent, mantissa])

    return numba.types.UniTuple(numba.float64, 2)(numba.float64), generate


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x) for a finite x ≥ 0, to 1e-15. A NaN stays NaN.

    With 1 + x = 2**k × m and s = (m − 1) / (m + 1), the logarithm is k ln 2 + 2 atanh(s).
    """
    exponent, mantissa = _exponent_and_mantissa(1.0 + x)  # type: ignore[call-arg]
    # For k = 0, m − 1 is x itself, which still has the digits that the sum 1 + x has lost.
    above_one = mantissa - 1.0 if exponent > 0 else x
    s = above_one / (2.0 + above_one)
    s2 = s * s
    s4 = s2 * s2
    low = (_ATANH[0] + _ATANH[1] * s2) + (_ATANH[2] + _ATANH[3] * s2) * s4
    high = (_ATANH[4] + _ATANH[5] * s2) + ((_ATANH[6] + _ATANH[7] * s2) + _ATANH[8] * s4) * s4
    logarithm = exponent * (_LN2_HIGH + _LN2_LOW) + s * (low + s4 * s4 * high)
    return logarithm + (x - x)  # x − x restores a NaN, which the operations on bits have lost
