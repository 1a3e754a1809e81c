"""A comparison as tables, which the terminal and the report both show, and as JSON."""

import math
from textwrap import wrap
from typing import Any, NamedTuple

import xarray as xr

from gridpp.io._format import DATA_NOTE
from gridpp.verify._compare import LEAST_EVENTS, LEVEL
from gridpp.verify._skill import quantile_over

_INTERVALS = ("width", "interval_score")
_ERRORS = {
    "bias": "bias",
    "mae": "MAE",
    "rmse": "RMSE",
    "amplitude": "amplitude",
    "phase": "phase",
    "agreement": "agreement",
}


class Table(NamedTuple):
    title: str
    rows: list[list[str]]  # the first is the header
    remark: str = ""


def number(value: Any) -> str:
    return "-" if math.isnan(value) else f"{value:.4f}" if abs(value) >= 0.001 or value == 0 else f"{value:.1e}"


def percent(value: Any, digits: int = 1) -> str:
    return "-" if math.isnan(value) else f"{100 * value:.{digits}f}"


def headline(scores: xr.Dataset) -> str:
    return (
        f"{int(scores.cases.sum())} cases of {scores.attrs['target']} at {scores.sizes['station']} stations, "
        f"{scores.attrs['first']} to {scores.attrs['last']}. Skill is against {scores.attrs['reference']}."
    )


def notes(scores: xr.Dataset) -> list[str]:
    return [line for key in (DATA_NOTE, "notes") for line in scores.attrs.get(key, "").splitlines()]


def tables(scores: xr.Dataset) -> list[Table]:
    models = {str(label): scores.sel(model=label) for label in scores.model.values}
    medians = [[label, *map(number, one.median_score.values)] for label, one in models.items()]
    remark = "BS: Brier score at a threshold. QS: quantile score at a level. Lower is better."
    found = [Table("Median over stations of the mean score", [["model", *scores.score.values], *medians], remark)]
    found += [_details(label, one, label == scores.attrs["reference"]) for label, one in models.items()]
    found[-1] = found[-1]._replace(
        remark="mean = MCB (miscalibration) - RES (resolution) + UNC (uncertainty), over all cases. Skill is in %: "
        f"over all cases with a {LEVEL:.0%} block-bootstrap interval; by station as median and quartiles, if half of "
        f"them have {LEAST_EVENTS} events; and for the quarter of the cases with the highest forecasts."
    )
    if "exceeded" in scores:
        header = ["model", *(f"{q:g} (due {100 * (1 - q):.3g})" for q in scores["quantile"].values)]
        rows = [[label, *(percent(value, 2) for value in one.exceeded.values)] for label, one in models.items()]
        found.append(Table("Observations above each quantile, in %", [header, *rows]))
    if "coverage" in scores:
        rows = [
            [label, percent(level), percent(at.coverage.item()), *(number(at[name].item()) for name in _INTERVALS)]
            for label, one in models.items()
            for level in scores["interval"].values
            for at in [one.sel(interval=level)]
        ]
        found.append(Table("Central intervals", [["model", "due, %", "covered, %", "width", "interval score"], *rows]))
    if "mae" in scores:
        errors = _ERRORS | ({"median_mae": "MAE of the median"} if "median_mae" in scores else {})
        rows = [[label, *(number(float(one[name])) for name in errors)] for label, one in models.items()]
        found.append(Table("Errors of the predictive mean", [["model", *errors.values()], *rows]))
    if "angular_distance" in scores:
        rows = [[label, number(float(one.angular_distance))] for label, one in models.items()]
        rows.append(["the network's mean direction", number(float(scores.mean_direction_distance))])
        remark = (
            "1 - cos of the error: 0 is perfect, and 1 no better than chance. The mean direction is of these cases."
        )
        title = f"Most likely direction, {int(scores.direction_cases)} cases"
        found.append(Table(title, [["model", "mean angular distance"], *rows], remark))
    if "coefficient_crps" in scores:
        crps, energy = (quantile_over(scores[f"coefficient_{n}"], 0.5, "station") for n in ("crps", "energy_score"))
        checked = [label for label in models if energy.sel(model=label).notnull()]
        rows = [
            [f"CRPS {n}", *map(number, crps.sel(model=checked, coefficient=n).values)] for n in crps.coefficient.values
        ]
        rows.append(["energy score", *map(number, energy.sel(model=checked).values)])
        found.append(Table("Coefficients against the local fits, median over stations", [["score", *checked], *rows]))
    return found


def _details(label: str, scores: xr.Dataset, is_reference: bool) -> Table:
    def ranged(*arrays: xr.DataArray) -> list[str]:
        triples = zip(*(array.values for array in arrays), strict=True)
        return ["-" if math.isnan(a) else f"{percent(a)} [{percent(b)}, {percent(c)}]" for a, b, c in triples]

    plain = {"mean": "mean_score", "MCB": "miscalibration", "RES": "resolution", "UNC": "uncertainty"}
    columns = {"score": scores.score.values.tolist()}
    columns |= {title: list(map(number, scores[name].values)) for title, name in plain.items() if name in scores}
    if not is_reference:
        columns["skill"] = ranged(scores.skill, scores.skill_lower, scores.skill_upper)
        columns["by station"] = ranged(*(quantile_over(scores.station_skill, q, "station") for q in (0.5, 0.25, 0.75)))
        if "top_quarter_skill" in scores:
            columns["top quarter"] = list(map(percent, scores.top_quarter_skill.values))
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table(f"{label}: {scores.scheme.item()}", [list(columns), *rows])


def shape_table(shapes: xr.Dataset) -> Table:
    counts = ", ".join(f"{count} {tail}" for tail, count in shapes["tail"].to_series().value_counts().items())
    rows = [
        [str(name), *(number(float(row[key])) for key in ("shape", "lower", "upper")), row["tail"]]
        for name, row in shapes.to_dataframe().iterrows()
    ]
    remark = f"Stations: {counts}. Only a frechet tail speaks against a Gumbel model. {shapes.attrs.get(DATA_NOTE, '')}"
    return Table(
        "Local GEV shape, with 95 % intervals", [["station", "shape", "lower", "upper", "tail"], *rows], remark
    )


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=True))])
        for row in table.rows
    ]
    return "\n".join([table.title, *lines, *wrap(table.remark, 110)])


def as_json(data: xr.Dataset) -> dict[str, Any]:
    """The attributes, and each variable nested by the labels of its dimensions, with null for NaN."""

    def nested(values: Any, labels: list[list[str]]) -> Any:
        if not labels:
            return None if isinstance(values, float) and not math.isfinite(values) else values
        return {label: nested(value, labels[1:]) for label, value in zip(labels[0], values, strict=True)}

    arrays = {str(name): array.transpose("model", ..., missing_dims="ignore") for name, array in data.items()}
    return data.attrs | {
        name: nested(array.values.tolist(), [list(map(str, array[dim].values)) for dim in array.dims])
        for name, array in arrays.items()
    }
