"""Every score of several forecasts, on the same cases and against one reference."""

from typing import Any

import numpy as np
import xarray as xr

from gridpp._errors import InputError, check_count
from gridpp.distributions import _requests, _sample
from gridpp.io._format import SCHEME, joined_notes
from gridpp.verify._calibration import brier_decomposition, quantile_decomposition
from gridpp.verify._coefficients import coefficient_scores, gumbel_spec
from gridpp.verify._forecasts import Aligned, Source, Sources, align
from gridpp.verify._pairs import Labelled, events, mean
from gridpp.verify._scores import angular_distance, brier_score, error_scores, interval_scores, quantile_score
from gridpp.verify._skill import quantile_over, skill_of, skill_score, stratify

_OBSERVED_CLIMATE = "each station's climatology of the verified cases"
LEVEL = 0.9
LEAST_EVENTS = 5


def compare(
    forecasts: Sources, *, reference: Source | None = None, block: int | str | None = None, seed: int = 0
) -> xr.Dataset:
    """The figures that `gridpp verify` prints, over `model`, `score` and `station`.

    Args:
        forecasts: Outputs of `crossval`, or of `predict` for a table with observations: a file or Dataset, a list
            of them, or a mapping from labels. They are aligned to their common cases, with a warning.
        reference: What skill is measured against. By default, each station's climatology of the verified cases.
        block, seed: For the 90 % intervals, as in `skill_score`.
    """
    return scores_of(align(forecasts, reference), block, seed)


def scores_of(aligned: Aligned, block: int | str | None, seed: int) -> xr.Dataset:
    check_count("seed", seed, 0)
    observed, labels = aligned.observed.reset_coords(drop=True), list(aligned.forecasts)
    example = aligned.forecasts[aligned.reference or labels[0]]
    reference = example if aligned.reference else _observed_climate(observed, example)
    against = _case_scores(reference, observed)
    parts = [_one_model(forecast, observed, reference, against, block, seed) for forecast in aligned.forecasts.values()]
    scores = xr.concat(parts, "model", data_vars="all", join="exact").assign_coords(model=labels)

    if "threshold" in example.dims:
        # Where the event hardly came, a station's skill compares two numbers close to 0.
        counts = events(example.exceedance, observed, None)[1].sum("time")
        rare = _labelled(counts.median("station") < LEAST_EVENTS, "BS", "threshold")
        scores["station_skill"] = scores.station_skill.where(~rare.reindex(score=scores.score, fill_value=False))
    scores["median_skill"] = quantile_over(scores.station_skill, 0.5, "station")
    schemes = [source.attrs.get(SCHEME, "not cross-validated") for source in aligned.sources.values()]
    scores = scores.assign(cases=observed.count("time"), scheme=("model", schemes)).assign(_coefficients(aligned))
    scores = scores.assign(_directions(aligned))
    times = observed.indexes["time"]
    return (
        scores.drop_attrs()
        .assign_coords(aligned.observed.station.coords)
        .assign_attrs(
            target=str(observed.name),
            reference=aligned.reference or _OBSERVED_CLIMATE,
            first=str(times[0])[:10],
            last=str(times[-1])[:10],
            notes="\n".join(aligned.notes),
            **joined_notes(*(source.attrs for source in aligned.sources.values())),
        )
    )


def _labelled(values: Labelled, prefix: str, dim: str) -> Labelled:
    return values.rename({dim: "score"}).assign_coords(score=[f"{prefix} {value:g}" for value in values[dim].values])


def _case_scores(forecast: xr.Dataset, observed: xr.DataArray) -> xr.DataArray:
    parts = []
    if "exceedance" in forecast:
        parts.append(_labelled(brier_score(forecast.exceedance, observed, dim=()), "BS", "threshold"))
    if "quantiles" in forecast:
        parts.append(_labelled(quantile_score(forecast.quantiles, observed, dim=()), "QS", "quantile"))
    if "crps" in forecast:
        parts.append(forecast.crps.astype(float).expand_dims(score=["CRPS"]))
    return xr.concat(parts, "score").drop_attrs()


def _observed_climate(observed: xr.DataArray, like: xr.Dataset) -> xr.Dataset:
    samples, climate = np.sort(observed.values.T), xr.Dataset(coords=like.coords)
    for name, dim, kind in (
        ("exceedance", "threshold", _requests.EXCEEDANCE),
        ("quantiles", "quantile", _requests.QUANTILE),
    ):
        if name in like:
            values = like[dim].values
            values = -np.log(-np.log(values)) if dim == "quantile" else values.astype(samples.dtype)
            answers = _sample.evaluate(samples, kind, np.repeat(values[:, None], len(samples), axis=1))
            climate[name] = (dim, "station"), answers
    if "crps" in like:
        climate["crps"] = observed.dims, _sample.evaluate(samples, _requests.CRPS, observed.values)
    return climate


