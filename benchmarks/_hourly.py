"""Synthetic hourly files in the form of COSMO-REA6: GRIB 1 of 848 × 824 cells, a file for each variable and month."""

import bz2
import shutil

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from benchmarks._commands import rotated_grid
from tests.rea6 import PARAMETERS, axes, message, started

ROWS, COLUMNS = 824, 848
WINDS = ("VMAX_10M", "U_10M", "V_10M")
CONSTANTS = "constants.grb"
#: Encoding every map would take longer than all the benchmarks, so the weather repeats after so many hours.
_DISTINCT_HOURS = 31
#: The byte of a message at which the year of the century starts the reference time, and that of the century.
_TIME_BYTE = 20
_CENTURY_BYTE = 32


def write_months(folder, months):
    """Write the first `months` months from January 1995, and the constants. Files that exist are kept."""
    folder.mkdir(parents=True, exist_ok=True)
    starts = pd.date_range("1995-01-01", periods=months, freq="MS")
    missing = [start for start in starts if not (folder / f"V_10M.2D.{start:%Y%m}.grb").exists()]
    if not missing:
        return
    grid = rotated_grid(ROWS, COLUMNS)
    (folder / CONSTANTS).write_bytes(_encoded(grid, "HSURF", grid.HSURF.values))
    maps = _encoded_winds(grid)
    for start in missing:
        for name in WINDS:
            with (folder / "unfinished").open("wb") as file:
                for hour in range(24 * start.days_in_month):
                    file.write(_dated(maps[name][hour % _DISTINCT_HOURS], name, start + pd.Timedelta(hours=hour)))
            (folder / "unfinished").rename(folder / f"{name}.2D.{start:%Y%m}.grb")


def write_packed(source, folder, days):
    """Pack the first `days` days of January with bzip2, in one stream as the bzip2 command does."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in WINDS:
        plain = source / f"{name}.2D.199501.grb"
        packed = folder / f"{plain.name}.bz2"
        if not packed.exists():
            with plain.open("rb") as file, bz2.open(folder / "unfinished", "wb") as target:
                for _ in range(days):
                    target.write(file.read(plain.stat().st_size // 31))
            (folder / "unfinished").rename(packed)
    shutil.copy(source / CONSTANTS, folder)


def _encoded_winds(grid):
    """Return each variable's distinct messages. The weather has large systems, and some detail of a few cells."""
    rng = np.random.default_rng(2)

    def field(width):
        values = gaussian_filter(rng.standard_normal((ROWS, COLUMNS), np.float32), width, mode="wrap")
        return values / values.std()

    east, north, gustiness = (3 * field(40) + 0.5 * field(2) for _ in range(3))
    maps = {name: [] for name in WINDS}
    for hour in range(_DISTINCT_HOURS):
        u, v, extra = (np.roll(values, 5 * hour, axis=1) for values in (east, north, gustiness))
        gust = 1.7 * np.hypot(u, v) + 1.5 + 0.3 * abs(extra)
        for name, values in zip(WINDS, (gust, u, v), strict=True):
            maps[name].append(_encoded(grid, name, values))
    return maps


def _encoded(grid, name, values):
    keys = ("table2Version", "indicatorOfParameter", "indicatorOfTypeOfLevel", "level")
    parameter = dict(zip(keys, PARAMETERS[name], strict=True))
    geometry = axes(grid.rlat.values.round(3), grid.rlon.values.round(3))
    pole = {"latitudeOfSouthernPoleInDegrees": -39.25, "longitudeOfSouthernPoleInDegrees": 18}
    settings = {"deleteLocalDefinition": 1, "centre": 78, **parameter, **geometry, **pole, **started("1995-01-01")}
    return message("rotated_ll_sfc_grib1", values, **settings)


def _dated(content, name, begin):
    """Date a message at the end of the hour from `begin`, as step 1 to 6 of a run."""
    run = begin.floor("6h")
    step = begin.hour % 6 + 1
    span = (step - 1, step, 2) if name == "VMAX_10M" else (step, 0, 0)
    century, year = divmod(run.year - 1, 100)
    dated = bytearray(content)
    dated[_TIME_BYTE : _TIME_BYTE + 9] = (year + 1, run.month, run.day, run.hour, 0, 1, *span)
    dated[_CENTURY_BYTE] = century + 1
    return dated
