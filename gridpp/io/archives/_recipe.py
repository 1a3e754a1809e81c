"""How a Dask array of an archive is read, so that a later step can read less of the files.

Dask would read whole chunks, and then throw away the hours and cells that are not wanted. An array that comes straight
from `open_archive` has a *recipe*, from which a new array can be made that reads only what is needed. Any operation on
the array gives one without a recipe, which is then treated like any other Dask array.
"""

import weakref
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from gridpp.io.archives._align import as_slice
from gridpp.io.archives._layout import Layout
from gridpp.io.archives._maps import Block, Points, is_whole_axis, take
from gridpp.io.archives._stored import Stored

#: The recipe of each array by the array's name, with the last layer of its graph. An entry ends with that layer.
_RECIPES: dict[str, tuple[weakref.ref, "Recipe"]] = {}


@dataclass(frozen=True, eq=False)
class Recipe:
    """The way from an archive's files to one variable over (time, [member,] *cells).

    Attributes:
        components: The stored variable itself, or the two components of which this variable is the speed.
        inside: The cells in a polygon, outside which the values are NaN. None stands for all cells.
    """

    components: tuple[Stored, ...]
    inside: np.ndarray | None = None

    @property
    def layout(self) -> Layout:
        return self.components[0].layout

    @property
    def is_tiled(self) -> bool:
        return any(len(self.layout.chunks[dim]) > 1 for dim in self.layout.sizes)

    def array(self) -> da.Array:
        """Return the lazy values, for which `recipe_of` will give this recipe."""
        first, *others = (component.array() for component in self.components)
        values = self.masked(da.hypot(first, *others) if others else first)
        name = values.name
        layer = values.dask.layers[name]
        _RECIPES[name] = (weakref.ref(layer, lambda ended: _forget(name, ended)), self)
        return values

    def masked(self, values: da.Array) -> da.Array:
        """Set an array over (..., *cells) to NaN outside the polygon, if there is one."""
        if self.inside is None:
            return values
        dtype = np.result_type(values.dtype, np.float32)
        inside = da.from_array(self.inside, values.chunks[-self.inside.ndim :])
        return da.where(inside, values, dtype.type(np.nan))

    def within(self, block: Block) -> "Recipe":
        """Return the recipe for a block of the cells."""
        sizes = zip(self.layout.sizes.items(), block, strict=True)
        layout = self.layout.resized({dim: len(np.arange(size)[cells]) for (dim, size), cells in sizes})
        components = tuple(component.within(block, layout) for component in self.components)
        return Recipe(components, None if self.inside is None else take(self.inside, block))

    def at(self, points: Points) -> "Recipe":
        """Return the recipe for scattered cells, which lie along the last axis. The maps must not be tiled."""
        components = tuple(component.at(points) for component in self.components)
        return Recipe(components, None if self.inside is None else take(self.inside, points))

    def block_in(self, whole: "Recipe") -> tuple[slice, ...] | None:
        """Return this variable's cells among those of `whole`, or None unless it is a plain block of that variable."""
        pairs = list(zip(self.components, whole.components, strict=False))
        is_alike = len(self.components) == len(whole.components) and whole.inside is None
        if not is_alike or not all(own.has_maps_of(theirs) for own, theirs in pairs):
            return None
        block = []
        own_cells = self.components[0].pieces[0].cells
        all_cells = whole.components[0].pieces[0].cells
        assert not isinstance(own_cells, Points) and not isinstance(all_cells, Points)
        for own, every, size in zip(own_cells, all_cells, whole.layout.sizes.values(), strict=True):
            cells = as_slice(np.arange(size)[own]) if is_whole_axis(every, size) else None
            if not isinstance(cells, slice) or cells.step not in (None, 1):
                return None
            block.append(slice(*cells.indices(size)[:2]))
        return tuple(block)


def recipe_of(array: object) -> Recipe | None:
    """Return the recipe of an array that is still as an archive gave it, and otherwise None."""
    if not isinstance(array, da.Array) or array.name not in _RECIPES:
        return None
    layer, recipe = _RECIPES[array.name]
    # A persisted array keeps its name, but need not be read again.
    return recipe if layer() is array.dask.layers.get(array.name) else None


def _forget(name: str, ended: weakref.ref) -> None:
    if name in _RECIPES and _RECIPES[name][0] is ended:
        del _RECIPES[name]


def with_polygon(variable: xr.Variable, inside: xr.Variable) -> xr.Variable:
    """Set a variable to NaN in the cells that `inside` does not mark, and keep any recipe."""
    recipe = recipe_of(variable.data)
    values = variable.where(inside).data if recipe is None else replace(recipe, inside=inside.to_numpy()).array()
    return xr.Variable(variable.dims, values, variable.attrs)


def narrowed(archive: xr.Dataset, block: dict[str, slice]) -> xr.Dataset:
    """Select a block of cells as `isel` does, but read only those cells where a variable has a recipe."""
    selected = archive.isel(block)
    for name, array in archive.data_vars.items():
        recipe = recipe_of(array.data)
        if recipe is not None:
            cells = tuple(
                block.get(str(dim), slice(0, array.sizes[dim])) for dim in array.dims[-len(recipe.layout.sizes) :]
            )
            selected[name] = selected[name].variable.copy(data=recipe.within(cells).array())
    return selected
