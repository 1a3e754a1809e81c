"""Coefficients of a joint model at new sites by dense kriging and simulation, sharing no code with gridpp."""

import numpy as np
from scipy.special import expit

from benchmarks._brute_force import _distances


def conditional(model, places):
    """For each posterior row: the fields' means (place, field), and their covariance between places and fields."""
    draws, names = model.posterior.stack(row=("chain", "draw")).transpose("row", ...), model.spec.spatial
    pairs = _distances(draws, draws), _distances(draws, places), _distances(places, places)
    values, levels, sills = (np.stack([draws[n + part] for n in names], -1) for part in ("", "_mean", "_sill"))
    others = (draws[n].values for n in (f"{names[0]}_range", "elevation_factor", "nugget_ratio", "field_correlation"))
    for value, level, sill, range_km, factor, ratio, correlation in zip(values, levels, sills, *others, strict=True):
        d = [np.sqrt(3) * np.hypot(flat, factor * height) / range_km for flat, height in pairs]
        inner, cross, outer = ((1 + x) * np.exp(-x) for x in d)
        weights = np.linalg.solve(inner + ratio**2 * np.eye(len(inner)), cross)
        left = outer + ratio**2 * np.eye(len(outer)) - weights.T @ cross
        yield level + weights.T @ (value - level), left, correlation * np.outer(sill, sill)


def simulated_coefficients(model, places, each, seed=0):
    """Over (draw, place, coefficient): `each` antithetic draws from every posterior row."""
    rng, spec, parts = np.random.default_rng(seed), model.spec, []
    for mean, left, across in conditional(model, places):
        noise = rng.standard_normal((each // 2, 1, len(across))) @ np.linalg.cholesky(across).T
        parts.append(mean + np.sqrt(left.diagonal())[:, None] * np.concatenate([noise, -noise]))
    fields, posterior = np.concatenate(parts), model.posterior
    columns = [
        fields[..., spec.spatial.index(name)] if name in spec.spatial else posterior[name].values.repeat(each)[:, None]
        for name in spec.coefficients
    ]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def predictive_cdf(model, coefficients, predictors, lower_tail):
    """The uncensored law of the gust at one place, from its coefficients (draw, coefficient) and raw predictors."""
    constants, terms = model._posterior.constants, {"location": predictors["vmean"], "scale": 0.0}
    for name, values in zip(model.spec.coefficients, coefficients.T, strict=True):
        part, predictor = name.split("_", 1)
        if predictor != "intercept":
            own = constants.sel(predictor=predictor)
            values = values * (predictors[predictor] - float(own.predictor_mean)) / float(own.predictor_sd)
        terms[part] = terms[part] + values
    rate = np.exp(-terms["scale"])
    return lambda y: np.mean(expit((y - terms["location"]) * rate - np.log(lower_tail)) ** (1 / lower_tail))
