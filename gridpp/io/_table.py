"""The station table: what every table, read or built by hand, is brought to."""

import os
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io._format import DATA_NOTE, KIND, check_version
from gridpp.io._units import SPEEDS, check_speeds, holds_speed, in_metres_per_second

#: The range and units of each station coordinate.
POSITION = {
    "lon": (-180, 360, "degrees_east"),
    "lat": (-90, 90, "degrees_north"),
    "elevation": (-500, 9000, "m"),
    "model_elevation": (-500, 9000, "m"),
}
REQUIRED = ("lon", "lat", "elevation")


def as_table(source: str | os.PathLike[str] | xr.Dataset, *, where: str = "the station table") -> xr.Dataset:
    """A checked station table over (time, station), from a NetCDF file, a zarr store or a Dataset.

    Ids become strings, positions in-memory coordinates, and speeds m/s. Dask-backed variables stay lazy,
    so their values are not checked here. `where` names a Dataset in messages.
    """
    if isinstance(source, xr.Dataset):
        table = source.copy()
    elif isinstance(source, str | os.PathLike):
        table, where = _load(Path(source).expanduser()), os.fspath(source)
    else:
        raise InputError(f"A station table is a path or an xarray Dataset, not a {type(source).__name__}.")
    check_version(table.attrs, where)
    if table.attrs.get(KIND) in ("model", "fields"):
        raise InputError(f"{where} holds gridpp {table.attrs[KIND]} data. Give a station table from `gridpp prepare`.")
    for dim in ("time", "station"):
        if dim not in table.dims and dim in table.coords and table[dim].ndim == 0:
            table = table.expand_dims(dim)
        if not table.sizes.get(dim):
            raise InputError(
                f"{where} has no {dim}s (dimensions: {some(table.dims)}). "
                "A station table lies over time and station; `gridpp prepare` makes one."
            )
    _check_times(table, where)
    table = table.assign_coords(station=("station", _ids(table, where), table["station"].attrs))
    table = with_positions(table, where, "forecast" in table)
    for name in SPEEDS:
        if name in table.data_vars:
            table[name] = _speed(table[name], where, "gust" in table)
    return table.transpose("time", "station", ...)


def with_positions(table: xr.Dataset, where: str, is_ensemble: bool = False) -> xr.Dataset:
    """The table with its stations' positions checked, as coordinates. With an ensemble, some may lack heights."""
    for name in POSITION:
        if name in REQUIRED or name in table.variables:
            position = _position(table, name, where, is_ensemble and name.endswith("elevation"))
            table = table.drop_vars(name).assign_coords({name: position})
    return table


def content_of(table: xr.Dataset) -> dict[str, Any]:
    """Checksums that tell tables apart, whatever files they came from."""

    def checksum(values: np.ndarray) -> str:
        return sha256(values.tobytes() if values.dtype.kind in "fiubM" else str(values.tolist()).encode()).hexdigest()

    content = {str(name): (v.dims, v.attrs, checksum(v.to_numpy())) for name, v in table.variables.items()}
    return {"variables": content, "attrs": {key: table.attrs.get(key) for key in ("hours", "months", DATA_NOTE)}}


def _load(path: Path) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path, or make the table with `gridpp prepare`.")
    try:
        if path.is_dir():
            return xr.load_dataset(path, engine="zarr", consolidated=False)
        return xr.load_dataset(path, engine="netcdf4")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read as NetCDF or zarr ({error}). `gridpp prepare` makes a station table from CSV files."
        ) from error


def _check_times(table: xr.Dataset, where: str) -> None:
    times = table.get_index("time")
    if times.hasnans:
        raise InputError(f"{where}: a time is missing (NaT). Drop that step, or give it its date.")
    if times.has_duplicates:
        raise InputError(f"{where}: time {some(times[times.duplicated()], 3)} occurs twice. Keep one of each.")


def _ids(table: xr.Dataset, where: str) -> np.ndarray:
    def text(label: object) -> str:
        if isinstance(label, bytes):
            return label.decode(errors="replace")
        return str(int(label) if isinstance(label, float) and label.is_integer() else label)

    ids = pd.Index([text(label).strip() for label in table["station"].values])
    if ids.has_duplicates:
        raise InputError(f"{where}: station {some(ids[ids.duplicated()])} occurs twice. Give each its own id.")
    return ids.to_numpy(dtype=str)


def _position(table: xr.Dataset, name: str, where: str, may_lack: bool) -> xr.Variable:
    low, high, units = POSITION[name]
    if name not in table.variables:
        raise InputError(f"{where} has no {name} (found: {some(table.variables)}). Add it over station, in {units}.")
    variable = table[name]
    if variable.ndim == 0 and table.sizes["station"] == 1:
        variable = variable.expand_dims("station")
    if variable.dims != ("station",) or variable.dtype.kind not in "iuf":
        raise InputError(
            f"{where}: {name} is {variable.dtype} over ({some(variable.dims)}). Give one number for each station."
        )
    given = str(variable.attrs.get("units") or units)
    if not given.lower().startswith(("m", "gpm") if units == "m" else ("deg", "°")):
        raise InputError(f"{where}: {name} has units {given!r}. Convert it to {units}.")
    values = variable.values.astype(float)
    bad = ~((values >= low) & (values <= high) | np.isnan(values) & may_lack & np.isfinite(values).any())
    if bad.any():
        raise InputError(
            f"{where}: {name} is {values[bad][0]:g} at station {some(table['station'].values[bad])}. "
            f"Give a value from {low} to {high} {units}, or drop the station."
        )
    return xr.Variable("station", values, variable.attrs | {"units": units})


def _speed(da: xr.DataArray, where: str, has_gust: bool) -> xr.DataArray:
    if da.dtype.kind not in "iuf":
        raise InputError(f"{where}: {da.name} holds {da.dtype} values. Convert them to numbers, with NaN for missing.")
    if not holds_speed(da.name, {"units": "m s-1" * has_gust} | da.attrs):
        return da
    da = in_metres_per_second(da, where)
    if da.chunks is None:
        check_speeds(da.values, f"{where}: {da.name}")
    return da