def _one_model(
    forecast: xr.Dataset,
    observed: xr.DataArray,
    reference: xr.Dataset,
    against: xr.DataArray,
    block: int | str | None,
    seed: int,
) -> xr.Dataset:
    cases = _case_scores(forecast, observed)
    by_station, pooled = mean(cases, "time"), skill_score(cases, against, block=block, level=LEVEL, seed=seed)
    scores = xr.Dataset(
        {
            "station_score": by_station,
            "station_skill": skill_of(by_station, mean(against, "time")),
            "mean_score": mean(cases, None),
            "median_score": by_station.median("station"),
            **pooled.rename(lower="skill_lower", upper="skill_upper"),
        }
    )
    parts = []
    if "exceedance" in forecast:
        parts.append(
            _labelled(brier_decomposition(forecast.exceedance, observed).drop_vars("score"), "BS", "threshold")
        )
    if "quantiles" in forecast:
        parts.append(
            _labelled(quantile_decomposition(forecast.quantiles, observed).drop_vars("score"), "QS", "quantile")
        )
        scores["exceeded"] = mean((observed > forecast.quantiles).where(observed.notnull()), None)
        scores = scores.assign(_central(forecast.quantiles, observed))
    if parts:
        scores = scores.assign(xr.concat(parts, "score").reindex(score=scores.score))
    if "mean" in forecast:
        # Both forecasts have the same say in which cases count, so that the choice favours neither.
        size = forecast["mean"] + reference["mean"] if "mean" in reference else forecast["mean"]
        high = stratify(xr.ones_like(observed), size).sel(stratum=0.75, drop=True)
        scores["top_quarter_skill"] = skill_of(mean(cases * high, None), mean(against * high, None))
        scores = scores.assign(error_scores(forecast["mean"], observed))
    return scores


def _central(quantiles: xr.DataArray, observed: xr.DataArray) -> dict[Any, xr.DataArray]:
    """The median's error and the central intervals, as far as the quantiles hold them."""
    levels = quantiles["quantile"].values
    found: dict[Any, Any] = {}
    if 0.5 in levels:
        found["median_mae"] = mean(abs(quantiles.sel(quantile=0.5, drop=True) - observed), None)
    pairs = [(low, high) for low in levels[levels < 0.5][::-1] for high in levels if abs(low + high - 1) < 1e-6]
    parts = [
        interval_scores(quantiles.sel(quantile=low), quantiles.sel(quantile=high), observed, level=high - low)
        for low, high in pairs
    ]
    if parts:
        found |= xr.concat(parts, "interval").assign_coords(interval=[round(b - a, 6) for a, b in pairs]).data_vars
    return found


def _directions(aligned: Aligned) -> dict[str, xr.DataArray]:
    """Mean angular distances, on the cases where all models of direction have one, with or without a speed."""
    names = ["direction_mode", "direction"]
    parts = {k: v[names].reset_coords(drop=True) for k, v in aligned.sources.items() if set(names) <= set(v.data_vars)}
    if not parts:
        return {}
    joined = xr.concat(parts.values(), "model", join="inner", data_vars="all").assign_coords(model=list(parts))
    observed = joined.direction.isel(model=0, drop=True).where(
        joined.to_dataarray().notnull().all(["variable", "model"])
    )
    if not observed.count():
        return {}
    usual = xr.full_like(observed, np.degrees(np.angle(np.nansum(np.exp(1j * np.radians(observed.values))))))
    cases = angular_distance(joined.direction_mode, observed, dim=()).reindex(model=list(aligned.forecasts))
    return {
        "angular_distance": mean(cases, ["time", "station"]),
        "station_angular_distance": mean(cases, "time").reindex(station=aligned.observed.station.values),
        "mean_direction_distance": angular_distance(usual, observed),
        "direction_cases": observed.count(),
    }


def _coefficients(aligned: Aligned) -> dict[str, xr.DataArray]:
    """The check of the coefficients, if a local Gumbel fit is among the forecasts."""
    specs = {label: spec for label, source in aligned.sources.items() if (spec := gumbel_spec(source))}
    local = next((aligned.sources[label] for label, spec in specs.items() if spec.local), None)
    found = {}
    for label, spec in specs.items():
        if local is not None and not spec.local:
            try:
                found[label] = coefficient_scores(aligned.sources[label], local).reset_coords(drop=True)
            except InputError as error:
                aligned.notes.append(f"The coefficients of {label} cannot be checked: {error}")
    if not found:
        return {}
    joined = xr.concat([part.reindex(station=aligned.observed.station.values) for part in found.values()], "model")
    joined = joined.assign_coords(model=list(found)).reindex(model=list(aligned.forecasts))
    return {"coefficient_crps": joined.crps, "coefficient_energy_score": joined.energy_score}
