"""An archive's variables over time, among them `vmax` and `vmean`, from the maps of its files."""

from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.io._units import holds_speed, in_metres_per_second, speed_factor
from gridpp.io.archives._join import join
from gridpp.io.archives._layout import Layout
from gridpp.io.archives._maps import Maps
from gridpp.io.archives._recipe import Recipe, recipe_of
from gridpp.io.archives._times import HOUR, is_subdaily, ticks
from gridpp.io.archives._variables import COMPONENTS

#: The pieces of each variable, by the variable's name.
Series = dict[str, list[Maps]]
#: The keys in a `Series` of the components that make `vmean`. The brackets set them apart from variables that are kept.
_U = "(u)"
_V = "(v)"


def series_of(maps: list[Maps]) -> Series:
    """Sort maps by the variable that they serve as, and stamp those of a sub-daily archive at their intervals' ends.

    A wind whose name in the source differs from its role appears under both names.
    """
    has_ends = any(piece.ends is not None for piece in maps)
    if has_ends and is_subdaily(np.concatenate([ticks(piece.times) for piece in maps])):
        maps = [piece if piece.ends is None else replace(piece, times=piece.ends) for piece in maps]

    roles = {piece.role for piece in maps}
    needs_components = "vmean" not in roles and "u" in roles and "v" in roles
    series: Series = {}
    for piece in maps:
        if piece.role in ("vmax", "vmean"):
            series.setdefault(piece.role, []).append(_as_speed(piece))
        elif needs_components and piece.role in COMPONENTS:
            key = _U if piece.role == "u" else _V
            series.setdefault(key, []).append(_as_speed(piece))
    if "vmax" in series:
        series["vmax"] = _without_empty_intervals(series["vmax"])

    wind_names = set(series)
    for piece in maps:
        if piece.name not in wind_names:
            is_speed = holds_speed(piece.name, piece.attrs)
            series.setdefault(piece.name, []).append(_as_speed(piece) if is_speed else piece)
    return series


def _as_speed(piece: Maps) -> Maps:
    """Give a piece the attributes of a speed in m/s, and the factor that converts its values when they are read."""
    stand_in = xr.DataArray(0.0, name=piece.name, attrs=piece.attrs)
    attrs = in_metres_per_second(stand_in, piece.where).attrs
    factor = speed_factor(piece.attrs.get("units", "")) or 1.0
    return replace(piece, attrs=attrs, factor=factor)


def _without_empty_intervals(pieces: list[Maps]) -> list[Maps]:
    """Leave out the maximum of 0 that models write at the start of a run, before any time has passed."""
    at_start = [(piece.interval == 0) & (piece.lead == 0) for piece in pieces]
    if not any(mask.any() for mask in at_start):
        return pieces

    # Where no later step of the run has an interval either, the source just does not state intervals.
    runs = _runs_with_intervals(pieces)
    kept = []
    dropped_times = []
    for piece, is_start in zip(pieces, at_start, strict=True):
        is_empty = is_start & np.isin(ticks(piece.times), runs)
        if not is_empty.all():
            kept.append(_subset(piece, ~is_empty))
        if is_empty.any():
            dropped_times.append(piece.times[is_empty])

    kept_ticks = set(np.concatenate([ticks(piece.times) for piece in kept]).tolist())
    lost = set()
    for times in dropped_times:
        for time, tick in zip(times, ticks(times), strict=True):
            if tick not in kept_ticks:
                lost.add(time)
    if lost:
        warn(f"vmax is a maximum over no time at the start of a run, so it is left out at {some(sorted(lost), 3)}.")
    return kept


def _runs_with_intervals(pieces: list[Maps]) -> np.ndarray:
    """Return the starts, in ticks, of the runs that have a later step whose interval is not 0."""
    starts = []
    for piece in pieces:
        is_later = (piece.lead > 0) & (piece.interval != 0)
        lead_ticks = np.rint(piece.lead[is_later] * HOUR).astype(np.int64)
        starts.append(ticks(piece.times)[is_later] - lead_ticks)
    return np.concatenate(starts)


def _subset(piece: Maps, kept: np.ndarray) -> Maps:
    """Return a piece with only the maps that `kept` marks."""
    return replace(
        piece,
        records=piece.records[kept],
        times=piece.times[kept],
        lead=piece.lead[kept],
        interval=piece.interval[kept],
        preliminary=piece.preliminary[kept],
        members=None if piece.members is None else piece.members[kept],
        ends=None if piece.ends is None else piece.ends[kept],
    )


