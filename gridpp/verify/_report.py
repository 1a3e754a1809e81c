"""One self-contained HTML page of a comparison."""

import base64
import io
from collections.abc import Iterator
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some
from gridpp._version import __version__
from gridpp.io._plain_file import check_free, replacing
from gridpp.verify._compare import scores_of
from gridpp.verify._forecasts import Aligned, Source, Sources, align
from gridpp.verify._tables import Table, headline, notes, number, percent, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAD = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="gridpp {__version__}">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Verification</title>
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a }}
h2 {{ margin-top: 2.2rem; border-bottom: 1px solid #ccc }}
h3 {{ font-size: 1rem; margin-bottom: .3rem }}
figure {{ margin: 1rem 0 }}
img {{ max-width: 100% }}
figcaption, small {{ color: #555; font-size: .9rem }}
.note {{ background: #fff3cd; border-left: 4px solid #b8860b; padding: .4rem .8rem }}
.table {{ overflow-x: auto }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem }}
th, td {{ padding: .15rem .6rem; text-align: right; white-space: nowrap }}
th:first-child, td:first-child {{ text-align: left }}
th {{ border-bottom: 1px solid #888 }}
tr:nth-child(even) {{ background: #f4f4f4 }}
</style>
<h1>Verification</h1>"""


def write_report(
    forecasts: Sources,
    path: str | PathLike[str],
    *,
    reference: Source | None = None,
    station: str | None = None,
    block: int | str | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> xr.Dataset:
    """Write the figures of `compare` as one HTML file that needs no network, and return them.

    It shows skill box plots and maps, reliability and PIT diagrams, and a time series of the first forecast at
    `station`, an id or a name. By default that is the station of median skill.
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page. End its name with .html.")
    check_free(path, overwrite, "report.html")
    aligned = align(forecasts, reference)
    station = None if station is None else _find(aligned.observed, str(station))
    scores = scores_of(aligned, block, seed)
    from matplotlib import rc_context

    with rc_context({"text.parse_math": False}):  # a label with dollar signs is no formula
        page = "\n".join(_page(aligned, scores, station))
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return scores


def plot_skill(scores: xr.Dataset) -> "Figure":
    """Box plots of the stations' skill, from the result of `compare`: median, quartiles, and 5 and 95 %."""
    from gridpp.plot._models import finished
    from gridpp.verify import _figures

    if not isinstance(scores, xr.Dataset) or "station_skill" not in scores:
        raise InputError("skill is plotted from the result of compare. Give that.")
    figure = _figures.skill_boxes(_shown_skill(scores), scores.model.values.tolist())
    figure.axes[0].set_title(f"Skill at {scores.sizes['station']} stations against {scores.attrs['reference']}")
    return finished(figure, scores.attrs)


def _shown_skill(scores: xr.Dataset) -> xr.DataArray:
    labels = scores.model.values.tolist()
    compared = [label for label in labels if label != scores.attrs["reference"]] or labels
    return scores.station_skill.sel(model=compared).dropna("score", how="all")


def _page(aligned: Aligned, scores: xr.Dataset, station: str | None) -> Iterator[str]:
    from gridpp.verify import _figures

    labels, (overview, *details) = list(aligned.forecasts), tables(scores)
    skill = _shown_skill(scores)
    compared = skill.model.values.tolist()
    example = aligned.forecasts[compared[0]]
    main, against = scores.score.values[-1], scores.attrs["reference"]
    yield from (_HEAD, f"<p>{escape(headline(scores))}</p>")
    yield from (f'<p class="note">{escape(note)}</p>' for note in notes(scores))
    yield _table(overview)
    if skill.sizes["score"]:
        yield "<h2>Skill</h2>"
        words = f"Skill at each station against {against}: median, quartiles, and 5 and 95 %."
        yield _figure(_figures.skill_boxes(skill, labels), words)
        if "lon" in skill.coords and "lat" in skill.coords:
            words = f"Skill at each station against {against}. Blue is better, red worse."
            yield _figure(_figures.skill_maps(skill.isel(score=-1)), words)
    yield "<h2>Calibration</h2>"
    if "exceedance" in example:
        words = "Reliability by isotonic regression (CORP), over all cases. Below the diagonal, forecasts are too high."
        yield _figure(_figures.reliability(aligned.forecasts, aligned.observed), words)
    if "pit" in example:
        words = "PIT over all cases. Flat is calibrated, a hump too wide, a U too narrow. Ties make it uneven."
        yield _figure(_figures.pit_histograms(aligned.forecasts), words)

    names = _names(aligned.observed)
    if "mean" in example or "quantiles" in example:
        ranks = np.argsort(scores.station_skill.sel(model=compared[0], score=main).values)
        station = station or list(names)[ranks[ranks.size // 2]]
        yield f"<h2>Station {escape(names[station])}</h2>"
        figure = _figures.series(example.sel(station=station), aligned.observed.sel(station=station))
        yield _figure(
            figure, f"{compared[0]} at {names[station]}, around its highest forecast. Gaps are missing cases."
        )
    yield "<h2>Scores</h2>"
    yield from map(_table, details)

    header = ["station", "cases", *(f"{label}{what}" for label in compared for what in ("", " skill (%)"))]
    chosen = scores.sel(model=compared, score=main)
    score, gain = (chosen[name].transpose("station", "model").values for name in ("station_score", "station_skill"))
    rows = [
        [name, str(count), *(text for a, b in zip(score[k], gain[k], strict=True) for text in (number(a), percent(b)))]
        for k, (name, count) in enumerate(zip(names.values(), scores.cases.values, strict=True))
    ]
    yield from ("<h2>Stations</h2>", _table(Table(f"Mean {main} at each station", [header, *rows])), "</html>\n")


def _names(observed: xr.DataArray) -> dict[str, str]:
    ids = observed.station.values.tolist()
    names = observed["name"].values if "name" in observed.coords else [""] * len(ids)
    return {key: f"{key} {name}".strip() for key, name in zip(ids, names, strict=True)}


def _find(observed: xr.DataArray, wanted: str) -> str:
    names = _names(observed)
    matches = [key for key, text in names.items() if wanted.casefold() == text.removeprefix(key).strip().casefold()]
    matches = (
        [wanted] if wanted in names else matches or [key for key in names if key.lstrip("0") == wanted.lstrip("0")]
    )
    if len(matches) != 1:
        raise InputError(f"{len(matches)} verified stations match {wanted!r}. Give an id from {some(names.values())}.")
    return matches[0]


def _table(table: Table) -> str:
    rows = [
        "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th", *["td"] * (len(table.rows) - 1)], table.rows, strict=True)
    ]
    remark = f"<p><small>{escape(table.remark)}</small></p>" if table.remark else ""
    return f'<h3>{escape(table.title)}</h3><div class="table"><table>{"".join(rows)}</table></div>{remark}'


def _figure(figure: "Figure", caption: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=144, bbox_inches="tight")
    source, text = base64.b64encode(image.getvalue()).decode(), escape(caption)
    tag = f'<img src="data:image/png;base64,{source}" width="{96 * figure.get_figwidth():.0f}" alt="{text}">'
    return f"<figure>{tag}<figcaption>{text}</figcaption></figure>"
