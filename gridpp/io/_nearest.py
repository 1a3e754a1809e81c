"""Selecting by longitude and latitude, on any grid."""

from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridpp._errors import InputError, some
from gridpp.io._crs import georeference, on_sphere
from gridpp.io.stations._extract import locate

_Data = TypeVar("_Data", xr.DataArray, xr.Dataset)


def nearest(data: _Data, lon: ArrayLike, lat: ArrayLike) -> _Data:
    """Select the cell or the station that is nearest to a position, by distance on the globe.

    Unlike `sel`, this works on rotated, projected and unstructured grids, and in either range of longitudes.

    Args:
        data: Values on a grid or at stations, with longitudes and latitudes or with a coordinate system.
        lon: The longitude in degrees east, or several.
        lat: The latitude in degrees north, or as many.

    Returns:
        The data without their horizontal dimensions, and still lazy if they were. Several positions lie along a new
        dimension `place`. The coordinates `lon` and `lat` are those of the cell or station.

    Raises:
        InputError: If the data have no positions, or a position lies outside the grid.

    Example:
        >>> import gridpp
        >>> gridpp.nearest(gridpp.example().archive.vmax, 9.99, 53.55).dims
        ('time',)
    """
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(f"data must be a DataArray or a Dataset, not a {type(data).__name__}.")
    east, north = _checked(lon, lat)
    grid = data.to_dataset(name="values") if isinstance(data, xr.DataArray) else data
    if "lon" not in grid.variables or "lat" not in grid.variables:
        grid = georeference(grid, "data")
    if "lon" not in grid.variables:
        raise InputError("data has neither longitudes and latitudes nor a coordinate system. Assign lon and lat.")

    if grid["lon"].dims == ("station",):
        closeness = on_sphere(east, north) @ on_sphere(grid["lon"].values, grid["lat"].values).T
        index = {"station": np.nanargmax(closeness, axis=1)}
    else:
        dims, stencil = locate(grid, east, north, "nearest")
        if not stencil.inside.all():
            outside = [f"({x:g}, {y:g})" for x, y in zip(east[~stencil.inside], north[~stencil.inside], strict=True)]
            ranges = [
                f"{name} {float(grid[name].min()):.4g} to {float(grid[name].max()):.4g}" for name in ("lon", "lat")
            ]
            raise InputError(f"{some(outside)} lies outside the grid ({', '.join(ranges)}). The longitude comes first.")
        indices = np.unravel_index(stencil.cells[:, 0], [grid.sizes[dim] for dim in dims])
        # Unstructured cells have been renamed on the way, if their positions had to be found.
        own_dims = [dim for dim in data.dims if dim not in grid.dims] or dims
        index = dict(zip(map(str, own_dims), indices, strict=True))
    if np.ndim(lon) == 0:
        return data.isel({dim: int(positions[0]) for dim, positions in index.items()})
    return data.isel({dim: xr.Variable("place", positions) for dim, positions in index.items()})


def _checked(lon: ArrayLike, lat: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    refusal = InputError(
        f"lon and lat must be numbers of degrees, or two lists of one length, not {lon!r} and {lat!r}."
    )
    try:
        east, north = (np.atleast_1d(np.asarray(degrees, float)) for degrees in (lon, lat))
    except (TypeError, ValueError):
        raise refusal from None
    if (
        east.ndim > 1
        or east.shape != north.shape
        or not east.size
        or not ((abs(east) <= 360) & (abs(north) <= 90)).all()
    ):
        raise refusal
    return east, north