def variables_of(series: Series, layout: Layout) -> dict[str, xr.Variable]:
    """Join each series into a Dask-backed variable over (time, [member,] *cells), and make `vmean` of components."""
    variables: dict[str, xr.Variable] = {}
    # Series of the very same maps share one Dask array, so that a wind with two names is read once.
    joined: dict[tuple[tuple[int, float], ...], xr.Variable] = {}
    for name, pieces in series.items():
        key = tuple((id(piece.records), piece.factor) for piece in pieces)
        if key not in joined:
            is_wind = name in ("vmax", "vmean", _U, _V)
            repeats_wind = not is_wind and all(_serves_as_wind(piece, series) for piece in pieces)
            plain_name = name.strip("()") if is_wind else name
            joined[key] = join(plain_name, pieces, layout, quiet=repeats_wind)
        _check_units(name, pieces)
        variables[name] = xr.Variable(joined[key].dims, joined[key].data, pieces[0].attrs)
    if "vmax" in series:
        variables["vmax"].attrs |= _interval_attrs(series["vmax"])
    if _U in variables:
        variables["vmean"] = _speed(variables.pop(_U), variables.pop(_V), layout)
    return variables


def _serves_as_wind(piece: Maps, series: Series) -> bool:
    """Whether a piece enters `vmax` or `vmean`, directly or as a component."""
    return piece.role in ("vmax", "vmean") or (piece.role in COMPONENTS and _U in series)


def _check_units(name: str, pieces: list[Maps]) -> None:
    """Refuse a variable whose pieces differ in their units. The pieces of a wind may differ."""
    first_piece_with = {str(piece.attrs["units"]): piece for piece in reversed(pieces) if "units" in piece.attrs}
    spellings = {}  # one for each unit
    for units in first_piece_with:
        letters_and_digits = "".join(filter(str.isalnum, units.lower()))
        spellings[speed_factor(units) or letters_and_digits] = units
    if len(spellings) > 1 and not any(piece.role for piece in pieces):
        found = [f"{units!r} in {first_piece_with[units].where}" for units in spellings.values()]
        raise InputError(f"The archive has {name} in differing units: {some(found)}. Convert one.")


def _interval_attrs(pieces: list[Maps]) -> dict[str, float]:
    """Return the attribute `interval_hours` of `vmax`, which is the longest interval in use, if any is stated."""
    hours = np.concatenate([piece.interval for piece in pieces])
    moments = np.concatenate([ticks(piece.times) for piece in pieces])
    # Of several intervals that end at one time, the shortest is used.
    order = np.lexsort((hours, moments))
    _, first_at_each_time = np.unique(moments[order], return_index=True)
    hours = hours[order][first_at_each_time]

    lengths = np.unique(hours[hours > 0].round(6))
    if lengths.size == 0:
        return {}
    if lengths.size > 1 and lengths[0] < 23:  # days and months may rightly differ in length
        warn(
            f"vmax is a maximum over intervals of {some(f'{length:g}' for length in lengths)} hours, and its attribute "
            "interval_hours gives the longest. Open only the steps of one length to aggregate them."
        )
    return {"interval_hours": float(lengths[-1])}


def _speed(u: xr.Variable, v: xr.Variable, layout: Layout) -> xr.Variable:
    """Return the wind speed √(u² + v²) in m/s at each time."""
    if u.dims != v.dims:
        raise InputError("Only one component of the archive's wind has members. Open files of the same ensemble.")
    is_averaged = "time: mean" in str(u.attrs.get("cell_methods"))
    if not is_subdaily(layout.ticks) and (is_averaged or layout.ticks.size > 1):
        warn(
            "vmean is the speed of components that come at most once a day, which is not a mean of hourly speeds: "
            "that of mean components is lower. Give hourly components, or the mean speed itself."
        )
    attrs = {"standard_name": "wind_speed", "long_name": "wind speed from its components", "units": "m s-1"}
    u_recipe = recipe_of(u.data)
    v_recipe = recipe_of(v.data)
    if u_recipe is None or v_recipe is None:
        return xr.Variable(u.dims, da.hypot(u.data, v.data), attrs)
    return xr.Variable(u.dims, Recipe(u_recipe.components + v_recipe.components).array(), attrs)
