"""The grid of a GRIB message, as CF coordinates."""

from typing import Any

import numpy as np
import pyproj
import xarray as xr

from gridpp._errors import InputError
from gridpp.io._crs import CELL, CRS, check_cells
from gridpp.io.archives._maps import INSIDE, all_inside


def grid_of(eccodes: Any, handle: Any, where: str) -> tuple[xr.Dataset, str]:
    """The grid, and the order ("C" or "F") in which the values fill it."""

    def get(key: str, cast: type = float) -> Any:
        return eccodes.codes_get(handle, key, cast)

    def has(key: str) -> bool:
        return bool(eccodes.codes_is_defined(handle, key)) and not eccodes.codes_is_missing(handle, key)

    def positions() -> list[np.ndarray]:
        return [eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes")]

    def refusal(cause: str) -> InputError:
        return InputError(f"{where}: {cause}. Convert it to a regular grid, as with 'cdo remapbil'.")

    kind, count = get("gridType", str), get("numberOfDataPoints", int)
    check_cells([count], where)
    if kind in ("sh", "rotated_sh", "stretched_sh"):
        raise refusal("it holds spherical harmonics, not values on a grid")
    if kind == "unstructured_grid" or not (has("Ni") and has("Nj")):
        cells = xr.Dataset({INSIDE: all_inside({CELL: count})})
        if kind != "unstructured_grid":
            cells = cells.assign_coords({k: (CELL, v) for k, v in zip(("lon", "lat"), positions(), strict=True)})
        return cells, "C"

    rows, columns = get("Nj", int), get("Ni", int)
    check_cells([rows, columns], where)
    if rows * columns != count or count == 0:
        raise InputError(f"{where}: its grid of {rows} × {columns} cells has {count} values. Check that it is intact.")
    if has("alternativeRowScanning") and get("alternativeRowScanning", int):
        raise refusal("its rows run in alternating directions")
    order: Any = "F" if get("jPointsAreConsecutive", int) else "C"
    eastward, northward = (-1 if get("iScansNegatively", int) else 1), (1 if get("jScansPositively", int) else -1)
    coords: dict[str, Any]
    if kind in ("regular_ll", "rotated_ll"):
        west, east, south, north = (
            get(f"{axis}Of{end}GridPointInDegrees") for axis in ("longitude", "latitude") for end in ("First", "Last")
        )
        y, x = np.linspace(south, north, rows).round(9), _longitudes(west, east, columns, eastward)
        coords = {"latitude": y, "longitude": x}
        if kind == "rotated_ll":
            if get("angleOfRotationInDegrees"):
                raise refusal("its grid is turned about the rotated pole")
            mapping = {
                "grid_mapping_name": "rotated_latitude_longitude",
                "grid_north_pole_latitude": -get("latitudeOfSouthernPoleInDegrees"),
                "grid_north_pole_longitude": get("longitudeOfSouthernPoleInDegrees") % 360 - 180,
            }
            coords = {
                "rlat": ("rlat", y, {"standard_name": "grid_latitude", "units": "degrees"}),
                "rlon": ("rlon", x, {"standard_name": "grid_longitude", "units": "degrees"}),
                CRS: ((), 0, mapping),
            }
        else:
            coords["latitude"] = ("latitude", y, {"standard_name": "latitude", "units": "degrees_north"})
            coords["longitude"] = ("longitude", x, {"standard_name": "longitude", "units": "degrees_east"})
    elif kind in ("lambert", "polar_stereographic"):
        crs = pyproj.CRS(get("projString", str))
        first = pyproj.Proj(crs)(*(get(f"{axis}OfFirstGridPointInDegrees") for axis in ("longitude", "latitude")))
        x = first[0] + eastward * get("DxInMetres") * np.arange(columns)
        y = first[1] + northward * get("DyInMetres") * np.arange(rows)
        coords = {
            k: (k, v, {"standard_name": f"projection_{k}_coordinate", "units": "m"}) for k, v in (("y", y), ("x", x))
        }
        coords[CRS] = ((), 0, crs.to_cf())
    else:
        lon, lat = (values.reshape((rows, columns), order=order) for values in positions())
        if kind == "regular_gg":
            coords = {"latitude": lat[:, 0], "longitude": lon[0]}
        else:
            coords = {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
            return xr.Dataset({INSIDE: all_inside({"y": rows, "x": columns})}, coords), order
    return xr.Dataset({INSIDE: all_inside(dict(zip(coords, (rows, columns), strict=False)))}, coords), order


def _longitudes(first: float, last: float, count: int, direction: int) -> np.ndarray:
    """A monotonic axis. GRIB 2 has no negative longitudes, so -10 to 30 arrives as 350 to 30."""
    span = direction * (last - first)
    span = span if span > 0 or count == 1 else span + 360
    axis = np.linspace(first, first + direction * span, count)
    return (axis - 360 if axis.min() >= 180 or axis.max() > 360 else axis).round(9)
