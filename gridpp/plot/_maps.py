"""Maps of gridded and station fields."""

import math
import textwrap
from typing import Any, Literal

import numpy as np
import pyproj
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import Collection
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from gridpp._errors import InputError, some
from gridpp.io._crs import CELL
from gridpp.io._files import PathLike
from gridpp.io._format import DATA_NOTE
from gridpp.io._scope import (
    BEYOND_RECORD,
    GROUPS,
    NOT_RECORDED,
    SEASONS,
    STATION_DISTANCE,
    hours_in_words,
    joined,
    months_in_words,
    months_of,
    readable_units,
)
from gridpp.plot import _borders
from gridpp.plot._colours import Style, colours
from gridpp.plot._hatching import cross_out, far_limit, hatch_area
from gridpp.plot._outlines import outlines

_EARTH_RADIUS_M = 6371000
_KM_PER_DEGREE = 111.2
#: Unstructured cells are drawn on a raster with this many pixels along each side.
_PIXELS = 700
#: At most this many arrows are drawn along a grid's longer side.
_ARROWS = 22
#: Labels and notes are wrapped at this many characters.
TEXT_WIDTH = 60
#: The scalar coordinates that a caption names after the time.
_CAPTIONED = ("quantile", "threshold", "return_period", "member", "draw")


def plot_map(
    field: xr.DataArray,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    direction: xr.DataArray | None = None,
    far_km: float | None = None,
    mask: PathLike | None = None,
    outline: PathLike | None = None,
    **kwargs: Any,
) -> Axes:
    """Draw a field on an equal-area map with coastlines and borders. Nothing is downloaded.

    Args:
        field: A grid of two dimensions, unstructured cells along `cell`, or values along one dimension of stations.
            It needs the coordinates `lon` and `lat` (or `longitude` and `latitude`) in degrees.
        ax: The axes to draw on; by default those of a new figure. Their units become km from the map's centre.
        title: The map's title; by default the field's date, quantile, threshold, return period, member or draw,
            and the months and hours that a climatology stands for.
        direction: Degrees that the wind blows from, clockwise from true north, with `lon` and `lat`. They are drawn as
            arrows that fly with the wind.
        far_km: The map is hatched where the field's coordinate `station_distance`, which a climatology has, exceeds
            this distance. By default the distance follows from the stations' spacing. `math.inf` hatches nothing.
        mask: A GeoJSON file, GeoPackage or shapefile. Only the places within its polygons are shown.
        outline: Such a file, whose polygons' borders are drawn.
        **kwargs: Options such as `cmap`, `vmin` and `vmax` for Matplotlib's `pcolormesh`, or for `scatter` at stations.
            By default the colours span all but the most extreme cells, and those that are hatched or masked.

    Returns:
        The axes that hold the map.

    Raises:
        InputError: If the field is not a DataArray, is empty, lacks valid positions, varies along a further dimension,
            or spans the globe, or if `far_km` is not positive or the field has no `station_distance` for it.

    Example:
        >>> import gridpp
        >>> from matplotlib.figure import Figure
        >>> terrain = gridpp.example("maxima").archive
        >>> ax = gridpp.plot_map(terrain.elevation, ax=Figure().add_subplot(), title="Terrain", cmap="terrain")
        >>> ax.get_title()
        'Terrain'
    """
    field, lon, lat = _located(field)
    limit_km = far_limit(field, far_km)
    values = field.to_numpy().astype(float)
    east = np.radians(lon)
    central_lon = float(np.degrees(np.arctan2(np.sin(east).mean(), np.cos(east).mean())))
    central_lat = float(lat.min() + lat.max()) / 2
    projection = pyproj.Proj(proj="laea", lon_0=central_lon, lat_0=central_lat, R=_EARTH_RADIUS_M, units="km")
    x, y = (np.reshape(part, lon.shape) for part in projection(lon.ravel().tolist(), lat.ravel().tolist()))
    if not np.isfinite(x + y).all():
        raise InputError("The field spans the globe, and maps are regional. Select a region first.")

    masking = None if mask is None else _borders.on_map(mask, projection)
    outlined = None if outline is None else _borders.on_map(outline, projection)
    is_shown = np.ones(lon.shape, bool) if mask is None or masking is None else _borders.within(masking, x, y, mask)
    are_dots = not _is_mesh(values) and field.dims != (CELL,)
    is_near = _distance_km(field) <= limit_km if math.isfinite(limit_km) else is_shown
    sets_scale = is_shown & is_near if (is_shown & is_near).any() and not are_dots else is_shown
    style = colours(field, np.atleast_1d(values)[sets_scale], kwargs, is_grid=not are_dots)

    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 7), layout="constrained")
    span_km = max(np.ptp(x), np.ptp(y), 100)
    artist = _draw_values(ax, x, y, values, style, span_km, are_cells=field.dims == (CELL,))
    if math.isfinite(limit_km):
        _mark_far_places(ax, x, y, field.copy(data=values), limit_km)
    if masking is not None:
        _borders.clip_to(ax, masking)
    _draw_outlines(ax, projection, central_lon, central_lat, span_km)
    if outlined is not None:
        _borders.draw_outlines(ax, outlined)
    _draw_graticule(ax, projection, central_lon)
    if direction is not None:
        _draw_arrows(ax, projection, direction)
    _draw_colour_bar(ax, artist, np.atleast_1d(values)[is_shown], literal(_label(field)))

    if title is None:
        title = literal(textwrap.fill(joined(caption(field), months_and_hours(field)), TEXT_WIDTH))
    ax.set_title(title, fontsize="medium")
    if _is_beyond_record(field):
        words = "this return period is far beyond the record"
        box = {"fc": "white", "ec": "none", "pad": 1.5}
        ax.text(0.015, 0.985, words, transform=ax.transAxes, va="top", color="firebrick", size="small", bbox=box)
    if not np.isfinite(values).any():
        ax.text(0.5, 0.5, "All values are missing", transform=ax.transAxes, ha="center", backgroundcolor="white")
    note = field.attrs.get(DATA_NOTE)
    if note:
        lines = [textwrap.fill(line, TEXT_WIDTH) for line in str(note).splitlines()]
        ax.set_xlabel(literal("\n".join(lines)), color="firebrick", fontweight="bold", fontsize="small")
    return ax


