"""The `aggregate` steps that `run` adds to a job, so that several steps do not each read the same hourly files.

A step is redirected only if the daily archive gives it the same values. Whatever is in doubt is left as it is, and
whatever is wrong is left to the step itself to name.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridpp._errors import InputError, holding_warnings
from gridpp.cli._job_file import Command, Step, as_words, checked_step
from gridpp.cli._options import parse_reading
from gridpp.cli._prepare import data_files
from gridpp.io._crs import cell_positions
from gridpp.io._unfinished import partial_folder
from gridpp.io._window import PAPER_HOURS, WHOLE_DAY, Window, is_subdaily
from gridpp.io.archives._crop import as_region
from gridpp.jobs._reading import Reading

#: The setting in which each kind of step names its archive.
_ARCHIVE_KEYS = {"prepare": "archive", "predict": "inputs", "climatology": "inputs"}
#: The settings that the daily archive has already applied.
_APPLIED = ("grid", "name", "input_member")
#: A step with one of these reads further archives in the same way, or chooses its own hours.
_EXCLUDING = ("surroundings", "history", "annual_maxima")
#: A region that serves several crops is widened by so many of the archive's largest cells.
_MARGIN_CELLS = 3
#: A model whose table had steps of at least so many hours reads days.
_DAILY_HOURS = 23


class _Need(NamedTuple):
    """The days that a step needs, and the longitudes and latitudes, in two rows, that it reads beyond its crop."""

    window: Window
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class _Reader:
    """A step that reads an archive, by its position among the job's steps."""

    number: int
    step: Step
    need: _Need

    @property
    def inputs(self) -> list[str]:
        return as_words(self.step.settings[_ARCHIVE_KEYS[self.step.name]])

    @property
    def reading(self) -> Reading:
        settings = self.step.settings
        crop = ",".join(as_words(settings["crop"])) if "crop" in settings else None
        names = as_words(settings.get("name", []))
        return parse_reading(settings.get("grid"), names, crop, settings.get("input_member"))


def with_aggregation(steps: list[Step], commands: Mapping[str, Command], stem: str) -> list[Step]:
    """Return the steps, preceded by one that aggregates each sub-daily archive which several of them would read.

    The daily archives are named `stem`.daily.zarr, `stem`.daily-2.zarr and so on.
    """
    groups: dict[str, list[_Reader]] = defaultdict(list)
    with holding_warnings():  # the steps will give them again
        for reader in _readers(steps):
            window = reader.need.window
            applied = [reader.step.settings.get(key) for key in _APPLIED]
            has_crop = "crop" in reader.step.settings
            groups[repr((reader.inputs, applied, has_crop, window.start, window.length, window.least))].append(reader)

        redirected = list(steps)
        added = []
        for number, group in enumerate(groups.values(), start=1):
            store = f"{stem}.daily.zarr" if number == 1 else f"{stem}.daily-{number}.zarr"
            with suppress(InputError):
                if _is_worthwhile(group, Path(store)):
                    added.append(_redirect(group, store, redirected, commands))
    return added + redirected


def _readers(steps: list[Step]) -> list[_Reader]:
    """Return the steps that would reduce an archive to days, if it is sub-daily."""
    # What the table or model in each of the job's own files was made with. None stands for anything but plain days.
    made: dict[str, tuple[Window, Step] | None] = {}
    readers = []
    for number, step in enumerate(steps):
        settings = step.settings
        need = None
        with suppress(InputError):
            if step.name == "prepare":
                made[str(settings["output"])] = None
                need = _need_of_table(step)
                made[str(settings["output"])] = need and (need.window, step)
            elif step.name == "fit":
                made[str(settings["output"])] = made.get(str(settings["table"]))
            elif step.name in _ARCHIVE_KEYS:
                need = _need_of_model(step, made)
        if need is not None and not any(key in settings for key in _EXCLUDING):
            readers.append(_Reader(number, step, need))
    return readers


def _need_of_table(step: Step) -> _Need | None:
    from gridpp.io.stations._stations import has_only_whole_days

    settings = step.settings
    if "archive" not in settings or settings.get("hours") == "each" or "annual_maxima" in settings:
        return None
    hours = settings.get("hours")
    if hours is None:
        hours = WHOLE_DAY if has_only_whole_days(data_files(as_words(settings.get("data", [])))) else PAPER_HOURS
    return _Need(Window(hours, None, settings.get("min_values")), np.empty((2, 0)))


