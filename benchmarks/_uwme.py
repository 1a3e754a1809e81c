"""The University of Washington ensemble's temperatures (Fraley, Raftery, Gneiting and Sloughter) as station tables."""

import numpy as np
import pandas as pd
import xarray as xr


def ensemble_table(rows, stations, observed, members, target="temperature", units="K"):
    """From rows of `time`, `id`, the observation and one column a member."""
    wide = rows.set_index(["time", "id"]).rename_axis(["time", "station"])[[observed, *members]].to_xarray()
    forecast = wide[members].to_dataarray("member").transpose("time", "station", "member")
    table = xr.Dataset(
        {target: wide[observed].assign_attrs(units=units), "forecast": forecast.assign_attrs(units=units)}
    )
    at = stations.set_index("id").loc[table.station.values]
    return table.assign_coords({name: ("station", at[name].to_numpy()) for name in ("lon", "lat", "elevation")})


def srft_table(data, regular=False):
    """`regular` keeps the 506 stations with 45 days or more, one position and an elevation."""
    stations = pd.read_csv(data / "uwme_srft" / "stations.csv", dtype={"id": str})
    rows = pd.read_csv(data / "uwme_srft" / "temperature.csv.gz", dtype={"id": str})
    table = ensemble_table(rows.assign(time=pd.to_datetime(rows.date)), stations, "obs", list(rows.columns[6:]))
    kept = stations.id[(stations.n_days >= 45) & (stations.n_positions == 1) & stations.elevation.notna()]
    return table.sel(station=np.sort(kept.to_numpy(dtype=str))) if regular else table
