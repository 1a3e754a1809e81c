"""The `aggregate` steps that `run` adds to a job, so that several steps do not each read the same hourly files.

A step is redirected only if the daily archive gives it the same values. Whatever is in doubt is left as it is, and
whatever is wrong is left to the step itself to name. What a step needs does not depend on the later steps, so adding
one to a job changes nothing for the others.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridpp._errors import InputError, holding_warnings
from gridpp.cli._job_file import Command, Step, as_words, checked_step
from gridpp.cli._options import parse_reading
from gridpp.cli._prepare import data_files
from gridpp.io._crs import cell_positions
from gridpp.io._output import digest
from gridpp.io._unfinished import partial_folder
from gridpp.io._window import PAPER_HOURS, WHOLE_DAY, Window, is_subdaily
from gridpp.io.archives._crop import as_region
from gridpp.jobs._reading import Reading

#: The setting in which each kind of step names its archive.
_ARCHIVE_KEYS = {"prepare": "archive", "predict": "inputs", "climatology": "inputs"}
#: The settings that the daily archive has already applied. A step keeps its own crop.
_APPLIED = ("grid", "name", "input_member")
#: A step with one of these reads further archives in the same way.
_FURTHER_ARCHIVES = ("surroundings", "history")
#: The daily archive reaches at least so many degrees beyond a crop, so that it holds the cells around the crop's edge.
_MARGIN_DEGREES = 1.0
_NOWHERE = np.empty((2, 0))

#: West, south, east and north in degrees.
_Box = tuple[float, float, float, float]


class _Need(NamedTuple):
    """The days that a step needs, and the box in which it needs them. None stands for the whole archive."""

    window: Window
    box: _Box | None


def with_aggregation(steps: list[Step], commands: Mapping[str, Command], stem: str) -> list[Step]:
    """Return the steps, preceded by one that aggregates each sub-daily archive which several of them would read.

    The name of a daily archive consists of `stem` and a digest of what it holds.
    """
    added = []
    redirected = list(steps)
    with holding_warnings():  # the steps will give them again
        needs = _needs(steps)
        readers_of: dict[str, list[int]] = defaultdict(list)
        for number, (window, box) in needs.items():
            applied = [steps[number].settings.get(key) for key in _APPLIED]
            contents = [_inputs(steps[number]), applied, box, window.start, window.length, window.least]
            readers_of[f"{stem}.daily-{digest(contents)[:6]}.zarr"].append(number)

        for store, numbers in readers_of.items():
            readers = [steps[number] for number in numbers]
            need = needs[numbers[0]]
            if _is_worthwhile(readers, need.box, Path(store)):
                added.append(_aggregation(readers, need, store, commands["aggregate"]))
                for number, step in zip(numbers, readers, strict=True):
                    redirected[number] = _redirected(step, store, commands[step.name])
    return added + redirected


def _inputs(step: Step) -> list[str]:
    return as_words(step.settings[_ARCHIVE_KEYS[step.name]])


def _reading(step: Step) -> Reading:
    settings = step.settings
    crop = ",".join(as_words(settings["crop"])) if "crop" in settings else None
    return parse_reading(settings.get("grid"), as_words(settings.get("name", [])), crop, settings.get("input_member"))


def _needs(steps: list[Step]) -> dict[int, _Need]:
    """Return what each step needs that would reduce a sub-daily archive to days, by the step's position."""
    # For each table and model that the job makes, the position of the step that prepares the table, if there is one.
    origins: dict[str, int | None] = {}
    needs: dict[int, _Need] = {}
    for number, step in enumerate(steps):
        settings = step.settings
        need = None
        with suppress(InputError):
            if step.name == "prepare":
                origins[str(settings["output"])] = number
                need = _need_of_table(step)
            elif step.name == "fit":
                origins[str(settings["output"])] = origins.get(str(settings["table"]))
            elif step.name not in _ARCHIVE_KEYS or any(key in settings for key in _FURTHER_ARCHIVES):
                continue
            elif str(settings["model"]) not in origins:
                need = _need_of_stored_model(step)
            else:
                origin = origins[str(settings["model"])]
                if origin is not None and origin in needs:
                    need = _need_of_own_model(step, steps[origin], needs[origin].window)
        if need is not None:
            needs[number] = need
    return needs


