"""The figures that a model's family draws of it."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from matplotlib.figure import Figure

from gridpp.io._format import DATA_NOTE
from gridpp.models._base import Fitted
from gridpp.models._families import FAMILIES


def figures_of(fitted: Fitted) -> dict[str, Callable[[Any], Figure]]:
    module = FAMILIES[fitted.spec._family].figures
    return import_module(f"gridpp.plot.{module}").FIGURES if module else {}


def family_figure(fitted: Fitted, name: str) -> Figure:
    figure = figures_of(fitted)[name](fitted)
    if note := fitted.attrs.get(DATA_NOTE):
        figure.supxlabel(note, fontsize="small", color="firebrick", wrap=True)
    return figure
