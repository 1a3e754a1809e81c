"""A station table from CSV files, the downloads of weather services and an archive.

The user's CSV files are read as *records* (`_records.py`), and the columns of downloads as *products* (`_network.py`).
Both are reduced to *rows*, one for each day, station and member, which `_assemble.py` lays out as the table.
"""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.io._format import joined_notes, stamp
from gridpp.io._table import POSITION, as_table
from gridpp.io._units import speed_factor
from gridpp.io._window import DAY, PAPER_HOURS, WHOLE_DAY, Window, cell_methods, is_subdaily, statistic_of
from gridpp.io.archives._archive import open_archive
from gridpp.io.stations._assemble import from_rows, with_archive
from gridpp.io.stations._downloads import (
    Products,
    find_products,
    networks_of,
    open_readers,
    statistic_of_products,
    suited_to_window,
    warn_of_rejected,
)
from gridpp.io.stations._extract import METHODS
from gridpp.io.stations._known_stations import KnownStations
from gridpp.io.stations._network import Network, Product, Reader
from gridpp.io.stations._records import read_records, records_to_days, stated_units, without_repeats
from gridpp.io.stations._station_files import Paths, Source, find_sources
from gridpp.io.stations._station_list import read_station_list

#: Stands for the archive among the names of variables, as in messages.
_ARCHIVE = "the archive"
#: A first or last date that lies further than this from all others probably has a mistyped year.
_LONGEST_GAP = np.timedelta64(20 * 365, "D")

_Transform = Callable[[xr.Dataset], xr.Dataset]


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
    r"""Read station data, and an archive at the stations, into a table of daily values.

    Args:
        stations: Lists of id, lon, lat, elevation and optionally model_elevation, as CSV or from DWD. Several lists
            are joined on id. Downloads need none if they hold the positions, as DWD's zips and Met Éireann's files do.
        archive: Gridded files, or the result of `open_archive` if the files need its options. The archive's variables
            and static fields are taken at the stations.
        hours: The UTC hours that a day stands for, each named by its end, such as "13-18" or "0-24". Sub-daily data
            are aggregated over these hours, by default over "13-18". For daily CSV files the hours are only recorded.
            "each" keeps the input's own steps.
        months: The months to keep, such as "5-10" or "11-3". By default all are kept.
        min_values: How many of the hours a day needs values for. By default two may be missing, but no more than a
            third.
        extract: "nearest" for the nearest cell on the sphere, or "bilinear".
        **data: The files, folders or patterns of each variable, such as `gust="fx.csv"` or `gust="dwd/"`. Downloads of
            DWD and Met Éireann are recognised. Any other CSV file is wide (a date, then a column for each station) or
            long (station, date and value).

    Returns:
        A station table in memory, with each variable over (time, station), and over `member` too for an ensemble.
        Speeds are in m/s, and what a file lacks is NaN. The stations' positions are coordinates.

    Raises:
        InputError: If an option is invalid, a file is absent or cannot be understood, a station has no position,
            values contradict one another, or the inputs stand for different hours or share no day. The message names
            the file and the line where it can.

    Example:
        >>> import gridpp
        >>> from pathlib import Path
        >>> _ = Path("stations.csv").write_text("id,lon,lat,elevation\nA,7.1,50.7,60\nB,13.4,52.5,48\n")
        >>> _ = Path("gusts.csv").write_text("date,A,B\n2020-05-01,12.5,9.0\n2020-05-02,,17.2\n")
        >>> table = gridpp.read_stations("stations.csv", gust="gusts.csv")
        >>> table.gust.dims
        ('time', 'station')
        >>> table.gust.values.tolist()
        [[12.5, 9.0], [nan, 17.2]]
    """
    # An option that is given a CSV file is really a variable that happens to have the option's name.
    if _is_csv(archive):
        data["archive"] = cast(Paths, archive)
        archive = None
    if _is_csv(min_values):
        data["min_values"] = cast(Paths, min_values)
        min_values = None
    if _is_csv(extract):
        data["extract"] = extract
        extract = "nearest"
    if stations is None:
        stations = data.pop("stations", None)
    for name in ("grid", "names", "crop"):
        if name in data and archive is not None and not _is_csv(data[name]):
            raise InputError(f"{name} belongs to the archive. Give archive=gridpp.open_archive(..., {name}=...).")
    window = Window.asked_for(hours, months, min_values)
    opened = None if archive is None else open_archive(archive)
    return make_table(stations, data, window, opened, extract)


