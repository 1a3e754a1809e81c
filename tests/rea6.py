"""Writes GRIB with ecCodes, in particular hourly archives in the form of COSMO-REA6."""

import bz2
from pathlib import Path

import eccodes
import numpy as np
import pandas as pd

from gridpp.io.archives._grid import as_grid

#: Table, parameter, type of level and level.
PARAMETERS = {
    "U_10M": (2, 33, 105, 10),
    "V_10M": (2, 34, 105, 10),
    "VMAX_10M": (201, 187, 105, 10),
    "HSURF": (2, 8, 1, 0),
    "FR_LAND": (2, 81, 1, 0),
    "RLAT": (202, 114, 1, 0),
    "RLON": (202, 115, 1, 0),
}
CONSTANTS = "COSMO_REA6_CONST.grb"


def message(sample, values, **keys):
    """One message from one of ecCodes' samples, with 16-bit packing. NaN is missing."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    try:
        for key, value in ({"bitsPerValue": 16} | keys).items():
            eccodes.codes_set(handle, key, value)
        values = np.array(values, dtype=float).ravel()
        if np.isnan(values).any():
            eccodes.codes_set(handle, "missingValue", 1e20)
            eccodes.codes_set(handle, "bitmapPresent", 1)
        eccodes.codes_set_values(handle, np.nan_to_num(values, nan=1e20))
        return eccodes.codes_get_message(handle)
    finally:
        eccodes.codes_release(handle)


def started(time):
    time = pd.Timestamp(time)
    return {"dataDate": int(time.strftime("%Y%m%d")), "dataTime": int(time.strftime("%H%M"))}


def axes(y, x):
    """The keys of a longitude-latitude grid, rotated or not."""
    return {
        "Ni": len(x),
        "Nj": len(y),
        "iScansNegatively": int(x[1] < x[0]),
        "jScansPositively": int(y[1] > y[0]),
        "latitudeOfFirstGridPointInDegrees": float(y[0]),
        "longitudeOfFirstGridPointInDegrees": float(x[0]),
        "latitudeOfLastGridPointInDegrees": float(y[-1]),
        "longitudeOfLastGridPointInDegrees": float(x[-1]),
        "iDirectionIncrementInDegrees": float(abs(x[1] - x[0])),
        "jDirectionIncrementInDegrees": float(abs(y[1] - y[0])),
    }


def write_rea6(hourly, folder, *, compress=False):
    """Write monthly files a variable, like U_10M.2D.199501.grb, and the constants file, whose path is returned.

    `hourly` lies over time, rlat and rlon, with a rotated grid mapping and terrain. It holds `vmax`, and `u` and `v`
    or else `vmean`, which is split into components with a veering direction. `FR_LAND` is 1 unless it is given.
    Each map is step 1 to 6 of a run, and a month runs from 01 UTC on its first day to 00 UTC after its last.
    """
    folder, grid = Path(folder), as_grid(hourly)
    folder.mkdir(parents=True, exist_ok=True)
    pole = grid.spatial_ref.attrs
    geometry = axes(grid.rlat.values.astype(float).round(3), grid.rlon.values.astype(float).round(3)) | {
        "latitudeOfSouthernPoleInDegrees": -pole["grid_north_pole_latitude"],
        "longitudeOfSouthernPoleInDegrees": pole["grid_north_pole_longitude"] % 360 - 180,
    }

    def encode(name, values, **timing):
        keys = ("table2Version", "indicatorOfParameter", "indicatorOfTypeOfLevel", "level")
        parameter = dict(zip(keys, PARAMETERS[name], strict=True))
        return message(
            "rotated_ll_sfc_grib1", values, deleteLocalDefinition=1, centre=78, **parameter, **geometry, **timing
        )

    times = hourly.indexes["time"]
    maps = {k: hourly[k].transpose("time", "rlat", "rlon").values for k in ("vmax", "vmean", "u", "v") if k in hourly}
    if "u" not in maps:
        angle = 0.1 * np.arange(len(times))[:, None, None]
        maps |= {"u": maps["vmean"] * np.cos(angle), "v": maps["vmean"] * np.sin(angle)}
    before = times - pd.Timedelta(hours=1)
    months, runs = before.strftime("%Y%m"), before.floor("6h")
    for name, values in (("VMAX_10M", maps["vmax"]), ("U_10M", maps["u"]), ("V_10M", maps["v"])):
        for month in months.unique():
            path = folder / f"{name}.2D.{month}.grb{'.bz2' * compress}"
            with (bz2.open if compress else open)(path, "wb") as file:
                for k in np.flatnonzero(months == month):
                    step = (times[k] - runs[k]) // pd.Timedelta(hours=1)
                    span = (2, step - 1, step) if name == "VMAX_10M" else (0, step, 0)
                    timing = dict(zip(("timeRangeIndicator", "P1", "P2"), span, strict=True))
                    file.write(encode(name, values[k], **started(runs[k]), **timing))
    land = grid.get("FR_LAND", np.ones(grid.elevation.shape))
    constants = {"HSURF": grid.elevation, "FR_LAND": land, "RLAT": grid.lat, "RLON": grid.lon}
    (folder / CONSTANTS).write_bytes(b"".join(encode(k, v, **started("1995-01-01")) for k, v in constants.items()))
    return folder / CONSTANTS
