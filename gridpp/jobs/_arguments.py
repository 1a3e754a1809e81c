"""Checks that do for the Python functions what the parser does for the commands.

Each returns its argument in the very form that the parser gives, because a job's id is a digest of that form. For
example, the threshold 25 becomes [25.0].
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gridpp._errors import InputError, check_count
from gridpp._limits import check_size
from gridpp.forecast._arguments import checked_numbers, checked_probabilities
from gridpp.io._files import PathLike
from gridpp.io.archives._crop import as_region
from gridpp.io.archives._variables import check_names
from gridpp.jobs._reading import Reading, Region

#: A box (west, south, east, north) in degrees, or a GeoJSON file.
Crop = Sequence[float] | PathLike
#: One path, pattern or URL, or several.
Paths = PathLike | Iterable[PathLike]
#: A position (lon, lat[, elevation]), the file of a list of places, or several of these.
Places = PathLike | Sequence[float] | Iterable[PathLike | Sequence[float]]


def source(name: str, value: object) -> str:
    """Return a path, pattern or URL as text, with a leading ~ expanded as a shell would."""
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(path, str) or not path:
        found = "empty" if isinstance(path, str) else f"of type {type(value).__name__}"
        raise InputError(f"{name} must be a path, but it is {found}. A job works on files, so save any object first.")
    return os.path.expanduser(path)  # noqa: PTH111 (pathlib would spoil a URL's double slash)


def sources(name: str, value: object) -> list[str]:
    """Return one path or several as a list that is not empty."""
    # A Dataset is a mapping, and would otherwise pass for a list of its variables' names.
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return [source(name, value)]
    found = [source(f"each entry of {name}", entry) for entry in value]
    if not found:
        raise InputError(f"{name} is an empty list. Give at least one path.")
    return found


def places(value: object) -> list[str]:
    """Return places as the option --at spells them."""
    if isinstance(value, str | os.PathLike | Mapping) or not isinstance(value, Sequence | np.ndarray):
        return [source("at", value)]
    if not len(value):
        raise InputError("at is an empty list. Give at least one place.")
    if all(isinstance(entry, Real) for entry in value):
        if len(value) not in (2, 3):
            raise InputError(f"at must be (lon, lat) or (lon, lat, elevation), not {value!r}.")
        return [",".join(np.format_float_positional(float(number), trim="-") for number in value)]
    return [word for entry in value for word in places(entry)]


def path(name: str, value: object) -> Path:
    """Return the path of a local file or store."""
    return Path(source(name, value))


def count(name: str, value: int, least: int = 1, most: int | None = None) -> int:
    """Return a whole number that lies within its limits."""
    if most is None:
        check_count(name, value, least)
    else:
        check_size(name, value, most, least)
    return int(value)


def flag(name: str, value: bool) -> bool:
    """Return a switch. Text such as "no" is refused, since it would count as True."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return value


def text(name: str, value: object) -> str:
    """Return an option that must be text. The job itself checks the meaning."""
    if not isinstance(value, str):
        raise InputError(f"{name} must be text, not {value!r}.")
    return value


def numbers(name: str, values: ArrayLike) -> list[float]:
    """Return one finite number or several as a list, in their given order."""
    return checked_numbers(values, name, least=0).ravel().tolist()


def quantiles(values: ArrayLike) -> list[float]:
    """Return one probability or several as a list, in their given order."""
    return checked_probabilities(values, least=0).ravel().tolist()


def model_name(value: object) -> str:
    """Return the name of a preset, or the path of a TOML specification."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(
            f"model must be a preset's name or the path of a TOML specification, not a {type(value).__name__}."
        )
    return source("model", value)


def span(name: str, value: int | str) -> str:
    """Return a count of times or a duration as text. The schedule of rolling windows parses it."""
    if isinstance(value, str):
        return value
    if not hasattr(value, "__index__"):
        raise InputError(f'{name} must be a whole number, or a duration such as "30d" or "48h", not {value!r}.')
    return str(count(name, value))


def station_ids(name: str, value: object) -> list[str]:
    """Return one station's id, or those of several, as a list."""
    if isinstance(value, str):
        return [value]
    if not isinstance(value, Iterable):
        raise InputError(f"{name} must be a station's id or a list of them, not {value!r}.")
    return [str(entry) for entry in value]


def reading(
    grid: PathLike | None, names: Mapping[str, str] | None, crop: Crop | None, input_member: int | None = None
) -> Reading:
    """Return the options that say how an archive is read."""
    return Reading(
        grid=None if grid is None else source("grid", grid),
        names=check_names(names) or None,
        crop=None if crop is None else _region(crop),
        member=None if input_member is None else count("input_member", input_member, 0),
    )


def _region(crop: Crop) -> Region:
    """Unlike `open_archive`, a job takes no geometry in memory, since no command could name it."""
    region: Region
    if isinstance(crop, str | os.PathLike):
        region = source("crop", crop)
    else:
        try:
            west, south, east, north = map(float, crop)
        except (TypeError, ValueError):
            raise InputError(
                f"crop must be (west, south, east, north) in degrees, or the path of a GeoJSON file, not {crop!r}."
            ) from None
        region = (west, south, east, north)
    as_region(region)  # refuses a box that is not in degrees, and a file that is not GeoJSON
    return region


def check_cluster(workers: int | None, scheduler: str | None) -> None:
    """Refuse a choice of cluster now, which would otherwise fail only once the job needs its workers."""
    if workers is not None:
        check_count("workers", workers)
    if scheduler is not None and not isinstance(scheduler, str):
        raise InputError(f"scheduler must be an address, such as client.scheduler.address, not {scheduler!r}.")
    if workers is not None and scheduler is not None:
        raise InputError("workers= starts a local cluster and scheduler= joins a running one. Give only one of them.")