def _is_csv(value: object) -> bool:
    """Tell whether an argument is the path of a text file, or a list that starts with one."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    if not isinstance(first, str | os.PathLike):
        return False
    return bool(re.search(r"\.(csv|tsv|txt)(\.gz)?$", str(first), re.IGNORECASE))


def make_table(
    stations: Paths | None,
    data: Mapping[str, Paths],
    window: Window,
    archive: xr.Dataset | None,
    extract: str,
    compute: _Transform = xr.Dataset.compute,
    years: _Transform = lambda table: table,
    usual_hours: str = PAPER_HOURS,
) -> xr.Dataset:
    """Do as `read_stations` does, for an archive that is open.

    `compute` loads the archive's lazy values, once all else has been checked. `years` narrows a table to the wanted
    years. Sub-daily data are aggregated over the `usual_hours` if nothing else names the hours.
    """
    if extract not in METHODS:
        raise InputError(f"extract must be {' or '.join(METHODS)}, not {extract!r}.")
    if not data and archive is None:
        raise InputError(
            'No data files were given. Name each by its variable, as in --data gust=fx.csv (gust="fx.csv").'
        )
    list_sources = [] if stations is None else find_sources(stations, "stations")
    data_sources = {name: find_sources(paths, name) for name, paths in data.items()}
    network_of = networks_of(chain(list_sources, *data_sources.values()))
    listed = read_station_list([source for source in list_sources if source not in network_of])
    readers = open_readers(network_of, list(listed.index))
    known = KnownStations(listed, readers, list_sources)

    reserved_names = ("time", "station", "member", *POSITION, *listed.columns)
    records, products = _records_and_products(data_sources, reserved_names, network_of, readers, known)
    window, aggregated = _settle_hours(window, records, products, archive, usual_hours)
    rows, attrs = _rows_and_attributes(records, products, window, aggregated, readers, known)

    positions = known.positions(rows, window, archive)
    # Downloads reach back many decades, so the years that are not wanted go before the table is laid out.
    only_downloaded = [name for name in rows if name not in records]
    if only_downloaded:
        wanted_days = _wanted_days(rows, years)
        for name in only_downloaded:
            rows[name] = rows[name][rows[name]["day"].isin(wanted_days)]
    for name, own_rows in rows.items():
        warn_of_rejected(own_rows, name, window)

    table = from_rows(rows, attrs, positions, window, known.where)
    if archive is not None:
        if rows:
            table = years(table)
        table = with_archive(table, archive, window, extract, lambda lazy: compute(years(lazy)))
    table = years(table)
    recorded = replace(window, min_values=window.least) if aggregated else window
    table.attrs = stamp("table") | recorded.attrs
    if archive is None:
        return as_table(table, where=known.where)
    table.attrs |= joined_notes(archive.attrs)
    return as_table(table, where="The archive")


def has_only_whole_days(data: Mapping[str, Paths]) -> bool:
    """Whether a network offers some variable only for whole days, which then are the table's hours by default."""
    data_sources = {name: find_sources(paths, name) for name, paths in data.items()}
    network_of = networks_of(chain(*data_sources.values()))
    readers = open_readers(network_of, [])
    products = [find_products(sources, name, network_of, readers) for name, sources in data_sources.items()]
    return not all(_is_subdaily(own) for by_network in products for own in by_network.values())


def _is_subdaily(products: list[Product]) -> bool:
    return any(product.step < DAY for product in products)


def _records_and_products(
    data_sources: dict[str, list[Source]],
    reserved_names: tuple[str, ...],
    network_of: dict[Source, Network],
    readers: dict[Network, Reader],
    known: KnownStations,
) -> tuple[dict[str, pd.DataFrame], dict[str, Products]]:
    """Return the records of each variable that has CSV files, and the products, if any, of every variable."""
    records = {}
    products = {}
    for name, sources in data_sources.items():
        if name in reserved_names or not re.fullmatch(r"\w[\w.-]*", name):
            raise InputError(f"{name!r} cannot name a variable: it is a station column or no plain word. Rename it.")
        products[name] = find_products(sources, name, network_of, readers)
        csv_files = [source for source in sources if source not in network_of]
        if csv_files:
            records[name] = read_records(csv_files, name, known.ids, known.where)
        elif not products[name]:
            data_files = " or ".join(dict.fromkeys(network_of[source].data_files for source in sources))
            raise InputError(f"{some(sources, 3)} describes stations but holds no {name}. Add {data_files}.")
    return records, products


