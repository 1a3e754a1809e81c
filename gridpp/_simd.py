"""Building blocks for compiled loops that the CPU can vectorise."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

_F = TypeVar("_F", bound=Callable[..., Any])

# No "nnan" or "ninf": missing values must survive the arithmetic.
_EXACT_ORDER = {"contract", "nsz"}
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy"}


def compiled(function: _F) -> _F:
    """Compile a loop, keeping the order of its floating-point operations."""
    return cast(_F, numba.njit(fastmath=_EXACT_ORDER, **_OPTIONS)(function))


def inlined(function: _F) -> _F:
    """Compile a helper into its callers, so that it does not stop their vectorisation."""
    return cast(_F, numba.njit(fastmath=_EXACT_ORDER, forceinline=True, **_OPTIONS)(function))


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
