"""Interpolation from an archive's cells to many points, without steps at the cells' edges."""

import numpy as np
import xarray as xr
from scipy.spatial import Delaunay, QhullError

from gridpp.io._crs import cell_positions, on_sphere
from gridpp.io.archives._resample import fractional_indices
from gridpp.io.stations._cells import Stencil, among_cells, on_grid

_BATCH = 250_000


def linear_stencil(grid: xr.Dataset, lon: np.ndarray, lat: np.ndarray) -> Stencil:
    """Bilinear weights between rows and columns, and barycentric ones between unstructured cells."""
    centres = [np.asarray(values, dtype=float) for values in cell_positions(grid)]
    if centres[0].ndim == 1 or 1 in centres[0].shape:
        return _in_triangles(centres[0].ravel(), centres[1].ravel(), lon, lat)
    if (places := fractional_indices(grid, lon, lat)) is not None:
        return _in_quads(places, centres[0].shape)
    axes = (grid.lon.to_numpy().astype(float), grid.lat.to_numpy().astype(float)) if grid.lon.ndim == 1 else centres
    return _joined([on_grid(axes[0], axes[1], lon[part], lat[part], bilinear=True) for part in _batches(lon.size)])


def blend(values: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From (..., cell) to (..., *points), with a stencil over (corner, *points).

    A point is NaN if its heaviest corner is. Other missing corners leave their weight to the rest.
    """

    def weighted(known: np.ndarray) -> np.ndarray:
        total = known.take(cells[0], axis=-1) * weights[0]
        for corner, weight in zip(cells[1:], weights[1:], strict=True):
            total += known.take(corner, axis=-1) * weight
        return total

    missing = np.isnan(values)
    if not missing.any():
        return weighted(values)
    share = np.where(missing.take(heaviest(cells, weights), axis=-1), np.nan, weighted(~missing))
    return weighted(np.where(missing, 0, values)) / share


def heaviest(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.take_along_axis(cells, weights.argmax(axis=0)[None], axis=0)[0]


def _batches(size: int) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, size, _BATCH)]


def _joined(parts: list[Stencil]) -> Stencil:
    return Stencil(*map(np.concatenate, zip(*((part.cells, part.weights, part.inside) for part in parts), strict=True)))


def _in_quads(places: np.ndarray, shape: tuple[int, ...]) -> Stencil:
    inside, places = np.isfinite(places).all(axis=0), np.nan_to_num(places)
    low, high = np.floor(places).astype(np.int32), np.ceil(places).astype(np.int32)
    v, u = (places - low).astype(np.float32)
    cells = [row * shape[1] + column % shape[1] for row in (low[0], high[0]) for column in (low[1], high[1])]
    return Stencil(np.stack(cells, 1), np.stack([(1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u], 1), inside)


def _in_triangles(cell_lon: np.ndarray, cell_lat: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> Stencil:
    """Beyond the outermost centres, the nearest cell serves as far as it reaches."""
    nearest = _joined([among_cells(cell_lon, cell_lat, lon[part], lat[part]) for part in _batches(lon.size)])
    cells, weights = nearest.cells.repeat(3, axis=1), np.tile(np.array([1, 0, 0], np.float32), (lon.size, 1))
    stencil, wanted = Stencil(cells, weights, nearest.inside), np.flatnonzero(nearest.inside)
    if not wanted.size:
        return stencil
    points, centres = on_sphere(lon[wanted], lat[wanted]), on_sphere(cell_lon, cell_lat)
    middle = points[((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin()]
    # The stereographic projection keeps circles, so the triangles are the sphere's, wherever its middle is.
    axes = np.linalg.svd(middle[None])[2][1:].T
    points, centres = (v @ axes / np.maximum(1 + v @ middle, 1e-9)[:, None] for v in (points, centres))
    radii = np.nan_to_num(np.hypot(*centres.T), nan=np.inf)
    reach = np.sort(radii)[: 50 + 4 * (radii <= np.hypot(*points.T).max()).sum()][-1]
    near = np.flatnonzero(np.isfinite(radii) & (radii <= reach))
    try:
        mesh = Delaunay(centres[near])
    except QhullError:  # the cells lie on one line
        return stencil
    found = mesh.find_simplex(points)
    wanted, points, found = wanted[found >= 0], points[found >= 0], found[found >= 0]
    shares = np.einsum("pij,pj->pi", mesh.transform[found, :2], points - mesh.transform[found, 2])
    cells[wanted], weights[wanted] = near[mesh.simplices[found]], np.column_stack([shares, 1 - shares.sum(axis=1)])
    return stencil