def _settle_hours(
    window: Window,
    records: dict[str, pd.DataFrame],
    products: dict[str, Products],
    archive: xr.Dataset | None,
    usual_hours: str,
) -> tuple[Window, set[str]]:
    """Return the window with the hours that the inputs call for, and the names of the inputs that are aggregated."""
    if window.each:
        return window, set()
    aggregated = {name for name, own in records.items() if own["subdaily"].any()}
    needs_whole_days = False
    for name, by_network in products.items():
        for own in by_network.values():
            if _is_subdaily(own):
                aggregated.add(name)
            else:
                needs_whole_days = True
    of_unknown_hours = [name for name in records if name not in aggregated]

    archive_window = Window(None)
    if archive is not None and is_subdaily(archive):
        aggregated.add(_ARCHIVE)
    elif archive is not None:
        archive_window = Window.from_attrs(archive.attrs)
        if not archive_window.hours:
            of_unknown_hours.append(_ARCHIVE)
        elif archive_window.min_values:  # it comes from `aggregate`
            aggregated.add(_ARCHIVE)

    if window.hours is None:
        if needs_whole_days:
            window = replace(window, hours=WHOLE_DAY)
        elif archive_window.hours:
            window = replace(window, hours=archive_window.hours)
        elif aggregated:
            window = replace(window, hours=usual_hours)
        if aggregated and of_unknown_hours:
            warn(
                f"{some(sorted(aggregated))} is aggregated over {window.hours} UTC, but the hours that the daily "
                f"values of {some(of_unknown_hours)} stand for are unknown. State them with --hours."
            )
    if archive_window.hours and not archive_window.has_hours_of(window):
        raise InputError(
            f"The archive's daily values stand for the hours {archive_window.hours}, but the table's for "
            f"{window.hours}. Give data for the same hours, or a sub-daily archive."
        )
    if archive_window.hours and window.min_values is None:
        window = replace(window, min_values=archive_window.min_values)
    return window, aggregated


def _rows_and_attributes(
    records: dict[str, pd.DataFrame],
    products: dict[str, Products],
    window: Window,
    aggregated: set[str],
    readers: dict[Network, Reader],
    known: KnownStations,
) -> tuple[dict[str, pd.DataFrame], dict[str, dict[str, str]]]:
    """Return each variable's checked daily rows, from its CSV files and downloads together, and its attributes."""
    rows = {}
    attrs = {}
    for name in products:
        frames = [records_to_days(records[name], name, window)] if name in records else []
        suited = suited_to_window(products[name], name, window)
        for network, own_products in suited.items():
            network_rows = readers[network].daily_rows(own_products, name, window)
            frames.append(known.with_table_ids(network_rows, network))
        rows[name] = without_repeats(pd.concat(frames, ignore_index=True), name, "day")
        _check_has_values(rows[name], name, window, name in aggregated)
        _warn_of_stray_dates(rows[name], name)
        attrs[name] = _attributes(name, records.get(name), suited, window, name in aggregated)
    for reader in readers.values():
        reader.warn_of_assumptions()
    for own_records in records.values():
        known.check_unambiguous(own_records["station"].unique(), some(own_records["path"].unique(), 2))
    return rows, attrs


def _wanted_days(rows: dict[str, pd.DataFrame], years: _Transform) -> pd.DatetimeIndex:
    """Return those days of all variables' rows that lie in the wanted years."""
    days = np.unique(np.concatenate([own["day"].unique().to_numpy() for own in rows.values()]))
    return years(xr.Dataset(coords={"time": days})).indexes["time"]


def _attributes(
    name: str, records: pd.DataFrame | None, products: Products, window: Window, is_aggregated: bool
) -> dict[str, str]:
    """Return a variable's `cell_methods` and `units`, as far as its CSV records and its downloads state them."""
    attrs: dict[str, str] = {}
    if products and not window.each:
        attrs |= cell_methods(statistic_of_products(products, name))
    elif is_aggregated:
        attrs |= cell_methods(statistic_of(name, {}))
    if records is not None:
        attrs |= stated_units(records, name)
    with_units = [product for own in products.values() for product in own if product.units]
    for product in with_units:
        units = attrs.setdefault("units", product.units)
        if (speed_factor(units) or units) != (speed_factor(product.units) or product.units):
            raise InputError(
                f"{name} is read from {product.source} in {product.units!r}, but another of its files has {units!r}. "
                "Convert that one."
            )
    return attrs


def _check_has_values(rows: pd.DataFrame, name: str, window: Window, is_aggregated: bool) -> None:
    """Refuse a variable without any daily value, and warn of the stations that aggregation has left without one."""
    files = some(rows["path"].unique(), 2)
    cause = f"no day has {name} for {window.least} of the {window.length} hours {window.hours} UTC"
    counts = rows.groupby("station")["value"].count()
    if not counts.any() and is_aggregated:
        raise InputError(f"{files}: {cause}. Check the file, or change --hours or --min-values.")
    if not counts.any():
        raise InputError(f"{files}: every value of {name} is missing. Check the file.")
    if is_aggregated and not counts.all():
        warn(f"At station {some(counts.index[counts == 0])}, {cause}.")


def _warn_of_stray_dates(rows: pd.DataFrame, name: str) -> None:
    """Warn if the first or the last date lies far from all the others."""
    days = np.unique(rows["day"].to_numpy("datetime64[D]"))
    if len(days) <= 2:
        return
    gaps = np.diff(days)
    for end in (0, -1):
        if gaps[end] > _LONGEST_GAP:
            path = rows["path"][rows["day"] == days[end]].iloc[0]
            warn(f"{path}: {days[end]} lies more than 20 years from every other date of {name}. Check its year.")
