"""The colours of a map."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Colormap

from gridpp._errors import InputError

#: Keyword arguments for one of Matplotlib's drawing methods.
Style = dict[str, Any]

#: On a grid, this share of the cells may lie beyond each end of the scale, so that summits do not take its range.
_BEYOND_SCALE = 0.02
#: The same for the upper end of days and probabilities, which grow far more steeply than speeds do.
_BEYOND_COUNTS = 0.05


def is_direction(field: xr.DataArray) -> bool:
    """Return whether a field holds the degrees that the wind blows from."""
    return field.attrs.get("standard_name") == "wind_from_direction"


def class_colours(count: int) -> Colormap:
    """Return a colour for each of so many classes, which maps and GeoTIFFs share."""
    return colormaps["YlOrRd"].resampled(count)


def colours(field: xr.DataArray, values: np.ndarray, given: Style, *, is_grid: bool) -> Style:
    """Return the user's style, completed by a colour map and limits that suit these values of the field."""
    low = given.get("vmin")
    high = given.get("vmax")
    is_wrong = any(limit is not None and not math.isfinite(limit) for limit in (low, high))
    if is_wrong or (low is not None and high is not None and low > high):
        raise InputError(f"--vmin and --vmax (vmin=, vmax=) must be numbers that rise, not {low} and {high}.")
    cmap, usual_low, usual_high = _usual_scale(field, values[np.isfinite(values)], is_grid)
    limits = {} if "norm" in given else {"vmin": usual_low, "vmax": usual_high}
    # A single limit that the user gives must not cross the default of the other.
    if low is not None and "vmax" not in given and low >= usual_high:
        limits["vmax"] = low + 1
    if high is not None and "vmin" not in given and high <= usual_low:
        limits["vmin"] = high - 1
    return {"cmap": cmap, **limits, **given}


def _usual_scale(field: xr.DataArray, known: np.ndarray, is_grid: bool) -> tuple[str, float, float]:
    """Return a colour map's name, and its lower and upper limits."""
    if is_direction(field):
        return "twilight", 0, 360
    is_trend = "_trend" in str(field.name)
    description = f"{field.name} {field.attrs.get('long_name', '')}".lower()
    if "exceedance_days" in description and is_grid and not is_trend and known.size:
        return "YlOrRd", 0, np.quantile(known, 1 - _BEYOND_COUNTS) or known.max() or 1
    # A storm's probability is shown in full, however small its footprint.
    if ("exceedance" in description or "probability" in description) and not is_trend:
        return "YlOrRd", 0, known.max(initial=0) or 1

    beyond = _BEYOND_SCALE if is_grid else 0
    low, high = np.quantile(known, [beyond, 1 - beyond]) if known.size else (0, 1)
    if low == high and known.size:  # nearly all cells have one value
        low = known.min()
        high = known.max()
    has_both_signs = min(-low, high) > 0.1 * (high - low)
    if has_both_signs or is_trend:
        limit = max(abs(low), abs(high))
        return "RdBu_r", -limit, limit
    is_temperature = field.attrs.get("units") in ("K", "degC", "°C", "degree_Celsius")
    return "RdYlBu_r" if is_temperature else "YlGnBu", low, high
