"""A gridded result summarised over regions."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from gridpp._errors import InputError, some, warn
from gridpp.io._crs import CRS, horizontal_dims
from gridpp.io._files import PathLike
from gridpp.io._format import JOB, KIND, UNITS, stamp
from gridpp.io._output import check_free as check_store
from gridpp.io._output import write
from gridpp.io._overlaps import Overlaps, overlaps
from gridpp.io._plain_file import check_free
from gridpp.io._polygons import read_polygons
from gridpp.io._scope import STATION_DISTANCE
from gridpp.io._tidy import BOUNDS, OF_REGIONS, is_csv
from gridpp.plot._colours import is_direction
from gridpp.plot._maps import positions
from gridpp.render._geopackage import write_geopackage
from gridpp.render._selection import Choices, given_choices, opened, select, with_positions

#: A region gets a warning if the grid covers less than this share of it.
_WHOLLY_COVERED = 0.99
_MEANING = (
    "Each value is the mean of the cells' values, weighted by their area in the region. So a region's return level or "
    "probability is that of a typical point in it, not that of the highest gust anywhere in it."
)
_BOUNDS = "its bounds are the means of the cells' bounds, as if all cells erred together"


def regions(data: PathLike | xr.Dataset | xr.DataArray, regions: PathLike, *, id: str | None = None) -> xr.Dataset:
    """Summarise a gridded result over polygons, by area-weighted means, minima and maxima.

    Args:
        data: A climatology, a prediction or any other values on a grid, or their file.
        regions: A GeoJSON file, a GeoPackage or a shapefile, in any coordinate system that it states.
        id: The property that labels the regions. By default it is a name or another text that tells them apart.

    Returns:
        A Dataset over `region` in place of the grid, which is lazy if `data` is. Each variable is its mean over the
        cells that have a value, weighted by their area in the region. Beside it stand `NAME_minimum` and
        `NAME_maximum` of those cells, and `NAME_covered`, their share of the region. A bound such as `NAME_lower` is
        the mean of the cells' bounds, as if all cells erred together. Classes and directions are left out, with a
        warning.

    Raises:
        InputError: If a file cannot be read, if `data` is not on a grid, or if no region overlaps the grid.

    Example:
        >>> import gridpp
        >>> import shapely
        >>> from pathlib import Path
        >>> _ = Path("box.geojson").write_text(shapely.to_geojson(shapely.box(9, 51, 11, 52)))
        >>> gridpp.regions(gridpp.example().archive.vmax, "box.geojson").vmax_maximum.dims
        ('time', 'region')
    """
    polygons = read_polygons(regions, id)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "values")
    if isinstance(data, xr.Dataset):
        return summarised(with_positions(data), polygons)
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"data must be a Dataset, a DataArray or a path, not a {type(data).__name__}.")
    with opened(Path(data).expanduser()) as stored:
        return summarised(stored, polygons)


def regions_file(
    path: Path,
    polygon_file: Path,
    output: Path,
    *,
    label: str | None,
    variables: list[str],
    overwrite: bool,
    **choices: str | float | None,
) -> pd.Index:
    """Summarise a stored result, write that as CSV, NetCDF, zarr or GeoPackage, and return the regions' labels."""
    is_geopackage = output.suffix.lower() == ".gpkg"
    if output.resolve() in (path.resolve(), polygon_file.resolve()):
        raise InputError(f"{output}: the output is also an input. Give it another name.")
    if is_geopackage or is_csv(output):
        check_free(output, overwrite, "regions.csv")
    elif output.suffix in (".nc", ".zarr"):
        check_store(output, overwrite)
    else:
        raise InputError(f"{output}: the suffix chooses the format. End the name in .csv, .nc, .zarr or .gpkg.")
    polygons = read_polygons(polygon_file, label)
    with opened(path) as data:
        result = summarised(_chosen(data, variables, given_choices(**choices)), polygons)
    if is_geopackage:
        write_geopackage(result, polygons, output, overwrite)
    else:
        write(result, output, overwrite=overwrite)
    return polygons.index