def caption(field: xr.DataArray) -> str:
    """Say in words which time, quantile, threshold and so on have been selected from a field."""
    scalars = {name: coord for name, coord in field.coords.items() if coord.ndim == 0}
    parts = []
    if is_climatological(field):  # its date is only the middle of what it stands for
        parts += [_group_text(field, name) for name in GROUPS if name in scalars]
    elif "time" in scalars:
        parts.append(date_text(scalars["time"].to_numpy()[()]))
    for name in _CAPTIONED:
        if name in scalars:
            value = scalars[name].item()
            text = f"{value:g}" if isinstance(value, float) else value
            parts.append(f"{name.replace('_', ' ')} {text} {_units(scalars[name])}".strip())
    return ", ".join(parts)


def _group_text(field: xr.DataArray, group: str) -> str:
    """Name a climatology's selected month, season or year. Of a season that is covered in part, name the months too."""
    label = str(field[group].to_numpy())
    text = f"{group} {label}"
    if group == "season" and "months" in field.attrs:
        covered = [month for month in SEASONS[label] if month in months_of(field.attrs["months"])]
        if len(covered) < len(SEASONS[label]):
            text += f" ({months_in_words(covered)} only)"
    return text


def months_and_hours(field: xr.DataArray) -> str:
    """Say which months and hours a variable of a climatology stands for, unless its `caption` names the months."""
    if not is_climatological(field) or "months" not in field.attrs:
        return ""
    hours = hours_in_words(field.attrs.get("hours", NOT_RECORDED))
    if "month" in field.coords or "season" in field.coords:
        return hours
    return joined(months_in_words(months_of(field.attrs["months"])), hours)


