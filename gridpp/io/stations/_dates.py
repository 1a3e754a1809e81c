"""Columns of dates and times, in any spelling that has one meaning."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridpp._errors import InputError, warn
from gridpp.io.stations._csv import Sheet, key, units_of

_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "MEZ": 1, "CET": 1, "MESZ": 2, "CEST": 2}
_TIMES = ("date", "datetime", "timestamp", "validtime", "messdatum", "datum", "zeitstempel", "time", "zeit", "day")
_CLOCKS = ("time", "hour", "uhrzeit", "zeit", "stunde")
_ENDINGS = ("utc", "gmt", "", "mez", "mesz")
TIME_KEYS = tuple(name + ending for name in _TIMES for ending in _ENDINGS)

_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4})\b(.*)")
_UNAMBIGUOUS = re.compile(r"\d{4}([./-])\d{1,2}\1\d{1,2}(\D.*)?|\d{8}([T ].*)?|\d{12}|\d{14}")
_OFFSET = r"([+-])(\d{1,2}):?(\d\d)?"
_ZONED = re.compile(
    rf"(.*[T ](?:\d\d?(?! ?[+-])|\d[\d:][\d:.]+)(?: ?[AaPp][Mm])?) ?((?:{'|'.join(_ZONES)})|(?:UTC|GMT)? ?{_OFFSET})"
)


def time_columns(sheet: Sheet) -> list[str]:
    """The heading of the dates, then those of the time of day and of the zone where they stand apart."""
    date = str(sheet.find(*TIME_KEYS))
    others = Sheet(sheet.path, sheet.cells.drop(columns=date))
    clock = others.find(*(name + ending for name in _CLOCKS for ending in _ENDINGS))
    if clock and not all(map(_clock, sheet.cells[clock].unique())):
        clock = None
    return [heading for heading in (date, clock, others.find("timezone", "tz", "zeitzone")) if heading]


def read_times(sheet: Sheet, heading: str) -> pd.DatetimeIndex:
    """A column as times in UTC."""
    return read_stamps(sheet, [heading], [])


def read_stamps(sheet: Sheet, headings: list[str], series: list[str]) -> pd.DatetimeIndex:
    """The `time_columns` as times in UTC. The columns `series` tell apart rows that may share a time."""
    column, zones = sheet.cells[headings[0]], pd.Series("", sheet.cells.index)
    for heading in headings[1:]:
        if key(heading) in ("timezone", "tz", "zeitzone"):
            zones = sheet.cells[heading]
        elif not column.str.contains(":").any() and sheet.cells[heading].nunique() > 1:
            column = column + " " + sheet.cells[heading].map(_clock)
    codes, _ = pd.factorize(column)
    texts = column.drop_duplicates()
    day_first = _is_day_first(sheet, texts)
    written, offsets = np.empty(len(texts), "datetime64[ns]"), np.zeros(len(texts), "timedelta64[ns]")
    has_offset = np.zeros(len(texts), bool)
    for index, (line, text) in enumerate(texts.items()):
        try:
            if zoned := _ZONED.fullmatch(text):
                offsets[index], has_offset[index] = _zone(zoned[2]).utcoffset(None), True
            written[index] = _parse(zoned[1] if zoned else text, day_first)
        except (ValueError, OverflowError) as error:
            raise sheet.error(
                line, f"{text!r} in column {headings[0]} is not a date. Write it as YYYY-MM-DD or YYYY-MM-DD HH:MM."
            ) from error
    if (written == written.astype("datetime64[D]")).all():  # dates, which no zone moves to the day before
        return pd.DatetimeIndex(written[codes])
    times = (written - offsets)[codes]
    zones = zones.where(zones != "", _zone_in_headings(sheet, headings))
    for name in zones.unique():
        if name and (rows := (zones == name).to_numpy() & ~has_offset[codes]).any():
            times[rows] = _from_local(sheet, pd.DatetimeIndex(times[rows]), sheet.cells.loc[rows, series], name)
    return pd.DatetimeIndex(times)


def _clock(text: str) -> str | None:
    if re.fullmatch(r"\d{1,2}:\d\d.*", text):
        return text
    match = re.fullmatch(r"([01]?\d|2[0-4])([0-5]\d)?", text if len(text) != 3 else f"0{text}")
    return f"{match[1]:0>2}:{match[2] or '00'}" if match else None


def _zone_in_headings(sheet: Sheet, headings: list[str]) -> str:
    for heading in headings:
        note = units_of(heading) or re.sub(r"^[a-z]+?(utc|gmt|mez|mesz)$|.*", r"\1", key(heading))
        if re.search(r"lo[ck]al|ortszeit|^(CET|LST|LT)$", note, re.I):
            raise InputError(
                f"{sheet.path}: the heading {heading!r} leaves the offset or summer time open. Name the zone, as in "
                "'time (Europe/Berlin)' with summer time or 'time (UTC+1)' without."
            )
        is_format = re.search("yy|hh|mm|iso", note, re.I) and not re.fullmatch(r"[A-Z][a-z]{3,}/.*", note)
        if is_format and (named := re.search(rf"\b({'|'.join(_ZONES)})\b({_OFFSET})?", note)):
            return named[0]
        if not is_format and re.fullmatch(r"(?i:(utc|gmt|mez|mesz).*)|[A-Z]{3,4}|\w+/.+|[+-]\d.*", note):
            return note
        if note and not is_format:
            warn(f"{sheet.path}: {note!r} in the heading {heading!r} is no known zone, so the times are taken as UTC.")
    return ""


def _zone(name: str) -> tzinfo:
    if name.upper() in _ZONES:
        return timezone(timedelta(hours=_ZONES[name.upper()]))
    if offset := re.fullmatch(rf"(?:UTC|GMT)? ?{_OFFSET}", name, re.I):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    if "/" not in name:
        raise ValueError(name)
    return ZoneInfo(name)


def _from_local(sheet: Sheet, times: pd.DatetimeIndex, series: pd.DataFrame, name: str) -> np.ndarray:
    try:
        zone = _zone(name)
    except (ValueError, KeyError, OSError) as error:
        raise InputError(
            f"{sheet.path}: the time zone {name!r} is unknown. Write it like UTC, UTC+1 or Europe/Berlin."
        ) from error
    # The hour that the end of summer time repeats is told apart by its order in the file.
    repeated = series.assign(_time=times).duplicated(keep="first" if times[0] <= times[-1] else "last").to_numpy()
    local = times.tz_localize(zone, ambiguous=~repeated, nonexistent="NaT")
    for index in np.flatnonzero(local.isna())[:1]:
        raise sheet.error(series.index[index], f"the clocks of {name} skipped {times[index]}. Check the time zone.")
    return local.tz_convert(UTC).tz_localize(None).to_numpy()


def _is_day_first(sheet: Sheet, texts: pd.Series) -> bool:
    found = {line: match for line, text in texts.items() if (match := _DAY_AND_MONTH.fullmatch(text))}
    if any(int(match[1]) > 12 or match[2] == "." for match in found.values()):
        return True
    if not any(int(match[3]) > 12 for match in found.values()):
        for line, match in found.items():
            if int(match[1]) != int(match[3]):
                raise sheet.error(line, f"{match[0]!r} may start with the day or the month. Write it as YYYY-MM-DD.")
    return False


def _parse(text: str, day_first: bool) -> np.datetime64:
    """The time as it is written, which names no zone."""
    text = re.sub(r"^(\d{8,})\.0$", r"\1", text)
    if match := _DAY_AND_MONTH.fullmatch(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        text = f"{match[4]}-{month:0>2}-{day:0>2}{match[5]}"
    elif re.fullmatch(r"\d{10}", text):
        text += "00"
    text, next_day = re.subn(r"(?<=[T ])24(?=:00(:00)?$)|(?<=^\d{8})24(?=00$)", "00", text)
    # Left to itself, pandas would fill in a missing day or guess a century.
    month_name = re.match(r"(\d{1,2}\W+[A-Za-z]{3,}|[A-Za-z]{3,}\W+\d{1,2})\W+\d{4}\b", text)
    if not month_name and not _UNAMBIGUOUS.fullmatch(text):
        raise ValueError(text)
    if not re.fullmatch(r"(?:[^:]*?)(?:\d:[\d:.,]+(?: ?[AaPp][Mm])?)?", text) or re.search(r"[T ]\d\d?\.\d\d$", text):
        raise ValueError(text)  # an unknown zone, or 13.30 for half past one
    time = pd.Timestamp(text).as_unit("ns")
    if time.tz or ((parts := re.match(r"\d{4}\D(\d+)", text)) and int(parts[1]) != time.month):
        raise ValueError(text)
    return time.to_datetime64() + np.timedelta64(next_day, "D")
