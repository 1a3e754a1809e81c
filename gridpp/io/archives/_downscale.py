"""An archive on the grid of a finer terrain, so that a model sees each fine cell as it saw a station.

The stencil consists of two arrays over (corner, *fine cells). `cells` holds the numbers of the archive's cells from
which each fine cell is interpolated, and `weights` holds their weights, which are NaN outside the archive.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Literal

import dask.array as da
import numpy as np
import xarray as xr

from gridpp._errors import InputError, warn
from gridpp.io._crs import CRS, cell_positions, horizontal_dims, with_grid_mapping
from gridpp.io._format import DATA_NOTE, joined_notes
from gridpp.io._reduce import CIRCULAR_MEAN, direction_of, unit_vectors
from gridpp.io._window import statistic_of
from gridpp.io.archives._blend import blend, heaviest, linear_stencil
from gridpp.io.archives._grid import GridSource, describe, mended_grid
from gridpp.io.archives._layout import CHUNK_VALUES, even_chunks
from gridpp.io.archives._positions import known_positions
from gridpp.io.archives._screen import INTERPOLATED, checked

#: The least number of fine cells that a tile is meant to have.
_SMALLEST_TILE = 128**2
_NOTE = "Downscaled: the archive's fields are interpolated to a finer terrain."

#: What a variable holds, which decides how the variable is interpolated.
_Kind = Literal["class", "angle", "number"]


def downscaled(archive: xr.Dataset, terrain: GridSource) -> xr.Dataset:
    """Interpolate the archive's fields linearly and lazily to the cells of `terrain`.

    In the result, `elevation` is the fine terrain and `model_elevation` is the archive's, interpolated like the wind.
    The terrain is read into memory. So are the archive's positions, if they are Dask-backed and there is no CRS.
    """
    where = describe(terrain).replace("The grid", "The terrain")
    dims = horizontal_dims(archive, "The archive")
    coarse = _coarse_grid(archive, dims)
    fine = mended_grid(terrain, None, where)
    fine = fine[[name for name in ("elevation", INTERPOLATED) if name in fine]].compute()
    fine, cells, weights = _covered(coarse, fine, where)
    is_interpolated = fine[INTERPOLATED].to_numpy() if INTERPOLATED in fine else False
    fine = checked(fine, where)
    window, cells = _window(cells, {dim: archive.sizes[dim] for dim in dims})

    own_terrain = archive.get("model_elevation", archive.get("elevation"))
    archive = archive.drop_vars(["elevation", "model_elevation", "dz"], errors="ignore").isel(window)
    if own_terrain is None:
        warn(
            f"{where}: the archive has no terrain of its own, so this one's mean over each of its cells stands in. "
            "The terrain of the model that made the wind (--grid) is the better choice."
        )
        shape = tuple(archive.sizes[dim] for dim in dims)
        means = _mean_terrain(fine.elevation.values, is_interpolated, heaviest(cells, weights), shape)
        archive["model_elevation"] = (dims, means)
    else:
        archive["model_elevation"] = own_terrain.variable.isel(window).astype(np.float32)
    archive["model_elevation"].attrs = {"long_name": "terrain height of the archive", "units": "m"}

    variables = _variables_on(fine.elevation.variable, archive, dims, cells, weights)
    coords = {
        name: coord.variable
        for name, coord in archive.coords.items()
        if name != CRS and set(dims).isdisjoint(coord.dims)
    }
    coords |= {name: coord.variable for name, coord in fine.coords.items()}
    attrs = archive.attrs | joined_notes(archive.attrs, fine.attrs, {DATA_NOTE: _NOTE})
    result = with_grid_mapping(xr.Dataset(variables, coords, attrs))
    result.encoding = dict(archive.encoding)
    return result


def _coarse_grid(archive: xr.Dataset, dims: tuple[str, ...]) -> xr.Dataset:
    """Return the archive's coordinates over the horizontal `dims`, with the positions in memory."""
    positions = known_positions(archive)
    grid = archive.coords.to_dataset().drop_dims([dim for dim in archive.dims if dim not in dims])
    if positions is None:
        return grid.compute()
    return grid.assign_coords({name: positions.variables[name] for name in positions.coords})


