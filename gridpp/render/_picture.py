"""A map of any file that gridpp reads or writes."""

import math
import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from gridpp._errors import InputError, some
from gridpp.core._base import Fitted
from gridpp.forecast._provenance import ANALYSIS
from gridpp.forecast._station_distance import distance_coords
from gridpp.io._format import DATA_NOTE, KIND
from gridpp.io._output import read_attrs
from gridpp.io._plain_file import check_free, replacing
from gridpp.io._scope import hours_in_words, joined
from gridpp.models._model_file import load_model
from gridpp.plot._colours import class_colours
from gridpp.plot._figure import showable
from gridpp.plot._maps import TEXT_WIDTH, Style, caption, date_text, literal, plot_map
from gridpp.plot._places import plot_place
from gridpp.render._model_figures import family_figure, figures_of
from gridpp.render._selection import (
    IMPLIED_ENDINGS,
    Choices,
    given_choices,
    model_dataset,
    opened,
    select,
    variables_to_show,
)

#: A figure has at most this many maps side by side.
_MOST_COLUMNS = 5


class _Panel(NamedTuple):
    """One map of a figure."""

    field: xr.DataArray
    #: How the field was summarised, such as "posterior mean". It is empty if the field is shown as it is stored.
    summary: str = ""


def plot_file(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    variable: str | None = None,
    time: str | None = None,
    quantile: float | None = None,
    threshold: float | None = None,
    return_period: float | None = None,
    member: int | None = None,
    draw: int | None = None,
    far_km: float | None = None,
    stations_of: str | os.PathLike[str] | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    title: str | None = None,
    mask: Path | None = None,
    outline: Path | None = None,
    at: str | None = None,
    observations: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Save a map of a prediction, climatology, coefficient fields, a station table, a model or a grid as an image.

    By default the image shows a prediction's or climatology's mean at its first time, the mean and standard
    deviation of each coefficient field, a table's mean over time, a model's posterior means or a grid's terrain.
    A climatology of block maxima shows its first return level. A file's `direction_mode` is drawn as arrows.

    A climatology is hatched beyond `far_km` from the training stations, as in `plot_map`. So is any other output, if
    `stations_of` names the model that made it. With `at`, the image is that of `plot_place`.
    """
    path = Path(path)
    output = Path(output)
    check_free(output, overwrite, "map.png")
    image_format = output.suffix[1:].lower()
    if image_format == "pgf" or image_format not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{output}: the name does not end in an image format. Use .png, .pdf, .svg or .jpg.")
    chosen = given_choices(
        time=time, quantile=quantile, threshold=threshold, return_period=return_period, member=member, draw=draw
    )
    options = {"far_km": far_km, "vmin": vmin, "vmax": vmax, "title": title, "mask": mask, "outline": outline}
    style: Style = {name: value for name, value in options.items() if value is not None}
    if at is not None:
        others = {"variable": variable, "stations_of": stations_of}
        given = [*chosen, *style, *(name for name, value in others.items() if value is not None)]
        figure = _place_figure(path, at, observations, time, title, given)
    elif observations is not None:
        raise InputError("--observations go with --at, which names the place to draw.")
    elif read_attrs(path).get(KIND) == "model":
        if far_km is not None or stations_of is not None:
            raise InputError(f"{path}: a model is mapped at its own stations. Leave out --far-km and --stations-of.")
        fitted = load_model(path)
        try:
            figure = model_figure(fitted, variable, chosen, style)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    else:
        with opened(path) as data:
            if stations_of is not None:
                data = _with_distance(data, Path(stations_of))
            figure = _maps(data, variable, chosen, style)
    with replacing(output) as temporary:
        figure.savefig(temporary, format=image_format, dpi=130, bbox_inches="tight")


def _place_figure(
    path: Path, at: str, observations: Path | None, time: str | None, title: str | None, given: list[str]
) -> Figure:
    """Draw the curve of one place. `given` names the options that the user gave, of which most are for maps."""
    for_maps = ["--" + name.replace("_", "-") for name in given if name not in ("time", "title")]
    if for_maps:
        raise InputError(f"--at draws all that the file holds for one place, and no map. Leave out {some(for_maps)}.")
    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    with opened(path) as data:
        plot_place(data, at, observations=observations, time=time, ax=figure.add_subplot(), title=title)
    return figure


def model_figure(fitted: Fitted, name: str | None, chosen: Choices, style: Style | None = None) -> Figure:
    """Draw one of the figures of a model's family, or else maps of the model's parameters at its stations.

    `name` names a figure or a parameter. Without a name or choices, the family's first figure is drawn if it has any.
    """
    figures = figures_of(fitted)
    data = model_dataset(fitted)
    if figures and not chosen and (name is None or name in figures):
        if style:
            raise InputError(f"the model's own figures take no {some(f'--{option}' for option in style)}.")
        return family_figure(fitted, name or next(iter(figures)))
    if figures and not data.data_vars:
        raise InputError(f"{fitted.spec.name} has no maps. Choose from its figures {some(figures)}.")
    try:
        return showable(_maps(data, name, chosen, style or {}))
    except InputError as error:
        message = str(error)
        if figures:
            message += f" The model also has the figures {some(figures)}."
        raise InputError(message) from None


def _with_distance(data: xr.Dataset, model: Path) -> xr.Dataset:
    """Add the distance to the training stations of a stored model. Data that another model has made are refused."""
    fitted = load_model(model)
    if data.attrs.get("model_fingerprint", fitted.fingerprint) != fitted.fingerprint:
        raise InputError(f"it was made by another model than {model}. Give --stations-of the model that made it.")
    return data.assign_coords(distance_coords(fitted, data, list(data.sizes)))


def _maps(data: xr.Dataset, variable: str | None, chosen: Choices, style: Style) -> Figure:
    """Draw the maps of a dataset's variable, or of its default variables."""
    fields = [select(data[name], chosen) for name in variables_to_show(data, variable, chosen)]
    panels = [_panels(field, data.attrs.get(KIND)) for field in fields]
    return _figure(panels, data.attrs, _arrow_directions(data, chosen), style)


def _arrow_directions(data: xr.Dataset, chosen: Choices) -> xr.DataArray | None:
    """Return the most likely direction at the chosen or else the first time, or None if the data hold none."""
    if "direction_mode" not in data:
        return None
    mode = data["direction_mode"]
    applicable = {dim: value for dim, value in chosen.items() if dim in mode.dims}
    return select(mode, applicable).isel(time=0, missing_dims="ignore")


def _panels(field: xr.DataArray, kind: str | None) -> list[_Panel]:
    """Reduce a field from a file of this `kind` to one or two maps, along the dimensions that were not chosen."""
    for dim in IMPLIED_ENDINGS:
        if dim in field.dims:
            field = field.assign_coords({dim: field[dim]}).isel({dim: 0})
    if field.sizes.get("time"):
        is_table = kind == "table" or (kind is None and "station" in field.dims)
        if is_table:
            times = field["time"].to_numpy()
            summary = f"mean from {date_text(times[0])} to {date_text(times[-1])}"
            return [_Panel(field.mean("time", keep_attrs=True), summary)]
        field = field.isel(time=0)
    if "draw" not in field.dims:
        return [_Panel(field)]
    mean = field.mean("draw", keep_attrs=True)
    if kind == "model":
        return [_Panel(mean, "posterior mean")]
    draws = field.sizes["draw"]
    if draws == 1:
        return [_Panel(field)]
    spread = field.std("draw", ddof=1, keep_attrs=True)
    return [_Panel(mean, f"mean of {draws} draws"), _Panel(spread, f"standard deviation of {draws} draws")]


def _figure(
    by_variable: list[list[_Panel]], attrs: Mapping[str, object], direction: xr.DataArray | None, style: Style
) -> Figure:
    """Stack each variable's panels in a column, or lay them in a row if there is only one variable.

    Many variables continue in further rows.
    """
    stacks = by_variable if len(by_variable) > 1 else [[panel] for panel in by_variable[0]]
    depth = len(stacks[0])
    columns = min(len(stacks), _MOST_COLUMNS)
    rows = depth * math.ceil(len(stacks) / columns)
    size = (6.4, 7) if rows * columns == 1 else (5.2 * columns, 5.6 * rows)
    figure = Figure(figsize=size, layout="constrained")

    by_subplot = {}
    for number, stack in enumerate(stacks):
        band, column = divmod(number, columns)
        for row, panel in enumerate(stack, start=band * depth):
            by_subplot[row * columns + column + 1] = panel
    for subplot in sorted(by_subplot):
        field, summary = by_subplot[subplot]
        detail = joined(summary, caption(field))
        title = "\n".join(line for line in (str(field.name), detail, _scope(attrs)) if line)
        if len(by_subplot) == 1:
            title = style.get("title", title)
        if attrs.get(DATA_NOTE):
            field = field.assign_attrs({DATA_NOTE: attrs[DATA_NOTE]})
        _draw(field, figure.add_subplot(rows, columns, subplot), title, direction, style)
    if "title" in style and len(by_subplot) > 1:
        figure.suptitle(literal(style["title"]))
    return figure


def _scope(attrs: Mapping[str, object]) -> str:
    """Say what a climatology or an analysis stands for. Any other file gets an empty text."""
    if ANALYSIS in attrs and attrs.get(KIND) == "prediction":
        return textwrap.fill(str(attrs[ANALYSIS]), TEXT_WIDTH)
    if attrs.get(KIND) != "climatology":
        return ""
    dates = f"from months {attrs['months']} of {attrs['years']}"
    return textwrap.fill(joined(dates, hours_in_words(str(attrs["hours"]))), TEXT_WIDTH)


def _draw(field: xr.DataArray, ax: Axes, title: str, direction: xr.DataArray | None, style: Style) -> None:
    """Draw one map. A field of consecutively numbered classes gets a colour and a label for each class."""
    classes = np.atleast_1d(field.attrs.get("flag_values", []))
    meanings = field.attrs.get("flag_meanings", "").split()
    has_classes = classes.size >= 2 and classes.size == len(meanings) and (np.diff(classes) == 1).all()
    options: Style = style | {"ax": ax, "title": literal(title), "direction": direction}
    if not has_classes:
        plot_map(field, **options)
        return
    if "vmin" in style or "vmax" in style:
        raise InputError(f"{field.name} holds classes, which have a colour each. Leave out --vmin and --vmax.")
    boundaries = np.append(classes, classes[-1] + 1) - 0.5
    cmap = class_colours(classes.size)
    norm = BoundaryNorm(boundaries, classes.size)
    plot_map(field, cmap=cmap, norm=norm, **options)
    labels = [f"{number} {meaning.replace('_', ' ')}" for number, meaning in zip(classes, meanings, strict=True)]
    bar = cast(Colorbar, ax.collections[0].colorbar)
    bar.set_ticks(classes.tolist(), labels=labels)
    bar.minorticks_off()