def _need_of_table(step: Step) -> _Need | None:
    from gridpp.io.stations._stations import has_only_whole_days

    settings = step.settings
    if "archive" not in settings or settings.get("hours") == "each" or "annual_maxima" in settings:
        return None
    hours = settings.get("hours")
    if hours is None:
        hours = WHOLE_DAY if has_only_whole_days(data_files(as_words(settings.get("data", [])))) else PAPER_HOURS
    return _Need(Window(hours, None, settings.get("min_values")), _box_around(step, _NOWHERE))


def _need_of_own_model(step: Step, table_step: Step, window: Window) -> _Need | None:
    """The training stations are not known yet, but they lie within the crop of the table, if that has one."""
    if "crop" not in step.settings:
        return _Need(window, None)
    if "crop" not in table_step.settings:
        return None
    return _Need(window, _box_around(step, _corners(table_step)))


def _need_of_stored_model(step: Step) -> _Need | None:
    from gridpp.jobs._model_needs import model_needs

    needs = model_needs(step.settings["model"])
    return None if needs is None else _Need(needs.window, _box_around(step, needs.stations))


def _corners(step: Step) -> np.ndarray:
    """Return the longitudes and the latitudes of two opposite corners of a step's crop, in two rows."""
    crop = _reading(step).crop
    assert crop is not None
    region = as_region(crop)
    return np.array([[region.west, region.east], [region.south, region.north]])


def _box_around(step: Step, positions: np.ndarray) -> _Box | None:
    """Return a box of whole degrees around a step's crop and some positions, or None if the step has no crop."""
    if "crop" not in step.settings:
        return None
    lon, lat = np.hstack([_corners(step), positions])
    west, south = np.floor([lon.min() - _MARGIN_DEGREES, max(lat.min() - _MARGIN_DEGREES, -90)]).tolist()
    east, north = np.ceil([lon.max() + _MARGIN_DEGREES, min(lat.max() + _MARGIN_DEGREES, 90)]).tolist()
    is_all_round = east - west >= 360 or max(east, -west) > 360
    return (-180.0, south, 180.0, north) if is_all_round else (west, south, east, north)


def _is_worthwhile(readers: list[Step], box: _Box | None, store: Path) -> bool:
    """Whether steps should read a daily archive. A job that has begun with or without one goes on as it began."""
    if _has_begun(store):
        return True
    if len(readers) < 2 or any(_has_begun(Path(step.settings["output"])) for step in readers):
        return False
    reading = _reading(readers[0])
    try:
        own = reading.open(_inputs(readers[0]))
        if box is None or not is_subdaily(own):
            return is_subdaily(own)
        wider = replace(reading, crop=box).open(_inputs(readers[0]))
    except InputError:
        return False
    # A grid that covers only the crop would be resampled to the wider box, and its note would say so.
    return wider.attrs == own.attrs and _cell_degrees(*cell_positions(wider)) <= _MARGIN_DEGREES


def _cell_degrees(lon: np.ndarray, lat: np.ndarray) -> float:
    """Return the largest step in longitude or latitude between neighbouring cells, or 0 if they lie in no rows."""
    if lon.ndim < 2:
        return 0.0
    steps = [np.diff(values, axis=axis) for values in (lon, lat) for axis in (0, 1)]
    return max(float(np.nanmax(abs((each + 180) % 360 - 180), initial=0)) for each in steps)


def _has_begun(output: Path) -> bool:
    return output.exists() or partial_folder(output).exists()


def _aggregation(readers: list[Step], need: _Need, store: str, command: Command) -> Step:
    """Return the step that writes the daily archive `store`."""
    settings = {key: readers[0].settings.get(key) for key in (*_APPLIED, "workers", "scheduler")}
    settings |= {"inputs": _inputs(readers[0]), "output": store, "all_variables": True}
    settings |= {"crop": need.box and list(need.box), "hours": need.window.hours, "min_values": need.window.least}
    labels = ", ".join(step.label for step in readers)
    return checked_step("aggregate", f"[aggregate] for {labels}", settings, command)


def _redirected(step: Step, store: str, command: Command) -> Step:
    """Return the same step with the daily archive `store` as its input."""
    settings = {key: value for key, value in step.settings.items() if key not in _APPLIED}
    return checked_step(step.name, step.label, settings | {_ARCHIVE_KEYS[step.name]: store}, command)