def _is_beyond_record(field: xr.DataArray) -> bool:
    """Return whether the field is a return level whose period was found too long for the record."""
    period = field.coords.get("return_period")
    return period is not None and bool(np.isin(period, period.attrs.get(BEYOND_RECORD, [])).any())


def is_climatological(field: xr.DataArray) -> bool:
    """Return whether a field's times stand for the months, seasons or years of a climatology."""
    return "time" in field.coords and "climatology" in field["time"].attrs


def literal(text: str) -> str:
    """Keep Matplotlib from reading a text between dollar signs as a formula."""
    return text.replace("$", r"\$")


def date_text(time: object) -> str:
    """Write a time as a date, followed by the time of day unless that is midnight."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="m")).removesuffix("T00:00").replace("T", " ")
    return str(time).removesuffix(" 00:00:00")


def positions(data: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return the longitude and latitude coordinates, or None if there are none."""
    for lon, lat in (("lon", "lat"), ("longitude", "latitude")):
        if lon in data.coords and lat in data.coords:
            return data[lon], data[lat]
    return None


def _located(field: xr.DataArray) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
    """Return the field over its horizontal dimensions alone, and a longitude and a latitude for each of its values."""
    if not isinstance(field, xr.DataArray):
        raise InputError(f"A map shows one DataArray, not a {type(field).__name__}. Select a variable first.")
    name = field.name or "The field"
    coords = positions(field)
    if coords is None:
        raise InputError(f"{name} has no coordinates lon and lat (it has {some(field.coords)}). Assign them.")
    if field.size == 0:
        raise InputError(f"{name} is empty, with sizes {dict(field.sizes)}. Widen the selection.")
    horizontal_dims = coords[0].dims + coords[1].dims
    other_dims = [dim for dim in field.dims if dim not in horizontal_dims]
    varying_dims = [dim for dim in other_dims if field.sizes[dim] > 1]
    if varying_dims:
        example = ", ".join(f"{dim}=0" for dim in varying_dims)
        raise InputError(f"{name} also varies over {some(varying_dims)}. Select one of each, as in .isel({example}).")

    field = field.squeeze(other_dims)
    broadcast = [coord.variable.set_dims(dict(field.sizes)).to_numpy() for coord in coords]
    lon, lat = (np.atleast_1d(degrees).astype(float) for degrees in broadcast)
    if not (np.isfinite(lon).all() and (np.abs(lat) <= 90).all()):
        raise InputError(f"{name} has missing or impossible positions. Give lon and lat in degrees everywhere.")
    return field, lon, lat


def _draw_values(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, style: Style, span_km: float, are_cells: bool
) -> Collection:
    """Draw values at x and y in km as a mesh, as unstructured cells or as dots, and fit the axes around them."""
    mesh_style: Style = {"rasterized": True, **style}
    artist: Collection
    if _is_mesh(values):
        artist = ax.pcolormesh(_corners(x), _corners(y), values, **mesh_style)
        margin = 0.01 * span_km
    elif are_cells and values.size > 3:
        pixel_x, pixel_y, pixels = _nearest_cells(x, y, values)
        artist = ax.pcolormesh(pixel_x, pixel_y, pixels, **mesh_style)
        margin = max(0.01 * span_km, x.min() - pixel_x[0])
    else:
        dot_style: Style = {"s": 45, "edgecolors": "0.15", "linewidths": 0.5, "zorder": 3, "plotnonfinite": True}
        artist = ax.scatter(x, y, c=values, **(dot_style | style))
        margin = 0.08 * span_km
    ax.set(xlim=(x.min() - margin, x.max() + margin), ylim=(y.min() - margin, y.max() + margin), aspect="equal")
    return artist


def _is_mesh(values: np.ndarray) -> bool:
    return values.ndim == 2 and min(values.shape) > 1


def _distance_km(field: xr.DataArray) -> np.ndarray:
    """Return the distance to the nearest training station for each of a field's values."""
    return np.atleast_1d(field[STATION_DISTANCE].variable.set_dims(dict(field.sizes)).to_numpy())