def _need_of_model(step: Step, made: dict[str, tuple[Window, Step] | None]) -> _Need | None:
    from gridpp._model import load

    path = str(step.settings["model"])
    if path in made:
        origin = made[path]
        if origin is None:
            return None
        window, table_step = origin
        # The training stations lie within the table's crop, which the daily archive covers only if it serves both.
        serves_both = all(table_step.settings.get(key) == step.settings.get(key) for key in _APPLIED)
        serves_both &= as_words(table_step.settings["archive"]) == as_words(step.settings["inputs"])
        serves_both &= "crop" in table_step.settings
        return _Need(window, np.empty((2, 0))) if serves_both or "crop" not in step.settings else None

    fitted = load(path)._fitted
    if not fitted.spec._accepts.weather:
        return None
    trained = Window.from_attrs(fitted.training)
    if trained.hours is None or (fitted.training["step_hours"] or 24) < _DAILY_HOURS:
        return None
    reads_around = bool(fitted.spec._read_around())
    positions = np.array([fitted.constants.lon, fitted.constants.lat]) if reads_around else np.empty((2, 0))
    return _Need(Window(trained.hours, None, trained.min_values), positions)


def _is_worthwhile(group: list[_Reader], store: Path) -> bool:
    """Whether a group should read a daily archive. A job that has begun with or without one goes on as it began."""
    if _has_begun(store):
        return True
    if len(group) < 2 or any(_has_begun(Path(reader.step.settings["output"])) for reader in group):
        return False
    return is_subdaily(group[0].reading.open(group[0].inputs))


def _has_begun(output: Path) -> bool:
    return output.exists() or partial_folder(output).exists()


def _redirect(group: list[_Reader], store: str, steps: list[Step], commands: Mapping[str, Command]) -> Step:
    """Make a group's entries in `steps` read the daily archive `store`, and return the step that writes it."""
    first = group[0]
    window = first.need.window
    crops = {reader.reading.crop for reader in group}
    reads_beyond = any(reader.need.positions.size or "terrain" in reader.step.settings for reader in group)
    applied = list(_APPLIED)
    if crops == {None} or (len(crops) == 1 and not reads_beyond):
        applied.append("crop")
    settings = {key: first.step.settings.get(key) for key in (*applied, "workers", "scheduler")}
    if "crop" not in applied:
        settings["crop"] = _box_around(group)
    settings |= {"inputs": first.inputs, "output": store, "all_variables": True}
    settings |= {"hours": window.hours, "min_values": window.least}
    added = checked_step("aggregate", f"[aggregate], added for {len(group)} steps", settings, commands["aggregate"])

    for reader in group:
        step = reader.step
        own = {key: value for key, value in step.settings.items() if key not in applied}
        own[_ARCHIVE_KEYS[step.name]] = store
        steps[reader.number] = checked_step(step.name, step.label, own, commands[step.name])
    return added


def _box_around(group: list[_Reader]) -> list[float]:
    """Return a box (west, south, east, north) around all crops and positions, in whole degrees."""
    corners = []
    for reader in group:
        assert reader.reading.crop is not None
        region = as_region(reader.reading.crop)
        corners += [np.array([[region.west, region.east], [region.south, region.north]]), reader.need.positions]
    lon, lat = np.concatenate(corners, axis=1)
    archive = group[0].reading.open(group[0].inputs)
    margin = _MARGIN_CELLS * _cell_degrees(archive)
    west, south = np.floor([lon.min() - margin, max(lat.min() - margin, -90)]).tolist()
    east, north = np.ceil([lon.max() + margin, min(lat.max() + margin, 90)]).tolist()
    is_all_round = east - west >= 360 or east > 360 or west < -360
    return [-180, south, 180, north] if is_all_round else [west, south, east, north]


def _cell_degrees(archive: xr.Dataset) -> float:
    """Return the largest step in longitude or latitude between neighbouring cells, or 1 if they lie in no rows."""
    lon, lat = (np.asarray(values, float) for values in cell_positions(archive))
    if lon.ndim < 2 or min(lon.shape) < 2:
        return 1.0
    steps = [(np.diff(values, axis=axis) + 180) % 360 - 180 for values in (lon, lat) for axis in (0, 1)]
    return max(float(np.nanmax(abs(each))) for each in steps)
