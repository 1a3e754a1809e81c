"""The climatology of a forecast, as a labelled Dataset."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from gridpp._errors import InputError
from gridpp.forecast._calendar import Date, Group, chosen_months, chosen_steps, groups, training_months
from gridpp.forecast._cases import place_sizes
from gridpp.forecast._climatology_settings import ClimatologySettings
from gridpp.forecast._provenance import Attrs, provenance
from gridpp.forecast._record_length import warn_of_periods, with_warning_recorded, years_in_words
from gridpp.forecast._station_distance import distance_coords
from gridpp.io._crs import with_grid_mapping
from gridpp.io._format import joined_notes
from gridpp.io._scope import NOT_RECORDED, as_ranges, months_in_words
from gridpp.models.gumbel._fitted import FittedGumbel
from gridpp.models.gumbel.climatology._accumulator import Accumulator, ClimatologyPlan, Region
from gridpp.models.gumbel.climatology._draws import marginal_draws
from gridpp.models.gumbel.climatology._lazy_graph import lazy_summaries
from gridpp.models.gumbel.climatology._resumable import ResumableClimatology
from gridpp.models.gumbel.climatology._trend import FEWEST_YEARS, trends_of, warn_of_drift
from gridpp.models.gumbel.climatology._variables import SPEED_UNITS, Scope, variables_of
from gridpp.models.gumbel.kernels._daily_sums import LANES
from gridpp.models.gumbel.predict._cases import GumbelCases
from gridpp.resume._ledger import Ledger


@dataclass(frozen=True, eq=False)
class GumbelClimatology:
    """The climatology of a Gumbel model's forecast. It meets the protocol `Climatology`."""

    fitted: FittedGumbel
    #: The input, and then any stored coefficient fields.
    sources: list[xr.Dataset]

    def lazy(self, cases: GumbelCases, settings: ClimatologySettings) -> xr.Dataset:
        plan, label = _planned(self.fitted, cases, self.sources, settings)
        return label(lazy_summaries(plan))

    def resumable(
        self, cases: GumbelCases, settings: ClimatologySettings, ledger: Ledger, job: str
    ) -> ResumableClimatology:
        plan, label = _planned(self.fitted, cases, self.sources, settings)
        return ResumableClimatology(plan, label, ledger, job)


def _planned(
    fitted: FittedGumbel, cases: GumbelCases, sources: list[xr.Dataset], settings: ClimatologySettings
) -> tuple[ClimatologyPlan, Callable[[da.Array], xr.Dataset]]:
    """Return the work to do, and the function that turns its summaries over (group, row, *places) into the result."""
    scope = _scope(fitted, cases, settings)
    n_draws = _number_of_draws(fitted, cases, settings.draws)
    plan = ClimatologyPlan(
        cases=cases,
        groups=scope.groups,
        accumulator=Accumulator(cases.regression, settings.thresholds, settings.return_periods),
        n_draws=n_draws,
        draws=partial(_draws_in_region, fitted, cases, n_draws, settings.seed),
    )

    place_dims = list(place_sizes(cases.sizes))
    notes = joined_notes(fitted.attrs, *(source.attrs for source in sources))
    coords = _coords(cases.data, place_dims, scope.groups, settings)
    coords |= distance_coords(fitted, cases.data, place_dims)
    attrs = provenance("climatology", fitted, _recorded_settings(settings, n_draws, cases, sources), *sources)
    attrs |= _scope_attrs(fitted, cases.data, scope)
    warning = warn_of_periods(settings.return_periods, scope.record_years, _record_in_words(scope))
    has_trends = settings.by == "year" and len(scope.groups) >= FEWEST_YEARS
    if has_trends:
        attrs |= warn_of_drift()

    def label(summaries: da.Array) -> xr.Dataset:
        variables = variables_of(summaries, place_dims, fitted.target, settings, scope)
        if has_trends:
            names = (f"{fitted.target}_mean", "exceedance_days", "return_level")
            yearly = {name: variables[name] for name in names if name in variables}
            variables |= trends_of(yearly, np.array([group.label for group in scope.groups]))
        for variable in variables.values():
            variable.attrs.update(notes)
        dataset = xr.Dataset(dict(sorted(variables.items())), coords, attrs)
        dataset = with_warning_recorded(dataset, scope.record_years, warning)
        return with_grid_mapping(dataset if settings.by else dataset.isel(time=0))

    return plan, label


def _number_of_draws(fitted: FittedGumbel, cases: GumbelCases, asked: int | None) -> int:
    if cases.joint_draws:
        stored = _number_of_stored_draws(cases)
        if asked is not None and asked > stored:
            raise InputError(f"draws is {asked}, but the fields hold only {stored}. Ask for fewer, or krige more.")
        return int(asked or stored)
    # Without a kriging error, more draws than the posterior has rows would only repeat some.
    default = LANES if fitted.spec.spatial else min(LANES, fitted.size)
    return int(asked or default)


def _number_of_stored_draws(cases: GumbelCases) -> int:
    return len(cases.coefficients) // len(cases.regression.columns)


