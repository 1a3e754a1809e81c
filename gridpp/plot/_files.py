"""A map of any file that gridpp reads or writes."""

import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from gridpp._errors import InputError, some
from gridpp.io._format import DATA_NOTE, KIND
from gridpp.io._grid import static_fields
from gridpp.io._output import open_stored, read_attrs
from gridpp.plot._maps import caption, date_text, plot_map, positions

_Panel = tuple[xr.DataArray, str]  # a field, and what was done to it
_IMPLIED = {"quantile": "_quantile", "threshold": "_exceedance", "member": "_member"}


def plot_file(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    variable: str | None = None,
    time: str | None = None,
    quantile: float | None = None,
    threshold: float | None = None,
    member: int | None = None,
    draw: int | None = None,
    overwrite: bool = False,
) -> None:
    """Save a map of a prediction, coefficient fields, a station table, a model or a grid as an image.

    Unless told otherwise it shows a prediction's mean at its first time, the mean and standard deviation
    of each coefficient field, a table's mean over time, a model's posterior means or a grid's terrain.
    """
    path, output = Path(path), Path(output)
    _check_output(output, overwrite)
    options = {"time": time, "quantile": quantile, "threshold": threshold, "member": member, "draw": draw}
    chosen = {name: value for name, value in options.items() if value is not None}
    attrs = read_attrs(path)
    kind = attrs.get(KIND)
    with _open_model(path) if kind == "model" else open_stored(path) as data:
        try:
            data = data.set_coords([name for name in ("lon", "lat", "longitude", "latitude") if name in data])
            if positions(data) is None:  # they may follow from the CRS
                data = data.assign_coords(static_fields(data).coords)
            names = _variables(data, kind, variable, chosen)
            figure = _figure([_panels(data[name], kind, chosen) for name in names], attrs.get(DATA_NOTE))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    _save(figure, output)


def _check_output(output: Path, overwrite: bool) -> None:
    if output.is_dir():
        raise InputError(f"{output} is a folder. Name an image, such as {output / 'map.png'}.")
    if output.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
        raise InputError(f"{output}: the name does not end in an image format. Use .png, .pdf, .svg or .jpg.")
    if output.exists() and not overwrite:
        raise InputError(f"{output} exists. Choose another name, or pass --overwrite.")


def _open_model(path: Path) -> xr.Dataset:
    """The posterior with its chains end to end, and the stations' positions."""
    with xr.open_dataset(path, group="constant_data") as constants:
        where = {name: constants[name].variable.load() for name in ("lon", "lat")}
    posterior = xr.load_dataset(path, group="posterior").drop_vars(["chain", "draw"], errors="ignore")
    return posterior.stack(row=("chain", "draw"), create_index=False).rename(row="draw").assign_coords(where)


def _variables(data: xr.Dataset, kind: str | None, variable: str | None, chosen: dict[str, Any]) -> list[str]:
    if (found := positions(data)) is None:
        raise InputError(f"there is no lon and lat among {some(data.variables)}. Add them to draw a map.")
    horizontal = {*found[0].dims, *found[1].dims}
    spatial = [
        str(name)
        for name, values in (*data.data_vars.items(), *data.coords.items())
        if horizontal <= set(values.dims) and values.dtype.kind in "fiub"
        if name not in (found[0].name, found[1].name, *data.dims)
    ]
    if variable is not None:
        if variable not in spatial:
            raise InputError(f"there is no map of {variable!r}. Choose --variable from {some(spatial, 20)}.")
        return [variable]
    names = [name for name in spatial if name in data.data_vars]
    if not names:
        raise InputError("no variable varies in space, so there is nothing to map. See it with `gridpp info`.")
    if kind in ("fields", "model"):
        return [name for name in names if "draw" in data[name].dims] or names
    wanted = [dim for dim in _IMPLIED if dim in chosen]
    fitting = [name for name in names if set(wanted) <= set(data[name].dims)]
    if not fitting:
        flags = " and ".join(f"--{dim}" for dim in wanted)
        raise InputError(f"none of {some(names)} takes {flags}. Leave that out, or predict with it first.")
    ending = _IMPLIED[wanted[0]] if wanted else "_mean"
    usual = (data.attrs.get("target"), "gust", "vmax", "HSURF")
    return [min(fitting, key=lambda name: (not name.endswith(ending), name not in usual))]


