"""An archive's daily values and static fields at stations."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.io._reduce import CIRCULAR_MEAN, direction_of, unit_vectors
from gridpp.io._window import INTERVAL, Window, is_subdaily, statistic_of, to_days
from gridpp.io.stations._cells import Stencil, among_cells, on_grid

METHODS = ("nearest", "bilinear")
Period = tuple[pd.Timestamp, pd.Timestamp]


def at_stations(
    archive: xr.Dataset, stations: pd.DataFrame, window: Window, method: str, between: Period | None = None
) -> xr.Dataset:
    """Lazy daily values over (time, station), from the first to the last day of `between`, and static fields.

    `stations` has the columns lon and lat. Those outside the grid are named in a warning and left out. Cells are
    aggregated before they are interpolated, so hourly and daily archives of the same weather give the same values.
    """
    dims, stencil = locate(archive, stations["lon"].to_numpy(float), stations["lat"].to_numpy(float), method)
    if not stencil.inside.all():
        _name_outside(archive, stations[~stencil.inside], method, bool(stencil.inside.any()))
    weights = stencil.weights[stencil.inside]
    cells, corners = np.unique(stencil.cells[stencil.inside], return_inverse=True)
    indices = np.unravel_index(cells, [archive.sizes[dim] for dim in dims])

    archive = _with_real_dates(archive)
    gathered = {
        name: gather(array.variable, dims, indices)
        for name, array in archive.data_vars.items()
        if set(dims) <= set(array.dims) and array.dtype.kind in "fiub"
    }
    points = xr.Dataset(gathered, {dim: archive.indexes[dim] for dim in ("time", "member") if dim in archive.indexes})
    points.attrs = Window.from_attrs(archive.attrs).attrs
    if window.each:
        times = points.indexes["time"]
        daily = points.isel(
            time=window.in_months(times) & (between is None or (times >= between[0]) & (times <= between[1]))
        )
    else:
        daily = to_days(points, window, between=between)
        daily = daily if is_subdaily(points) else _by_date(daily, window, between)
    values = {name: _weigh(name, daily[name].variable, corners.reshape(weights.shape), weights) for name in daily}
    if "elevation" in values:
        values["model_elevation"] = values.pop("elevation")
    coords = {**daily.coords, "station": stations.index[stencil.inside].to_numpy(dtype=str)}
    return xr.Dataset(values, coords).transpose("time", "station", ...)


def locate(archive: xr.Dataset, east: np.ndarray, north: np.ndarray, method: str) -> tuple[tuple[Any, ...], Stencil]:
    """The archive's horizontal dimensions, and its cells at these longitudes and latitudes."""
    lon, lat = (archive.variables[name].to_base_variable().astype(float) for name in ("lon", "lat"))
    sizes = {**lat.sizes, **lon.sizes}
    points = east, north
    if len(sizes) == 2 and min(sizes.values()) > 1:
        return tuple(sizes), on_grid(lon.values, lat.values, *points, bilinear=method == "bilinear")
    if method == "bilinear":
        raise InputError("Bilinear extraction needs rows and columns, but the archive has none. Use --extract nearest.")
    return tuple(sizes), among_cells(lon.set_dims(sizes).values.ravel(), lat.set_dims(sizes).values.ravel(), *points)


def _name_outside(archive: xr.Dataset, outside: pd.DataFrame, method: str, others: bool) -> None:
    names = some((f"{row.Index} (lon {row.lon:g}, lat {row.lat:g})" for row in outside.itertuples()), 50)
    extent = ", ".join(f"{k} {float(archive[k].min()):g} to {float(archive[k].max()):g}" for k in ("lon", "lat"))
    area = f"the archive's {'cell centres' if method == 'bilinear' else 'grid'} ({extent})"
    if not others:
        raise InputError(f"Every station lies outside {area}: {names}. Check their lon and lat, and the archive.")
    warn(f"Station {names} lies outside {area} and is left out.")


def _with_real_dates(archive: xr.Dataset) -> xr.Dataset:
    times = archive.indexes["time"]
    if not isinstance(times, xr.CFTimeIndex):
        return archive
    if times.calendar not in ("standard", "gregorian", "proleptic_gregorian", "noleap", "365_day"):
        raise InputError(
            f"The archive has the calendar {times.calendar}, whose days cannot be paired with those of stations. "
            "Train on a reanalysis or on forecasts; the model can then be applied to this archive."
        )
    return archive.assign_coords(time=times.to_datetimeindex(unsafe=True, time_unit="s"))


