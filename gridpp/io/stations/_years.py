"""Choosing years of a table, as for training and testing."""

import re
from collections.abc import Callable

import numpy as np
import xarray as xr

from gridpp._errors import InputError

#: The remainder that the years of each parity leave when they are divided by 2.
_REMAINDERS = {"odd": 1, "even": 0}


def year_filter(text: str | None) -> Callable[[xr.Dataset], xr.Dataset]:
    """Return a function that narrows a table to the years that the text names. None keeps all years.

    The text is "odd" or "even", or years and ranges such as "2001-2010,2015", or both, as in "odd 1994-2019".
    """
    if text is None:
        return lambda table: table
    years = years_in(text)

    def narrow(table: xr.Dataset) -> xr.Dataset:
        table_years = table.indexes["time"].year
        is_wanted = np.isin(table_years, years)
        if not is_wanted.any():
            raise InputError(
                f"The data run from {table_years.min()} to {table_years.max()}, and have no day in the years {text}."
            )
        return table.isel(time=np.flatnonzero(is_wanted))

    return narrow


def years_in(text: str) -> list[int]:
    """Return the years that a text names, as `year_filter` describes it."""
    parity, _, spans = text.strip().partition(" ")
    if parity not in _REMAINDERS:
        parity = ""
        spans = text
    elif not spans:
        spans = "0000-9999"
    years: list[int] = []
    for span in spans.split(","):
        match = re.fullmatch(r"\s*(?P<first>\d{4})(?: ?[-–] ?(?P<last>\d{4}))?\s*", span)
        if not match or (match["last"] and match["first"] > match["last"]):
            raise InputError(
                f"years is {text!r}. Give odd, even, years and ranges as in 2001-2010,2015, or both as in "
                "'odd 1994-2019'."
            )
        last = match["last"] or match["first"]
        years += range(int(match["first"]), int(last) + 1)
    if parity:
        return [year for year in years if year % 2 == _REMAINDERS[parity]]
    return years
