"""A station table from CSV files, DWD downloads and an archive."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.io._format import joined_notes, stamp
from gridpp.io._table import POSITION, REQUIRED, as_table
from gridpp.io._window import DAY, PAPER_HOURS, WHOLE_DAY, Window, cell_methods, is_subdaily, statistic_of
from gridpp.io.archives._archive import open_archive
from gridpp.io.stations._assemble import from_rows, with_archive
from gridpp.io.stations._dwd import Product, find_products, is_product, read_products
from gridpp.io.stations._dwd_meta import Metadata, dwd_id
from gridpp.io.stations._extract import METHODS
from gridpp.io.stations._records import read_records, records_to_days, stated_units, without_repeats
from gridpp.io.stations._station_files import Paths, find_sources
from gridpp.io.stations._station_list import plain_id, read_station_list


def read_stations(
    stations: Paths | None = None,
    /,
    *,
    archive: Paths | xr.Dataset | None = None,
    hours: str | None = None,
    months: str | None = None,
    min_values: int | None = None,
    extract: str = "nearest",
    **data: Paths,
) -> xr.Dataset:
    """Read station data, and an archive at the stations, into a table of daily values over (time, station).

    Parameters
    ----------
    stations
        Lists of id, lon, lat, elevation and optionally model_elevation, as CSV or from DWD. Several are joined on id.
        DWD's zips need none where they hold the positions.
    archive
        Gridded files, or the result of `open_archive` if they need its options. Its variables and static fields are
        taken at the stations.
    hours
        The UTC hours that a day stands for, such as "13-18" or "0-24". Sub-daily data are aggregated over them, by
        default over "13-18"; for daily CSV files they are only recorded. "each" keeps the input's own steps.
    months
        The months to keep, such as "5-10" or "11-3".
    min_values
        How many of the hours a day needs values for. By default two may be missing, but no more than a third.
    extract
        "nearest" for the nearest cell on the sphere, or "bilinear".
    **data
        The files, folders or patterns of each variable, such as ``gust="fx.csv"`` or ``gust="dwd/"``. A CSV file is
        wide (a date, then a column a station) or long (station, date and value). What a file lacks is NaN.
    """
    options: dict[str, Any] = {"archive": archive, "min_values": min_values, "extract": extract}
    for name in [name for name, value in options.items() if _is_csv(value)]:  # a variable that has an option's name
        data[name] = options.pop(name)
    if stations is None:
        stations = data.pop("stations", None)
    for name in ("grid", "names", "crop"):
        if name in data and options.get("archive") is not None and not _is_csv(data[name]):
            raise InputError(f"{name} belongs to the archive. Give archive=gridpp.open_archive(..., {name}=...).")
    window = Window.asked_for(hours, months, options.get("min_values"))
    opened = None if options.get("archive") is None else open_archive(options["archive"])
    return make_table(stations, data, window, opened, options.get("extract", "nearest"))


def _is_csv(value: object) -> bool:
    first = value[0] if isinstance(value, list | tuple) and value else value
    return isinstance(first, str | os.PathLike) and bool(re.search(r"\.(csv|tsv|txt)(\.gz)?$", str(first), re.I))


def make_table(
    stations: Paths | None,
    data: Mapping[str, Paths],
    window: Window,
    archive: xr.Dataset | None,
    extract: str,
    compute: Callable[[xr.Dataset], xr.Dataset] = xr.Dataset.compute,
    years: Callable[[xr.Dataset], xr.Dataset] = lambda table: table,
    usual_hours: str = PAPER_HOURS,
) -> xr.Dataset:
    """`read_stations` for an open archive. `compute` gets its lazy values once all else has been checked.

    `years` narrows a table to the wanted years. `usual_hours` are those of sub-daily data if the window names none.
    """
    if extract not in METHODS:
        raise InputError(f"extract must be {' or '.join(METHODS)}, not {extract!r}.")
    if not data and archive is None:
        raise InputError(
            'No data files were given. Name each by its variable, as in --data gust=fx.csv (gust="fx.csv").'
        )
    metadata = Metadata()
    given = [] if stations is None else find_sources(stations, "stations")
    sources = {name: find_sources(paths, name) for name, paths in data.items()}
    every = dict.fromkeys([*given, *(source for own in sources.values() for source in own)])
    dwd = {source: is_product(source) for source in every}
    others = {source for source in every if not dwd[source] and not metadata.take(source)}
    listed = read_station_list([source for source in given if source in others])
    spelling = {plain_id(label): label for label in [*metadata.ids, *listed.index]}
    ids = pd.Index(list(dict.fromkeys([*listed.index, *spelling.values()])), dtype=object)
    lists = some(dict.fromkeys(source.path for source in given), 3) if given else "the DWD metadata"
    if ids.empty:
        raise InputError(
            "The positions of the stations are unknown. Give --stations a list of id, lon, lat and elevation, DWD's "
            "station list (*_Beschreibung_Stationen.txt) or its Metadaten_Geographie files."
        )

    records, products = {}, {}
    for name, own in sources.items():
        if name in ("time", "station", "member", *POSITION, *listed) or not re.fullmatch(r"\w[\w.-]*", name):
            raise InputError(f"{name!r} cannot name a variable: it is a station column or no plain word. Rename it.")
        if found := find_products([source for source in own if dwd[source]], name):
            products[name] = found
        if sheets := [source for source in own if source in others]:
            records[name] = read_records(sheets, name, ids, lists)
        elif not found:
            raise InputError(f"{some(own, 3)} describes stations but holds no {name}. Add DWD's produkt files or zips.")
    window, aggregated = _settle(window, records, products, archive, usual_hours)

    rows, attrs = {}, {}
    for name in data:
        frames = [records_to_days(records[name], name, window)] if name in records else []
        if name in products:
            frames.append(_respelled(read_products(products[name], name, window, metadata), spelling, lists))
        rows[name] = without_repeats(pd.concat(frames, ignore_index=True), name, "day")
        _check_values(rows[name], name, window, name in aggregated)
        statistic = products[name][0].statistic if name in products else statistic_of(name, {})
        attrs[name] = cell_methods(statistic) if name in aggregated or (name in products and not window.each) else {}
        attrs[name] |= stated_units(records[name], name) if name in records else {}
    metadata.warn_of_guesses()

    positions = _positions(listed, ids, rows, metadata, window, archive, lists)
    table = from_rows(rows, attrs, positions, window, lists)
    if archive is not None:
        table = with_archive(
            years(table) if rows else table, archive, window, extract, lambda lazy: compute(years(lazy))
        )
    table = years(table)
    recorded = replace(window, min_values=window.least) if aggregated else window
    table.attrs = stamp("table") | recorded.attrs | joined_notes({} if archive is None else archive.attrs)
    return as_table(table, where=lists if archive is None else "The archive")


def _settle(
    window: Window,
    records: dict[str, pd.DataFrame],
    products: dict[str, list[Product]],
    archive: xr.Dataset | None,
    usual_hours: str,
) -> tuple[Window, set[str]]:
    """The window with the hours that the inputs call for, and what is aggregated over them."""
    if window.each:
        return window, set()
    aggregated = {name for name, own in records.items() if own["subdaily"].any()}
    aggregated |= {name for name, own in products.items() if any(product.step < DAY for product in own)}
    stored = Window(None)
    if archive is not None and is_subdaily(archive):
        aggregated.add("the archive")
    elif archive is not None:
        stored = Window.from_attrs(archive.attrs)
    if window.hours is None:
        hours = WHOLE_DAY if set(products) - aggregated else stored.hours or (usual_hours if aggregated else None)
        window = replace(window, hours=hours)
        daily = [name for name in records if name not in aggregated]
        daily += ["the archive"] if archive is not None and "the archive" not in aggregated and not stored.hours else []
        if aggregated and daily:
            warn(
                f"{some(sorted(aggregated))} is aggregated over {hours} UTC, but the hours that the daily values of "
                f"{some(daily)} stand for are unknown. State them with --hours."
            )
    if stored.hours and not stored.has_hours_of(window):
        raise InputError(
            f"The archive's daily values stand for the hours {stored.hours}, but the table's for {window.hours}. "
            "Give data for the same hours, or a sub-daily archive."
        )
    return window, aggregated


def _respelled(rows: pd.DataFrame, spelling: dict[str, str], lists: str) -> pd.DataFrame:
    """DWD's rows under the ids that the station lists use."""
    names = {label: spelling.get(plain_id(label)) for label in rows["station"].unique()}
    if unknown := [label for label, name in names.items() if name is None]:
        raise InputError(
            f"{rows['path'][rows['station'] == unknown[0]].iloc[0]}: station {some(unknown)} is not in {lists}. "
            "Give --stations DWD's station list (*_Beschreibung_Stationen.txt) or its metadata zip."
        )
    return rows.assign(station=rows["station"].map(names), member="")


