"""Opening and checking what a user gives to `Model.predict`, in the same way for every family."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from gridpp._errors import InputError, warn
from gridpp.core._base import Fitted, Record, Spec
from gridpp.core._default import DEFAULT
from gridpp.core._table_checks import check_elevation
from gridpp.forecast import _at_places
from gridpp.forecast._request import Request
from gridpp.forecast._surroundings import in_one_read
from gridpp.io._files import format_of
from gridpp.io._output import open_stored
from gridpp.io._table import as_table
from gridpp.io._window import Window, has_daily_steps, to_days
from gridpp.io.archives._archive import open_archive
from gridpp.io.archives._crop import Crop
from gridpp.io.archives._downscale import downscaled
from gridpp.io.archives._grid import as_grid

if TYPE_CHECKING:
    import pandas as pd

    from gridpp.io.stations._places import Places

#: A file, folder, pattern or zarr store, or a Dataset.
Source = str | PathLike[str] | xr.Dataset
#: One source, or the several paths that make up an archive.
Sources = Source | Sequence[str | PathLike[str]]


@dataclass(frozen=True, eq=False)
class PredictArguments:
    """The arguments of `Model.predict` as the user gave them. That method describes each."""

    data: Sources
    grid: Source | None = None
    fields: Source | None = None
    observations: Source | None = None
    terrain: Source | xr.DataArray | None = None
    own_sites: bool = False
    surroundings: Sources | None = None
    history: Sources | None = None
    unresolved_km: float | None = None
    at: "Places | None" = None
    #: False for a climatology, which chooses its own months and checks those against the training months.
    all_months: bool = True


def open_request(fitted: Fitted, given: PredictArguments) -> Request:
    """Refuse what the model cannot use, open the rest lazily, and bring it to the model's own hours."""
    spec = fitted.spec
    _check_options(spec, given)
    if not spec._accepts.weather:
        return _request_without_weather(fitted, given)
    places = _places(given)

    to_window = partial(in_window, training=fitted.training)
    around = _table_or_archive(fitted, given.surroundings)
    history = _table_or_archive(fitted, given.history)
    history = None if history is None else to_window(history)
    table = as_table_if_one(given.data)
    if table is not None:
        _check_for_table(given)
        check_elevation(table, spec)
        opened = table
    else:
        _check_for_archive(spec, given)
        opened = _archive(fitted, given.data, given.grid)
    surroundings = None
    if around is None and places is not None and given.terrain is None and history is None:
        data, surroundings = _at_places.in_one_read(fitted, opened, places, to_window)
    elif around is None:
        data = to_window(opened)
    else:
        data, surroundings = in_one_read(fitted, opened, around, to_window)

    if given.terrain is not None:
        if history is not None:
            static_fields = data.drop_dims("time").data_vars
            history = downscaled(history.assign(static_fields), given.terrain)
        if surroundings is None:
            surroundings = data
        data = downscaled(data, given.terrain)
    if places is not None and "station" not in data.dims:
        if history is not None and "station" not in history.dims:
            history = _at_places.at_places(fitted, history.assign(data.drop_dims("time").data_vars), places)
        if surroundings is None and spec._read_around():
            surroundings = data
        data = _at_places.at_places(fitted, data, places)

    observations = _observations(spec, given.observations)
    if observations is not None:
        observations = in_window(observations, fitted.training, "the observations' table")
    return Request(
        data=data,
        fields=given.fields,
        observations=observations,
        surroundings=surroundings,
        history=history,
        own_sites=bool(given.own_sites),
        downscaled=given.terrain is not None,
        all_months=given.all_months,
        unresolved_km=given.unresolved_km,
    )


def in_window(data: xr.Dataset, training: Record, what: str = "the input") -> xr.Dataset:
    """Return the data as days over the training table's hours, if that table was daily. `what` names the data."""
    trained = Window.from_attrs(training)
    if has_daily_steps(training):
        data = to_days(data, replace(trained, months=None))
    given = Window.from_attrs(data.attrs)
    if trained.hours and given.hours and not trained.has_hours_of(given):
        warn(f"{what} stands for the hours {given.hours}, but the model for {trained.hours}.")
    return data


def as_table_if_one(data: object) -> xr.Dataset | None:
    """Return the checked station table that `data` is or names, or None if it is anything else, such as an archive."""
    if isinstance(data, list | tuple) and len(data) == 1:
        data = data[0]
    if isinstance(data, xr.Dataset):
        has_stations = "station" in data.dims or "station" in data.coords
        return as_table(data) if has_stations else None
    if isinstance(data, str | PathLike) and Path(data).exists() and format_of(Path(data)) in ("netcdf", "zarr"):
        with open_stored(data) as stored:
            return as_table(data) if "station" in stored.dims else None
    return None


