"""Reading no more of the surroundings than the training stations need, and in the same read as a crop."""

import math
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from gridpp.core._base import Fitted
from gridpp.io._window import DAYS_PER_TASK
from gridpp.io.archives._recipe import Recipe, narrowed, recipe_of
from gridpp.io.stations._extract import locate

#: The block of the stations reaches so many cells beyond them, so that none lies on its edge.
_MARGIN = 2
#: One read serves a crop and the stations if the block around both has up to so many cells, or twice their own.
_ALWAYS_SHARED_CELLS = 1_000_000

#: The cells along each of the two horizontal dimensions.
_Block = dict[str, slice]


def in_one_read(
    fitted: Fitted, archive: xr.Dataset, whole: xr.Dataset, in_window: Callable[[xr.Dataset], xr.Dataset]
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return an archive and its surroundings `whole`, after `in_window` has brought both to the model's hours.

    The surroundings are cut to the block of the training stations. If the archive is a crop from the same opening of
    the files, both are taken from one lazy block.
    """
    data = in_window(archive)
    recipes = _recipes(whole)
    stations = _block_of_stations(fitted, whole) if recipes and fitted.spec._read_around() else None
    if stations is None:
        return data, in_window(whole)

    own_recipes = _recipes(archive)
    crops = {name: own.block_in(recipes[name]) for name, own in own_recipes.items() if name in recipes}
    shared = {name: cells for name, cells in crops.items() if cells is not None}
    if not shared:
        return data, in_window(narrowed(whole, stations))
    first_name = next(iter(shared))
    crop = dict(zip(map(str, whole[first_name].dims[-2:]), shared[first_name], strict=True))
    both = {
        dim: slice(min(crop[dim].start, stations[dim].start), max(crop[dim].stop, stations[dim].stop)) for dim in crop
    }
    if _size(both) > max(_ALWAYS_SHARED_CELLS, 2 * (_size(crop) + _size(stations))):
        return data, in_window(narrowed(whole, stations))

    block = in_window(narrowed(whole, both))
    if block.indexes["time"].equals(data.indexes["time"]):
        data = data.copy()
        for name in shared:
            values = block[name].variable.isel(_relative(crop, both)).data
            data[name] = data[name].variable.copy(data=own_recipes[name].masked(values))
        data.encoding = {key: value for key, value in block.encoding.items() if key == DAYS_PER_TASK}
    return data, block.isel(_relative(stations, both))


def _recipes(archive: xr.Dataset) -> dict[Hashable, Recipe]:
    """Return the recipes of the variables that have one, and whose cells lie in rows and columns."""
    found = {name: recipe_of(array.data) for name, array in archive.data_vars.items()}
    return {name: recipe for name, recipe in found.items() if recipe is not None and len(recipe.layout.sizes) == 2}


def _block_of_stations(fitted: Fitted, whole: xr.Dataset) -> _Block | None:
    """Return the smallest block that holds the training stations with a margin, or None if the grid holds none."""
    if any(whole[name].chunks for name in ("lon", "lat")):
        return None
    dims, stencil = locate(whole, fitted.constants.lon.values, fitted.constants.lat.values, "nearest")
    if not stencil.inside.any() or len(dims) != 2:
        return None
    shape = [whole.sizes[dim] for dim in dims]
    block = {}
    for dim, size, index in zip(dims, shape, np.unravel_index(stencil.cells[stencil.inside, 0], shape), strict=True):
        start = int(index.min()) - _MARGIN
        stop = int(index.max()) + _MARGIN + 1
        # A station at an edge may lie on the seam of a global grid, which only the whole axis shows.
        block[str(dim)] = slice(start, stop) if start >= 0 and stop <= size else slice(0, size)
    return block


def _size(block: _Block) -> int:
    return math.prod(cells.stop - cells.start for cells in block.values())


def _relative(inner: _Block, outer: _Block) -> _Block:
    """Return a block's cells counted within a larger block."""
    return {dim: slice(cells.start - outer[dim].start, cells.stop - outer[dim].start) for dim, cells in inner.items()}
