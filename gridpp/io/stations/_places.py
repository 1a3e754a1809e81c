"""The places that a user asks about: pairs of longitude and latitude, lists of stations or towns, and tables."""

import os
import re
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io._files import PathLike, format_of, open_stored
from gridpp.io._table import POSITION
from gridpp.io._window import Window
from gridpp.io.stations._downloads import networks_of, open_readers
from gridpp.io.stations._known_stations import KnownStations
from gridpp.io.stations._station_files import find_sources
from gridpp.io.stations._station_list import ID_KEYS, read_station_list

#: "LON,LAT[,ELEVATION]" or the same as numbers, the file of a list or a table, or a DataFrame or Dataset of stations.
Place: TypeAlias = "PathLike | Sequence[float] | pd.DataFrame | xr.Dataset"
Places: TypeAlias = "Place | Iterable[Place]"

#: A list of places may do without ids, and give them names instead.
_LABEL_KEYS = (*ID_KEYS, "name", "stationname", "place", "town", "city", "location")
_NUMBER = r"\s*[-+−]?(\d+\.?\d*|\.\d+)\s*"
_POSITION_TEXT = re.compile(rf"{_NUMBER}(,{_NUMBER})*")
#: What a list may say of a place, beside its label.
_COLUMNS = ("lon", "lat", "elevation", "model_elevation", "name")


def is_position(text: object) -> bool:
    """Whether a text is one or more numbers between commas, and so is meant as a position and not as a file."""
    return isinstance(text, str) and "," in text and _POSITION_TEXT.fullmatch(text) is not None


def files_among(places: list[str]) -> list[str]:
    """Return the entries of a command's --at that name files."""
    files = [entry for entry in places if not is_position(entry)]
    for entry in files:
        _check_exists(entry)
    return files


def _check_exists(entry: PathLike) -> None:
    if not Path(entry).expanduser().exists() and "*" not in str(entry):
        raise InputError(f"--at {entry}: there is no such file. Give a list of places, or LON,LAT as in -9.05,53.27.")


def read_places(given: Places) -> pd.DataFrame:
    """Return the places by their labels, with `lon`, `lat` and `elevation`, which is NaN where it is not given."""
    frames = [_read_one(entry) for entry in _entries(given)]
    if not frames:
        raise InputError("at is an empty list. Give a place as (lon, lat), or a list of stations.")
    places = pd.concat(frames)
    if places.index.has_duplicates:
        raise InputError(f"--at (at=): the place {some(places.index[places.index.duplicated()])} occurs twice.")
    if "elevation" not in places:
        places["elevation"] = np.nan
    for name, (low, high, units) in POSITION.items():
        if name not in places:
            continue
        values = places[name].astype(float)
        is_wrong = ~values.between(low, high) & (values.notna() | (name in ("lon", "lat")))
        if is_wrong.any():
            raise InputError(
                f"--at (at=): {name} is {values[is_wrong].iloc[0]:g} at {some(places.index[is_wrong])}. Give a value "
                f"from {low} to {high} {units}. The order is longitude, latitude, elevation."
            )
        places[name] = values
    return places


def _entries(given: Places) -> list[Place]:
    if isinstance(given, str | os.PathLike | pd.DataFrame | xr.Dataset):
        return [given]
    if not isinstance(given, Iterable):
        raise InputError(f"at must be (lon, lat), a list of stations or a DataFrame, not {given!r}.")
    entries: list = list(given)
    is_one_position = bool(entries) and all(isinstance(entry, Real) for entry in entries)
    return [entries] if is_one_position else entries


def _read_one(entry: Place) -> pd.DataFrame:
    if isinstance(entry, xr.Dataset):
        return _of_table(entry, "at")
    if isinstance(entry, pd.DataFrame):
        label = next((name for name in ("station", "id", "name") if name in entry), None)
        return _with_positions(entry if label is None else entry.set_index(label), "at")
    if is_position(entry):
        return _of_numbers(str(entry).replace("−", "-").split(","))
    if not isinstance(entry, str | os.PathLike):
        return _of_numbers(entry)

    path = Path(entry).expanduser()
    _check_exists(entry)
    if path.exists() and format_of(path) in ("netcdf", "zarr"):
        with open_stored(path) as table:
            return _of_table(table, str(path))
    sources = find_sources(entry, "places")
    network_of = networks_of(sources)
    listed = read_station_list([source for source in sources if source not in network_of], _LABEL_KEYS)
    if network_of:
        known = KnownStations(listed, open_readers(network_of, list(listed.index)), sources)
        listed = known.positions({}, Window(None), None)
    return _with_positions(listed, str(entry))


def _of_numbers(entry: object) -> pd.DataFrame:
    """Return one place, labelled by its position, such as "53.27N 9.05W"."""
    try:
        numbers = np.array(entry, float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape not in ((2,), (3,)):
        raise InputError(
            f"--at (at=): {entry!r} is no place. Give LON,LAT or LON,LAT,ELEVATION with decimal points, as in "
            "-9.05,53.27."
        )
    lon, lat, *height = numbers.tolist()
    label = f"{abs(lat):.9g}{'S' if lat < 0 else 'N'} {abs(lon):.9g}{'W' if lon < 0 else 'E'}"
    if height:
        label += f" {height[0]:g} m"
    return pd.DataFrame([numbers], [label], ["lon", "lat", "elevation"][: numbers.size])


def _of_table(table: xr.Dataset, where: str) -> pd.DataFrame:
    if "station" not in table.dims:
        raise InputError(f"{where}: it holds no stations (dimensions: {some(table.dims)}). Give a list of places.")
    columns = {name: table[name].values for name in _COLUMNS if name in table and table[name].dims == ("station",)}
    return _with_positions(pd.DataFrame(columns, table["station"].values), where)


def _with_positions(frame: pd.DataFrame, where: str) -> pd.DataFrame:
    for name in ("lon", "lat"):
        if name not in frame:
            raise InputError(f"{where}: there is no {name} column (found: {some(frame)}). Add or rename one.")
    kept = frame[[name for name in _COLUMNS if name in frame]].set_axis(frame.index.astype(str))
    try:
        return kept.astype({name: float for name in kept if name in POSITION})
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: a position is no number ({error}).") from error