def grid_for(
    spec: Spec, source: Source, names: Mapping[str, str] | None = None, crop: Crop | None = None
) -> xr.Dataset:
    """Open the grid to draw a model's fields on. It needs no terrain if heights play no part in the model's kriging."""
    return as_grid(source, names, crop, needs_terrain=spec._kriges_with_heights)


def only_grid(sources: Sources | xr.DataArray) -> Source | xr.DataArray:
    """Return the one grid that a model without weather predicts on."""
    if isinstance(sources, str) or not isinstance(sources, Sequence):
        return sources
    if len(sources) != 1:
        raise InputError(f"this model reads no archive, but got {len(sources)} inputs. Give one grid or station table.")
    return sources[0]


def _check_options(spec: Spec, given: PredictArguments) -> None:
    if given.observations is not None and spec.local:
        raise InputError(
            f"{spec.name} is a local model, and an analysis needs one that reaches between the stations. "
            f"Leave out the observations, or fit one like {DEFAULT}."
        )
    options = spec._accepts.options
    for name, value in (("fields", given.fields), ("observations", given.observations), ("history", given.history)):
        if value is None or name in options:
            continue
        if name not in spec._accepts.ignores:
            raise InputError(f"{spec.name} does not use --{name} ({name}=). Leave it out.")
        warn(f"--{name} ({name}=) has no effect on {spec.name}. Leave it out.")
    if given.unresolved_km is not None and "unresolved_km" not in options:
        raise InputError(f"{spec.name} does not use --unresolved-km (unresolved_km=). Leave it out.")

    # The next two cannot make a result wrong, so a model that has no use for them only says so.
    if given.own_sites and "own_sites" not in options:
        warn(
            f"--own-sites (own_sites=) has no effect on {spec.name}, which always uses what it has fitted at a "
            "training station. Leave it out."
        )
    if given.surroundings is not None and "surroundings" not in options:
        warn(f"--surroundings (surroundings=) has no effect on {spec.name}, which reads no weather around a place.")


def _places(given: PredictArguments) -> "pd.DataFrame | None":
    if given.at is None:
        return None
    if given.fields is not None:
        raise InputError(
            "coefficient fields hold a grid's cells, not places. Leave out --fields (fields=) or --at (at=)."
        )
    from gridpp.io.stations._places import read_places  # It loads the readers of all networks.

    return read_places(given.at)


def _check_for_table(given: PredictArguments) -> None:
    if given.at is not None:
        raise InputError("--at (at=) reads places from an archive, but the input is a station table. Leave it out.")
    if given.grid is not None or given.fields is not None:
        raise InputError("a grid and coefficient fields go with an archive, but the input is a station table.")
    if given.terrain is not None:
        raise InputError("a finer terrain goes with an archive, but the input is a station table. Leave it out.")


def _check_for_archive(spec: Spec, given: PredictArguments) -> None:
    if given.at is not None:
        return
    if spec.local:
        raise InputError(f"a local model predicts only at its own stations. On a grid, use one like {DEFAULT}.")
    if given.own_sites:
        raise InputError("--own-sites (own_sites) goes with a station table, but the input is an archive.")


def _request_without_weather(fitted: Fitted, given: PredictArguments) -> Request:
    """A model that reads no weather predicts at a table's stations, which need no times, or on a bare grid."""
    spec = fitted.spec
    data = given.data
    cells = given.grid if given.terrain is None else given.terrain
    places: xr.Dataset | None
    if isinstance(data, xr.Dataset) and "station" in data.dims and "time" not in {*data.coords, *data.dims}:
        places = as_table(data.assign_coords(time=[0])).isel(time=0, drop=True)
    else:
        places = as_table_if_one(data)

    if places is None:
        places = as_grid(only_grid(data if cells is None else cells))
        wanted = _places(given)
        if wanted is not None:
            places = _at_places.at_places(fitted, places, wanted)
    elif cells is not None or given.at is not None:
        raise InputError("the input is a station table, so it takes no grid, terrain or places. Leave that out.")
    else:
        check_elevation(places, spec)
    return Request(places, observations=_observations(spec, given.observations))


def _observations(spec: Spec, source: Source | None) -> xr.Dataset | None:
    if source is None:
        return None
    table = as_table(source, where="the observations")
    check_elevation(table, spec)
    return table


def _table_or_archive(fitted: Fitted, sources: Sources | None) -> xr.Dataset | None:
    if sources is None:
        return None
    table = as_table_if_one(sources)
    return _archive(fitted, sources, None) if table is None else table


def _archive(fitted: Fitted, sources: Sources, grid: Source | None) -> xr.Dataset:
    archive = open_archive(sources, grid=grid)
    spec = fitted.spec
    if not spec._accepts.members:
        if any("member" in archive[name].dims for name in spec._inputs() if name in archive):
            raise InputError(
                f"the archive has the dimension member ({archive.sizes['member']} of them), and this model takes one "
                "run. Choose it with --input-member, or in Python with open_archive(...).sel(member=...)."
            )
        archive = archive.drop_dims("member", errors="ignore")
    return archive
