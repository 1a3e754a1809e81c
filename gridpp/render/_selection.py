"""Choosing what to show of a stored file, for maps and exports alike."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.core._base import Fitted
from gridpp.io._format import KIND
from gridpp.io._output import open_stored, read_attrs
from gridpp.io._scope import GROUPS
from gridpp.io.archives._grid import static_fields
from gridpp.models._model_file import load_model
from gridpp.plot._maps import date_text, is_climatological, positions

#: The label that the user chose along each of some dimensions, such as {"time": "2010-09-15", "quantile": 0.99}.
Choices = Mapping[str, str | float]

#: A choice along one of these dimensions implies the variable whose name has one of these endings.
IMPLIED_ENDINGS = {
    "quantile": ("_quantile",),
    "threshold": ("_exceedance", "exceedance_days"),
    "return_period": ("return_level",),
    "member": ("_member",),
}
#: An error message lists the valid labels of a dimension if there are no more than this many.
_MOST_LISTED = 12


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """Open any file with its positions as coordinates. An InputError within the block is made to name the file."""
    attrs = read_attrs(path)
    is_model = attrs.get(KIND) == "model"
    stored = model_dataset(load_model(path)).assign_attrs(attrs) if is_model else open_stored(path)
    with stored as data:
        try:
            yield with_positions(data)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def with_positions(data: xr.Dataset) -> xr.Dataset:
    """Return data with their longitudes and latitudes as coordinates. These may follow from the CRS."""
    data = data.set_coords([name for name in ("lon", "lat", "longitude", "latitude") if name in data])
    if positions(data) is None and "region" in data.dims:
        raise InputError("it holds values for regions, not on a grid. Write those as .gpkg, and map them in a GIS.")
    return data.assign_coords(static_fields(data).coords) if positions(data) is None else data


def given_choices(**options: str | float | None) -> Choices:
    """Return the options that are not None."""
    return {name: value for name, value in options.items() if value is not None}


def _flag(dim: str) -> str:
    """Return the command-line option that chooses along a dimension."""
    return "--" + dim.replace("_", "-")


def model_dataset(fitted: Fitted) -> xr.Dataset:
    """Return a model's estimates, or its posterior with the chains end to end, and the stations' positions.

    Only variables over `station`, `draw`, both or neither are kept.
    """
    if fitted.draws:
        draws = fitted.draws.drop_vars(["chain", "draw"], errors="ignore")
        data = draws.stack(row=("chain", "draw"), create_index=False).rename(row="draw")
    elif fitted.parameters:
        data = fitted.parameters
    else:  # a station climatology
        data = fitted.constants[["observed"]].mean("rank", keep_attrs=True)
    unmappable = [name for name, values in data.items() if not set(values.dims) <= {"station", "draw"}]
    coords = {name: fitted.constants[name].variable for name in ("lon", "lat")}
    return data.drop_vars(unmappable).assign_coords(coords).assign_attrs({**fitted.attrs, KIND: "model"})


def variables_to_show(data: xr.Dataset, variable: str | None, chosen: Choices) -> list[str]:
    """Return the name of the variable that was asked for, or of the one that the choices imply.

    Of a model or its coefficient fields, all variables that vary in space are shown by default.
    """
    mappable = _mappable_names(data)
    if variable is not None:
        if variable not in mappable:
            raise InputError(f"there is no map of {variable!r}. Choose --variable from {some(mappable, 20)}.")
        return [variable]
    names = [name for name in mappable if name in data.data_vars]
    if not names:
        raise InputError("no variable varies in space, so there is nothing to map. See it with `gridpp info`.")
    if data.attrs.get(KIND) in ("fields", "model"):
        with_draws = [name for name in names if "draw" in data[name].dims]
        return with_draws or names
    return [_implied_variable(data, names, chosen)]


def _mappable_names(data: xr.Dataset) -> list[str]:
    """Return the numeric variables and coordinates that have a value at every place, except the positions and axes."""
    coords = positions(data)
    if coords is None:
        raise InputError(f"there is no lon and lat among {some(data.variables)}. Add them to draw a map.")
    lon, lat = coords
    horizontal_dims = {*lon.dims, *lat.dims}
    names = []
    for name, values in (*data.data_vars.items(), *data.coords.items()):
        is_position = name in (lon.name, lat.name, *data.dims)
        if horizontal_dims <= set(values.dims) and values.dtype.kind in "fiub" and not is_position:
            names.append(str(name))
    return names


def _implied_variable(data: xr.Dataset, names: list[str], chosen: Choices) -> str:
    """Return the one of `names` that best suits the choices: first by its ending, and then by being a usual target."""
    chosen_dims = [dim for dim in IMPLIED_ENDINGS if dim in chosen]
    candidates = [name for name in names if set(chosen_dims) <= set(data[name].dims)]
    if not candidates:
        flags = " and ".join(_flag(dim) for dim in chosen_dims)
        raise InputError(f"none of {some(names)} takes {flags}. Leave that out, or compute it first.")
    if chosen_dims:
        endings = IMPLIED_ENDINGS[chosen_dims[0]]
    elif "block" in data.attrs and "return_level" in data:  # a climatology of block maxima
        endings = ("return_level",)
    else:
        endings = ("_mean",)
    usual = (data.attrs.get("target"), "gust", "vmax", "HSURF")
    return max(candidates, key=lambda name: (name.endswith(endings), name in usual))


def select(field: xr.DataArray, chosen: Choices) -> xr.DataArray:
    """Return a field at the chosen labels, which stay on it as scalar coordinates."""
    for dim, value in chosen.items():
        if dim not in field.dims:
            raise InputError(f"{field.name} has no {dim} (it is over {some(field.dims)}). Leave out {_flag(dim)}.")
        position = _position_of(field, dim, value)
        field = field.assign_coords({dim: field[dim]}).isel({dim: position})
    return field


def _position_of(field: xr.DataArray, dim: str, value: str | float) -> int:
    """Return the first position along a dimension whose label matches what the user wrote."""
    labels = field[dim].to_numpy()
    groups = [name for name in GROUPS if name in field.coords]
    if dim == "time" and is_climatological(field) and groups:
        names = [str(label) for label in field[groups[0]].to_numpy()]
        wanted = str(value).upper().lstrip("0")
        matches = np.flatnonzero([name == wanted for name in names])
    elif dim == "time":
        names = [date_text(label) for label in labels]
        wanted = str(value).replace("T", " ")
        matches = np.flatnonzero([wanted in _spellings(name) for name in names])
    elif labels.dtype.kind in "fiu":
        names = [f"{label:g}" for label in labels]
        matches = np.flatnonzero(np.isclose(labels, value, rtol=1e-6, atol=0))
    else:
        names = [str(label) for label in labels]
        matches = np.flatnonzero([name == str(value) for name in names])
    if matches.size:
        return int(matches[0])
    if len(names) <= _MOST_LISTED:
        valid = some(names, _MOST_LISTED)
    else:
        valid = f"the {len(names)} between {names[0]} and {names[-1]}"
    raise InputError(f"{field.name} has no {dim} {value}. Choose {_flag(dim)} from {valid}.")


def _spellings(time: str) -> tuple[str, ...]:
    """Return the ways to write a time that `date_text` gave. A date alone thus matches the first step of its day."""
    date = time[:10]
    date_and_hour = time[:13]
    return (time, date, date_and_hour, f"{time}:00", f"{time} 00:00", f"{time} 00:00:00")