def _covered(coarse: xr.Dataset, fine: xr.Dataset, where: str) -> tuple[xr.Dataset, np.ndarray, np.ndarray]:
    """Return the block of the terrain that the archive covers, and the `cells` and `weights` of that block."""
    lon, lat = (np.asarray(values, dtype=float) for values in cell_positions(fine))
    has_position = np.isfinite(lon + lat)
    stencil = linear_stencil(coarse, np.where(has_position, lon, 0).ravel(), np.where(has_position, lat, 0).ravel())
    inside = stencil.inside.reshape(lon.shape) & has_position
    _check_coverage(coarse, fine, inside, where)

    block: tuple[np.ndarray | slice, ...]
    block = (np.flatnonzero(inside),) if inside.ndim == 1 else tuple(map(_span, np.nonzero(inside)))
    fine = fine.assign(elevation=fine.elevation.where(inside))
    fine = fine.isel(dict(zip(fine.elevation.dims, block, strict=True)))
    # The fine cells outside point at a coarse cell that is read anyway, so that they do not widen the window.
    cell_in_use = stencil.cells[inside.argmax(), 0]
    cells = np.where(inside.ravel(), stencil.cells.T, cell_in_use).reshape(-1, *lon.shape)
    weights = np.where(inside.ravel(), stencil.weights.T, np.nan).astype(np.float32).reshape(-1, *lon.shape)
    return fine, cells[:, *block], weights[:, *block]


def _check_coverage(coarse: xr.Dataset, fine: xr.Dataset, inside: np.ndarray, where: str) -> None:
    """Refuse a terrain that has no heights `inside` the archive, and warn of any fine cells outside."""
    if not inside.any():
        raise InputError(
            f"{where}: it lies outside the archive ({_extent(fine)} against {_extent(coarse)}). "
            "Check its coordinate system, or use another file."
        )
    if np.isnan(fine.elevation.to_numpy()[inside]).all():
        raise InputError(f"{where}: it has no heights within the archive ({_extent(coarse)}). Use another file.")
    if not inside.all():
        warn(f"{where}: {(~inside).sum():,} of its {inside.size:,} cells lie outside the archive, and are left out.")


def _extent(grid: xr.Dataset) -> str:
    return ", ".join(
        f"{name} {float(grid[name].min()):.4g} to {float(grid[name].max()):.4g}" for name in ("lon", "lat")
    )


def _span(index: np.ndarray) -> slice:
    return slice(int(index.min()), int(index.max()) + 1)


def _window(cells: np.ndarray, sizes: dict[str, int]) -> tuple[dict[str, slice], np.ndarray]:
    """Return the block of the archive that holds these `cells`, and the cells' numbers within that block."""
    indices = np.unravel_index(cells.ravel(), tuple(sizes.values()))
    spans = list(map(_span, indices))
    indices_in_block = tuple(index - span.start for index, span in zip(indices, spans, strict=True))
    numbers = np.ravel_multi_index(indices_in_block, [span.stop - span.start for span in spans])
    return dict(zip(sizes, spans, strict=True)), numbers.astype(np.int32).reshape(cells.shape)


