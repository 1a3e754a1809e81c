"""The form of spatbhm-plus against its variants, within the training years: every second one tests the others."""

import numpy as np
from scipy.spatial import KDTree

import gridpp
from benchmarks._common import data_dir
from benchmarks._paper import paper_table
from benchmarks._skill import HEADER, quiet, row
from gridpp import Harmonic, Neighbourhood, verify
from gridpp.cluster._client import connect
from gridpp.io.archives._grid import as_grid
from gridpp.spatial._kernels import embed

FOLDS = 24
#: The starting point, of which the preset is the variant with a radius of 120 km.
START = gridpp.preset("spatbhm-plus").replace(
    derived={f"{name}_around": Neighbourhood(name) for name in ("vmax", "vmean")}
)


def changed(drop=(), add=None, fixed=()):
    """Without some predictors, with further derived ones that are spatial, and with constant ones."""
    parts = {
        part: [*(name for name in getattr(START, part) if name not in drop), *(add or {}), *fixed]
        for part in ("location", "scale")
    }
    names = [name for name in ["intercept", *parts["scale"]] if name not in fixed]
    return START.replace(**parts, derived=add or {}, spatial=[f"{part}_{name}" for part in parts for name in names])


def around(km):
    return {f"{name}_{km}": Neighbourhood(name, km) for name in ("vmax", "vmean")}


AROUND = ["vmax_around", "vmean_around"]
VARIANTS = {
    "start, with a radius of 80 km": START,
    "no neighbourhoods": changed(drop=AROUND),
    "no annual harmonic": changed(drop=["annual_sin", "annual_cos"]),
    "Gumbel noise": START.replace(lower_tail=False),
    "no rounding": START.replace(rounding=False),
    "only the intercepts spatial": START.replace(spatial=["location_intercept", "scale_intercept"]),
    "radius 50 km": changed(AROUND, around(50)),
    "radius 120 km": changed(AROUND, around(120)),
    "radii 50 and 120 km": changed(AROUND, around(50) | around(120)),
    "a second harmonic": changed(add={wave: Harmonic("annual", wave, 2) for wave in ("sin", "cos")}),
    "land fraction": changed(fixed=["FR_LAND"]),
    "smoothness 0.5": START.replace(smoothness=0.5),
}


def main():
    quiet()
    table, grid = paper_table(data_dir()), as_grid(data_dir() / "germany_grid" / "grid.nc")
    cells, stations = (embed(data.lon, data.lat, data.elevation)[:3].T for data in (grid, table))
    table["FR_LAND"] = "station", grid.FR_LAND.values.ravel()[KDTree(cells).query(stations)[1]]
    first = (table.time.dt.year % 4 == 1).values
    train, test = (table.isel(time=np.flatnonzero(half)) for half in (first, ~first))
    with connect(2, None):
        reference = verify.crossval(train, test, "constmod-4", folds=FOLDS)
        print(HEADER)
        for label, spec in VARIANTS.items():
            row(label, verify.crossval(train, test, spec, folds=FOLDS), reference)


if __name__ == "__main__":
    main()
