"""Small made-up files in the form of DWD's downloads, each as a name and its bytes."""

import zipfile
from pathlib import Path


def _file(name, lines):
    return name, "".join(f"{line}\r\n" for line in lines).encode("latin-1")


def product(station, times, form="%Y%m%d%H", **columns):
    header = f"STATIONS_ID;MESS_DATUM;QN_8;{';'.join(f'{name:>4}' for name in columns)};eor"
    rows = [
        f"{station:>11};{time:{form}};    3;{';'.join(f'{value:>6g}' for value in values)};eor"
        for time, *values in zip(times, *columns.values(), strict=True)
    ]
    return _file(f"produkt_{next(iter(columns)).lower()}_{station:05}.txt", [header, *rows])


def geography(station, *sites):
    header = "Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum;Stationsname"
    sites = sites or [("19500101", 8, 50, 100)]
    rows = [f"{station:>6};{z:8.2f};{lat:8.4f};{lon:8.4f};{since};        ;Öde" for since, lon, lat, z in sites]
    return _file(f"Metadaten_Geographie_{station:05}.txt", [header, *rows])


def parameters(station, column, *periods):
    header = "Stations_ID;Von_Datum;Bis_Datum;Stationsname;Parameter;Einheit;Datenquelle (SV);Zusatz-Info;eor;"
    rows = [f"{station};{a};{b};Öde;{column};m/sec;Spitze bis 23:50 UTC;Werte in {zone};eor;" for a, b, zone in periods]
    return _file(f"Metadaten_Parameter_{station:05}.txt", [header, *rows, "generiert: 01.01.2020"])


def download(path, *files):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as folder:
        for name, content in files:
            folder.writestr(name, content)