def _mark_far_places(ax: Axes, x: np.ndarray, y: np.ndarray, field: xr.DataArray, limit_km: float) -> None:
    """Mark the places at x and y that have a value and lie beyond the limit, to suit how `_draw_values` drew them."""
    distance_km = np.where(field.notnull(), _distance_km(field), 0)
    is_far = distance_km > limit_km
    if not is_far.any():
        return
    if _is_mesh(distance_km):
        hatch_area(ax, x, y, distance_km, limit_km)
    elif field.dims == (CELL,) and field.size > 3:
        pixel_x, pixel_y, pixels = _nearest_cells(x, y, distance_km)
        mesh_x, mesh_y = np.meshgrid(pixel_x, pixel_y)
        hatch_area(ax, mesh_x, mesh_y, pixels, limit_km)
    else:
        cross_out(ax, x[is_far], y[is_far], limit_km)


def _corners(centres: np.ndarray) -> np.ndarray:
    """Return one coordinate of the cells' corners over (row + 1, column + 1), from that of their centres."""
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


def _nearest_cells(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two axes and the values of a raster in which each pixel shows the nearest cell.

    A cell reaches as far as its third neighbour is from it. Pixels beyond that are NaN.
    """
    tree = KDTree(np.column_stack([x, y]))
    neighbour_distances, _ = tree.query(tree.data, 4)
    reach = neighbour_distances[:, -1]
    rim = np.median(reach)
    pixel_x = np.linspace(x.min() - rim, x.max() + rim, _PIXELS)
    pixel_y = np.linspace(y.min() - rim, y.max() + rim, _PIXELS)
    distance, nearest = tree.query(np.stack(np.meshgrid(pixel_x, pixel_y), axis=-1))
    return pixel_x, pixel_y, np.where(distance <= reach[nearest], values[nearest], np.nan)


def _draw_colour_bar(ax: Axes, artist: Collection, values: np.ndarray, label: str) -> None:
    """Draw the colour bar, with a pointed end wherever values lie beyond the scale."""
    is_below = (values < artist.norm.vmin).any()
    is_above = (values > artist.norm.vmax).any()
    if is_below and is_above:
        extend = "both"
    elif is_below:
        extend = "min"
    elif is_above:
        extend = "max"
    else:
        extend = "neither"
    ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0.1, 0.04, 0.8)), label=label, extend=extend)


def _units(data: xr.DataArray) -> str:
    """Return the units as a reader would write them."""
    return readable_units(data.attrs.get("units", ""))


def _label(field: xr.DataArray) -> str:
    """Return the colour bar's label: the field's most descriptive name, and its units."""
    standard_name = field.attrs.get("standard_name", "")
    name = field.attrs.get("long_name") or standard_name.replace("_", " ") or field.name or ""
    units = _units(field)
    return textwrap.fill(f"{name} ({units})" if units else str(name), TEXT_WIDTH)


def _draw_outlines(ax: Axes, projection: pyproj.Proj, central_lon: float, central_lat: float, span_km: float) -> None:
    """Draw coastlines and borders."""
    radius_degrees = min(1.5 * span_km / _KM_PER_DEGREE + 1, 150)
    for name, width in (("gshhs", 0.6), ("countries", 0.4)):
        lon, lat = outlines(name, central_lon, central_lat, radius_degrees)
        rim = withStroke(linewidth=width + 0.9, foreground="white", alpha=0.5)  # shows the line on dark colours
        ax.plot(*projection(lon, lat), color="0.1", linewidth=width, path_effects=[rim])


def _draw_graticule(ax: Axes, projection: pyproj.Proj, central_lon: float) -> None:
    """Draw meridians and parallels, labelled where they cross the lower and the left edge."""
    x = np.linspace(*ax.get_xlim(), 100)
    y = np.linspace(*ax.get_ylim(), 100)
    lon, lat = np.ma.masked_invalid(projection(*np.meshgrid(x, y), inverse=True))
    lon = (lon - central_lon + 180) % 360 - 180 + central_lon
    meridians = _draw_contours(ax, x, y, lon)
    _label_crossings(ax.xaxis, meridians, lon[0], x, "EW")
    parallels = _draw_contours(ax, x, y, lat)
    _label_crossings(ax.yaxis, parallels, lat[:, 0], y, "NS")


def _draw_contours(ax: Axes, x: np.ndarray, y: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Draw dotted lines at a few round values of `degrees` over (y, x), and return those values."""
    levels = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(degrees.min(), degrees.max()))
    ax.contour(x, y, degrees, levels, colors="0.4", linewidths=0.3, linestyles="dotted")
    return levels


