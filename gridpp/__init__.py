"""Probabilistic post-processing of wind gusts on grids. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gridpp._errors import ConvergenceWarning, GridppWarning, InputError
from gridpp._namesake import warn_of_namesake
from gridpp._version import __version__

if TYPE_CHECKING:
    from gridpp import jobs, verify
    from gridpp._check import check
    from gridpp._model import Model, fit, load, pymc_model
    from gridpp._rolling import rolling
    from gridpp.cluster._client import connect
    from gridpp.demo._examples import example
    from gridpp.forecast._forecast import Forecast
    from gridpp.io._nearest import nearest
    from gridpp.io._output import write
    from gridpp.io.archives._archive import open_archive
    from gridpp.io.stations._maxima import annual_maxima
    from gridpp.io.stations._stations import read_stations
    from gridpp.models._registry import preset
    from gridpp.models.angular._spec import AngularSpec
    from gridpp.models.dynamic._spec import DynamicSpec
    from gridpp.models.emos._spec import BmaSpec, EmosSpec
    from gridpp.models.gumbel._derived import Harmonic, Neighbourhood, Product, RegionalMean
    from gridpp.models.gumbel._priors import Gamma, InverseGamma, Normal
    from gridpp.models.gumbel._spec import GumbelSpec
    from gridpp.models.gumbel._transforms import Transform
    from gridpp.models.maxstable._spec import MaxStableSpec
    from gridpp.plot._maps import plot_map
    from gridpp.plot._places import plot_place
    from gridpp.render._regions import regions

__all__ = [
    "AngularSpec",
    "BmaSpec",
    "ConvergenceWarning",
    "DynamicSpec",
    "EmosSpec",
    "Forecast",
    "Gamma",
    "GridppWarning",
    "GumbelSpec",
    "Harmonic",
    "InputError",
    "InverseGamma",
    "MaxStableSpec",
    "Model",
    "Neighbourhood",
    "Normal",
    "Product",
    "RegionalMean",
    "Transform",
    "__version__",
    "annual_maxima",
    "check",
    "connect",
    "example",
    "fit",
    "jobs",
    "load",
    "nearest",
    "open_archive",
    "plot_map",
    "plot_place",
    "preset",
    "pymc_model",
    "read_stations",
    "regions",
    "rolling",
    "verify",
    "write",
]

# Loaded on first use, so that the command line and workers start quickly.
_HOMES = {
    "_check": ("check",),
    "_model": ("Model", "fit", "load", "pymc_model"),
    "_rolling": ("rolling",),
    "cluster._client": ("connect",),
    "demo._examples": ("example",),
    "io.archives._archive": ("open_archive",),
    "io._output": ("write",),
    "io.stations._maxima": ("annual_maxima",),
    "io.stations._stations": ("read_stations",),
    "models._registry": ("preset",),
    "models.emos._spec": ("BmaSpec", "EmosSpec"),
    "models.gumbel._derived": ("Harmonic", "Neighbourhood", "Product", "RegionalMean"),
    "models.gumbel._priors": ("Gamma", "InverseGamma", "Normal"),
    "models.gumbel._spec": ("GumbelSpec",),
    "models.gumbel._transforms": ("Transform",),
    "models.maxstable._spec": ("MaxStableSpec",),
    "models.angular._spec": ("AngularSpec",),
    "models.dynamic._spec": ("DynamicSpec",),
    "plot._maps": ("plot_map",),
    "plot._places": ("plot_place",),
    "render._regions": ("regions",),
    "io._nearest": ("nearest",),
    "forecast._forecast": ("Forecast",),
}


def __getattr__(name: str) -> Any:
    if name in ("jobs", "verify"):
        return import_module(f"gridpp.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"gridpp.{module}"), name)
    raise AttributeError(f"module 'gridpp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


warn_of_namesake()
