"""Calibration: PIT histograms, and CORP decompositions by isotonic regression."""

import heapq
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from gridpp._errors import check_count
from gridpp._simd import compiled
from gridpp.verify._pairs import Dims, case_dims, events, levels, mean, named, paired, within

_PARTS = ("score", "miscalibration", "resolution", "uncertainty")


def pit_histogram(pit: xr.DataArray, *, bins: int = 10, dim: Dims = None) -> xr.DataArray:
    """The share of probability integral transforms, F(y), in equal bins. The coordinate `bin` holds their centres."""
    check_count("bins", bins)
    values = within(paired(pit=pit)[0], 0, 1, "PIT values must lie between 0 and 1")
    index = xr.DataArray(np.arange(bins), {"bin": (np.arange(bins) + 0.5) / bins})
    inside = (xr.ufuncs.floor(values * bins).clip(max=bins - 1) == index).where(values.notnull())
    return named(mean(inside, case_dims(values, dim)), "frequency", pit)


def brier_decomposition(
    probability: xr.DataArray,
    observed: xr.DataArray,
    *,
    threshold: float | xr.DataArray | None = None,
    dim: Dims = None,
) -> xr.Dataset:
    """The Brier `score` as `miscalibration` − `resolution` + `uncertainty` (Dimitriadis, Gneiting and Jordan 2021).

    Miscalibration is what isotonic recalibration would gain. Uncertainty is the score of the best constant
    forecast, and resolution what the recalibrated forecast gains over that.
    """
    return named(
        _decompose(_brier_parts, *events(probability, observed, threshold), dim=dim), None, probability, observed
    )


def quantile_decomposition(
    quantile: xr.DataArray, observed: xr.DataArray, *, level: float | None = None, dim: Dims = None
) -> xr.Dataset:
    """As `brier_decomposition`, for the quantile score, by isotonic quantile regression (Gneiting et al. 2023)."""
    q, y = paired(quantile=quantile, observed=observed)
    return named(_decompose(_quantile_parts, q, y, levels(q, level), dim=dim), None, q, y)


def recalibrated_probability(probability: np.ndarray, event: np.ndarray) -> np.ndarray:
    """For each case, the event's frequency as a non-decreasing function of the forecast."""
    _, group, counts = np.unique(probability, return_inverse=True, return_counts=True)
    return isotonic_regression(np.bincount(group, event) / counts, weights=counts).x[group]


def recalibrated_quantile(quantile: np.ndarray, y: np.ndarray, level: float) -> np.ndarray:
    """For each case, the observations' quantile as a non-decreasing function of the forecast."""
    _, group, counts = np.unique(quantile, return_inverse=True, return_counts=True)
    best = _running_minimisers(y[np.argsort(group)].astype(float), counts, level)
    return np.minimum.accumulate(best[::-1])[::-1][group]


@compiled
def _running_minimisers(y: np.ndarray, counts: np.ndarray, level: float) -> np.ndarray:
    """For each group of equal forecasts, the best value for it if it were the last.

    The least loss so far is convex and piecewise linear in that value. A heap holds its kinks, highest first, with
    their changes of slope. A group adds its own, and then the rising part on the right is flattened.
    """
    kinks, best, start = [(np.inf, np.inf)], np.empty(counts.size), 0
    for k, count in enumerate(counts):
        for value in y[start : start + count]:
            heapq.heappush(kinks, (-value, 1.0))
        start, rise = start + count, (1 - level) * count
        while rise >= kinks[0][1]:
            rise -= heapq.heappop(kinks)[1]
        heapq.heapreplace(kinks, (kinks[0][0], kinks[0][1] - rise))
        best[k] = -kinks[0][0]
    return best


def _brier_parts(p: np.ndarray, event: np.ndarray) -> list[float]:
    return [np.mean((f - event) ** 2) for f in (p, recalibrated_probability(p, event), event.mean())]


def _quantile_parts(q: np.ndarray, y: np.ndarray, level: float) -> list[float]:
    forecasts = (q, recalibrated_quantile(q, y, level), np.quantile(y, level, method="inverted_cdf"))
    return [np.mean((y - f) * (level - (y < f))) for f in forecasts]


def _decompose(
    scores: Callable[..., list[float]], forecast: xr.DataArray, y: xr.DataArray, *level: xr.DataArray, dim: Dims
) -> xr.Dataset:
    def parts(f: np.ndarray, y: np.ndarray, *level: float) -> tuple[float, ...]:
        if not (known := ~np.isnan(f + y)).any():
            return (np.nan,) * len(_PARTS)
        score, recalibrated, constant = scores(f[known], y[known], *level)
        return score, max(score - recalibrated, 0), max(constant - recalibrated, 0), constant

    both = xr.broadcast(forecast.astype(float), y.astype(float))
    dims = case_dims(both[0], dim)
    results = xr.apply_ufunc(
        parts,
        *(array.chunk(dict.fromkeys(dims, -1)) if array.chunks else array for array in both),
        *level,
        input_core_dims=[dims, dims, *[[]] * len(level)],
        output_core_dims=[[]] * len(_PARTS),
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float] * len(_PARTS),
    )
    return xr.Dataset(dict(zip(_PARTS, results, strict=True)))
