"""What a stored model needs from an archive of hours, for a job that turns them into days beforehand."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridpp._model import load
from gridpp.io._files import PathLike
from gridpp.io._window import Window, has_daily_steps


class ModelNeeds(NamedTuple):
    """The hours that make a model's day, and the longitudes and latitudes, in two rows, of the stations it reads."""

    window: Window
    stations: np.ndarray


def model_needs(path: PathLike) -> ModelNeeds | None:
    """Return what the model in a file needs, or None unless it takes days of known hours from an archive."""
    fitted = load(path)._fitted
    if not fitted.spec._accepts.weather or not has_daily_steps(fitted.training):
        return None
    trained = Window.from_attrs(fitted.training)
    if trained.hours is None:
        return None
    stations = np.empty((2, 0))
    if fitted.spec._read_around():
        stations = np.array([fitted.constants.lon, fitted.constants.lat])
    return ModelNeeds(replace(trained, months=None), stations)
