"""Results at places or in regions as tidy tables, with one row for each combination of labels."""

import math
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io._format import DATA_NOTE
from gridpp.io._plain_file import check_free, replacing
from gridpp.io._scope import GROUPS, STATION_DISTANCE

#: The variables whose names have these endings are columns beside the variable without the ending.
BOUNDS = ("lower", "upper")
OF_REGIONS = ("minimum", "maximum", "covered")
#: The label columns that every table has. Others, such as `member`, follow where they apply.
_LABELS = ("quantile", "threshold", "return_period")
#: No tool that people open a CSV file with holds more rows than this.
_MOST_ROWS = 50_000_000
#: So many rows are in memory at a time.
_ROWS_AT_ONCE = 500_000
#: A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def is_csv(path: Path) -> bool:
    """Whether an output's name asks for a CSV file."""
    return path.suffix.lower() == ".csv"


def place_dim(dataset: xr.Dataset) -> str:
    """Return "station" or "region", whichever a result lies over."""
    for dim in ("station", "region"):
        if dim in dataset.dims:
            return dim
    raise InputError(
        "a CSV file holds values at places or in regions, but this result lies on a grid. Name places with --at "
        "(at=), or write .zarr or .nc and summarise that with `gridpp regions`."
    )


def main_variables(dataset: xr.Dataset) -> list[str]:
    """Return the numeric variables over the places, without those that are a column beside another."""
    dim = place_dim(dataset)
    distance = [STATION_DISTANCE] if STATION_DISTANCE in dataset.coords else []
    names = [str(name) for name in (*dataset.data_vars, *distance)]
    endings = (*BOUNDS, *OF_REGIONS) if dim == "region" else BOUNDS
    beside = {f"{name}_{ending}" for name in names for ending in endings}
    return [name for name in names if name not in beside and dim in dataset[name].dims and _is_numeric(dataset[name])]


def _is_numeric(array: xr.DataArray) -> bool:
    return array.dtype.kind in "fiub"


def check_rows(count: int) -> None:
    """Refuse a CSV file of so many rows, if that is too many."""
    if count > _MOST_ROWS:
        raise InputError(
            f"the CSV file would have {count:,} rows, above the limit of {_MOST_ROWS:,}. Write .nc or .zarr instead."
        )


def row_count(dataset: xr.Dataset) -> int:
    """Return the number of rows in a result's table."""
    return sum(dataset[name].size for name in main_variables(dataset))


def tidy(dataset: xr.Dataset) -> pd.DataFrame:
    """Return a result's table, ordered by place, then by time, and then by variable."""
    dim = place_dim(dataset)
    # One call computes all variables, so that the work which they share is done once.
    dataset = dataset.compute()
    frames = [_rows_of(dataset, name, dim) for name in main_variables(dataset)]
    rows = pd.concat(frames, ignore_index=True).sort_values(["_place", "_step"], kind="stable")

    described = ["name", "lon", "lat", "elevation"] if dim == "station" else []
    further = [str(other) for other in dataset.dims if other in rows and other not in (dim, "time", *_LABELS)]
    columns = [dim, *(name for name in described if name != "name" or name in rows)]
    columns += ["time"] if "time" in dataset.dims else []
    columns += ["variable", *_LABELS, *further, "value", *BOUNDS]
    columns += ["minimum", "maximum", "units", "covered"] if dim == "region" else ["units"]
    table = rows.reindex(columns=[*columns, "description"])
    if dataset.attrs.get(DATA_NOTE):
        table["note"] = " ".join(str(dataset.attrs[DATA_NOTE]).splitlines())
    return table.reset_index(drop=True)


