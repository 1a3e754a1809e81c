"""Choosing the cells in a box or a polygon."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridpp._errors import InputError
from gridpp.io._crs import cell_positions
from gridpp.io.archives._align import as_slice
from gridpp.io.archives._maps import INSIDE

_EDGE = 1e-5  # degrees, so that a centre on a box's edge is inside even in float32


@dataclass(frozen=True)
class Region:
    west: float
    south: float
    east: float  # beyond 180 if the region crosses the date line
    north: float
    polygon: Any = None


def as_region(crop: Any) -> Region:
    """From (west, south, east, north), a shapely geometry, or GeoJSON as a file or a mapping."""
    if isinstance(crop, str | os.PathLike | dict) or hasattr(crop, "__geo_interface__"):
        what = str(crop) if isinstance(crop, str | os.PathLike) else "crop"
        polygon = _polygon(crop, what)
        return replace(_region(what, *polygon.bounds), polygon=polygon)
    try:
        west, south, east, north = map(float, crop)
    except (TypeError, ValueError):
        raise InputError(
            f"crop is (west, south, east, north) in degrees, a shapely geometry or a GeoJSON file, not {crop!r}."
        ) from None
    return _region("crop", west, south, east, north)


def _region(what: str, west: float, south: float, east: float, north: float) -> Region:
    if not (-90 <= south <= north <= 90 and abs(west) <= 360 and abs(east) <= 360):
        raise InputError(
            f"{what}: ({west:g}, {south:g}, {east:g}, {north:g}) is no (west, south, east, north) in degrees. "
            "Check the order, and give longitudes and latitudes, not projected coordinates."
        )
    west = west - 360 if east < west and west > 180 else west
    return Region(west, south, east + 360 if east < west else east, north)


def _polygon(crop: Any, what: str) -> Any:
    import shapely  # few jobs need it

    def shapes(node: Any) -> list[Any]:
        if node["type"] in ("FeatureCollection", "GeometryCollection"):
            return [shape for child in node.get("features", node.get("geometries")) for shape in shapes(child)]
        if node["type"] == "Feature":
            return shapes(node["geometry"]) if node["geometry"] else []
        return [shapely.make_valid(shapely.geometry.shape(node))]

    try:
        if isinstance(crop, str | os.PathLike):
            crop = json.loads(Path(crop).expanduser().read_bytes())
        areas = [shape for shape in shapes(getattr(crop, "__geo_interface__", crop)) if shape.area > 0]
    except OSError as error:
        raise InputError(f"{what}: cannot be read ({error.strerror}). Give a GeoJSON file or four numbers.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{what}: this is not GeoJSON ({error!r}). Save the region as GeoJSON in WGS 84.") from error
    if not areas:
        raise InputError(f"{what}: it holds no polygon. Give an area, not points or lines.")
    return shapely.union_all(areas)


def cropped(grid: xr.Dataset, region: Region) -> tuple[xr.Dataset, list[np.ndarray]]:
    """The smallest block of the grid with all centres in the region, and its indices along each dimension.

    `INSIDE` marks the cells in a polygon. On a longitude-latitude grid, the longitudes continue the region's own.
    """
    dims = grid[INSIDE].dims
    lon, lat = (np.asarray(values, dtype=float) for values in cell_positions(grid))
    turned = lon - 360 * np.floor((lon - region.west + _EDGE) / 360)
    inside = (turned <= region.east + _EDGE) & (lat >= region.south - _EDGE) & (lat <= region.north + _EDGE)
    if region.polygon is not None:
        import shapely

        inside[inside] = shapely.intersects_xy(region.polygon, turned[inside], lat[inside])
    if not inside.any():
        raise InputError(
            f"crop: no cell's centre lies within longitudes {region.west:g} to {region.east:g} and latitudes "
            f"{region.south:g} to {region.north:g}{' and the polygon' * (region.polygon is not None)}. The archive "
            f"spans {np.nanmin(lon):g} to {np.nanmax(lon):g} and {np.nanmin(lat):g} to {np.nanmax(lat):g}. "
            "Give (west, south, east, north), or a larger region."
        )
    if region.polygon is not None:
        grid = grid.assign({INSIDE: (dims, inside)})
    if len(dims) == 1:
        cells = [np.flatnonzero(inside)]
    else:
        held = [np.flatnonzero(inside.any(axis=axis)) for axis in (1, 0)]
        cells = [np.arange(index[0], index[-1] + 1) for index in held]
        if grid["lon"].dims == dims[1:]:
            axis = turned[0]
            columns = np.flatnonzero((axis >= axis[held[1]].min()) & (axis <= axis[held[1]].max()))
            columns = columns[np.unique(axis[columns], return_index=True)[1]]  # 0 and 360 may both be there
            cells[1] = columns[::-1] if np.diff(lon[0]).max(initial=-1) < 0 else columns
            same = [k for k in {"lon", dims[1]} & {*grid.coords} if np.array_equal(grid[k], lon[0])]
            grid = grid.assign_coords({k: (dims[1], axis.astype(grid[k].dtype), grid[k].attrs) for k in same})
    return grid.isel({dim: as_slice(index) for dim, index in zip(dims, cells, strict=True)}), cells