def _chosen(data: xr.Dataset, variables: list[str], choices: Choices) -> xr.Dataset:
    """Keep the named variables with their bounds, or else those with the chosen dimensions, at the chosen labels."""
    unknown = [name for name in variables if name not in data.variables]
    if unknown:
        raise InputError(f"there is no variable {some(unknown)}. Choose --variable from {some(data.data_vars, 20)}.")
    if STATION_DISTANCE in data.coords:
        data = data.reset_coords(STATION_DISTANCE)
    if variables:
        with_bounds = [f"{name}{ending}" for name in variables for ending in ("", "_lower", "_upper")]
        data = data[[name for name in dict.fromkeys(with_bounds) if name in data]]
    for dim, label in choices.items():
        having = [name for name, array in data.items() if dim in array.dims]
        if not having:
            raise InputError(f"none of {some(data.data_vars)} has a {dim}. Leave out --{dim.replace('_', '-')}.")
        data = data if variables else data[having]
        found = select(data[having[0]], {dim: label})[dim].to_numpy()
        data = data.isel({dim: np.flatnonzero(data[dim].to_numpy() == found)[:1]})
    return data


def summarised(data: xr.Dataset, polygons: pd.Series) -> xr.Dataset:
    """Return what `regions` does, for data with positions and for polygons by their labels."""
    coords = positions(data)
    if "station" in data.dims or coords is None:
        raise InputError("it holds values at stations, or lacks positions, and regions need a grid.")
    dims = horizontal_dims(data, "it")
    lon, lat = (coord.variable.to_base_variable().compute() for coord in coords)
    found = overlaps(lon, lat, dims, polygons.to_numpy())
    _check_coverage(found, polygons.index, lon, lat)
    if STATION_DISTANCE in data.coords:
        data = data.reset_coords(STATION_DISTANCE)

    # Only the block around the regions is read.
    indices = np.unravel_index(found.cells, [data.sizes[dim] for dim in dims])
    block = {dim: slice(index.min(), index.max() + 1) for dim, index in zip(dims, indices, strict=True)}
    data = data.isel(block)
    cells = np.ravel_multi_index([index - index.min() for index in indices], [data.sizes[dim] for dim in dims])
    found = found._replace(cells=cells)

    variables: dict[str, xr.Variable] = {}
    for name in _summable(data, dims):
        variables |= _statistics_of(data, name, dims, found)
    labels = {name: coord for name, coord in data.coords.items() if set(dims).isdisjoint(coord.dims)}
    kept = {name: coord.variable.compute() for name, coord in labels.items()}
    kept.pop(CRS, None)
    kept["region"] = xr.Variable("region", polygons.index.to_numpy(dtype=str), {"comment": _MEANING})
    kept["area"] = xr.Variable("region", found.areas_km2, {"long_name": "area of the region", "units": "km2"})
    attrs = {key: value for key, value in data.attrs.items() if key not in (JOB, UNITS, KIND)} | stamp("regions")
    return xr.Dataset(variables, kept, attrs)


def _check_coverage(found: Overlaps, labels: pd.Index, lon: xr.Variable, lat: xr.Variable) -> None:
    covered = np.bincount(found.regions, found.shares, len(labels))
    if not covered.any():
        ranges = [f"{float(degrees.min()):.4g} to {float(degrees.max()):.4g}" for degrees in (lon, lat)]
        raise InputError(f"no region overlaps the grid (lon {ranges[0]}, lat {ranges[1]}). Check the regions' CRS.")
    if not covered.all():
        warn(f"the region {some(labels[covered == 0], 20)} lies outside the grid, and has no values.")
    is_partial = (covered > 0) & (covered < _WHOLLY_COVERED)
    if is_partial.any():
        shares = [
            f"{label} ({share:.0%})" for label, share in zip(labels[is_partial], covered[is_partial], strict=True)
        ]
        warn(f"the grid covers only a part of the region {some(shares, 20)}, and the values stand for that part.")


