"""The Spanish annual maxima (© AEMET), and the models of Tamagny and Ribatet's Table 2."""

import pandas as pd
import xarray as xr

import gridpp

_POSITION = ("lon", "lat", "elevation")
_0 = gridpp.AngularSpec(eastward=_POSITION, nugget=False, offsets=False)
_2 = _0.replace(eastward=(*_POSITION, "q0.95", "q0.99"))
_3 = _2.replace(eastward=("q0.95", "q0.99"))
MODELS = (
    _0,
    _0.replace(eastward=(*_POSITION, "location", "scale"), northward=(*_POSITION, "location", "q0.95")),
    _2,
    _3,
    _2.replace(location=(), scale=("lat", "elevation")),
    _3.replace(location=(), scale=("lat", "elevation")),
    _3.replace(eastward=("q0.5", "q0.95", "q0.99")),
    _3.replace(northward=(*_POSITION, "q0.5")),
)


def spanish_table(folder):
    folder = folder / "aemet_gust_direction"
    maxima = pd.read_csv(folder / "annual_max_1982_2011.csv", dtype={"id": str}).rename(columns={"id": "station"})
    maxima["time"] = pd.to_datetime(maxima["year"].astype(str))
    table = xr.Dataset.from_dataframe(maxima.set_index(["time", "station"])[["gust", "direction"]])
    stations = pd.read_csv(folder / "stations.csv", dtype={"id": str}).set_index("id").loc[table.station.values]
    return table.assign_coords({name: ("station", stations[name].to_numpy()) for name in (*_POSITION, "name")})
