"""Small simulated tables, grids and archives, drawn without the package's own code."""

import numpy as np
import xarray as xr
from scipy import stats

TRUTH = {"location_vmax": 1.5, "location_dz": 0.3, "scale_intercept": 0.45, "scale_vmax": 0.3, "scale_vmean": -0.2}
NOTE = {"data_note": "Synthetic test data."}


def weather(rng, shape):
    vmean = rng.gamma(4, 0.9, shape)
    return 1.5 * vmean + rng.gamma(4, 1.0, shape), vmean


def simulated_table(stations=15, days=200, missing=0.0, seed=0):
    """A table from SpatBHM 2b, with the two true fields as `true_intercept` and `true_vmean`."""
    rng = np.random.default_rng(seed)
    lon, lat, height = rng.uniform(8, 12, stations), rng.uniform(49, 52, stations), rng.gamma(2, 150, stations)
    dz = rng.normal(0, 1, stations)
    place = np.column_stack([lon * 71, lat * 111, height / 10])
    d = np.sqrt(3) * np.linalg.norm(place[:, None] - place, axis=2) / 70
    fields = 0.5 * np.linalg.cholesky((1 + d) * np.exp(-d)) @ rng.standard_normal((stations, 2)) + [5.5, -0.7]
    vmax, vmean = weather(rng, (days, stations))
    x, m = ((v - v.mean()) / v.std() for v in (vmax, vmean))
    location = fields[:, 0] + TRUTH["location_vmax"] * x + fields[:, 1] * m + TRUTH["location_dz"] * dz
    scale = np.exp(TRUTH["scale_intercept"] + TRUTH["scale_vmax"] * x + TRUTH["scale_vmean"] * m)
    gust = np.maximum(vmean + rng.gumbel(location, scale), 0)
    gust[rng.random(gust.shape) < missing] = np.nan
    static = {"lon": lon, "lat": lat, "elevation": height, "model_elevation": height - 100 * dz}
    static |= {"true_intercept": fields[:, 0], "true_vmean": fields[:, 1]}
    return xr.Dataset(
        {name: (("time", "station"), v) for name, v in {"gust": gust, "vmax": vmax, "vmean": vmean}.items()},
        {"time": xr.date_range("2001-05-01", periods=days), "station": [f"{i:05d}" for i in range(stations)]}
        | {name: ("station", values) for name, values in static.items()},
        NOTE,
    )


def noise_law(lower_tail, location=0.0, scale=1.0):
    """F(z) = (1 + κ e^−z)^(−1/κ), from SciPy."""
    if not lower_tail:
        return stats.gumbel_r(location, scale)
    return stats.genlogistic(1 / lower_tail, location + scale * np.log(lower_tail), scale)


def joint_table(stations=40, days=365, seed=0):
    """Whole-m/s gusts with the lower tail 0.4, a season, and three correlated fields with nuggets, as `true_…`."""
    table, rng = simulated_table(stations, days, seed=seed), np.random.default_rng(seed + 100)
    place = np.column_stack([table.lon * 71, table.lat * 111, table.elevation / 5])
    d = np.sqrt(3) * np.linalg.norm(place[:, None] - place, axis=2) / 150
    between = np.linalg.cholesky(0.7 * (1 + d) * np.exp(-d) + 0.3 * np.eye(stations))
    across = np.array([[0.8], [0.4], [0.2]]) * np.linalg.cholesky([[1, 0.8, 0.7], [0.8, 1, 0.6], [0.7, 0.6, 1]])
    fields = (between @ rng.standard_normal((stations, 3)) @ across.T + [7, 1.5, 0.2]).T
    x, season = (table.vmax - table.vmax.mean()) / table.vmax.std(), np.cos(2 * np.pi * table.time.dt.dayofyear / 365)
    location = (
        table.vmean + fields[1] * x + fields[0] + 0.6 * season + 0.003 * (table.elevation - table.model_elevation)
    )
    gust = noise_law(0.4, location.values, np.exp(fields[2] + 0.2 * x.values)).rvs(random_state=rng)
    names = ("true_location_intercept", "true_location_vmax", "true_scale_intercept")
    table = table.drop_vars(["true_intercept", "true_vmean"]).assign(gust=(table.gust.dims, gust.round().clip(0)))
    return table.assign_coords({name: ("station", values) for name, values in zip(names, fields, strict=True)})


def simulated_archive(days=12, rows=9, columns=11, seed=0):
    """Daily winds with terrain on a rotated grid amid the simulated stations."""
    rng = np.random.default_rng(seed)
    vmax, vmean = (v.astype("float32") for v in weather(rng, (days, rows, columns)))
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    mapped = {"grid_mapping": "rotated_pole"}
    return xr.Dataset(
        {
            "vmax": (("time", "rlat", "rlon"), vmax, mapped),
            "vmean": (("time", "rlat", "rlon"), vmean, mapped),
            "HSURF": (("rlat", "rlon"), rng.gamma(2, 100, (rows, columns)), {"units": "m", **mapped}),
            "rotated_pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}),
        },
        {
            "time": xr.date_range("2010-09-01", periods=days),
            "rlat": ("rlat", -0.5 + 0.11 * np.arange(rows), {"standard_name": "grid_latitude"}),
            "rlon": ("rlon", -5.6 + 0.11 * np.arange(columns), {"standard_name": "grid_longitude"}),
        },
        NOTE,
    )
