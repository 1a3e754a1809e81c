"""An archive's daily values and static fields at stations."""

from collections.abc import Hashable
from functools import partial
from types import EllipsisType

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.io._reduce import CIRCULAR_MEAN, direction_of, unit_vectors
from gridpp.io._window import INTERVAL, Period, Window, is_subdaily, statistic_of, to_days, wanted_dates
from gridpp.io.archives._maps import Points
from gridpp.io.archives._recipe import recipe_of
from gridpp.io.stations._cells import Stencil, among_cells, on_grid

#: The ways to take a grid's values at a station.
METHODS = ("nearest", "bilinear")
#: The calendars in which every day is a real date.
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "noleap", "365_day")
#: The attributes of a gridded variable that stay true of its values at some cells.
_KEPT_ATTRS = ("units", "standard_name", "long_name", "cell_methods", INTERVAL)


def at_stations(
    archive: xr.Dataset, stations: pd.DataFrame, window: Window, method: str, between: Period | None = None
) -> xr.Dataset:
    """Return lazy daily values over (time, station), from the first to the last day of `between`, and static fields.

    `stations` has the columns lon and lat. Stations outside the grid are named in a warning and left out. Cells are
    aggregated before they are interpolated, so hourly and daily archives of the same weather give the same values.
    """
    dims, stencil = locate(archive, stations["lon"].to_numpy(float), stations["lat"].to_numpy(float), method)
    if not stencil.inside.all():
        _announce_outside(archive, stations[~stencil.inside], method, any_inside=bool(stencil.inside.any()))
    weights = stencil.weights[stencil.inside]
    # Each cell is read once. `corners` says, over (station, corner), which of the cells a station needs.
    cells, corners = np.unique(stencil.cells[stencil.inside], return_inverse=True)
    corners = corners.reshape(weights.shape)

    at_cells = _at_cells(_with_real_dates(archive), dims, cells)
    daily = _in_window(at_cells, window, between)
    values = {name: _interpolate(name, daily[name].variable, corners, weights) for name in daily}
    if "elevation" in values:
        values["model_elevation"] = values.pop("elevation")
    coords = {**daily.coords, "station": stations.index[stencil.inside].to_numpy(dtype=str)}
    return xr.Dataset(values, coords).transpose("time", "station", ...)


def locate(
    archive: xr.Dataset, east: np.ndarray, north: np.ndarray, method: str
) -> tuple[tuple[Hashable, ...], Stencil]:
    """Return the archive's horizontal dimensions, and its cells at the longitudes `east` and the latitudes `north`."""
    lon = archive.variables["lon"].to_base_variable().astype(float)
    lat = archive.variables["lat"].to_base_variable().astype(float)
    sizes = {**lat.sizes, **lon.sizes}
    has_rows_and_columns = len(sizes) == 2 and min(sizes.values()) > 1
    if has_rows_and_columns:
        return tuple(sizes), on_grid(lon.values, lat.values, east, north, bilinear=method == "bilinear")
    if method == "bilinear":
        raise InputError("Bilinear extraction needs rows and columns, but the archive has none. Use --extract nearest.")
    cell_lon = lon.set_dims(sizes).values.ravel()
    cell_lat = lat.set_dims(sizes).values.ravel()
    return tuple(sizes), among_cells(cell_lon, cell_lat, east, north)


def _announce_outside(archive: xr.Dataset, outside: pd.DataFrame, method: str, any_inside: bool) -> None:
    """Name the stations outside the grid in a warning, or in an error if no station is left."""
    names = some((f"{row.Index} (lon {row.lon:g}, lat {row.lat:g})" for row in outside.itertuples()), 50)
    ranges = [f"{name} {float(archive[name].min()):g} to {float(archive[name].max()):g}" for name in ("lon", "lat")]
    limit = "cell centres" if method == "bilinear" else "grid"
    area = f"the archive's {limit} ({', '.join(ranges)})"
    if not any_inside:
        raise InputError(f"Every station lies outside {area}: {names}. Check their lon and lat, and the archive.")
    warn(f"Station {names} lies outside {area} and is left out.")


def _with_real_dates(archive: xr.Dataset) -> xr.Dataset:
    """Return the archive with pandas times, which can be paired with those of stations."""
    times = archive.indexes["time"]
    if not isinstance(times, xr.CFTimeIndex):
        return archive
    if times.calendar not in _REAL_CALENDARS:
        raise InputError(
            f"The archive has the calendar {times.calendar}, whose days cannot be paired with those of stations. "
            "Train on a reanalysis or on forecasts; the model can then be applied to this archive."
        )
    return archive.assign_coords(time=times.to_datetimeindex(unsafe=True, time_unit="s"))


def _at_cells(archive: xr.Dataset, dims: tuple[Hashable, ...], cells: np.ndarray) -> xr.Dataset:
    """Return the archive's gridded numbers along a dimension `cell`. `cells` are indices into the flattened `dims`."""
    indices = np.unravel_index(cells, [archive.sizes[dim] for dim in dims])
    gathered = {}
    for name, array in archive.data_vars.items():
        if set(dims) <= set(array.dims) and array.dtype.kind in "fiub":
            gathered[name] = gather(array.variable, dims, indices, only_these=True)
    coords = {dim: archive.indexes[dim] for dim in ("time", "member") if dim in archive.indexes}
    return xr.Dataset(gathered, coords, attrs=Window.from_attrs(archive.attrs).attrs)


