"""A user's polygons on a map, as an outline or as a mask."""

from typing import Literal

import numpy as np
import pyproj
import shapely
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from gridpp._errors import InputError
from gridpp.io._files import PathLike
from gridpp.io._polygons import read_polygons


def on_map(file: PathLike, projection: pyproj.Proj) -> np.ndarray:
    """Return the polygons of a file in the map's coordinates."""
    polygons = read_polygons(file, labelled=False).to_numpy()
    projected = shapely.transform(polygons, lambda points: np.column_stack(projection(*points.T)))
    return shapely.make_valid(projected, method="structure")


def within(polygons: np.ndarray, x: np.ndarray, y: np.ndarray, file: PathLike) -> np.ndarray:
    """Mark the places that lie in the polygons or, if these are smaller than the cells, the one nearest to them."""
    area = shapely.union_all(polygons)
    is_inside = shapely.intersects_xy(area, x, y)
    if not is_inside.any():
        if not area.intersects(shapely.box(x.min(), y.min(), x.max(), y.max())):
            raise InputError(f"{file}: the mask lies outside the map. Check its coordinate system.")
        point = area.representative_point()
        is_inside.flat[np.hypot(x - point.x, y - point.y).argmin()] = True
    return is_inside


def clip_to(ax: Axes, polygons: np.ndarray) -> None:
    """Hide all that has been drawn so far outside the polygons, and fit the axes around them."""
    area = shapely.union_all(polygons)
    patch = PathPatch(_path(area), transform=ax.transData)
    for artist in ax.collections:
        artist.set_clip_path(patch)
    west, south, east, north = area.bounds
    margin = 0.03 * max(east - west, north - south)
    left, right = ax.get_xlim()
    bottom, top = ax.get_ylim()
    ax.set_xlim(max(left, west - margin), min(right, east + margin))
    ax.set_ylim(max(bottom, south - margin), min(top, north + margin))


def draw_outlines(ax: Axes, polygons: np.ndarray) -> None:
    """Draw the border of each polygon, without changing the map's extent."""
    rim = withStroke(linewidth=1.7, foreground="white", alpha=0.6)  # shows the line on dark colours
    join: Literal["round"] = "round"
    for polygon in polygons:
        border = PathPatch(_path(polygon), fill=False, edgecolor="0.05", linewidth=0.8, joinstyle=join, zorder=2.5)
        border.set_path_effects([rim])
        ax.add_artist(border)


def _path(area: shapely.Geometry) -> Path:
    """Return the rings of an area, wound so that Matplotlib leaves its holes open."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(area)))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))
