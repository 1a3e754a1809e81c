"""Station lists: ids, positions and whatever else is known about each station."""

import re

import pandas as pd

from gridpp._errors import InputError
from gridpp.io._table import POSITION
from gridpp.io.stations._csv import Sheet, key, read_sheet, units_of
from gridpp.io.stations._station_files import Source

ID_KEYS = ("stationid", "stationsid", "id", "stationnumber", "siteid", "sid", "stn", "station", "site")
_KEYS = {
    "lon": ("lon", "longitude", "long", "lng", "geolaenge", "geolänge"),
    "lat": ("lat", "latitude", "geobreite"),
    "elevation": ("elevation", "elev", "altitude", "alt", "stationshoehe", "stationshöhe", "stationheight", "height"),
    "model_elevation": ("modelelevation", "hsurf", "modelheight", "modelaltitude", "orography"),
    "name": ("name", "stationname", "stationsname", "station"),
}


def plain_id(label: str) -> str:
    """An id as it would come back from a spreadsheet, without leading zeros."""
    number = re.fullmatch(r"0*(\d+)(\.0)?", label)
    return number[1] if number else label


def read_station_list(paths: list[Source]) -> pd.DataFrame:
    """The files joined on id. They may add columns, stations or both, but must not disagree."""
    frames = [_read_one(path) for path in paths]
    spelling = {plain_id(label): label for label in sorted((i for frame in frames for i in frame.index), key=len)}
    stations: dict[str, dict[str, object]] = {}
    for path, frame in zip(paths, frames, strict=True):
        for label, row in frame.iterrows():
            known = stations.setdefault(spelling[plain_id(label)], {})
            for name, value in row.items():
                if pd.notna(value) and value != "" and known.setdefault(name, value) != value:
                    raise InputError(f"{path}: station {label} has {name} {value}, but {known[name]} before. Keep one.")
    columns = list(dict.fromkeys(name for frame in frames for name in frame))
    return pd.DataFrame(list(stations.values()), list(stations), columns)


def _read_one(path: Source) -> pd.DataFrame:
    sheet = read_sheet(path, lambda heading: key(heading) in ID_KEYS, "the columns id, lon, lat and elevation")
    id_heading = sheet.find(*ID_KEYS)
    ids = sheet.cells[id_heading]
    first: dict[str, str] = {}
    for line, label in ids.items():
        if not label:
            raise sheet.error(line, "the station has no id. Give it one, or remove the row.")
        if first.setdefault(plain_id(label), label) != label:
            raise sheet.error(line, f"ids {label} and {first[plain_id(label)]} differ only in zeros. Rename one.")
    names = {sheet.find(*keys): name for name, keys in _KEYS.items()}
    columns = {}
    for heading in sheet.cells.columns.drop(id_heading):
        name = names.get(heading) or re.sub(r"\W+", "_", heading).strip("_") or "column"
        while name in columns or name in ("station", "time"):
            name += "_"
        columns[name] = _position(sheet, heading, name) if name in POSITION else sheet.cells[heading].to_numpy()
    return pd.DataFrame(columns, index=ids.to_numpy())


def _position(sheet: Sheet, heading: str, name: str) -> list[float]:
    values = sheet.numbers([heading])[:, 0]
    if POSITION[name][2] == "m":
        if units_of(heading).lower() in ("ft", "feet"):
            return list(values * 0.3048)
        for line, text in sheet.cells[heading].items():
            if re.fullmatch(r"[1-8]\.\d{3}", text) and (values[values > 9] % 1 == 0).all() and values.max() < 1000:
                raise sheet.error(line, f"{heading} {text} may hold a thousands mark. Remove it, or round the value.")
    return list(values)
