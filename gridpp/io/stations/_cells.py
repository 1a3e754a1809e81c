"""Finding the cells of a grid around points on the sphere."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gridpp.io._crs import on_sphere

#: How far, in radians, a grid of one cell is taken to reach: 20 km.
_LONE_CELL = 20 / 6371
#: The share of a cell by which rounded positions may miss an edge.
_SLACK = 1e-3


@dataclass(frozen=True)
class Stencil:
    """Flat cell indices and their weights over (point, corner). They mean nothing for points that are not inside."""

    cells: np.ndarray
    weights: np.ndarray
    inside: np.ndarray


def among_cells(cell_lon: np.ndarray, cell_lat: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> Stencil:
    """The nearest of cells in no order. A point is inside if cells surround it, or one is within half a spacing."""
    centres, points = on_sphere(cell_lon, cell_lat), on_sphere(lon, lat)
    tree, known = _tree(centres)
    distance, near = tree.query(points, list(range(1, min(12, tree.n) + 1)))
    inside = distance[:, 0] <= _LONE_CELL
    if tree.n > 1:
        spacing = tree.query(tree.data[near[:, 0]], [2, min(7, tree.n)])[0]
        angles = np.sort(np.angle(_on_plane(tree.data[near], lon, lat)), axis=1)
        surrounded = np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1) < np.pi
        inside = distance[:, 0] <= np.where(surrounded, spacing[:, 1], spacing[:, 0] * (0.5 + _SLACK))
    return Stencil(known[near[:, :1]], np.ones((len(lon), 1)), inside)


def on_grid(cell_lon: np.ndarray, cell_lat: np.ndarray, lon: np.ndarray, lat: np.ndarray, bilinear: bool) -> Stencil:
    """The nearest cell, or the four around, of a grid with axes lon(x) and lat(y) or with positions over (y, x).

    The nearest cell reaches half a spacing beyond the outermost centres; interpolation ends at them.
    """
    regular = cell_lon.ndim == 1
    centres = on_sphere(*(np.meshgrid(cell_lon, cell_lat) if regular else (cell_lon, cell_lat)))
    ny, nx = centres.shape[:2]
    tree, known = _tree(centres.reshape(-1, 3))
    nearest = known[tree.query(on_sphere(lon, lat))[1]]
    if regular:
        rows = np.argsort(cell_lat)
        y = _along(cell_lat[rows], lat)
        columns, x, wraps = _along_longitude(cell_lon, lon)
    else:
        rows, columns, wraps = np.arange(ny), np.arange(nx), _wraps(centres)
        y, x = _walk(centres, np.divmod(nearest, nx), lon, lat, wraps)
    nx = len(columns)
    rim = _SLACK + (0 if bilinear else 0.5)
    inside = (y >= -rim) & (y <= ny - 1 + rim) & np.isfinite(x) & (wraps | ((x >= -rim) & (x <= nx - 1 + rim)))
    if not bilinear:
        return Stencil(nearest[:, None], np.ones((len(lon), 1)), inside)
    row, column, v, u = _quad(np.where(inside, y, 0), np.where(inside, x, 0), ny, nx, wraps)
    v, u = (share.clip(0, 1).round(9) for share in (v, u))
    weights = np.column_stack([(1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u])
    return Stencil(rows[row] * centres.shape[1] + columns[column], weights, inside)


def _tree(centres: np.ndarray) -> tuple[KDTree, np.ndarray]:
    known = np.flatnonzero(np.isfinite(centres).all(axis=1))
    return KDTree(centres[known], balanced_tree=False, compact_nodes=False), known


def _on_plane(vectors: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Vectors over (point, k, 3) as east + i north, in the stereographic plane that touches each point."""
    axes = on_sphere(lon + 90, 0 * lat), on_sphere(lon, lat + 90), on_sphere(lon, lat)
    east, north, up = (np.einsum("pkc,pc->pk", vectors, axis) for axis in axes)
    return (east + 1j * north) / np.maximum(1 + up, 1e-12)


def _along(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fractional indices on a rising axis, continued beyond its ends."""
    left = (np.searchsorted(axis, values) - 1).clip(0, len(axis) - 2)
    return left + (values - axis[left]) / (axis[left + 1] - axis[left])


def _along_longitude(cell_lon: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The columns from west to east, fractional indices among them, and whether they go round the globe."""
    axis, columns = np.unique(cell_lon % 360, return_index=True)
    gaps = np.diff(axis, append=axis[0] + 360)
    if gaps.max() < 1.5 * np.sort(gaps)[-2]:
        return columns, _along(np.append(axis, axis[0] + 360), (lon - axis[0]) % 360 + axis[0]), True
    axis, columns = (np.roll(values, -1 - gaps.argmax()) for values in (axis, columns))
    cut = axis[0] - gaps.max() / 2
    return columns, _along((axis - cut) % 360, (lon - cut) % 360), False


def _wraps(centres: np.ndarray) -> bool:
    seam, step = (np.linalg.norm(centres[:, 0] - centres[:, column], axis=1) for column in (-1, 1))
    return bool(centres.shape[1] > 3 and (seam <= 1.5 * step + 1e-9).all() and seam.max() > 0.5 * step.max())


def _quad(y: np.ndarray, x: np.ndarray, ny: int, nx: int, wraps: bool) -> tuple[np.ndarray, ...]:
    """The rows and columns of the four corners around fractional indices, and the position between them."""
    row = np.floor(y).clip(0, ny - 2).astype(int)
    column = (np.floor(x) if wraps else np.floor(x).clip(0, nx - 2)).astype(int)
    return np.add.outer(row, [0, 0, 1, 1]), np.add.outer(column, [0, 1, 0, 1]) % nx, y - row, x - column


def _walk(
    centres: np.ndarray, start: tuple[np.ndarray, np.ndarray], lon: np.ndarray, lat: np.ndarray, wraps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Fractional indices on a curvilinear grid, by Newton's method from the nearest cell. NaN where it fails."""
    ny, nx = centres.shape[:2]
    y, x = start[0].clip(0.25, ny - 1.25), start[1].clip(0.25, nx - 1.25)
    for _ in range(20):
        row, column, v, u = _quad(y, x, ny, nx, wraps)
        a, b, c, d = _on_plane(centres[row, column], lon, lat).T
        along_x, along_y = (b - a) * (1 - v) + (d - c) * v, (c - a) * (1 - u) + (d - b) * u
        miss = a + (b - a) * u + along_y * v
        with np.errstate(all="ignore"):
            area = (along_x.conj() * along_y).imag
            dy, dx = (miss.conj() * along_x).imag / area, (along_y.conj() * miss).imag / area
        y, x = y + np.nan_to_num(dy).clip(-1, 1), x + np.nan_to_num(dx).clip(-1, 1)
    found = np.hypot(dy, dx) < _SLACK
    return np.where(found, y, np.nan), np.where(found, x, np.nan)
