"""Figures of one place: a return-level curve, or a time series."""

import os
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from gridpp._errors import InputError, some, warn
from gridpp.io._crs import on_sphere
from gridpp.io._files import PathLike, open_stored
from gridpp.io._format import DATA_NOTE, joined_notes
from gridpp.io._nearest import nearest
from gridpp.io._scope import BEYOND_RECORD, GROUPS, NOT_RECORDED, SEASONS, months_of, readable_units
from gridpp.io._table import as_table
from gridpp.io._window import Window
from gridpp.io.stations._maxima import annual_maxima
from gridpp.io.stations._places import is_position, read_places
from gridpp.io.stations._station_list import plain_id
from gridpp.plot._maps import TEXT_WIDTH, literal
from gridpp.spatial._kernels import EARTH_RADIUS_KM

_BLUE = "#1f5fa8"
#: A station stands for a place within this distance, which is that to a cell's corner in ERA5.
_NEAR_KM = 20.0
#: A year's observed maximum is drawn if at least this share of its days were observed.
_LEAST_COVERAGE = 0.7
#: The axis of return periods has ticks at those of these years that it spans.
_TICKS = (1.1, 1.5, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000)


def plot_place(
    data: xr.Dataset | PathLike,
    at: str | Sequence[float] | None = None,
    *,
    observations: xr.Dataset | PathLike | None = None,
    time: str | None = None,
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Draw a climatology's return levels at one place, or a prediction's course in time there.

    Args:
        data: A climatology or a prediction, on a grid or at stations, or its file.
        at: A station's id, or (lon, lat), for which the nearest cell or station is drawn. It may be left out if the
            data are for one place.
        observations: A station table, or its file. The station at the place gives the observed yearly maxima, or the
            observed gusts. A prediction's own observations are drawn without it.
        time: For a prediction, the period, such as "2010-09" or "2010-09-10/2010-09-20". For a climatology by month,
            season or year, which one, such as "JJA".
        ax: The axes to draw on; by default those of a new figure.
        title: The figure's title; by default it names the place and what the values stand for.

    Returns:
        The axes that hold the figure.

    Raises:
        InputError: If the data hold neither return levels nor predictions, if the place or the time is not among them,
            or if no station of `observations` is near the place.

    Example:
        >>> import gridpp
        >>> from matplotlib.figure import Figure
        >>> train, test, archive = gridpp.example()
        >>> days = gridpp.fit(train, "constmod-2").predict(test).to_dataset(quantiles=[0.05, 0.5, 0.95])
        >>> gridpp.plot_place(days, (10, 52), ax=Figure().add_subplot()).get_ylabel()
        'gust (m/s)'
    """
    if isinstance(data, str | os.PathLike):
        data = open_stored(data)
    if not isinstance(data, xr.Dataset):
        raise InputError(f"data must be a climatology or a prediction as a Dataset, not a {type(data).__name__}.")
    target = str(data.attrs.get("target", "gust"))
    is_climatology = "return_level" in data
    if not is_climatology and not ("time" in data.dims and f"{target}_mean" in data):
        raise InputError(f"it holds no return levels and no predictions over time, only {some(data.data_vars)}.")
    place = _select_place(data, at)
    place = (_select_group(place, time) if is_climatology else _select_period(place, time)).compute()
    station = None if observations is None else _station_at(as_table(observations), place, target)

    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(7.5, 4.6), layout="constrained")
    if is_climatology:
        main = place["return_level"]
        _draw_return_levels(ax, place, station, target)
    else:
        main = place[f"{target}_mean"]
        _draw_series(ax, place, station, target)
    units = readable_units(main.attrs.get("units", ""))
    ax.set_ylabel(literal(f"{target} ({units})" if units else target))
    ax.set_title(literal(_title(place, is_climatology) if title is None else title), fontsize="medium")
    ax.grid(color="0.9")
    ax.set_axisbelow(True)
    ax.legend(fontsize="small", framealpha=0.9)
    note = joined_notes(place.attrs, {} if station is None else station.attrs).get(DATA_NOTE)
    if note:
        words = literal(textwrap.fill(note, 90))
        label = ax.annotate(words, (0.5, 0), (0, -38), xycoords="axes fraction", textcoords="offset points")
        label.set(color="firebrick", fontweight="bold", fontsize="small", ha="center", va="top")
    return ax


def _select_place(data: xr.Dataset, at: str | Sequence[float] | None) -> xr.Dataset:
    """Return the data at one cell or station."""
    labels = [str(label) for label in data["station"].values.ravel()] if "station" in data.coords else []
    if at is None:
        if "lon" not in data.variables or data["lon"].size != 1 or data["lat"].size != 1:
            raise InputError("it holds several places. Choose one with --at (at=), as LON,LAT or a station's id.")
        return data.squeeze([*dict.fromkeys(data["lon"].dims + data["lat"].dims)])
    if isinstance(at, str):
        matches = [number for number, label in enumerate(labels) if label == at]
        matches = matches or [number for number, label in enumerate(labels) if plain_id(label) == plain_id(at)]
        if "name" in data.coords and data["name"].dims == ("station",):
            matches = matches or np.flatnonzero(data["name"].values == at).tolist()
        if matches:
            return data.isel(station=matches[0], missing_dims="ignore")
        if not is_position(at):
            choices = f", or one of {some(labels)}" if labels else ""
            raise InputError(f"there is no place {at!r}. Give --at (at=) as LON,LAT{choices}.")
    positions = read_places(at)
    if len(positions) > 1 or positions["elevation"].notna().any():
        raise InputError("a figure shows one stored place, at its own height. Give --at (at=) one LON,LAT.")
    return nearest(data, positions["lon"].item(), positions["lat"].item())


def _select_group(place: xr.Dataset, time: str | None) -> xr.Dataset:
    """Return a climatology's one month, season or year."""
    if "time" not in place["return_level"].dims:
        if time is not None:
            raise InputError("the climatology stands for its whole period. Leave out --time (time=).")
        return place
    group = next(name for name in GROUPS if name in place.coords)
    labels = [str(label) for label in place[group].values]
    wanted = labels[0] if time is None and len(labels) == 1 else str(time).upper().lstrip("0")
    if wanted not in labels:
        raise InputError(f"the climatology is by {group}. Choose --time (time=) from {some(labels, 12)}.")
    return place.isel(time=labels.index(wanted))


def _select_period(place: xr.Dataset, time: str | None) -> xr.Dataset:
    times = place.indexes["time"]
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError("a time series is drawn for real dates. Convert the calendar first.")
    place = place.sortby("time")
    if time is None:
        return place
    first, _, last = time.partition("/")
    try:
        chosen = place.sel(time=slice(first, last or first))
    except (KeyError, TypeError, ValueError):
        chosen = place.isel(time=slice(0))
    if not chosen.sizes["time"]:
        raise InputError(
            f"there is no time in {time!r}. It runs from {times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}. Give a "
            "period such as 2010-09 or 2010-09-10/2010-09-20."
        )
    return chosen


def _station_at(table: xr.Dataset, place: xr.Dataset, target: str) -> xr.Dataset:
    """Return the table of the one station at the place, with its distance in km as the attribute `distance_km`."""
    if target not in table:
        raise InputError(f"the observations hold no {target}, only {some(table.data_vars)}.")
    chords = on_sphere(table["lon"].values, table["lat"].values) - on_sphere(place["lon"].values, place["lat"].values)
    distances_km = EARTH_RADIUS_KM * np.linalg.norm(chords, axis=-1)
    is_same = table["station"].values == str(place["station"].item()) if "station" in place.coords else False
    number = int(np.where(is_same & (distances_km <= _NEAR_KM), -1, distances_km).argmin())
    if distances_km[number] > _NEAR_KM:
        raise InputError(
            f"the nearest station of the observations, {table['station'].values[number]}, is "
            f"{distances_km[number]:.0f} km away, above the limit of {_NEAR_KM:g} km. Leave out the observations, or "
            "choose a place near a station."
        )
    own = Window.from_attrs(place.attrs)
    theirs = Window.from_attrs(table.attrs)
    if own.hours and theirs.hours and not own.has_hours_of(theirs):
        warn(f"the observations stand for the hours {theirs.hours}, but the figure for {own.hours}.")
    return table.isel(station=[number]).assign_attrs(distance_km=float(distances_km[number]))


def _observed_label(station: xr.Dataset, what: str) -> str:
    name = station["name"].item() if "name" in station.coords and station["name"].item() else station["station"].item()
    distance_km = station.attrs["distance_km"]
    return literal(f"{what} at {name}" + (f", {distance_km:.0f} km away" if distance_km >= 0.5 else ""))


def _gumbel_axis(periods: np.ndarray) -> np.ndarray:
    """Return the positions of return periods on an axis along which a Gumbel distribution is straight."""
    return -np.log(-np.log1p(-1 / np.asarray(periods, float)))


def _draw_return_levels(ax: Axes, place: xr.Dataset, station: xr.Dataset | None, target: str) -> None:
    periods = np.atleast_1d(place["return_period"].values)
    x = _gumbel_axis(periods)
    if "return_level_lower" in place:
        lower, upper = (np.atleast_1d(place[f"return_level_{side}"].values) for side in ("lower", "upper"))
        if x.size > 1:
            ax.fill_between(x, lower, upper, color=_BLUE, alpha=0.18, linewidth=0, label="90 % credible band")
        else:
            ax.vlines(x, lower, upper, color=_BLUE, alpha=0.25, linewidth=12, label="90 % credible interval")
    ax.plot(x, place["return_level"].values, "o-", color=_BLUE, markersize=4, label="return level")
    if "return_level_median" in place:
        ax.plot(x, place["return_level_median"].values, "--", color=_BLUE, linewidth=1, label="median of the draws")
    is_beyond = np.isin(periods, place["return_period"].attrs.get(BEYOND_RECORD, []))
    if is_beyond.any():
        levels = np.atleast_1d(place["return_level"].values)[is_beyond]
        ax.plot(x[is_beyond], levels, "o", color="firebrick", markerfacecolor="white", label="far beyond the record")

    if station is not None:
        maxima = np.sort(_observed_maxima(station, place, target))[::-1]
        observed_periods = (maxima.size + 1) / np.arange(1, maxima.size + 1)
        label = _observed_label(station, f"maxima of {maxima.size} years")
        ax.plot(_gumbel_axis(observed_periods), maxima, "o", color="0.15", markersize=3.5, label=label)
    left, right = ax.get_xlim()
    ticks = np.array(sorted({*_TICKS} if periods.size > 1 else {*_TICKS, *periods.tolist()}))
    ticks = ticks[(_gumbel_axis(ticks) >= left) & (_gumbel_axis(ticks) <= right)]
    ax.set_xticks(_gumbel_axis(ticks), [f"{tick:g}" for tick in ticks])
    ax.set_xlabel("return period (years)")


def _observed_maxima(station: xr.Dataset, place: xr.Dataset, target: str) -> np.ndarray:
    """Return the station's maxima over the months that the return levels stand for, in the years with enough days."""
    if "block" not in station.attrs:
        months = months_of(place.attrs.get("months", "1-12"))
        if "month" in place.coords:
            months = [place["month"].item()]
        elif "season" in place.coords:
            months = [month for month in SEASONS[place["season"].item()] if month in months]
        station = station[[target]].isel(time=np.isin(station.indexes["time"].month, months))
        station = annual_maxima(
            station, target=target, months=f"{months[0]}-{months[-1]}", min_coverage=_LEAST_COVERAGE
        )
    maxima = station[target].values.ravel()
    return maxima[~np.isnan(maxima)]


def _draw_series(ax: Axes, place: xr.Dataset, station: xr.Dataset | None, target: str) -> None:
    stored_times = place.indexes["time"]
    place = _with_breaks(place)
    times = place.indexes["time"]
    marker = "o" if stored_times.size <= 40 else None
    name = f"{target}_quantile"
    levels = np.atleast_1d(place["quantile"].values).tolist() if name in place else []
    quantiles = place[name].transpose(..., "time").values.reshape(len(levels), -1) if levels else np.empty(0)
    by_level: dict[float, np.ndarray] = dict(zip(levels, map(np.asarray, quantiles), strict=True))
    lows = [level for level in levels if level < 0.5]
    highs = [level for level in levels if level > 0.5][::-1]
    # The outermost levels on either side make the widest band.
    for number, (low, high) in enumerate(zip(lows, highs, strict=False)):
        band = ax.fill_between(times, by_level.pop(low), by_level.pop(high), label=f"{low:g} to {high:g} quantile")
        band.set(color=_BLUE, alpha=0.16 + 0.1 * number, linewidth=0)
    for number, (level, values) in enumerate(by_level.items()):
        dashes = ("--", ":", "-.")[number % 3]
        ax.plot(times, values, dashes, color=_BLUE, linewidth=0.9, label=f"{level:g} quantile")
    ax.plot(
        times, place[f"{target}_mean"].values, color=_BLUE, linewidth=1.3, marker=marker, markersize=3, label="mean"
    )

    observed = None
    label = "observed"
    if station is not None:
        observed = station[target].isel(station=0).sortby("time")
        observed = observed.sel(time=slice(stored_times[0].floor("D"), stored_times[-1]))
        label = _observed_label(station, "observed")
        if not observed.notnull().any():
            warn(f"station {station['station'].item()} has no {target} in the period of the figure.")
    elif target in place:
        observed = place[target]
    if observed is not None:
        ax.plot(observed.indexes["time"], observed.values, "o", color="0.1", markersize=2.8, label=label)
    locator = AutoDateLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _with_breaks(place: xr.Dataset) -> xr.Dataset:
    """Put a missing value into each gap in time, so that no line crosses it."""
    times = place.indexes["time"]
    if times.size < 3:
        return place
    gaps = times[1:] - times[:-1]
    step = gaps.median()
    return place.reindex(time=times.union(times[:-1][gaps > 1.5 * step] + step))


def _title(place: xr.Dataset, is_climatology: bool) -> str:
    lon = (place["lon"].item() + 180) % 360 - 180
    position = read_places((round(lon, 3), round(place["lat"].item(), 3))).index[0]
    where = str(place["station"].item()) if "station" in place.coords else f"the cell at {position}"
    if "name" in place.coords and place["name"].item():
        where = f"{place['name'].item()} ({where})"
    if is_climatology:
        details = [str(place["return_level"].attrs.get("long_name", ""))]
        details += [f"{name} {place[name].item()}" for name in GROUPS if name in place.coords]
        details += [f"from {place.attrs['years']}"] if "years" in place.attrs else []
    else:
        hours = place.attrs.get("hours", NOT_RECORDED)
        details = [str(place.attrs.get("title", "prediction"))] + ([] if hours == NOT_RECORDED else [f"{hours} UTC"])
    return where + "\n" + textwrap.fill(", ".join(details), TEXT_WIDTH + 20)
