"""Maps of gridded and station fields."""

import textwrap
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from gridpp._errors import InputError, some
from gridpp.io._crs import CELL
from gridpp.io._format import DATA_NOTE
from gridpp.plot._outlines import outlines

_KM_PER_DEGREE = 111.2
_PIXELS = 700  # across a map of unstructured cells
_ARROWS = 22  # along a grid's longer side
#: The coordinates that name the steps of a climatology.
GROUPS = ("month", "season", "year")
_CAPTIONED = ("quantile", "threshold", "return_period", "member", "draw")


def plot_map(
    field: xr.DataArray,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    direction: xr.DataArray | None = None,
    **kwargs: Any,
) -> Axes:
    """Draw a field on an equal-area map with coastlines and borders. No network is needed.

    Parameters
    ----------
    field
        A grid of two dimensions, unstructured cells along `cell`, or values along one dimension of
        stations, with the coordinates `lon` and `lat` (or `longitude` and `latitude`).
    ax
        The axes to draw on; by default those of a new figure. Their units become km from the map's centre.
    title
        By default the field's date, quantile, threshold, member or draw.
    direction
        Degrees that the wind blows from, clockwise from true north, with `lon` and `lat`. Arrows fly with the wind.
    **kwargs
        Passed to Matplotlib's `pcolormesh`, or `scatter` for stations: `cmap`, `vmin`, `vmax`, ….

    Examples
    --------
    >>> plot_map(forecast.exceedance([14, 25]).sel(time="2010-09-15", threshold=25))  # doctest: +SKIP
    """
    field, lon, lat = _located(field)
    values = field.to_numpy().astype(float)
    east = np.radians(lon)
    centre = float(np.degrees(np.arctan2(np.sin(east).mean(), np.cos(east).mean()))), float(lat.min() + lat.max()) / 2
    projection = pyproj.Proj(proj="laea", lon_0=centre[0], lat_0=centre[1], R=6371000, units="km")
    x, y = (np.reshape(part, lon.shape) for part in projection(lon.ravel().tolist(), lat.ravel().tolist()))
    if not np.isfinite(x + y).all():
        raise InputError("The field spans the globe, and maps are regional. Select a region first.")

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 7), layout="constrained")[1]
    style = _colours(field, values, kwargs)
    span = max(np.ptp(x), np.ptp(y), 100)
    artist: Any
    if values.ndim == 2 and min(values.shape) > 1:
        artist = ax.pcolormesh(_corners(x), _corners(y), values, **{"rasterized": True, **style})
        margin = 0.01 * span
    elif field.dims == (CELL,) and values.size > 3:
        *axes, pixels = _nearest_cells(x, y, values)
        artist = ax.pcolormesh(*axes, pixels, **{"rasterized": True, **style})
        margin = max(0.01 * span, x.min() - axes[0][0])
    else:
        dots = {"s": 45, "edgecolors": "0.15", "linewidths": 0.5, "zorder": 3, "plotnonfinite": True}
        artist = ax.scatter(x, y, c=values, **{**dots, **style})
        margin = 0.08 * span
    ax.set(xlim=(x.min() - margin, x.max() + margin), ylim=(y.min() - margin, y.max() + margin), aspect="equal")

    radius = min(1.5 * span / _KM_PER_DEGREE + 1, 150)
    for name, width in (("gshhs", 0.6), ("countries", 0.4)):
        rim = withStroke(linewidth=width + 0.9, foreground="white", alpha=0.5)  # shows the line on dark colours
        ax.plot(*projection(*outlines(name, *centre, radius)), color="0.1", linewidth=width, path_effects=[rim])
    _graticule(ax, projection, centre[0])
    if direction is not None:
        _arrows(ax, projection, direction)

    beyond = (values < artist.norm.vmin).any() + 2 * (values > artist.norm.vmax).any()
    bar = ax.inset_axes((1.03, 0.1, 0.04, 0.8))
    ax.figure.colorbar(artist, cax=bar, label=_label(field), extend=("neither", "min", "max", "both")[beyond])
    ax.set_title(caption(field) if title is None else title, fontsize="medium")
    if not np.isfinite(values).any():
        ax.text(0.5, 0.5, "All values are missing", transform=ax.transAxes, ha="center", backgroundcolor="white")
    if note := field.attrs.get(DATA_NOTE):
        lines = (textwrap.fill(line, 60) for line in str(note).splitlines())
        ax.set_xlabel("\n".join(lines), color="firebrick", fontweight="bold", fontsize="small")
    return ax