def gather(variable: xr.Variable, dims: tuple[Any, ...], indices: tuple[np.ndarray, ...]) -> xr.Variable:
    """The values at these cells, from one task for each chunk that holds any."""
    variable = variable.transpose(..., *dims)
    array, lead = variable.data, variable.ndim - len(dims)
    if isinstance(array, da.Array):
        edges = [np.cumsum((0, *sizes)) for sizes in array.chunks[lead:]]
        homes = np.column_stack([np.searchsorted(e, i, "right") - 1 for e, i in zip(edges, indices, strict=True)])
        tiles, tile_of = np.unique(homes, axis=0, return_inverse=True)
        members = [np.flatnonzero(tile_of.ravel() == number) for number in range(len(tiles))]
        parts = []
        for tile, own in zip(tiles.tolist(), members, strict=True):
            local = tuple(index[own] - edge[k] for index, edge, k in zip(indices, edges, tile, strict=True))
            block = array if max(array.numblocks[lead:]) == 1 else array.blocks[(*[slice(None)] * lead, *tile)]
            chunks = (*array.chunks[:lead], (len(own),))
            meta = np.empty((0,) * len(chunks), array.dtype)
            dropped = list(range(lead + 1, array.ndim))
            parts.append(block.map_blocks(partial(_pick, local), chunks=chunks, drop_axis=dropped, meta=meta))
        values = parts[0]
        if len(parts) > 1:
            order = (np.argsort(np.concatenate(members)),)
            values = da.concatenate(parts, axis=-1).rechunk({lead: -1}).map_blocks(partial(_pick, order), meta=meta)
    else:
        values = _pick(indices, array)
    kept = ("units", "standard_name", "long_name", "cell_methods", INTERVAL)
    return xr.Variable((*variable.dims[:lead], "cell"), values, {k: v for k, v in variable.attrs.items() if k in kept})


def _pick(indices: tuple[np.ndarray, ...], block: Any) -> np.ndarray:
    return block[(..., *indices)]


def _by_date(daily: xr.Dataset, window: Window, between: Period | None) -> xr.Dataset:
    """Daily values under their dates, whatever their time of day."""
    dates = daily.indexes["time"].floor("D")
    has_interval = any(INTERVAL in array.attrs for array in daily.data_vars.values())
    if has_interval and "hours" not in daily.attrs and dates.equals(daily.indexes["time"]):
        warn(
            "The archive's daily maxima are stamped 00:00 and are taken to stand for the day that starts then. "
            "If the stamp is their end, move the times back a day."
        )
    wanted = window.in_months(dates) & (True if between is None else (dates >= between[0]) & (dates <= between[1]))
    if not wanted.any():
        period = f" from {between[0]:%Y-%m-%d} to {between[1]:%Y-%m-%d}" if between else ""
        raise InputError(
            f"The archive runs from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d} and has no day in months "
            f"{window.months or '1-12'}{period}. Give data for that time."
        )
    return daily.assign_coords(time=dates).isel(time=np.flatnonzero(wanted))


def _weigh(name: object, variable: xr.Variable, corners: np.ndarray, weights: np.ndarray) -> xr.Variable:
    dtype = np.result_type(variable.dtype, np.float32)
    weigh = partial(_weighted, corners, weights, statistic_of(name, variable.attrs) == CIRCULAR_MEAN, dtype)
    if variable.chunks:
        chunks = (*variable.chunks[:-1], (len(corners),))
        values = variable.data.map_blocks(weigh, chunks=chunks, meta=np.empty((0,) * variable.ndim, dtype))
    else:
        values = weigh(variable.data)
    attrs = {key: value for key, value in variable.attrs.items() if key != INTERVAL}
    return xr.Variable((*variable.dims[:-1], "station"), values, attrs)


def _weighted(corners: np.ndarray, weights: np.ndarray, is_angle: bool, dtype: Any, block: np.ndarray) -> np.ndarray:
    values = block[..., corners]
    if corners.shape[1] == 1:
        return values[..., 0].astype(dtype)
    total = np.where(weights > 0, (unit_vectors(values) if is_angle else values) * weights, 0).sum(axis=-1)
    return (direction_of(total) if is_angle else total).astype(dtype)