def _label_crossings(axis: Axis, levels: np.ndarray, degrees: np.ndarray, km: np.ndarray, hemispheres: str) -> None:
    """Put a tick wherever the `degrees` along an edge cross a level. The edge is sampled at the evenly spaced `km`.

    `hemispheres` holds the letter for positive degrees, and then the one for negative degrees.
    """
    ticks = []
    labels = []
    for level in levels:
        wrapped = round((level + 180) % 360 - 180, 6)
        label = f"{abs(wrapped):g}°"
        if wrapped % 180:
            label += hemispheres[0] if wrapped > 0 else hemispheres[1]
        is_crossed = np.ma.filled((degrees[:-1] < level) != (degrees[1:] < level), False)
        for before in np.flatnonzero(is_crossed):
            share = (level - degrees[before]) / (degrees[before + 1] - degrees[before])
            ticks.append(km[before] + share * (km[1] - km[0]))
            labels.append(label)
    axis.set_ticks(ticks, labels, fontsize="small")


def _draw_arrows(ax: Axes, projection: pyproj.Proj, direction: xr.DataArray) -> None:
    """Draw arrows that fly with the wind.

    Each points along a short step downwind on the globe, so neither the grid's north nor the map's north matters.
    """
    direction, lon, lat = _located(direction)
    shown = _arrow_places(lon, lat, are_cells=direction.dims == (CELL,))
    degrees = np.atleast_1d(direction.to_numpy()).astype(float)[shown].ravel()
    is_known = np.isfinite(degrees)
    if not is_known.any():
        return
    start_lon = lon[shown].ravel()[is_known].tolist()
    start_lat = lat[shown].ravel()[is_known].tolist()
    downwind = (degrees[is_known] + 180).tolist()

    globe = pyproj.Geod(a=_EARTH_RADIUS_M, f=0)
    end_lon, end_lat, _ = globe.fwd(start_lon, start_lat, downwind, [1000] * len(downwind))
    start = np.array(projection(start_lon, start_lat))
    step = np.array(projection(end_lon, end_lat)) - start
    unit_step = step / np.hypot(*step)
    style: Style = {"color": "black", "edgecolor": "white", "linewidth": 0.5, "width": 0.005, "zorder": 4}
    pivot: Literal["tail", "middle"] = "tail" if "station" in direction.dims else "middle"
    ax.quiver(*start, *unit_step, angles="xy", pivot=pivot, scale=26, scale_units="width", **style)

    is_mode = direction.name == "direction_mode"
    legend = "arrows: the wind's most likely course" if is_mode else "arrows fly with the wind"
    background = {"fc": "white", "ec": "none", "pad": 1.5}
    ax.text(0.015, 0.015, legend, transform=ax.transAxes, fontsize="x-small", zorder=5, bbox=background)


def _arrow_places(lon: np.ndarray, lat: np.ndarray, are_cells: bool) -> tuple[slice, ...] | np.ndarray:
    """Return an index of the places that get an arrow: an evenly thinned set of a grid's cells, or every station."""
    if lon.ndim == 2:
        stride = math.ceil(max(lon.shape) / _ARROWS)
        return tuple(slice(min(stride, size) // 2, None, stride) for size in lon.shape)
    if are_cells:
        boxes = [np.floor(_ARROWS * (degrees - degrees.min()) / (np.ptp(degrees) or 1)) for degrees in (lon, lat)]
        _, first_in_box = np.unique(boxes, axis=1, return_index=True)
        return first_in_box
    return (slice(None),)