def _rows_of(dataset: xr.Dataset, name: str, dim: str) -> pd.DataFrame:
    """Return the rows of one variable. `_place` and `_step` hold their positions along the places and the time."""
    variable = dataset.variables[name].to_base_variable().transpose(dim, ...)

    def spread(other: xr.Variable) -> np.ndarray:
        return other.to_base_variable().set_dims(dict(variable.sizes)).transpose(*variable.dims).to_numpy().ravel()

    columns: dict[Hashable, object] = {"value": spread(variable), "variable": name}
    for ending in (*BOUNDS, *OF_REGIONS):
        if f"{name}_{ending}" in dataset:
            columns[ending] = spread(dataset.variables[f"{name}_{ending}"])
    for label in (*variable.dims, *_LABELS, "name", "lon", "lat", "elevation"):
        is_known = label in variable.dims or label in dataset.coords
        if is_known and set(dataset[label].dims) <= set(variable.dims):
            columns[label] = spread(_time_labels(dataset) if label == "time" else dataset[label].variable)
    columns["_place"] = spread(xr.Variable(dim, np.arange(dataset.sizes[dim])))
    has_time = "time" in variable.dims
    columns["_step"] = spread(xr.Variable("time", np.arange(dataset.sizes["time"]))) if has_time else math.inf
    columns["units"] = str(variable.attrs.get("units", ""))
    columns["description"] = str(variable.attrs.get("long_name", ""))
    return pd.DataFrame(columns)


def _time_labels(dataset: xr.Dataset) -> xr.Variable:
    """Return the times as text: a climatology's months, seasons or years, or else dates with any time of day."""
    group = next((name for name in GROUPS if name in dataset.coords), None)
    times = dataset.get_index("time")
    if group is not None or not hasattr(times, "strftime"):
        return xr.Variable("time", np.array([str(label) for label in dataset[group or "time"].to_numpy()]))
    has_hours = bool(np.any(times.hour) or np.any(times.minute))
    return xr.Variable("time", np.array(times.strftime("%Y-%m-%d %H:%M" if has_hours else "%Y-%m-%d"), str))


def write_csv(dataset: xr.Dataset, path: Path, overwrite: bool) -> None:
    """Write a result's table in UTF-8, whole or not at all."""
    check_free(path, overwrite, "result.csv")
    dim = place_dim(dataset)
    if not main_variables(dataset):
        raise InputError(f"{path}: none of {some(dataset.data_vars)} holds numbers over {dim}.")
    check_rows(row_count(dataset))
    texts = [*map(str, dataset[dim].values), *map(str, dataset.coords.get("name", xr.DataArray([])).values)]
    texts += [str(dataset.attrs.get(DATA_NOTE, "")), *(str(array.attrs.get("long_name")) for array in dataset.values())]
    # Without a byte-order mark, a spreadsheet would misread all letters beyond ASCII.
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    with replacing(path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
        for number, table in enumerate(_in_parts(dataset, dim)):
            if number == 0:
                file.write(",".join(table.columns) + "\n")
            cells = [_as_cells(table[column]) for column in table]
            file.writelines(",".join(row) + "\n" for row in zip(*cells, strict=True))
        check_free(path, overwrite, "result.csv")  # another job may have finished meanwhile


def _in_parts(dataset: xr.Dataset, dim: str) -> Iterator[pd.DataFrame]:
    """Yield the table for some places after others. The values are computed once, since they are small beside it."""
    dataset = dataset.compute()
    places = max(1, _ROWS_AT_ONCE * dataset.sizes[dim] // max(row_count(dataset), 1))
    for start in range(0, dataset.sizes[dim], places):
        yield tidy(dataset.isel({dim: slice(start, start + places)}))


def _as_cells(column: pd.Series) -> list[str]:
    """Return a column as the text of its cells. Each distinct value is written out once."""
    codes, distinct = pd.factorize(column)
    if column.dtype.kind in "fiub":
        # Positions need nine digits, and computed values have seven.
        form = "{:.7g}" if column.name in ("value", *BOUNDS, *OF_REGIONS) else "{:.9g}"
        cells = [form.format(value) for value in distinct.tolist()]
    else:
        cells = [_as_text(str(value)) for value in distinct]
    return np.array([*cells, ""], object)[codes].tolist()  # a missing value has the code -1


def _as_text(text: str) -> str:
    """Quote a text, and keep a spreadsheet from running it, by the apostrophe that marks text there."""
    if text.lstrip(" ").startswith(_FORMULA_STARTS):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"'
