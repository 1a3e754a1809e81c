"""Stored files in the forms that other tools read: GeoTIFF for a GIS, and NetCDF with time first for CDO."""

import math
import os
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io._crs import georeference
from gridpp.io._format import JOB, KIND
from gridpp.io._output import write
from gridpp.io._plain_file import check_free
from gridpp.io._scope import STATION_DISTANCE, joined
from gridpp.plot._colours import is_direction
from gridpp.plot._maps import caption, months_and_hours, positions
from gridpp.render._geotiff import reproject, target_crs, write_geotiff
from gridpp.render._selection import Choices, given_choices, opened, select, variables_to_show

#: A GeoTIFF gets at most this many bands.
_MOST_BANDS = 2000
#: These attributes describe how the source was made or stored, and would be wrong in a GeoTIFF.
_SOURCE_ONLY_ATTRS = (JOB, "Conventions", "coordinates", "grid_mapping", "_FillValue", "scale_factor", "add_offset")


def export_file(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    variable: str | None = None,
    crs: str | None = None,
    resolution: float | None = None,
    resampling: str | None = None,
    overwrite: bool = False,
    **choices: str | float | None,
) -> None:
    """Export a stored file as a GeoTIFF or as NetCDF, according to the suffix of `output`.

    `choices` select a label along some dimensions, such as time or quantile. A GeoTIFF holds one variable, and its
    other dimensions become bands. Its `resolution` is a pixel's size in the units of the `crs`.
    """
    path = Path(path).expanduser()
    output = Path(output).expanduser()
    chosen = given_choices(**choices)
    if output.suffix == ".nc":
        if any(option is not None for option in (crs, resolution, resampling)):
            raise InputError(f"{output}: NetCDF keeps the grid. Leave out --crs, --resolution and --resampling.")
        _to_netcdf(path, output, variable, chosen, overwrite)
        return
    if output.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"{output}: the suffix chooses the format. End the name in .tif, or in .nc for CDO.")
    check_free(output, overwrite, "map.tif")
    target = target_crs(crs or "EPSG:4326")
    with opened(path) as data:
        if "station" in data.dims:
            raise InputError("it holds values at stations, and a GeoTIFF needs a grid. Map them with `gridpp plot`.")
        field = _single_field(data.set_coords(_grid_mappings(data)), variable, chosen)
        if is_direction(field):
            if resampling == "bilinear":
                raise InputError("directions take only --resampling nearest, as 350° and 10° would average to south.")
            resampling = resampling or "nearest"
        bands, descriptions = _bands(field)
        raster, method = reproject(bands, target, resolution, resampling)
        attrs = {key: value for key, value in (data.attrs | field.attrs).items() if key not in _SOURCE_ONLY_ATTRS}
    write_geotiff(raster, output, descriptions, attrs | {"variable": field.name, "resampling": method}, overwrite)


def _grid_mappings(data: xr.Dataset) -> list[Hashable]:
    """Return the names of the data variables that describe a CRS."""
    return [name for name, values in data.items() if "grid_mapping_name" in values.attrs or "crs_wkt" in values.attrs]


def _single_field(data: xr.Dataset, variable: str | None, chosen: Choices) -> xr.DataArray:
    """Return the one variable that was named or is implied, at the chosen labels."""
    names = variables_to_show(data, variable, chosen)
    if len(names) > 1:
        raise InputError(f"it holds several maps. Choose --variable from {some(names, 20)}.")
    # The variable may be a coordinate, which xarray then hands out with itself among its coordinates.
    return select(data[names[0]].drop_vars(names[0], errors="ignore"), chosen)


def _bands(field: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    """Return the field over (band, *places), and each band's description."""
    place_dims: set[Hashable] = set()
    for coord in positions(field) or ():
        place_dims.update(coord.dims)
    if len(place_dims) == 2:
        field = georeference(field.to_dataset(name="values"), "its grid")["values"].rename(field.name)
    band_sizes = {dim: size for dim, size in field.sizes.items() if dim not in place_dims}
    count = math.prod(band_sizes.values())
    if count > _MOST_BANDS:
        raise InputError(
            f"{field.name} has {count:,} maps over {some(band_sizes)}, above the limit of {_MOST_BANDS:,} bands. "
            "Select some, as with --time."
        )
    field = field.assign_coords({dim: field[dim] for dim in band_sizes}).transpose(*band_sizes, ...)
    descriptions = _band_descriptions(field.isel(dict.fromkeys(place_dims, 0)))

    coords = {name: coord.variable for name, coord in field.coords.items() if set(coord.dims) <= place_dims}
    values = field.data.reshape(count, *field.shape[len(band_sizes) :])
    dims = ("band", *field.dims[len(band_sizes) :])
    return xr.DataArray(values, coords, dims, attrs=field.attrs), descriptions


def _band_descriptions(at_one_place: xr.DataArray) -> list[str]:
    """Describe each value of a field at one place, in the order of the bands."""
    # Only the coordinates matter, and zeros are quicker to index than lazy values.
    labelled = at_one_place.copy(data=np.zeros(at_one_place.shape))
    descriptions = []
    for index in np.ndindex(labelled.shape):
        descriptions.append(joined(str(labelled.name), caption(labelled[index]), months_and_hours(labelled)))
    return descriptions


def _to_netcdf(path: Path, output: Path, variable: str | None, chosen: Choices, overwrite: bool) -> None:
    """Copy a file, or one selected variable of it, with time as the first dimension."""
    if output.resolve() == path.resolve():
        raise InputError(f"{output}: the output is also the input. Give it another name.")
    with opened(path) as data:
        if data.attrs.get(KIND) == "model":
            raise InputError("a model is not exported. Open it with ArviZ, or krige it first.")
        if variable or chosen:
            data = _single_field(data, variable, chosen).to_dataset().assign_attrs(data.attrs)
        if STATION_DISTANCE in data.coords:  # CDO passes over every coordinate that is no position
            data = data.drop_vars(STATION_DISTANCE) if variable or chosen else data.reset_coords(STATION_DISTANCE)
        data = data.transpose("time", ..., missing_dims="ignore")
        loaded_coords = {name: coord.variable.compute() for name, coord in data.coords.items() if coord.chunks}
        data = data.assign_coords(loaded_coords)
        data.attrs = {key: value for key, value in data.attrs.items() if key != JOB}
    write(data, output, overwrite=overwrite)
