"""An archive's variables over time, among them `vmax` and `vmean`, from the maps of its files."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.io._units import holds_speed, in_metres_per_second, speed_factor
from gridpp.io.archives._join import join
from gridpp.io.archives._layout import Layout
from gridpp.io.archives._maps import Maps
from gridpp.io.archives._times import HOUR, is_subdaily, ticks
from gridpp.io.archives._variables import COMPONENTS

#: The pieces of each variable. The keys of the components that make `vmean` are in brackets, since they are not kept.
Series = dict[str, list[Maps]]
_U, _V = (f"({name})" for name in COMPONENTS)


def series_of(maps: list[Maps]) -> Series:
    """Sort maps by the variable that they serve as, and stamp those of a sub-daily archive at their intervals' ends."""
    if any(piece.ends is not None for piece in maps) and is_subdaily(np.concatenate([ticks(p.times) for p in maps])):
        maps = [piece if piece.ends is None else replace(piece, times=piece.ends) for piece in maps]
    roles = {piece.role for piece in maps}
    derived = "vmean" not in roles and {*COMPONENTS} <= roles
    series: Series = {}
    for piece in maps:
        if piece.role in ("vmax", "vmean") or (derived and piece.role):
            speed = _as_speed(piece)
            series.setdefault(f"({piece.role})" if piece.role in COMPONENTS else str(piece.role), []).append(speed)
    if "vmax" in series:
        series["vmax"] = _without_empty_intervals(series["vmax"])
    wind = {*series}
    for piece in maps:
        if piece.name not in wind:
            is_speed = holds_speed(piece.name, piece.attrs)
            series.setdefault(piece.name, []).append(_as_speed(piece) if is_speed else piece)
    return series


def _as_speed(piece: Maps) -> Maps:
    attrs = in_metres_per_second(xr.DataArray(0.0, name=piece.name, attrs=piece.attrs), piece.where).attrs
    return replace(piece, attrs=attrs, factor=speed_factor(piece.attrs.get("units", "")) or 1.0)


def _without_empty_intervals(pieces: list[Maps]) -> list[Maps]:
    """Models write a maximum of 0 at the start of a run, before any time has passed."""
    starts = [(piece.interval == 0) & (piece.lead == 0) for piece in pieces]
    if not any(mask.any() for mask in starts):
        return pieces
    # Where no later step of the run has an interval either, the source just does not state them.
    later = [(piece, (piece.lead > 0) & (piece.interval != 0)) for piece in pieces]
    runs = np.concatenate([ticks(p.times)[mask] - np.rint(p.lead[mask] * HOUR).astype(np.int64) for p, mask in later])
    empty = [mask & np.isin(ticks(piece.times), runs) for piece, mask in zip(pieces, starts, strict=True)]
    kept = [_subset(piece, ~mask) for piece, mask in zip(pieces, empty, strict=True) if not mask.all()]
    held = set(np.concatenate([ticks(piece.times) for piece in kept]).tolist())
    dropped = [piece.times[mask] for piece, mask in zip(pieces, empty, strict=True) if mask.any()]
    if lost := {time for times in dropped for time, tick in zip(times, ticks(times), strict=True) if tick not in held}:
        warn(f"vmax is a maximum over no time at the start of a run, so it is left out at {some(sorted(lost), 3)}.")
    return kept


def _subset(piece: Maps, kept: np.ndarray) -> Maps:
    keys = ("records", "times", "lead", "interval", "preliminary", "members", "ends")
    return replace(piece, **{key: getattr(piece, key)[kept] for key in keys if getattr(piece, key) is not None})


def variables_of(series: Series, layout: Layout) -> dict[str, xr.Variable]:
    variables: dict[str, xr.Variable] = {}
    joined: dict[Any, xr.Variable] = {}
    for name, pieces in series.items():
        key = tuple((id(piece.records), piece.factor) for piece in pieces)
        if key not in joined:
            is_copy = name not in ("vmax", "vmean", _U, _V) and all(_is_used(piece, series) for piece in pieces)
            joined[key] = join(name.strip("()") if name in (_U, _V) else name, pieces, layout, quiet=is_copy)
        _check_units(name, pieces)
        variables[name] = xr.Variable(joined[key].dims, joined[key].data, pieces[0].attrs)
    if "vmax" in series:
        variables["vmax"].attrs |= _interval(series["vmax"])
    if _U in variables:
        variables["vmean"] = _speed(variables.pop(_U), variables.pop(_V), layout)
    return variables


def _is_used(piece: Maps, series: Series) -> bool:
    return piece.role in ("vmax", "vmean") or (piece.role is not None and _U in series)


def _check_units(name: str, pieces: list[Maps]) -> None:
    stated = {str(piece.attrs["units"]): piece for piece in reversed(pieces) if "units" in piece.attrs}
    plain = {speed_factor(units) or "".join(filter(str.isalnum, units.lower())): units for units in stated}
    if len(plain) > 1 and not any(piece.role for piece in pieces):
        found = [f"{units!r} in {stated[units].where}" for units in plain.values()]
        raise InputError(f"The archive has {name} in differing units: {some(found)}. Convert one.")


def _interval(pieces: list[Maps]) -> dict[str, float]:
    hours = np.concatenate([piece.interval for piece in pieces])
    moments = np.concatenate([ticks(piece.times) for piece in pieces])
    order = np.lexsort((hours, moments))
    hours = hours[order][np.unique(moments[order], return_index=True)[1]]  # of several, the shortest is used
    lengths = np.unique(hours[hours > 0].round(6))
    if lengths.size > 1 and lengths[0] < 23:
        warn(
            f"vmax is a maximum over intervals of {some(f'{length:g}' for length in lengths)} hours, and its attribute "
            "interval_hours gives the longest. Open only the steps of one length to aggregate them."
        )
    return {"interval_hours": float(lengths[-1])} if lengths.size else {}


def _speed(u: xr.Variable, v: xr.Variable, layout: Layout) -> xr.Variable:
    if u.dims != v.dims:
        raise InputError("Only one component of the archive's wind has members. Open files of the same ensemble.")
    averaged = "time: mean" in str(u.attrs.get("cell_methods"))
    if not is_subdaily(layout.ticks) and (averaged or layout.ticks.size > 1):
        warn(
            "vmean is the speed of components that come at most once a day, which is not a mean of hourly speeds: "
            "that of mean components is lower. Give hourly components, or the mean speed itself."
        )
    attrs = {"standard_name": "wind_speed", "long_name": "wind speed from its components", "units": "m s-1"}
    return xr.Variable(u.dims, da.hypot(u.data, v.data), attrs)
