"""The user's station lists: ids, positions and whatever else is known about each station."""

import re

import pandas as pd

from gridpp._errors import InputError
from gridpp.io._table import POSITION
from gridpp.io.stations._csv import Sheet, key, read_sheet, units_of
from gridpp.io.stations._station_files import Source

#: The keys of a column of station ids, in order of preference.
ID_KEYS = ("stationid", "stationsid", "id", "stationnumber", "siteid", "sid", "stn", "station", "site")
#: The keys of the column that gives each coordinate of the table, in order of preference.
_COORDINATE_KEYS = {
    "lon": ("lon", "longitude", "long", "lng", "geolaenge", "geolänge"),
    "lat": ("lat", "latitude", "geobreite"),
    "elevation": ("elevation", "elev", "altitude", "alt", "stationshoehe", "stationshöhe", "stationheight", "height"),
    "model_elevation": ("modelelevation", "hsurf", "modelheight", "modelaltitude", "orography"),
    "name": ("name", "stationname", "stationsname", "station"),
}
_FOOT = 0.3048  # m


def plain_id(label: str) -> str:
    """Return an id as it would come back from a spreadsheet: a number loses its leading zeros and a final ".0"."""
    number = re.fullmatch(r"0*(\d+)(\.0)?", label)
    return number[1] if number else label


def read_station_list(paths: list[Source], id_keys: tuple[str, ...] = ID_KEYS) -> pd.DataFrame:
    """Read the lists and join them on id. Each list may add columns, stations or both, but lists must not disagree."""
    frames = [_read_file(path, id_keys) for path in paths]
    labels = [label for frame in frames for label in frame.index]
    # Of 164 and 00164, the longer spelling comes last and so counts.
    spellings = {plain_id(label): label for label in sorted(labels, key=len)}
    stations: dict[str, dict[str, object]] = {}
    for path, frame in zip(paths, frames, strict=True):
        for label, row in frame.iterrows():
            known = stations.setdefault(spellings[plain_id(label)], {})
            for name, value in row.items():
                if pd.isna(value) or value == "":
                    continue
                earlier = known.setdefault(name, value)
                if earlier != value:
                    raise InputError(f"{path}: station {label} has {name} {value}, but {earlier} before. Keep one.")
    columns = list(dict.fromkeys(name for frame in frames for name in frame))
    return pd.DataFrame(list(stations.values()), index=list(stations), columns=columns)


def _read_file(path: Source, id_keys: tuple[str, ...]) -> pd.DataFrame:
    """Return one list, indexed by id. Positions are numbers, and all other columns are text."""
    sheet = read_sheet(path, lambda heading: key(heading) in id_keys, "the columns id, lon, lat and elevation")
    id_heading = sheet.find(*id_keys)
    ids = sheet.cells[id_heading]
    _check_ids(sheet, ids)
    coordinate_of_heading = {sheet.find(*keys): name for name, keys in _COORDINATE_KEYS.items()}
    columns = {}
    for heading in sheet.cells.columns.drop(id_heading):
        as_word = re.sub(r"\W+", "_", heading).strip("_")
        name = coordinate_of_heading.get(heading) or as_word or "column"
        while name in columns or name in ("station", "time"):
            name += "_"
        columns[name] = _read_position(sheet, heading, name) if name in POSITION else sheet.cells[heading].to_numpy()
    return pd.DataFrame(columns, index=ids.to_numpy())


def _check_ids(sheet: Sheet, ids: pd.Series) -> None:
    spellings: dict[str, str] = {}
    for line, label in ids.items():
        if not label:
            raise sheet.error(line, "the station has no id. Give it one, or remove the row.")
        earlier = spellings.setdefault(plain_id(label), label)
        if earlier != label:
            raise sheet.error(line, f"ids {label} and {earlier} differ only in zeros. Rename one.")


def _read_position(sheet: Sheet, heading: str, name: str) -> list[float]:
    """Return the column of the coordinate `name`, in degrees or metres."""
    values = sheet.numbers([heading])[:, 0]
    if POSITION[name].units != "m":
        return list(values)
    if units_of(heading).lower() in ("ft", "feet"):
        return list(values * _FOOT)
    # Among whole heights that are all below 1000 m, 1.142 probably means 1142 m.
    are_whole_and_low = (values[values > 9] % 1 == 0).all() and not (values >= 1000).any()
    for line, text in sheet.cells[heading].items():
        if are_whole_and_low and re.fullmatch(r"[1-8]\.\d{3}", text):
            raise sheet.error(line, f"{heading} {text} may hold a thousands mark. Remove it, or round the value.")
    return list(values)
