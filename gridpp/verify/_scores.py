"""Scores of probabilities, quantiles, intervals and single values."""

import numpy as np
import xarray as xr

from gridpp.verify._pairs import Dims, case_dims, check_share, events, levels, mean, named, paired, within


def brier_score(
    probability: xr.DataArray,
    observed: xr.DataArray,
    *,
    threshold: float | xr.DataArray | None = None,
    dim: Dims = None,
) -> xr.DataArray:
    """(p − 1{y > threshold})², for probabilities of exceeding it (Brier 1950).

    The threshold defaults to the forecast's coordinate `threshold`. Without either, `observed` holds 0 or 1.
    """
    p, event = events(probability, observed, threshold)
    return named(mean((p - event) ** 2, dim), "brier_score", probability, observed)


def quantile_score(
    quantile: xr.DataArray, observed: xr.DataArray, *, level: float | None = None, dim: Dims = None
) -> xr.DataArray:
    """The pinball loss (y − q)(τ − 1{y < q}), with no factor 2. τ defaults to the coordinate `quantile`."""
    q, y = paired(quantile=quantile, observed=observed)
    miss = q - y.astype(float)
    return named(mean(((miss > 0) - levels(q, level)) * miss, dim), "quantile_score", q, y)


def interval_scores(
    lower: xr.DataArray, upper: xr.DataArray, observed: xr.DataArray, *, level: float, dim: Dims = None
) -> xr.Dataset:
    """`interval_score`, `coverage` and `width` of central intervals that should cover the share `level`.

    The score is the width plus 2 / (1 − level) times the distance outside (Gneiting and Raftery 2007).
    """
    check_share("level", level)
    low, high, y = (
        a.drop_vars("quantile", errors="ignore") for a in paired(lower=lower, upper=upper, observed=observed)
    )
    width = within(high.astype(float) - low, 0, np.inf, "upper minus lower must be at least 0").where(y.notnull())
    outside = (low - y.astype(float)).clip(min=0) + (y.astype(float) - high).clip(min=0)
    cases = {
        "interval_score": width + 2 / (1 - level) * outside,
        "coverage": (outside == 0).where(width.notnull()),
        "width": width,
    }
    return named(xr.Dataset({name: mean(values, dim) for name, values in cases.items()}), None, low, y)


def error_scores(forecast: xr.DataArray, observed: xr.DataArray, *, dim: Dims = None) -> xr.Dataset:
    """`bias`, `mae`, `rmse`, its `amplitude` and `phase` parts, and the index of `agreement`.

    rmse² = amplitude² + phase², with amplitude² = bias² + (sd_f − sd_y)² and phase² = 2 sd_f sd_y (1 − r)
    (Lange 2005). agreement = 1 − Σ(f − y)² / Σ(|f − ȳ| + |y − ȳ|)² (Willmott 1981).
    """
    f, y = (array.astype(float) for array in paired(forecast=forecast, observed=observed))
    error = f - y
    f, y, dims = f.where(error.notnull()), y.where(error.notnull()), case_dims(error, dim)
    bias, squared, centre = mean(error, dims), mean(error**2, dims), mean(y, dims)
    sd_f, sd_y = (mean((values - mean(values, dims)) ** 2, dims) ** 0.5 for values in (f, y))
    amplitude = bias**2 + (sd_f - sd_y) ** 2
    potential = mean((abs(f - centre) + abs(y - centre)) ** 2, dims)
    scores = {
        "bias": 1 * bias,  # dask.compute of several objects can lose a result that another one is made from
        "mae": mean(abs(error), dims),
        "rmse": squared**0.5,
        "amplitude": amplitude**0.5,
        "phase": (squared - amplitude).clip(min=0) ** 0.5,
        "agreement": 1 - squared / potential.where(potential > 0, 1),
    }
    return named(xr.Dataset(scores), None, forecast, observed)


def angular_distance(forecast: xr.DataArray, observed: xr.DataArray, *, dim: Dims = None) -> xr.DataArray:
    """1 − cos of the angle between two directions in degrees: 0 if they agree, 2 if opposed (Grimit et al. 2006)."""
    f, y = paired(forecast=forecast, observed=observed)
    f, y = (within(array, -360, 360, "directions must be degrees, with NaN for missing") for array in (f, y))
    return named(mean(1 - xr.ufuncs.cos(xr.ufuncs.deg2rad(f - y)), dim), "angular_distance", forecast, observed)
