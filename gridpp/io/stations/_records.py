"""CSV files of station values, wide or long, daily or at shorter steps, as daily values."""

import re

import numpy as np
import pandas as pd

from gridpp._errors import InputError, some
from gridpp.io._reduce import CIRCULAR_MEAN, MAXIMUM
from gridpp.io._units import FASTEST, SLOWEST, SPEEDS, speed_factor
from gridpp.io._window import (
    HOUR,
    Window,
    guess_intervals,
    series_to_days,
    statistic_of,
    usual_step,
    warn_of_long_steps,
)
from gridpp.io.stations._csv import Sheet, key, read_sheet, units_of
from gridpp.io.stations._dates import TIME_KEYS, read_stamps, time_columns
from gridpp.io.stations._station_files import Source
from gridpp.io.stations._station_list import ID_KEYS, plain_id

_SERIES = ["station", "member"]
_OTHER_UNITS = ("K", "°C", "degC", "°F", "degF", "mm", "Pa", "hPa", "%")


def read_records(sources: list[Source], name: str, ids: pd.Index, lists: str) -> pd.DataFrame:
    """Rows of time, station, member and value, each with the place it came from and whether it is `subdaily`."""
    files = [_read_one(source, name, ids, lists) for source in sources]
    for rows in files:  # dates alone stay days, even beside an hourly file
        rows["subdaily"] = (rows["time"] != rows["day"]).any() or rows["day"].nunique() == 1
    records = pd.concat(files, ignore_index=True)
    stamps = records[records["subdaily"]].drop_duplicates(["time", *_SERIES])
    records["subdaily"] &= stamps.duplicated(["day", *_SERIES]).any()
    return records


def stated_units(records: pd.DataFrame, name: str) -> dict[str, str]:
    """As an attribute, if the files name them."""
    found = records[records["units"] != ""].drop_duplicates("units")
    if len({speed_factor(units) or units for units in found["units"]}) > 1:
        both = (f"{units!r} in {path}" for units, path in zip(found["units"], found["path"], strict=True))
        raise InputError(f"{name} has differing units: {some(both)}. Convert one.")
    return {"units": found["units"].iloc[0]} if len(found) else {}


def records_to_days(records: pd.DataFrame, name: str, window: Window) -> pd.DataFrame:
    """Rows of day, station, member, value and whether it is partial. A day may occur more than once."""
    if window.each:
        return without_repeats(records, name, "time").assign(day=lambda rows: rows["time"], partial=False)
    frames = [records[~records["subdaily"]].assign(partial=False)]
    if records["subdaily"].any():
        frames.append(_aggregate(without_repeats(records[records["subdaily"]], name, "time"), name, window))
    return pd.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)


def without_repeats(rows: pd.DataFrame, name: str, when: str) -> pd.DataFrame:
    """One row for each series and time or day. A value may be repeated but not contradicted."""
    keys = [when, *_SERIES]
    repeated = rows.duplicated(keys, keep=False)
    if not repeated.any():
        return rows
    given = rows[repeated].dropna(subset="value").drop_duplicates([*keys, "value"])
    if len(clashes := given[given.duplicated(keys, keep=False)].sort_values(keys).head(2)):
        first, second = clashes.to_dict("records")
        places = [r["path"] + (f", line {r['line']:.0f}" if pd.notna(r.get("line")) else "") for r in (first, second)]
        moment = f"on {second['day']:%Y-%m-%d}" if when == "day" else f"at {second['time']:%Y-%m-%d %H:%M} UTC"
        hint = "" if when == "day" else " If the times are local, name their zone, as in 'time (Europe/Berlin)'."
        raise InputError(
            f"{places[1]}: station {second['station']} has {name} {second['value']:g} {moment}, "
            f"but {first['value']:g} in {places[0]}. Keep one.{hint}"
        )
    return rows.iloc[np.argsort(rows["value"].isna().to_numpy(), kind="stable")].drop_duplicates(keys)


def _aggregate(records: pd.DataFrame, name: str, window: Window) -> pd.DataFrame:
    statistic = statistic_of(name, {})
    records = records.assign(seconds=pd.DatetimeIndex(records["time"]).as_unit("s").asi8).sort_values("seconds")
    series = records.groupby(_SERIES, sort=False)
    # A station with few rows has gaps, not long intervals.
    longest = max(HOUR, usual_step(series["seconds"].diff().dropna().to_numpy()))
    if statistic == MAXIMUM:
        warn_of_long_steps(name, longest, window)
    frames = []
    for (station, member), rows in series:
        seconds, values = rows["seconds"].to_numpy(), rows["value"].to_numpy()
        intervals = guess_intervals(seconds, min(usual_step(np.diff(seconds)), longest))
        days = series_to_days(seconds, values, intervals, statistic, window)
        frames.append(days.assign(station=station, member=member, path=rows["path"].iloc[0]))
    return pd.concat(frames, ignore_index=True)