def gather(
    variable: xr.Variable, dims: tuple[Hashable, ...], indices: tuple[np.ndarray, ...], *, only_these: bool = False
) -> xr.Variable:
    """Return the values at some cells, along a last dimension `cell` that replaces `dims`.

    `indices` holds the cells' positions along each of `dims`. A lazy variable stays lazy. `only_these` says that
    no other cells will be computed, so that an archive's chunks need not be read whole.
    """
    variable = variable.transpose(..., *dims)
    array = variable.data
    recipe = recipe_of(array) if only_these else None
    if recipe is not None and not recipe.is_tiled:
        values = recipe.at(Points(indices)).array()
    elif isinstance(array, da.Array):
        values = _gather_lazily(array, indices)
    else:
        values = _pick(indices, array)
    leading_dims = variable.dims[: variable.ndim - len(dims)]
    attrs = {key: value for key, value in variable.attrs.items() if key in _KEPT_ATTRS}
    return xr.Variable((*leading_dims, "cell"), values, attrs)


def _gather_lazily(array: da.Array, indices: tuple[np.ndarray, ...]) -> da.Array:
    """Pick cells from the last axes, with one task for each chunk that holds any. A tile is a chunk of those axes."""
    leading = array.ndim - len(indices)
    edges = [np.cumsum((0, *sizes)) for sizes in array.chunks[leading:]]
    chunk_numbers = [np.searchsorted(edge, index, "right") - 1 for edge, index in zip(edges, indices, strict=True)]
    tiles, tile_of_cell = np.unique(np.column_stack(chunk_numbers), axis=0, return_inverse=True)
    cells_by_tile = [np.flatnonzero(tile_of_cell.ravel() == number) for number in range(len(tiles))]

    is_one_tile = max(array.numblocks[leading:]) == 1
    all_leading_chunks = (slice(None),) * leading
    dropped_axes = list(range(leading + 1, array.ndim))
    meta = np.empty((0,) * (leading + 1), array.dtype)
    parts = []
    for tile, cells in zip(tiles.tolist(), cells_by_tile, strict=True):
        within_tile = tuple(index[cells] - edge[chunk] for index, edge, chunk in zip(indices, edges, tile, strict=True))
        blocks = array if is_one_tile else array.blocks[(*all_leading_chunks, *tile)]
        chunks = (*array.chunks[:leading], (len(cells),))
        parts.append(blocks.map_blocks(partial(_pick, within_tile), chunks=chunks, drop_axis=dropped_axes, meta=meta))
    if len(parts) == 1:
        return parts[0]
    original_order = np.argsort(np.concatenate(cells_by_tile))
    joined = da.concatenate(parts, axis=-1).rechunk({leading: -1})
    return joined.map_blocks(partial(_pick, (original_order,)), meta=meta)


def _pick(indices: tuple[np.ndarray, ...], block: np.ndarray) -> np.ndarray:
    """Index the last axes of a block."""
    key: tuple[EllipsisType | np.ndarray, ...] = (..., *indices)
    return block[key]


def _in_window(at_cells: xr.Dataset, window: Window, between: Period | None) -> xr.Dataset:
    """Return the wanted days under their dates, or the wanted steps if the window keeps each step."""
    if window.each:
        return at_cells.isel(time=wanted_dates(at_cells.indexes["time"], window, between))
    daily = to_days(at_cells, window, between=between, all_needed=True)
    return daily if is_subdaily(at_cells) else _by_date(daily, window, between)


def _by_date(daily: xr.Dataset, window: Window, between: Period | None) -> xr.Dataset:
    """Return the wanted days of a daily archive under their dates, whatever their time of day."""
    dates = daily.indexes["time"].floor("D")
    has_interval = any(INTERVAL in array.attrs for array in daily.data_vars.values())
    if has_interval and "hours" not in daily.attrs and dates.equals(daily.indexes["time"]):
        warn(
            "The archive's daily maxima are stamped 00:00 and are taken to stand for the day that starts then. "
            "If the stamp is their end, move the times back a day."
        )
    wanted = wanted_dates(dates, window, between)
    if not wanted.any():
        period = f" from {between[0]:%Y-%m-%d} to {between[1]:%Y-%m-%d}" if between else ""
        raise InputError(
            f"The archive runs from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d} and has no day in months "
            f"{window.months or '1-12'}{period}. Give data for that time."
        )
    return daily.assign_coords(time=dates).isel(time=np.flatnonzero(wanted))


def _interpolate(name: Hashable, variable: xr.Variable, corners: np.ndarray, weights: np.ndarray) -> xr.Variable:
    """Replace the last dimension, `cell`, by `station`. `corners` and `weights` have the shape (stations, corners)."""
    dtype = np.result_type(variable.dtype, np.float32)
    is_direction = statistic_of(name, variable.attrs) == CIRCULAR_MEAN
    weigh = partial(_weighted, corners, weights, is_direction, dtype)
    if variable.chunks:
        chunks = (*variable.chunks[:-1], (len(corners),))
        values = variable.data.map_blocks(weigh, chunks=chunks, meta=np.empty((0,) * variable.ndim, dtype))
    else:
        values = weigh(variable.data)
    attrs = {key: value for key, value in variable.attrs.items() if key != INTERVAL}
    return xr.Variable((*variable.dims[:-1], "station"), values, attrs)


def _weighted(
    corners: np.ndarray, weights: np.ndarray, is_direction: bool, dtype: np.dtype, block: np.ndarray
) -> np.ndarray:
    """Return the weighted mean of each station's corners. A missing value does no harm at a corner of no weight."""
    values = block[..., corners]
    if corners.shape[1] == 1:
        return values[..., 0].astype(dtype)
    if is_direction:
        resultant = np.where(weights > 0, unit_vectors(values) * weights, 0).sum(axis=-1)
        return direction_of(resultant).astype(dtype)
    return np.where(weights > 0, values * weights, 0).sum(axis=-1).astype(dtype)