def _check_values(rows: pd.DataFrame, name: str, window: Window, aggregated: bool) -> None:
    files = some(rows["path"].unique(), 2)
    cause = f"no day has {name} for {window.least} of the {window.length} hours {window.hours} UTC"
    counts = rows.groupby("station")["value"].count()
    if not counts.any() and aggregated:
        raise InputError(f"{files}: {cause}. Check the file, or change --hours or --min-values.")
    if not counts.any():
        raise InputError(f"{files}: every value of {name} is missing. Check the file.")
    if aggregated and not counts.all():
        warn(f"At station {some(counts.index[counts == 0])}, {cause}.")
    days = np.unique(rows["day"].to_numpy("datetime64[D]"))
    gaps = np.diff(days) > np.timedelta64(20 * 365, "D")
    for day in [days[end] for end in (0, -1) if len(days) > 2 and gaps[end]]:
        path = rows["path"][rows["day"] == day].iloc[0]
        warn(f"{path}: {day} lies more than 20 years from every other date of {name}. Check its year.")


def _positions(
    listed: pd.DataFrame,
    ids: pd.Index,
    rows: dict[str, pd.DataFrame],
    metadata: Metadata,
    window: Window,
    archive: xr.Dataset | None,
    lists: str,
) -> pd.DataFrame:
    """The stations that have data. The user's lists count before DWD's."""
    if rows:
        ids = ids[ids.isin([label for own in rows.values() for label in own["station"].unique()])]
    if len(absent := listed.index.difference(ids)):
        warn(f"{lists}: station {some(absent)} is in no data file and is left out.")
    positions = listed.reindex(ids)
    if metadata.ids:
        days = dict.fromkeys(ids, pd.DatetimeIndex([]))
        years = (0, 9999) if archive is None else archive.indexes["time"][[0, -1]].year
        for own in rows.values():
            own = own[own["value"].notna() & own["day"].dt.year.between(*years) & window.in_months(own["day"].dt)]
            days |= {
                label: days[label].union(pd.DatetimeIndex(found)) for label, found in own.groupby("station")["day"]
            }
        known = metadata.positions({dwd_id(plain_id(label)): own for label, own in days.items()}).set_axis(ids)
        for name, column in known.items():
            positions[name] = positions[name].fillna(column) if name in positions else column
    for name in REQUIRED:
        if name not in positions:
            raise InputError(f"{lists}: there is no {name} column (found: {some(positions)}). Add or rename one.")
    return positions
