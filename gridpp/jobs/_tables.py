"""A job's result at places as a CSV file, and as a table to print."""

import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from gridpp._errors import InputError
from gridpp.io._format import DATA_NOTE, KIND
from gridpp.io._output import open_stored
from gridpp.io._plain_file import check_free
from gridpp.io._scope import NOT_RECORDED, hours_in_words, joined, months_in_words, months_of, readable_units
from gridpp.io._tidy import is_csv, tidy, write_csv
from gridpp.jobs._job import Files, Job, resuming

#: A result is printed if it has up to so many places, and a prediction whole if it has up to so many times.
_MOST_PLACES = 10
_MOST_TIMES = 3
#: These variables say how good the others are, and are not printed.
_NOT_PRINTED = ("coverage", "coverage_least")


def run_job(
    compute: Callable[[Job], None],
    show: Callable[[Path], None],
    output: Path,
    overwrite: bool,
    settings: Mapping[str, object],
    files: Files,
    *,
    extensible: bool = False,
) -> None:
    """Let `compute` write a job's output, and `show` the finished store, unless the output already holds it.

    A CSV file is made from a hidden store, so that its job too can continue after a kill.
    """
    store = output
    if is_csv(output):
        if any(Path(file).resolve() == output.resolve() for file in files if file is not None):
            raise InputError(f"{output}: the output is also an input. Give it another name.")
        check_free(output, overwrite, "result.csv")
        store = output.with_name(f".{output.name}.zarr")
    with resuming(store, overwrite, settings, files, extensible=extensible) as job:
        if job is None and store == output:
            return
        if job is not None:
            compute(job)
    if store != output:
        with open_stored(store) as result:
            write_csv(result, output, overwrite)
    print(f"Wrote {output}")
    try:
        show(store)
    finally:
        if store != output:
            shutil.rmtree(store)


def print_places(path: Path) -> None:
    """Print a stored result if it is for a few places, and say what its numbers are."""
    with open_stored(path) as result:
        if 0 < result.sizes.get("station", 0) <= _MOST_PLACES:
            for number in range(result.sizes["station"]):
                print(_place_in_words(result.isel(station=[number]).compute()))
        print(_meaning(result))


def _place_in_words(result: xr.Dataset) -> str:
    label = "".join(letter if letter.isprintable() else " " for letter in str(result["station"].item()))
    position = f"lon {result['lon'].item():g}, lat {result['lat'].item():g}"
    height = result["elevation"].item() if "elevation" in result.coords else float("nan")
    heading = f"\n{label} ({joined(position, '' if pd.isna(height) else f'{height:.0f} m')})"

    times = result.sizes.get("time", 0)
    mean = f"{result.attrs.get('target')}_mean"
    if times > _MOST_TIMES and result.attrs.get(KIND) == "prediction":
        result = result.isel(time=[int(result[mean].fillna(float("-inf")).to_numpy().argmax())])
        heading += f", at the time of the highest mean among {times}"
    elif times > _MOST_TIMES:
        result = result.drop_dims("time")
        heading += f"; the file has the values of its {times} months, seasons or years"
    table = (
        tidy(result.drop_dims("member", errors="ignore")) if result.data_vars else pd.DataFrame(columns=["variable"])
    )
    lines = [_row_in_words(row) for _, row in table[~table["variable"].isin(_NOT_PRINTED)].iterrows()]
    return "\n".join([heading, *lines])


def _row_in_words(row: pd.Series) -> str:
    labels = [row["variable"]]
    for column, form in (("quantile", "{:g}"), ("threshold", "above {:g}"), ("return_period", "{:g} years")):
        if pd.notna(row[column]):
            labels.append(form.format(row[column]))
    if isinstance(row.get("time"), str):
        labels.append(row["time"])
    bounds = f"  (90 %: {row['lower']:.3g} to {row['upper']:.3g})" if pd.notna(row["lower"]) else ""
    return f"  {', '.join(labels):<44}{row['value']:>9.3g} {readable_units(row['units'])}{bounds}".rstrip()


def _meaning(result: xr.Dataset) -> str:
    """Say what the values at places are, and for which hours and months."""
    attrs = result.attrs
    months = months_in_words(months_of(attrs["months"])) if "months" in attrs else ""
    window = joined(months, hours_in_words(attrs.get("hours", NOT_RECORDED)))
    sentences = [result["station"].attrs.get("comment", "")]
    if window:
        subject = "The values stand for" if attrs.get(KIND) == "climatology" else "The model was fitted to"
        sentences.append(f"{subject} {window}.")
    sentences.append(str(attrs.get(DATA_NOTE, "")))
    return "\n" + " ".join(filter(None, sentences))