def caption(field: xr.DataArray) -> str:
    """What has been selected from a field, in words."""
    scalars = {name: coord for name, coord in field.coords.items() if coord.ndim == 0}
    if is_climatological(field):  # its date is only the middle of what it stands for
        parts = [f"{name} {scalars[name].to_numpy()}" for name in GROUPS if name in scalars]
    else:
        parts = [date_text(scalars["time"].to_numpy()[()])] if "time" in scalars else []
    for name in _CAPTIONED:
        if name in scalars:
            value, units = scalars[name].item(), _units(scalars[name])
            text = f"{value:g}" if isinstance(value, float) else value
            parts.append(f"{name.replace('_', ' ')} {text} {units}".strip())
    return ", ".join(parts)


def is_climatological(field: xr.DataArray) -> bool:
    return "time" in field.coords and "climatology" in field["time"].attrs


def date_text(time: object) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="m")).removesuffix("T00:00").replace("T", " ")
    return str(time).removesuffix(" 00:00:00")


def positions(data: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The longitude and latitude coordinates, if there are any."""
    for lon, lat in (("lon", "lat"), ("longitude", "latitude")):
        if lon in data.coords and lat in data.coords:
            return data[lon], data[lat]
    return None


def _located(field: xr.DataArray) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
    """The field over its horizontal dimensions alone, with a longitude and a latitude for each value."""
    if not isinstance(field, xr.DataArray):
        raise InputError(f"A map shows one DataArray, not a {type(field).__name__}. Select a variable first.")
    name = field.name or "The field"
    if (found := positions(field)) is None:
        raise InputError(f"{name} has no coordinates lon and lat (it has {some(field.coords)}). Assign them.")
    if field.size == 0:
        raise InputError(f"{name} is empty, with sizes {dict(field.sizes)}. Widen the selection.")
    extra = [dim for dim in field.dims if dim not in found[0].dims + found[1].dims]
    if several := [dim for dim in extra if field.sizes[dim] > 1]:
        example = ", ".join(f"{dim}=0" for dim in several)
        raise InputError(f"{name} also varies over {some(several)}. Select one of each, as in .isel({example}).")
    field = field.squeeze(extra)
    lon, lat = (np.atleast_1d(part.variable.set_dims(dict(field.sizes)).to_numpy()).astype(float) for part in found)
    if not (np.isfinite(lon).all() and (np.abs(lat) <= 90).all()):
        raise InputError(f"{name} has missing or impossible positions. Give lon and lat in degrees everywhere.")
    return field, lon, lat


def is_direction(field: xr.DataArray) -> bool:
    return field.attrs.get("standard_name") == "wind_from_direction"


def _arrows(ax: Axes, projection: pyproj.Proj, direction: xr.DataArray) -> None:
    """Each points along a short step downwind on the globe, so neither the grid's north nor the map's matters."""
    direction, lon, lat = _located(direction)
    shown: Any = slice(None)
    if lon.ndim == 2:
        step = -(-max(lon.shape) // _ARROWS)
        shown = tuple(slice(min(step, size) // 2, None, step) for size in lon.shape)
    elif direction.dims == (CELL,):
        squares = [np.floor(_ARROWS * (part - part.min()) / (np.ptp(part) or 1)) for part in (lon, lat)]
        shown = np.unique(squares, axis=1, return_index=True)[1]
    angle, lon, lat = (part[shown].ravel() for part in (np.atleast_1d(direction.to_numpy()).astype(float), lon, lat))
    angle, lon, lat = (part[np.isfinite(angle)] for part in (angle, lon, lat))
    if not angle.size:
        return
    ahead = pyproj.Geod(a=6371000, f=0).fwd(lon.tolist(), lat.tolist(), (angle + 180).tolist(), [1000] * angle.size)[:2]
    start = np.array(projection(lon.tolist(), lat.tolist()))
    step_xy = np.array(projection(*ahead)) - start
    style: dict[str, Any] = {"color": "black", "edgecolor": "white", "linewidth": 0.5, "width": 0.005, "zorder": 4}
    pivot: Any = "tail" if "station" in direction.dims else "middle"
    ax.quiver(*start, *step_xy / np.hypot(*step_xy), angles="xy", pivot=pivot, scale=26, scale_units="width", **style)
    words = (
        "arrows: the wind's most likely course" if direction.name == "direction_mode" else "arrows fly with the wind"
    )
    ax.text(
        0.015,
        0.015,
        words,
        transform=ax.transAxes,
        fontsize="x-small",
        zorder=5,
        bbox={"fc": "white", "ec": "none", "pad": 1.5},
    )


def _corners(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


def _nearest_cells(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A raster that shows the nearest cell, as far as that cell's neighbours are from it."""
    tree = KDTree(np.column_stack([x, y]))
    reach = tree.query(tree.data, 4)[0][:, -1]
    rim = np.median(reach)
    east, north = (np.linspace(axis.min() - rim, axis.max() + rim, _PIXELS) for axis in (x, y))
    distance, nearest = tree.query(np.stack(np.meshgrid(east, north), axis=-1))
    return east, north, np.where(distance <= reach[nearest], values[nearest], np.nan)


def _colours(field: xr.DataArray, values: np.ndarray, given: dict[str, Any]) -> dict[str, Any]:
    """A colour scale that a few extreme cells do not wash out."""
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [0.001, 0.999] if values.ndim == 2 else [0, 1]) if known.size else (0, 1)
    described = f"{field.name} {field.attrs.get('long_name', '')}".lower()
    if is_direction(field):
        cmap, low, high = "twilight", 0, 360
    elif "exceedance" in described or "probability" in described:
        cmap, low, high = "YlOrRd", 0, known.max(initial=0) or 1
    elif min(-low, high) > 0.1 * (high - low):
        cmap, low, high = "RdBu_r", -max(-low, high), max(-low, high)
    else:
        cmap = "RdYlBu_r" if _units(field) in ("K", "degC", "°C", "degree_Celsius") else "YlGnBu"
    limits = {} if "norm" in given else {"vmin": low, "vmax": high}
    if given.get("vmin") is not None and "vmax" not in given and given["vmin"] >= high:
        limits["vmax"] = given["vmin"] + 1
    if given.get("vmax") is not None and "vmin" not in given and given["vmax"] <= low:
        limits["vmin"] = given["vmax"] - 1
    return {"cmap": cmap, **limits, **given}


