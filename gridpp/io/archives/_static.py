"""The part of a Dataset that does not change with time: positions, terrain and other fields."""

import xarray as xr

from gridpp._errors import InputError
from gridpp.io._crs import CRS, check_cells, georeference, horizontal_dims, with_grid_mapping
from gridpp.io._format import check_version, joined_notes
from gridpp.io.archives._maps import INSIDE, all_inside
from gridpp.io.archives._variables import with_elevation

_MOST_BYTES = 16 * 10**9


def only_static(dataset: xr.Dataset, where: object) -> xr.Dataset:
    """The georeferenced fields over the horizontal dimensions alone, with `INSIDE`. Other sizes of 1 do not count."""
    check_version(dataset.attrs, where)
    sizes = {dim: dataset.sizes[dim] for dim in horizontal_dims(dataset, where)}
    check_cells(sizes.values(), where)
    if empty := [dim for dim in ("time", *sizes) if dataset.sizes.get(dim) == 0]:
        raise InputError(f"{where}: the dimension {empty[0]} is empty. Check the selection that made it.")
    dataset = with_elevation(dataset if INSIDE in dataset else dataset.assign({INSIDE: all_inside(sizes)}), where)
    dataset = dataset.isel({dim: 0 for dim, size in dataset.sizes.items() if size == 1 and dim not in sizes})
    dataset = georeference(dataset, where)
    dims = dataset[INSIDE].dims
    unwanted = [k for k, v in dataset.data_vars.items() if v.dims != dims]
    unwanted += [k for k, v in dataset.coords.items() if k != CRS and not (v.dims and set(v.dims) <= set(dims))]
    grid = dataset.drop_vars(unwanted)
    for variable in grid.variables.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
    grid.attrs = joined_notes(dataset.attrs)
    return with_grid_mapping(grid)


def loaded(grid: xr.Dataset, where: object) -> xr.Dataset:
    if grid.nbytes > _MOST_BYTES:
        raise InputError(
            f"{where}: its static fields take {grid.nbytes / 1e9:.0f} GB, above the limit of {_MOST_BYTES / 1e9:.0f} "
            "GB. Keep fewer fields, or cut out a region first."
        )
    return grid.load()
