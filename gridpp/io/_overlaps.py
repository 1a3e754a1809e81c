"""How much of each region each cell of a grid covers.

Areas are measured on an equal-area map around the regions. A cell reaches halfway to its neighbours along its row and
column, and an unstructured cell is the area that is nearer to it than to any other.
"""

from typing import NamedTuple

import numpy as np
import pyproj
import shapely
import xarray as xr
from scipy.spatial import KDTree

from gridpp._errors import InputError
from gridpp.io._crs import on_sphere
from gridpp.io._polygons import transformed

#: An overlap below this share of both the cell and the region comes from rounded edges, and does not count.
_SLIVER = 1e-3
#: Parallels are curved on the map, so the edges of a longitude-latitude cell get a point every so many degrees.
_EDGE_DEGREES = 0.25
#: An unstructured cell reaches this share of the way to its fourth neighbour at most, which matters at the grid's edge.
_REACH = 0.8
#: The map is used up to this angle in degrees from its centre. It tears at the opposite point.
_WIDEST_ANGLE = 150
_ROUNDINGS = (np.floor, np.ceil)


class Overlaps(NamedTuple):
    """The pairs of a region and a cell that overlap, sorted by region.

    Attributes:
        regions: The region's number.
        cells: The cell's number in the flattened grid.
        shares: The share of the region's area that lies in the cell.
        areas_km2: The area of each region, whether it has a cell or not.
    """

    regions: np.ndarray
    cells: np.ndarray
    shares: np.ndarray
    areas_km2: np.ndarray


def overlaps(lon: xr.Variable, lat: xr.Variable, dims: tuple[str, ...], polygons: np.ndarray) -> Overlaps:
    """Overlay polygons in degrees with the cells at these positions, which are flattened in the order of `dims`."""
    vertices = on_sphere(*shapely.get_coordinates(polygons).T)
    centre = vertices.mean(axis=0) / np.linalg.norm(vertices.mean(axis=0))
    central_lon, central_lat = _in_degrees(centre)
    equal_area = pyproj.CRS(proj="laea", lon_0=float(central_lon), lat_0=float(central_lat), ellps="WGS84", units="km")
    to_map = pyproj.Transformer.from_crs("EPSG:4326", equal_area, always_xy=True)
    regions = shapely.make_valid(transformed(polygons, to_map))

    sizes = {dim: (lat.sizes | lon.sizes)[dim] for dim in dims}
    centres = on_sphere(*(degrees.set_dims(sizes).to_numpy() for degrees in (lon, lat)))
    if min(sizes.values()) < (2 if len(dims) == 2 else 5):
        raise InputError("the grid has a single row or column, or only a few cells, so their extent is unknown.")
    widest_angle = np.arccos((vertices @ centre).min().clip(-1, 1)) + 3 * _largest_step(centres)
    if widest_angle > np.radians(_WIDEST_ANGLE):
        raise InputError("the regions span most of the globe. Summarise those of one continent at a time.")
    near = np.flatnonzero(centres.reshape(-1, 3) @ centre >= np.cos(widest_angle))
    if len(dims) == 1:
        cells = _nearest_areas(*to_map.transform(lon.to_numpy()[near], lat.to_numpy()[near]))
    else:
        outlines = _outlines(lon, lat, centres, dims, near)
        cells = shapely.polygons(np.stack(to_map.transform(*outlines), axis=-1))

    shapely.prepare(regions)
    region, cell = shapely.STRtree(cells).query(regions, predicate="intersects")
    cell_areas = shapely.area(cells)[cell]
    areas = cell_areas.copy()
    on_border = ~shapely.contains_properly(regions[region], cells[cell])
    # Cutting a long border down to a cell's box first is far quicker than overlaying all of it.
    for pair in np.flatnonzero(on_border):
        nearby = shapely.clip_by_rect(regions[region[pair]], *shapely.bounds(cells[cell[pair]]))
        areas[pair] = shapely.intersection(shapely.make_valid(nearby), cells[cell[pair]]).area
    region_areas = shapely.area(regions)
    counts = areas > _SLIVER * np.minimum(cell_areas, region_areas[region])
    return Overlaps(region[counts], near[cell[counts]], (areas / region_areas[region])[counts], region_areas)


def _in_degrees(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and latitudes of vectors from the Earth's centre, which lie along the last axis."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _largest_step(centres: np.ndarray) -> float:
    """Return the largest distance in radians between neighbouring cells, from unit vectors over (*cells, 3)."""
    if centres.ndim == 2:
        return float(KDTree(centres).query(centres, 5)[0].max())
    return max(float(np.nanmax(np.linalg.norm(np.diff(centres, axis=axis), axis=-1))) for axis in (0, 1))


def _outlines(
    lon: xr.Variable, lat: xr.Variable, centres: np.ndarray, dims: tuple[str, ...], cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and latitudes around some cells of a grid of rows and columns, over (cell, point)."""
    pieces = 2
    if lon.ndim == 1:
        pieces = max(2, int(np.ceil(np.degrees(_largest_step(centres)) / _EDGE_DEGREES)))
    # One cell is added on each side, so the positions count from 1.
    rows, columns = np.array(np.unravel_index(cells, centres.shape[:2]))[:, :, None] + 1 + _outline(pieces)[:, None]
    if lon.ndim == 1:
        by_dim = dict(zip(dims, (rows, columns), strict=True))
        east = _along(np.unwrap(lon.to_numpy().astype(float), period=360), by_dim[str(lon.dims[0])])
        return east, _along(lat.to_numpy().astype(float), by_dim[str(lat.dims[0])]).clip(-90, 90)
    padded = np.pad(centres, [(1, 1), (1, 1), (0, 0)], mode="reflect", reflect_type="odd")
    neighbours = [(down(rows).astype(int), across(columns).astype(int)) for down in _ROUNDINGS for across in _ROUNDINGS]
    return _in_degrees(np.sum([padded[index] for index in neighbours], axis=0))


def _outline(pieces: int) -> np.ndarray:
    """Return points around a cell whose edges have so many pieces each, in steps along its column and row."""
    rising = np.linspace(-0.5, 0.5, pieces, endpoint=False)
    edge = np.full(pieces, 0.5)
    return np.block([[-edge, rising, edge, -rising], [rising, edge, -rising, -edge]])


def _along(axis: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate an axis that is continued by one step at each end."""
    padded = np.pad(axis, 1, mode="reflect", reflect_type="odd")
    return np.interp(positions, np.arange(padded.size), padded)


def _nearest_areas(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the polygon of each unstructured cell, from its centre on the map."""
    points = np.column_stack([x, y])
    if len(points) < 5:
        return np.empty(0, object)
    reach = _REACH * KDTree(points).query(points, 5)[0][:, -1]
    nearest = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points), ordered=True))
    return shapely.intersection(nearest, shapely.buffer(shapely.points(points), reach))