def _units(data: xr.DataArray) -> str:
    units = str(data.attrs.get("units", ""))
    return {"1": "", "m s-1": "m/s"}.get(units, units)


def _label(field: xr.DataArray) -> str:
    name = field.attrs.get("long_name") or field.attrs.get("standard_name", "").replace("_", " ") or field.name or ""
    return textwrap.fill(f"{name} ({_units(field)})" if _units(field) else str(name), 60)


def _graticule(ax: Axes, projection: pyproj.Proj, centre: float) -> None:
    """Meridians and parallels, labelled where they cross the lower and the left edge."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    x, y = np.linspace(left, right, 100), np.linspace(bottom, top, 100)
    lon, lat = np.ma.masked_invalid(projection(*np.meshgrid(x, y), inverse=True))
    lon = (lon - centre + 180) % 360 - 180 + centre
    for axis, degrees, edge, along, signs in ((ax.xaxis, lon, lon[0], x, "EW"), (ax.yaxis, lat, lat[:, 0], y, "NS")):
        levels = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(degrees.min(), degrees.max()))
        ax.contour(x, y, degrees, levels, colors="0.4", linewidths=0.3, linestyles="dotted")
        ticks, labels = [], []
        for level in levels:
            for crossing in np.flatnonzero(np.ma.filled((edge[:-1] < level) != (edge[1:] < level), False)):
                share = (level - edge[crossing]) / (edge[crossing + 1] - edge[crossing])
                ticks.append(along[crossing] + share * (along[1] - along[0]))
                wrapped = round((level + 180) % 360 - 180, 6)
                labels.append(f"{abs(wrapped):g}°{signs[int(wrapped < 0)] if wrapped % 180 else ''}")
        axis.set_ticks(ticks, labels, fontsize="small")