def _panels(field: xr.DataArray, kind: str | None, chosen: dict[str, Any]) -> list[_Panel]:
    for dim, value in chosen.items():
        if dim not in field.dims:
            raise InputError(f"{field.name} has no {dim} (it is over {some(field.dims)}). Leave out --{dim}.")
        field = _select(field, dim, value)
    for dim in (*_IMPLIED, "return_period"):
        if dim in field.dims:
            field = field.assign_coords({dim: field[dim]}).isel({dim: 0})
    if field.sizes.get("time") and (kind == "table" or (kind is None and "station" in field.dims)):
        first, last = (date_text(time) for time in field["time"].to_numpy()[[0, -1]])
        return [(field.mean("time", keep_attrs=True), f"mean from {first} to {last}")]
    if field.sizes.get("time"):
        field = field.isel(time=0)
    if "draw" not in field.dims:
        return [(field, "")]
    mean = field.mean("draw", keep_attrs=True)
    if kind == "model":
        return [(mean, "posterior mean")]
    draws = field.sizes["draw"]
    if draws == 1:
        return [(field, "")]
    spread = field.std("draw", ddof=1, keep_attrs=True)
    return [(mean, f"mean of {draws} draws"), (spread, f"standard deviation of {draws} draws")]


def _select(field: xr.DataArray, dim: str, value: Any) -> xr.DataArray:
    labels = field[dim].to_numpy()
    if dim == "time":
        names = [date_text(label) for label in labels]
        # A date alone stands for the first step of that day.
        text = str(value).replace("T", " ")
        spellings = [(name, name[:10], name[:13], f"{name}:00", f"{name} 00:00", f"{name} 00:00:00") for name in names]
        matches = np.flatnonzero([text in spelling for spelling in spellings])
    elif labels.dtype.kind in "fiu":
        names = [f"{label:g}" for label in labels]
        matches = np.flatnonzero(np.isclose(labels, value, rtol=1e-6, atol=0))
    else:
        names = [str(label) for label in labels]
        matches = np.flatnonzero([name == str(value) for name in names])
    if matches.size == 0:
        valid = some(names, 12) if len(names) <= 12 else f"the {len(names)} between {names[0]} and {names[-1]}"
        raise InputError(f"{field.name} has no {dim} {value}. Choose --{dim} from {valid}.")
    return field.assign_coords({dim: field[dim]}).isel({dim: matches[0]})


def _figure(groups: list[list[_Panel]], note: str | None) -> Figure:
    """A column for each variable, or a row when there is only one."""
    rows, columns = (len(groups[0]), len(groups)) if len(groups) > 1 else (1, len(groups[0]))
    size = (6.4, 7) if rows * columns == 1 else (5.2 * columns, 5.6 * rows)
    figure = Figure(figsize=size, layout="constrained")
    panels = [panel for row in zip(*groups, strict=True) for panel in row]
    for number, (field, summary) in enumerate(panels, start=1):
        detail = ", ".join(filter(None, [summary, caption(field)]))
        noted = field.assign_attrs({DATA_NOTE: note}) if note else field
        plot_map(noted, ax=figure.add_subplot(rows, columns, number), title=f"{field.name}\n{detail}".strip())
    return figure


def _save(figure: Figure, output: Path) -> None:
    partial = output.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        try:
            figure.savefig(partial, format=output.suffix[1:].lower(), dpi=130, bbox_inches="tight")
            partial.replace(output)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{output} cannot be written: {error.strerror}. Choose another place.") from error