def _mean_terrain(
    heights: np.ndarray, is_interpolated: np.ndarray | bool, owners: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Average the fine `heights` in m over each cell of a coarse grid of this `shape`, without the interpolated ones.

    `owners` holds the number of the coarse cell in which each fine cell lies.
    """
    means = _cell_means(np.where(is_interpolated, np.nan, heights), owners, shape)
    # A cell that lies wholly within a small void has only interpolated heights.
    return np.where(np.isnan(means), _cell_means(heights, owners, shape), means)


def _cell_means(heights: np.ndarray, owners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    has_height = np.isfinite(heights)
    total = np.bincount(owners[has_height], heights[has_height], minlength=math.prod(shape))
    count = np.bincount(owners[has_height], minlength=math.prod(shape))
    return (total / np.where(count, count, np.nan)).astype(np.float32).reshape(shape)


def _variables_on(
    terrain: xr.Variable, archive: xr.Dataset, dims: tuple[str, ...], cells: np.ndarray, weights: np.ndarray
) -> dict[str, xr.Variable]:
    """Return the fine `terrain` as `elevation`, and the archive's numeric variables interpolated to its cells.

    Variables without any of the horizontal `dims` are kept as they are. Only static fields that are in memory are
    interpolated at once.
    """
    time_chunks = _time_chunks(archive, dims, terrain.size)
    tile = _tile_shape(terrain.shape, max(time_chunks))
    lazy_cells = da.from_array(cells, (-1, *tile))
    lazy_weights = da.from_array(weights, (-1, *tile))

    variables = {"elevation": terrain}
    for name, array in archive.data_vars.items():
        if set(dims) <= set(array.dims) and array.dtype.kind in "fiub":
            source = array.variable.transpose(..., *dims)
            leading_dims = source.dims[: -len(dims)]
            interpolate = partial(_interpolated, _kind(name, source), len(dims))
            if source.chunks is None and not leading_dims:
                values = interpolate(source.data, cells, weights)
            else:
                values = _lazily(interpolate, source, dims, time_chunks, lazy_cells, lazy_weights)
            attrs = {key: value for key, value in source.attrs.items() if key != "grid_mapping"}
            variables[str(name)] = xr.Variable((*leading_dims, *terrain.dims), values, attrs)
        elif set(dims).isdisjoint(array.dims):
            variables[str(name)] = array.variable
    return variables


def _time_chunks(archive: xr.Dataset, dims: tuple[str, ...], fine_cells: int) -> tuple[int, ...]:
    """Split each of the archive's time chunks evenly, so that neither coarse maps nor tiles exceed `CHUNK_VALUES`."""
    chunked = [array for array in archive.data_vars.values() if array.chunks and "time" in array.dims]
    own_chunks = chunked[0].chunksizes["time"] if chunked else (archive.sizes["time"],)
    coarse_cells = math.prod(archive.sizes[dim] for dim in dims)
    values_per_step = max(min(_SMALLEST_TILE, fine_cells), coarse_cells)
    most_steps = max(1, CHUNK_VALUES // values_per_step)
    chunks: list[int] = []
    for size in own_chunks:
        parts = math.ceil(size / most_steps)
        chunks += even_chunks(size, math.ceil(size / parts))
    return tuple(chunks)


def _tile_shape(fine_shape: tuple[int, ...], steps: int) -> tuple[int, ...]:
    """Return the horizontal shape of a chunk of `steps` times, as square as the terrain allows."""
    cells = max(_SMALLEST_TILE, CHUNK_VALUES // steps)
    if len(fine_shape) == 1:
        return (cells,)
    all_rows, all_columns = fine_shape
    columns = min(all_columns, max(math.isqrt(cells), cells // all_rows))
    return cells // columns, columns


def _kind(name: Hashable, variable: xr.Variable) -> _Kind:
    if "time" not in variable.dims and variable.dtype.kind != "f":
        return "class"  # such as a soil type
    return "angle" if statistic_of(name, variable.attrs) == CIRCULAR_MEAN else "number"


def _lazily(
    interpolate: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    source: xr.Variable,
    dims: tuple[str, ...],
    time_chunks: tuple[int, ...],
    cells: da.Array,
    weights: da.Array,
) -> da.Array:
    """Interpolate `source` from (..., *dims) to (..., *fine cells), with a task for each time chunk and tile."""
    leading_dims = source.dims[: -len(dims)]
    fine_dims = [f"fine {axis}" for axis in range(cells.ndim - 1)]
    stencil_dims = ("corner", *fine_dims)
    result_dims = (*leading_dims, *fine_dims)
    chunks = {dim: time_chunks if dim == "time" else 1 for dim in leading_dims} | dict.fromkeys(dims, -1)
    return da.blockwise(
        interpolate,
        result_dims,
        source.chunk(chunks).data,
        source.dims,
        cells,
        stencil_dims,
        weights,
        stencil_dims,
        concatenate=True,
        token="downscale",
        meta=np.empty((0,) * len(result_dims), np.float32),
    )


def _interpolated(kind: _Kind, axes: int, block: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Interpolate a block, whose last `axes` axes are horizontal, to float32 values over (..., *fine cells).

    A class is that of the nearest coarse cell, and an angle is the direction of the interpolated unit vectors.
    """
    values = np.asarray(block, dtype=np.float32).reshape(*block.shape[:-axes], -1)
    if kind == "class":
        return np.where(np.isnan(weights[0]), np.nan, values.take(heaviest(cells, weights), axis=-1))
    if kind == "angle":
        vectors = unit_vectors(values)
        total = blend(vectors.real, cells, weights) + 1j * blend(vectors.imag, cells, weights)
        return direction_of(total).astype(np.float32)
    return blend(values, cells, weights)
