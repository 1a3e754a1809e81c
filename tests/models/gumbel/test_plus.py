"""The products of a model with nuggets and jointly modelled fields."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import gridpp
from benchmarks._joint_oracle import conditional, simulated_coefficients
from benchmarks.plus_accuracy import errors
from tests.simulated import noise_law


def test_predictions_match_simulation_from_densely_kriged_coefficients(plus_model, plus_table):
    table = plus_table.isel(time=[10, 200, int(plus_table.vmax[:, 0].argmax("time"))]).sortby("time")
    moved = table.isel(station=[1, 2]).assign_coords(station=["a", "b"], lon=("station", [9.0, 13.0]))
    error, exact, chance = errors(plus_model, table, xr.concat([table.isel(station=[0]), moved], "station"), each=100)
    assert np.all(np.abs(error) < np.maximum(0.05, 0.01 * exact))
    assert np.abs(chance).max() < 0.003


def test_only_own_sites_have_their_fitted_nugget(plus_model, plus_table):
    posterior = plus_model.posterior.mean(("chain", "draw"))
    table = plus_table.assign_coords(elevation=plus_table.elevation + 300 * (plus_table.station == "00003"))
    own, new = (plus_model.predict(table, own_sites=flag) for flag in (True, False))
    crps = [forecast.crps(table.gust).mean("time").drop_sel(station="00003").mean() for forecast in (own, new)]
    assert crps[0] < 0.97 * crps[1]
    xr.testing.assert_allclose(own.mean().sel(station="00003"), new.mean().sel(station="00003"), rtol=1e-5)
    logarithm = np.log(own.scale()).mean("time").drop_sel(station="00003")
    assert float(abs(logarithm - posterior.scale_intercept).max()) < 0.05
    climate = own.climatology(thresholds=[14], return_periods=[2], months="5-10")
    days = own.exceedance(14).sel(time=slice("2001-05-01", "2001-10-31")).sum("time")
    np.testing.assert_allclose(climate.exceedance_days[0], days, rtol=0.03)


@pytest.mark.parametrize("scheme", ["tiles", "slices"])
def test_joint_draws_have_the_dense_covariance_between_fields_and_cells(plus_model, small_archive, scheme):
    grid = small_archive.isel(rlat=slice(4), rlon=slice(5))
    fields = plus_model.krige(grid, 400, scheme=scheme, slice_rows=2, halo_rows=2).compute()
    drawn = np.stack([fields[name].values.reshape(400, 20) for name in plus_model.spec.spatial], axis=-1)
    cells = gridpp.open_archive(grid).stack(station=("rlat", "rlon"))
    white = [
        np.linalg.solve(np.linalg.cholesky(across), np.linalg.solve(np.linalg.cholesky(left), values - mean).T)
        for values, (mean, left, across) in zip(drawn, conditional(plus_model, cells), strict=True)
    ]
    for axis, size in ((1, 14), (2, 20)):
        rows = np.moveaxis(white, axis, 0).reshape(size, -1)
        np.testing.assert_allclose(rows @ rows.T / rows.shape[1], np.eye(size), atol=0.06)


def test_a_climatology_matches_simulation(plus_model, plus_table):
    place = plus_table.isel(station=[0])
    ours = plus_model.predict(place, surroundings=plus_table)
    climate = ours.climatology(thresholds=[16], return_periods=[4], months="5-10", draws=512).compute()
    summer, (design, offset) = slice(184), _design(ours)
    drawn, first = simulated_coefficients(plus_model, place, each=10)[:, 0], len(plus_model.spec.location) + 1
    location, log_scale = (drawn[:, part] @ design[part, summer] for part in (slice(first), slice(first, None)))
    law = noise_law(0.4, location + offset[summer], np.exp(log_scale))
    assert climate.exceedance_days.item() == pytest.approx(law.sf(16).sum(axis=1).mean(), rel=0.02)
    assert law.cdf(climate.return_level.item()).prod(axis=1).mean() == pytest.approx(0.75, abs=0.01)


def _design(forecast):
    columns = len(forecast._cases.regression.columns)
    both = forecast._cases.map(lambda case: np.concatenate([case[1], case[2][None]]), columns + 1).compute()[..., 0]
    return both[:-1], both[-1]


def test_independent_fields_with_nuggets_predict_as_their_joint_draws_do(small_table, small_archive):
    model = gridpp.fit(small_table, gridpp.preset("spatbhm-2c").replace(nugget=True), seed=1)
    archive = small_archive.isel(time=slice(3), rlat=slice(3), rlon=slice(4))
    fields = model.krige(archive, 1000).compute()
    reduced, mixed = (model.predict(archive, fields=given).quantile([0.1, 0.9]) for given in (None, fields))
    assert float(abs(reduced - mixed).mean()) < 0.04
    on_station = small_table[["lon", "lat", "elevation"]].isel(station=[0]).rename(station="cell").drop_vars("cell")
    spread = model.krige(on_station.reset_coords("elevation"), 200).location_intercept.std()
    assert spread > model.posterior.location_intercept_nugget.mean()


def test_a_mixture_of_predictors_beyond_the_training_data_holds_the_scale(plus_model, plus_table):
    steep = plus_model._posterior.draws.assign(scale_vmean_mean=-0.5 + 0 * plus_model._posterior.draws.scale_vmean_mean)
    model = gridpp.Model(replace(plus_model._posterior, draws=steep.assign(scale_vmean=0 * steep.scale_vmean - 0.5)))
    odd = plus_table.isel(time=[0]).copy(deep=True)
    odd["vmax"][:], odd["vmean"][:] = plus_table.vmax.max(), plus_table.vmean.min()
    with pytest.warns(gridpp.GridppWarning, match="too strong for its mean wind"):
        held = model.predict(odd).scale().compute()
    unbounded = replace(model._posterior, constants=model._posterior.constants.drop_vars("scale_lift_max"))
    assert held.max() < 2 * plus_model.predict(plus_table).scale().max()
    assert np.all(held < 0.8 * gridpp.Model(unbounded).predict(odd).scale())
