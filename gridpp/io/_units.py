"""Wind speeds, converted and checked once, where they enter."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gridpp._errors import InputError

SPEEDS = ("gust", "vmax", "vmean", "forecast")
#: Packed files can decode a calm as slightly negative.
SLOWEST, FASTEST = -0.1, 200.0

_SPELLINGS = {
    1.0: "m/s ms-1 m/sec msec-1 mps",
    1 / 3.6: "km/h kmh-1 km/hr kmhr-1 km/hour kmhour-1 kmh kph kmph",
    1852 / 3600: "knot knots kt kts kn",
    0.44704: "mph mi/h mih-1 mi/hour",
}
_FACTORS = {unit: factor for factor, units in _SPELLINGS.items() for unit in units.split()}
_WORDS = {
    "kilo": "k",
    "met(er|re)s?": "m",
    "miles?": "mi",
    "seconds?": "s",
    "per": "/",
    "⁻¹|−1": "-1",
    r"[\s*^.·{}]": "",
}


def speed_factor(units: object) -> float | None:
    """What turns these units into m/s, or None if they are not those of a speed."""
    text = str(units).lower()
    for word, symbol in _WORDS.items():
        text = re.sub(word, symbol, text)
    return _FACTORS.get(text) if text else 1.0


def in_metres_per_second(da: xr.DataArray, where: object) -> xr.DataArray:
    """A speed in m/s, which it is taken to be when it names no units. Computes nothing lazy."""
    factor = speed_factor(da.attrs.get("units", ""))
    if factor is None:
        raise InputError(
            f"{where}: {da.name or 'the speed'} has units {da.attrs['units']!r}. "
            "Set its units attribute to m s-1, km/h, knots or mph."
        )
    if factor == 1:
        return da.assign_attrs(units="m s-1")
    converted = da * factor
    in_old_units = ("valid_min", "valid_max", "valid_range", "actual_range")
    converted.attrs = {key: value for key, value in da.attrs.items() if key not in in_old_units} | {"units": "m s-1"}
    return converted


def holds_speed(name: object, attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable's name makes it a speed. A `forecast` may be of anything, so it must also have the units."""
    units = attrs.get("units")
    return name in SPEEDS and (name != "forecast" or (bool(units) and speed_factor(units) is not None))


def in_units(da: xr.DataArray, units: str, where: object) -> xr.DataArray:
    """Speeds are converted. Other quantities must have these units, if both name any."""
    if units == "m s-1":
        return in_metres_per_second(da, where)
    if (own := str(da.attrs.get("units") or "")) and units and _spelling(own) != _spelling(units):
        raise InputError(f"{where}: {da.name or 'the values'} has units {own!r}, but the target {units!r}. Convert it.")
    return da


def _spelling(units: str) -> str:
    return re.sub(r"deg(rees?)?|°|[\s_*^]", "", units.lower()).replace("kelvin", "k").replace("celsius", "c")


def check_speeds(values: np.ndarray, what: str) -> None:
    """Refuse values that no wind has. NaN is fine."""
    if values.size == 0:
        return
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        if extreme < SLOWEST or extreme > FASTEST:
            raise InputError(
                f"{what} holds {extreme:g}, which is no wind speed (0 to {FASTEST:g} m/s). "
                "Mark missing values as NaN or with a _FillValue attribute, and check the units."
            )
