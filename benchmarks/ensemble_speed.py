"""One date's adaptive EMOS at 500 stations, with its prediction on 121 × 161 cells.

The stations and their data are UWME's. The grid's terrain and forecasts are interpolated from the stations.
"""

import warnings

import dask
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

import gridpp
from benchmarks._common import best_time, data_dir, report
from benchmarks._uwme import srft_table


def interpolated_archive(table):
    lat, lon = (
        np.linspace(table[n].min().item(), table[n].max().item(), size) for n, size in (("lat", 161), ("lon", 121))
    )
    cells = np.stack(np.meshgrid(lat, 0.7 * lon, indexing="ij"), axis=-1)
    distance, nearest = KDTree(np.column_stack([table.lat, 0.7 * table.lon])).query(cells, 4)
    near = table.reset_coords()[["forecast", "elevation"]].isel(station=xr.DataArray(nearest, dims=("lat", "lon", "k")))
    fields = near.weighted(xr.DataArray((distance + 0.01) ** -2, dims=("lat", "lon", "k"))).mean("k", keep_attrs=True)
    fields = fields.transpose("time", "member", ...).astype("float32").assign_coords(lat=lat, lon=lon)
    return fields.assign_attrs(data_note="Interpolated from station values, not a gridded ensemble.")


def main():
    warnings.filterwarnings("ignore", ".*far from the training stations")  # the grid's corners lie at sea
    table = srft_table(data_dir(), regular=True).isel(station=slice(500), time=slice(-27, None))
    train, archive = table.isel(time=slice(25)), interpolated_archive(table)

    def predict(model):
        forecast = model.predict(archive.isel(time=[-1]), history=archive)
        return forecast.to_dataset(quantiles=[0.05, 0.5, 0.95], thresholds=[273.15]).compute()

    def fit(name="adaptive-emos"):
        return gridpp.fit(train, name, target="temperature")

    with dask.config.set(scheduler="synchronous"):
        whole, model = best_time(lambda: predict(fit()), 1), fit()
        report("adaptive EMOS, first fit and prediction, one core (s)", whole, "about 3")
        report("fit alone (s)", fitting := best_time(fit))
        report("prediction alone (s)", predicting := best_time(lambda: predict(model)))
        report("both, against the fit of plain EMOS", (fitting + predicting) / best_time(lambda: fit("emos")))
    assert predict(model).temperature_mean.notnull().mean() > 0.99


if __name__ == "__main__":
    main()