def _draws_in_region(fitted: FittedGumbel, cases: GumbelCases, count: int, seed: int, region: Region) -> da.Array:
    """Return `count` lazy draws of each coefficient, over (coefficient × draw, *the region's places)."""
    if cases.joint_draws:
        fields = cases.coefficients[:, *region]
        stored = _number_of_stored_draws(cases)
        if count == stored:
            return fields
        return da.concatenate([fields[first : first + count] for first in range(0, len(fields), stored)])

    columns = cases.regression.columns
    n_location = cases.regression.form.n_location
    names = [f"location_{column}" for column in columns[:n_location]]
    names += [f"scale_{column}" for column in columns[n_location:]]
    places = place_sizes(cases.sizes)
    windows = dict(zip(places, region, strict=False))
    for dim, window in windows.items():
        places[dim] = len(range(places[dim])[window])
    data = cases.data.drop_dims("time").isel(windows, missing_dims="ignore")
    return marginal_draws(fitted, names, data, places, count, seed, cases.own_sites)


def _coords(
    data: xr.Dataset, place_dims: list[Hashable], time_groups: list[Group], settings: ClimatologySettings
) -> dict[Hashable, xr.Variable]:
    """Return the input's coordinates of the places, and those of time, the thresholds and the return periods."""
    coords = {name: coord.variable for name, coord in data.coords.items() if set(coord.dims) <= set(place_dims)}
    coords |= _time_coords(time_groups, settings.by)
    for name, values, attrs in (
        ("threshold", settings.thresholds, {"long_name": "threshold", "units": SPEED_UNITS}),
        ("return_period", settings.return_periods, {"long_name": "return period", "units": "years"}),
    ):
        coords.pop(name, None)
        if values.size:
            coords[name] = xr.Variable(name, values, attrs)
    return coords


def _time_coords(time_groups: list[Group], by: str | None) -> dict[Hashable, xr.Variable]:
    """Return a CF climatological time axis with its bounds, and the groups' labels if there is a `by`."""
    middles = _date_array([group.middle for group in time_groups])
    starts = _date_array([group.start for group in time_groups])
    ends = _date_array([group.end for group in time_groups])
    time_attrs = {"standard_name": "time", "axis": "T", "climatology": "climatology_bnds"}
    coords: dict[Hashable, xr.Variable] = {
        "time": xr.Variable("time", middles, time_attrs),
        "climatology_bnds": xr.Variable(("time", "bounds"), np.stack([starts, ends], axis=1)),
    }
    if by is not None:
        long_name = "year in which the months start" if by == "year" else by
        coords[by] = xr.Variable("time", np.array([group.label for group in time_groups]), {"long_name": long_name})
    return coords


def _date_array(dates: list[Date]) -> np.ndarray:
    """Return dates as xarray holds them: as datetime64, or as cftime objects."""
    return xr.Variable("time", dates).to_index().values


def _recorded_settings(
    settings: ClimatologySettings, n_draws: int, cases: GumbelCases, sources: list[xr.Dataset]
) -> Attrs:
    recorded: Attrs = {
        "thresholds": settings.thresholds.tolist(),
        "return_periods": settings.return_periods.tolist(),
        "by": settings.by,
        "months": settings.months,
        "classes": settings.classes,
        "seed": settings.seed,
        "draws": n_draws,
    }
    if settings.years is not None:
        recorded["years"] = settings.years
    if cases.own_sites:
        recorded["own_sites"] = True
    if cases.joint_draws:
        recorded["fields"] = sources[1].attrs.get("settings")
    return recorded


def _scope(fitted: FittedGumbel, cases: GumbelCases, settings: ClimatologySettings) -> Scope:
    times = cases.data.indexes.get("time")
    months = chosen_months(times, fitted.training, settings.months)
    time_groups = groups(times, months, settings.by, chosen_steps(times, months, settings.years))
    hours = str(cases.data.attrs.get("hours") or fitted.training["hours"] or NOT_RECORDED)
    has_data = _steps_with_data(cases)
    lengths = [group.years_of_data(has_data) for group in time_groups]
    # A group without a record has no results to warn of.
    shortest = min((years for years in lengths if years), default=math.inf)
    return Scope(months, hours, settings.by, time_groups, shortest)


def _steps_with_data(cases: GumbelCases) -> np.ndarray:
    """Mark the input's steps, except those at which a weather input in memory is missing at every place."""
    has_data = np.ones(cases.sizes["time"], bool)
    for name in cases.regression.weather:
        variable = cases.data.variables.get(name)
        if variable is not None and variable.chunks is None and "time" in variable.dims:
            place_dims = [dim for dim in variable.dims if dim != "time"]
            has_data &= variable.notnull().any(place_dims).to_numpy()
    return has_data


def _record_in_words(scope: Scope) -> str:
    """Say what record the return levels rest on."""
    if scope.by == "year":
        return "each year's levels rest on that year's weather alone"
    length = years_in_words(scope.record_years)
    if scope.by is None:
        return f"the input's days add up to {length} of {months_in_words(scope.months)}"
    return f"the input's days add up to {length} of its least covered {scope.by}"


def _scope_attrs(fitted: FittedGumbel, data: xr.Dataset, scope: Scope) -> dict[str, str]:
    """Return the attributes that say what the result stands for."""
    times = data.indexes["time"]
    used = np.concatenate([steps for group in scope.groups for year in group.steps for steps in year])
    years = np.unique(np.asarray(times.year)[used]).tolist()
    return {
        "hours": scope.hours,
        "months": as_ranges(scope.months),
        "years": as_ranges(years),
        "training_months": as_ranges(training_months(fitted.training)) or NOT_RECORDED,
        "comment": scope.comment,
    }
