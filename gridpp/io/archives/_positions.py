"""The positions of a table's stations or a grid's cells, where they can be told without computing."""

import numpy as np
import xarray as xr

from gridpp.io._crs import CRS, horizontal_dims, to_lon_lat


def known_positions(data: xr.Dataset) -> xr.Dataset | None:
    """`lon` and `lat` in memory. Dask-backed ones are derived anew from the CRS; without one there are none."""
    found = {name: data.variables[name].to_base_variable() for name in ("lon", "lat") if name in data.variables}
    if len(found) < 2:
        return None
    if any(position.chunks for position in found.values()):
        dims = () if "station" in data.dims else horizontal_dims(data)
        if len(dims) != 2 or CRS not in data.coords or not {*dims} <= {*data.indexes}:
            return None
        lon, lat = to_lon_lat(data[CRS].attrs, *np.meshgrid(data[dims[1]], data[dims[0]]))
        found = {"lon": xr.Variable(dims, lon), "lat": xr.Variable(dims, lat)}
    return xr.Dataset(coords=found)
