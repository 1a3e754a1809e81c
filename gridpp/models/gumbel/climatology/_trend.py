"""The linear trend of a climatology's yearly values."""

from collections.abc import Mapping

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import stdtrit

from gridpp._errors import warn

#: Fewer years than this get no trend.
FEWEST_YEARS = 5
#: The global attribute that repeats the warning.
NOTE = "trend_note"
_WARNING = (
    "a trend in a reanalysis need not be a trend in the wind: a reanalysis drifts as the observations that enter it "
    "change. Compare the trends with long, homogeneous station records before you use them."
)
_COMMENT = (
    "A least-squares line through the yearly values. Its bounds are Student's, from their scatter about the line, and "
    "take years as independent. They allow neither for a drift of the input nor for doubt about the coefficients."
)
#: The endings of the names and of the long names, in the order of the rows of `_slopes`.
_ROWS = {"": "", "_lower": ", lower 90 % bound", "_upper": ", upper 90 % bound"}


def warn_of_drift() -> dict[str, str]:
    """Warn that a reanalysis can drift, and return the attribute that records the warning."""
    warn(_WARNING)
    return {NOTE: _WARNING}


def trends_of(yearly: Mapping[str, xr.Variable], years: np.ndarray) -> dict[str, xr.Variable]:
    """Return the change a decade, with its bounds, of lazy variables over (time, ...) that have a value a year."""
    trends = {}
    for name, variable in yearly.items():
        values = variable.data.rechunk({0: -1})
        rows = da.map_blocks(_slopes, values, decades=years / 10, chunks=((3,), *values.chunks[1:]), dtype=np.float32)
        units = variable.attrs["units"]
        attrs = {"units": "(10 year)-1" if units == "1" else f"{units} (10 year)-1", "comment": _COMMENT}
        for row, (ending, words) in zip(rows, _ROWS.items(), strict=True):
            long_name = f"{variable.attrs['long_name']}: trend a decade{words}"
            trends[f"{name}_trend{ending}"] = xr.Variable(variable.dims[1:], row, {"long_name": long_name} | attrs)
    return trends


def _slopes(values: np.ndarray, decades: np.ndarray) -> np.ndarray:
    """Return the slope along the first axis and its two bounds, along that axis. Years that are NaN are left out."""
    has_value = ~np.isnan(values)
    count = has_value.sum(axis=0)
    times = decades.reshape(-1, *[1] * (values.ndim - 1))

    def centred(series: np.ndarray) -> np.ndarray:
        mean = np.where(has_value, series, 0).sum(axis=0, dtype=float) / count
        return np.where(has_value, series - mean, 0)

    with np.errstate(divide="ignore", invalid="ignore"):
        x = centred(times)
        y = centred(values)
        spread = (x * x).sum(axis=0)
        slope = (x * y).sum(axis=0) / spread
        error = np.sqrt(((y - slope * x) ** 2).sum(axis=0) / (count - 2) / spread)
        margin = stdtrit(count - 2, 0.95) * error
    return np.where(count >= FEWEST_YEARS, [slope, slope - margin, slope + margin], np.nan).astype(np.float32)
