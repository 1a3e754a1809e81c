"""The attributes that CF asks of coordinates, where an input came without them."""

from typing import Any

import xarray as xr

from gridpp.io._crs import CRS

_DEFAULTS: dict[str, dict[str, str]] = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "elevation": {"long_name": "height of the ground above sea level"},
    "model_elevation": {"long_name": "height of the model's terrain above sea level"},
    "station": {"long_name": "station id"},
    "draw": {"long_name": "joint draw of the coefficients"},
    CRS: {"long_name": "coordinate reference system"},
}


def describe_coordinates(dataset: xr.Dataset) -> None:
    """Add what is missing, in place."""
    mapping = dataset[CRS].attrs.get("grid_mapping_name") if CRS in dataset.coords else None
    bounds = {v.attrs.get(key) for v in dataset.variables.values() for key in ("bounds", "climatology")}
    for name in set(dataset.coords) - bounds:
        variable = dataset.variables[name]
        defaults = _DEFAULTS.get(str(name)) or _axis(variable.attrs.get("axis"), mapping)
        if name == "time" and variable.dtype.kind in "MO":
            defaults = {"standard_name": "time"}
        variable.attrs = defaults | variable.attrs
        if not {"long_name", "standard_name"} & set(variable.attrs):
            variable.attrs["long_name"] = str(name).replace("_", " ")


def _axis(axis: Any, mapping: str | None) -> dict[str, str]:
    if axis not in ("X", "Y") or mapping in (None, "latitude_longitude"):
        return {}
    if mapping == "rotated_latitude_longitude":
        return {"standard_name": "grid_longitude" if axis == "X" else "grid_latitude", "units": "degrees"}
    return {"standard_name": f"projection_{axis.lower()}_coordinate", "units": "m"}