def _summable(data: xr.Dataset, dims: tuple[str, ...]) -> list[str]:
    """Return the gridded variables whose mean means something, and warn of the others."""
    gridded = [str(name) for name, array in data.items() if set(dims) <= set(array.dims) and array.dtype.kind in "fiub"]
    unsuited = [name for name in gridded if "flag_values" in data[name].attrs or is_direction(data[name])]
    names = [name for name in gridded if name not in unsuited]
    if not names:
        raise InputError(f"none of {some(data.data_vars)} is a number on the grid that can be averaged.")
    if unsuited:
        warn(f"{some(unsuited)} is left out, because a mean of classes or of directions means nothing.")
    clashes = [f"{name}_{ending}" for name in names for ending in OF_REGIONS if f"{name}_{ending}" in names]
    if clashes:
        raise InputError(f"the name {some(clashes)} is needed for a region's statistic. Rename that variable.")
    return names


def _statistics_of(data: xr.Dataset, name: str, dims: tuple[str, ...], found: Overlaps) -> dict[str, xr.Variable]:
    """Return a variable's mean and, unless it is a bound, its extremes and the share that it covers."""
    variable = data.variables[name]
    if variable.chunks:
        variable = variable.chunk(dict.fromkeys(dims, -1))
    rows = xr.apply_ufunc(
        partial(_statistics, found, len(dims)),
        variable,
        input_core_dims=[dims],
        output_core_dims=[["statistic", "region"]],
        dask="parallelized",
        output_dtypes=[np.float32],
        dask_gufunc_kwargs={"output_sizes": {"statistic": 1 + len(OF_REGIONS), "region": found.areas_km2.size}},
    )
    attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
    long_name = attrs.get("long_name", name)
    words = f"{long_name}; mean over the region"
    if f"{name}_lower" in data:
        words += f"; {_BOUNDS}"
    methods = f"{attrs.get('cell_methods', '')} area: {{}}".strip()

    def labelled(row: int, own: dict[str, str]) -> xr.Variable:
        values = rows.isel(statistic=row)
        return xr.Variable(values.dims, values.data, own)

    statistics = {name: labelled(0, attrs | {"long_name": words, "cell_methods": methods.format("mean")})}
    stem, _, ending = name.rpartition("_")
    if ending not in BOUNDS or stem not in data:
        for row, extreme in ((1, "minimum"), (2, "maximum")):
            own = {"long_name": f"{long_name}; {extreme} in the region", "cell_methods": methods.format(extreme)}
            statistics[f"{name}_{extreme}"] = labelled(row, attrs | own)
        statistics[f"{name}_covered"] = labelled(3, {"long_name": f"share of the region that has {name}", "units": "1"})
    return statistics


def _statistics(found: Overlaps, n_dims: int, values: np.ndarray) -> np.ndarray:
    """Return the mean, minimum, maximum and covered share over (..., statistic, region), from values on the grid."""
    leading_shape = values.shape[: values.ndim - n_dims]
    n_regions = found.areas_km2.size
    # These lie over (overlap, map).
    at_cells = values.reshape(int(np.prod(leading_shape)), -1).T[found.cells].astype(float)
    has_value = ~np.isnan(at_cells)
    pairs = np.arange(found.cells.size)
    weights = csr_array((found.shares, (found.regions, pairs)), shape=(n_regions, pairs.size))

    out = np.full((4, n_regions, at_cells.shape[1]), np.nan)
    covered = weights @ has_value.astype(float)
    np.divide(weights @ np.where(has_value, at_cells, 0), covered, out=out[0], where=covered > 0)
    with_cells, starts = np.unique(found.regions, return_index=True)
    out[1, with_cells] = np.fmin.reduceat(at_cells, starts)
    out[2, with_cells] = np.fmax.reduceat(at_cells, starts)
    out[3] = covered.round(3).clip(max=1)
    return np.moveaxis(out, -1, 0).reshape(*leading_shape, 4, n_regions).astype(np.float32)