def _read_one(source: Source, name: str, ids: pd.Index, lists: str) -> pd.DataFrame:
    sheet = read_sheet(source, lambda heading: key(heading) in TIME_KEYS, "a date column and a column for each station")
    taken, id_heading = time_columns(sheet), sheet.find(*ID_KEYS)
    member_heading = sheet.find("member", "realization", "realisation", "ensemblemember")
    series = [heading for heading in (id_heading, member_heading) if heading]
    if id_heading:
        sheet, headings = _value_column(sheet, name, [*taken, *series])
        labels = sheet.cells[id_heading].to_numpy()
    else:
        headings = list(sheet.cells.columns.drop([*taken, *series]))
        labels = np.tile(np.array([re.sub(r"\s*[(\[].*", "", h) for h in headings], object), len(sheet.cells))
    if not headings:
        raise InputError(f"{source} has only {some(sheet.cells)}. Add a column for each station.")
    lines = sheet.cells.index.repeat(len(headings))

    known = {plain_id(label): label for label in ids}
    codes, unique = pd.factorize(labels)
    if unknown := [label for label in unique if plain_id(label) not in known]:
        message = f"station {some(label or repr('') for label in unknown)} is not in {lists} "
        message += f"({len(ids)} stations, such as {ids[0]}). Add it, or drop"
        if id_heading:
            raise sheet.error(lines[np.argmax(labels == unknown[0])], f"{message} its rows.")
        raise InputError(f"{source}: {message} the column.")
    times = read_stamps(sheet, taken, series).repeat(len(headings))
    records = {
        "time": times,
        "day": times.normalize(),
        "station": np.array([known[plain_id(label)] for label in unique], object)[codes],
        "member": _members(sheet, member_heading).repeat(len(headings)) if member_heading else "",
    }
    values, records["units"] = _values(sheet, headings, name)
    records["value"] = values.ravel()
    return pd.DataFrame(records | {"path": str(source), "line": lines})


def _members(sheet: Sheet, heading: str) -> np.ndarray:
    for line in sheet.cells.index[sheet.cells[heading] == ""][:1]:
        raise sheet.error(line, f"the row has no {heading}. Fill it in, or remove the row.")
    return sheet.cells[heading].map(plain_id).to_numpy()


def _value_column(sheet: Sheet, name: str, taken: list[str]) -> tuple[Sheet, list[str]]:
    """The rows and the column of a long file that hold this variable."""
    if heading := sheet.find(key(name)):
        return sheet, [heading]
    if kind := sheet.find("variable", "parameter", "element"):
        rows = sheet.cells[kind].map(key) == key(name)
        if not rows.any():
            raise InputError(f"{sheet.path}: no {kind} is {name} (found: {some(sheet.cells[kind].unique())}). Use one.")
        sheet, taken = Sheet(sheet.path, sheet.cells[rows]), [*taken, kind]
    others = list(sheet.cells.columns.drop(taken))
    if heading := sheet.find("value", "wert"):
        return sheet, [heading]
    if len(others) != 1 or key(others[0]) in SPEEDS:
        raise InputError(f"{sheet.path}: no column is named {name} or value (found: {some(others)}). Rename one.")
    return sheet, others


def _values(sheet: Sheet, headings: list[str], name: str) -> tuple[np.ndarray, str]:
    """With their units, if the file names any that are known. Those in `SPEEDS` are converted."""
    values = sheet.numbers(headings)
    if statistic_of(name, {}) == CIRCULAR_MEAN:
        values[values == 990] = np.nan  # variable wind
        _check_range(sheet, headings, values, -180, 360, "direction (0 to 360 degrees)")
    column = sheet.find("units", "unit")
    units = np.array([[units_of(heading) for heading in headings]])
    if kind := sheet.find("variable", "parameter", "element"):
        units = np.array([[units_of(text) or units[0, 0]] for text in sheet.cells[kind]])
    if column:
        units = np.where(sheet.cells[[column]] == "", units, sheet.cells[[column]].to_numpy(dtype=str))
    stated = np.unique(units).tolist()
    if len(stated) == 1 and (name not in SPEEDS or name == "forecast"):
        is_speed = bool(stated[0]) and speed_factor(stated[0]) is not None
        if stated[0] in _OTHER_UNITS or not stated[0] or (is_speed and name != "forecast"):
            return values, stated[0]
    if name not in SPEEDS:
        return values, ""
    for unit in stated:
        if (factor := speed_factor(unit)) is None:
            raise InputError(f"{sheet.path}: {name} is in {str(unit)!r}. Give it in m/s, km/h, knots or mph.")
        values = np.where(units == unit, values * factor, values)
    _check_range(sheet, headings, values, SLOWEST, FASTEST, f"wind speed (0 to {FASTEST:g} m/s)")
    return values, "m s-1"


def _check_range(sheet: Sheet, headings: list[str], values: np.ndarray, low: float, high: float, what: str) -> None:
    for row, place in np.argwhere((values < low) | (values > high))[:1]:
        raise sheet.error(
            sheet.cells.index[row],
            f"{values[row, place]:g} in column {headings[place]} is no {what}. "
            "Leave missing values empty, or write NA or -999.",
        )
