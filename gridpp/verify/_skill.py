"""Skill against a reference, with its uncertainty, and in strata of the forecast."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gridpp._errors import InputError, check_count, some
from gridpp._limits import MOST_DRAWS, check_size
from gridpp.verify._pairs import Dims, case_dims, check_share, elementwise, named, paired


def skill_score(
    score: xr.DataArray,
    reference: xr.DataArray,
    *,
    dim: Dims = None,
    block: int | str | None = None,
    resamples: int = 1000,
    level: float = 0.9,
    seed: int = 0,
) -> xr.Dataset:
    """`skill` = 1 − mean score / mean reference score, with a block-bootstrap interval from `lower` to `upper`.

    Args:
        score, reference: Scores of single cases, as a score function gives with `dim=()`. Only cases that
            have both count. Where the reference is perfect, skill is NaN.
        dim: The dimensions to average over, among them `time`. All places are resampled together, which keeps
            their dependence.
        block: The number of consecutive time steps in a circular block, by default the cube root of their
            number; or "year", to resample whole years.
        resamples: The size of the bootstrap.
        level: The share of the resampled skills that the interval holds.
        seed: The same seed gives the same interval.
    """
    check_share("level", level)
    check_size("resamples", resamples, MOST_DRAWS)
    check_count("seed", seed, 0)
    score, reference = paired(score=score, reference=reference)
    known = score.notnull() & reference.notnull()
    dims = case_dims(known, dim)
    if "time" not in dims:
        raise InputError(
            f"skill is resampled over time, but the dimensions to average over are {some(dims)}. "
            "Give the scores of single cases (dim=() in the score), and keep time in dim."
        )
    others = [name for name in dims if name != "time"]
    series = [array.astype(float).where(known, 0).sum(others) for array in (score, reference)]
    counts = _counts(known.time, block, resamples, np.random.default_rng(seed))
    skill = skill_of(*(values.sum("time") for values in series))
    resampled = skill_of(*(xr.dot(values, counts, dim="time", optimize=True) for values in series))
    return named(xr.Dataset({"skill": skill, **interval(resampled, level)}), None, score, reference)


def skill_of(score: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
    return 1 - score / reference.where(reference > 0)


def interval(resampled: xr.DataArray, level: float) -> dict[str, xr.DataArray]:
    tail = (1 - level) / 2
    return {
        "lower": quantile_over(resampled, tail, "resample"),
        "upper": quantile_over(resampled, 1 - tail, "resample"),
    }


def quantile_over(values: xr.DataArray, level: float, dim: Dims) -> xr.DataArray:
    """A quantile of what is not missing. Unlike xarray's it is quiet where all is, and spares the `quantile` axis."""
    dims = case_dims(values, dim)

    def quantile(array: np.ndarray) -> np.ndarray:
        ordered = np.sort(array.reshape(*array.shape[: array.ndim - len(dims)], -1))
        position = level * np.maximum(np.sum(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0)
        low, high = (np.take_along_axis(ordered, end(position).astype(int), -1) for end in (np.floor, np.ceil))
        return (low + (high - low) * (position % 1))[..., 0]

    return elementwise(quantile, values.astype(float), core=[dims])


def _counts(time: xr.DataArray, block: int | str | None, resamples: int, rng: np.random.Generator) -> xr.DataArray:
    """How often each resample holds each time."""
    n = time.size
    if block == "year":
        if not hasattr(time.to_index(), "year"):
            raise InputError("block='year' needs dates along time. Give a number of steps instead.")
        years, index = np.unique(time.dt.year, return_inverse=True)
        if years.size < 2:
            raise InputError(
                "the scores cover one year, so years cannot be resampled. Give block as a number of steps."
            )
        counts = rng.multinomial(years.size, np.full(years.size, 1 / years.size), resamples)[:, index]
    else:
        length = int(np.ceil(n ** (1 / 3))) if block is None else block
        check_count("block ('year', or a number of steps)", length)
        if block is not None and int(length) > n / 2:
            raise InputError(f"blocks of {block} steps are too long for {n} times. Take at most half of them.")
        starts = rng.integers(n, size=(resamples, -(-n // int(length)), 1))
        steps = (starts + np.arange(int(length))).reshape(resamples, -1)[:, :n] % n
        counts = np.array([np.bincount(row, minlength=n) for row in np.argsort(time.values)[steps]])
    # One time cannot be resampled, and an interval of no width would mislead.
    return xr.DataArray(counts * (1.0 if n > 1 else np.nan), dims=("resample", "time"))


def stratify(
    score: xr.DataArray, forecast: xr.DataArray, *, shares: Sequence[float] = (0.75,), dim: Dims = None
) -> xr.DataArray:
    """Scores of single cases, split along `stratum` by the size of the forecast, and NaN outside their stratum.

    The strata are cut at the forecast's quantiles `shares` over `dim`, and labelled by the share at which they
    start: by default, 0.75 is the highest quarter. Selecting by the observation instead would reward forecasts
    that exaggerate (Lerch et al. 2017).
    """
    cuts = sorted(set(np.ravel(shares).tolist()))
    for share in cuts:
        check_share("each of shares", share)
    score, forecast = paired(score=score, forecast=forecast)
    ranked = forecast.where(score.notnull())
    index = sum((ranked > quantile_over(ranked, share, dim)).astype(int) for share in cuts)
    strata = xr.DataArray(np.arange(len(cuts) + 1), {"stratum": [0.0, *cuts]})
    return score.where(ranked.notnull() & (index == strata))
