"""Building blocks for compiled loops that the CPU can vectorise."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

_F = TypeVar("_F", bound=Callable[..., Any])

# No "nnan" or "ninf": missing values must survive the arithmetic.
_EXACT_ORDER = {"contract", "nsz"}
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy"}


def compiled(function: _F) -> _F:
    """Compile a loop, keeping the order of its floating-point operations."""
    return cast(_F, numba.njit(fastmath=_EXACT_ORDER, **_OPTIONS)(function))


def inlined(function: _F) -> _F:
    """Compile a helper into its callers. It may not allocate, and so needs no reference counting."""
    return cast(_F, numba.njit(fastmath=_EXACT_ORDER, forceinline=True, _nrt=False, **_OPTIONS)(function))


def summing(function: _F) -> _F:
    """Compile a reduction, whose terms may be added in any order."""
    flags = _EXACT_ORDER | {"reassoc"}
    return cast(_F, numba.njit(fastmath=flags, forceinline=True, **_OPTIONS)(function))


@intrinsic
def _power_of_two(_context: Any, shifted: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        integer = context.get_value_type(numba.int64)
        exponent = builder.shl(builder.bitcast(args[0], integer), integer(52))
        return builder.bitcast(exponent, context.get_value_type(numba.float64))

    return numba.float64(numba.float64), generate


@intrinsic
def blend(_context: Any, table: Any, first: Any, second: Any, weights: Any, at: Any) -> Any:
    """Bilinear interpolation of vectors of 8 float32 numbers, then a dot product.

    Two neighbouring vectors start at table[first] and two at table[second]. From weights[at] on
    stand the 8 factors of the dot product and then the 4 weights. LLVM would not vectorise this itself.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, lanes = ir.VectorType(ir.FloatType(), 8), ir.VectorType(ir.IntType(32), 8)

        def load(array: int, index: int, shift: int, kind: Any) -> Any:
            data = context.make_array(signature.args[array])(context, builder, args[array]).data
            pointer = builder.gep(data, [builder.add(args[index], args[index].type(shift))])
            return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4)

        def shuffle(value: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(value, value, lanes(order))

        def corner(k: int) -> Any:
            weight = builder.insert_element(vector(None), load(3, 4, 8 + k, ir.FloatType()), ir.IntType(32)(0))
            return builder.fmul(load(0, 1 + k // 2, 8 * (k % 2), vector), shuffle(weight, [0] * 8))

        total = builder.fadd(builder.fadd(corner(0), corner(1)), builder.fadd(corner(2), corner(3)))
        total = builder.fmul(total, load(3, 4, 0, vector))
        for half in (4, 2, 1):
            total = builder.fadd(total, shuffle(total, [i ^ half for i in range(8)]))
        return builder.extract_element(total, ir.IntType(32)(0))

    return numba.float32(table, numba.int64, numba.int64, weights, numba.int64), generate


_LOG2_E = 1 / math.log(2)
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10  # ln 2 minus the line above
_BIAS = 2.0**52 + 1023  # adding it leaves the biased exponent in the lowest bits
_C = tuple(1 / math.factorial(k) for k in range(13))


@inlined
def exp(x: float) -> float:
    """e**x to 1e-15, saturating beyond ±700. Unlike libm's, a loop that calls it vectorises."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    k = np.floor(x * _LOG2_E + 0.5)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (_C[2] + _C[3] * r) + (_C[4] + _C[5] * r) * r2
    middle = (_C[6] + _C[7] * r) + (_C[8] + _C[9] * r) * r2
    high = (_C[10] + _C[11] * r) + _C[12] * r2
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    return series * _power_of_two(k + _BIAS)  # type: ignore[call-arg]


@intrinsic
def _split(_context: Any, x: Any) -> Any:
    """(k, m) with x = 2**k × m and m between √½ and √2."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integer, real = context.get_value_type(numba.int64), context.get_value_type(numba.float64)
        root_half, one, large = (integer(int(np.float64(v).view(np.int64))) for v in (0.5**0.5, 1, 2.0**52))
        bits = builder.add(builder.bitcast(args[0], integer), builder.sub(one, root_half))
        power = builder.fsub(builder.bitcast(builder.or_(builder.lshr(bits, integer(52)), large), real), real(_BIAS))
        rest = builder.bitcast(builder.add(builder.and_(bits, integer(2**52 - 1)), root_half), real)
        return context.make_tuple(builder, signature.return_type, [power, rest])

    return numba.types.UniTuple(numba.float64, 2)(numba.float64), generate


_ODD = tuple(2 / (2 * k + 1) for k in range(9))


@inlined
def log1p(x: float) -> float:
    """log(1 + x) for a finite x ≥ 0, to 1e-15. It vectorises as `exp` does."""
    power, rest = _split(1.0 + x)  # type: ignore[call-arg]
    above_one = rest - 1.0 if power > 0 else x
    s = above_one / (2.0 + above_one)
    r = s * s
    r2 = r * r
    low = (_ODD[0] + _ODD[1] * r) + (_ODD[2] + _ODD[3] * r) * r2
    high = (_ODD[4] + _ODD[5] * r) + ((_ODD[6] + _ODD[7] * r) + _ODD[8] * r2) * r2
    return power * (_LN2_HIGH + _LN2_LOW) + s * (low + r2 * r2 * high) + (x - x)  # the last term keeps a NaN
