"""Choosing years of a table, as for training and testing."""

import re
from collections.abc import Callable

import numpy as np
import xarray as xr

from gridpp._errors import InputError


def year_filter(text: str | None) -> Callable[[xr.Dataset], xr.Dataset]:
    """From "odd", "even", or calendar years and their ranges with commas between. None keeps all."""
    if text is None:
        return lambda table: table
    years = {"odd": [*range(1, 10_000, 2)], "even": [*range(0, 10_000, 2)]}.get(text, [])
    for part in [] if years else text.split(","):
        if not (match := re.fullmatch(r"\s*(\d{4})(?: ?[-–] ?(\d{4}))?\s*", part)) or match[1] > (match[2] or match[1]):
            raise InputError(f"years is {text!r}. Give odd, even, or years and ranges, as in 2001-2010,2015.")
        years += range(int(match[1]), int(match[2] or match[1]) + 1)

    def narrow(table: xr.Dataset) -> xr.Dataset:
        held = table.indexes["time"].year
        if not (wanted := np.isin(held, years)).any():
            raise InputError(f"The data run from {held.min()} to {held.max()}, and have no day in the years {text}.")
        return table.isel(time=np.flatnonzero(wanted))

    return narrow
