"""Data to try each family of models on."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridpp._errors import InputError, check_count, some
from gridpp.demo import _others, _paper, _synthetic
from gridpp.io._format import joined_notes
from gridpp.io.archives._archive import open_archive

_KINDS = ("gusts", "paper", "ensemble", "maxima", "hourly")


class Example(NamedTuple):
    train: xr.Dataset
    test: xr.Dataset
    archive: xr.Dataset


def example(kind: str = "gusts", *, folder: str | os.PathLike[str] | None = None, seed: int = 0) -> Example:
    """Station tables `train` and `test` of different times, and an `archive` with terrain, over Germany.

    The attribute `data_note` says what is synthetic or interpolated.

    Args:
        kind: "gusts" has five synthetic summers of daily gusts. "ensemble" has temperatures and their ensemble,
            "hourly" has hourly winds and their ensemble, and "maxima" has annual maximum gusts with their directions,
            and an archive of terrain alone. "paper" has the real stations of Ertz and Friederichs (2025), with the
            archive interpolated between them; without a folder it is "gusts".
        folder: For "paper", where `gridpp fetch paper-data` put its files. By default the variable GRIDPP_DATA.
        seed: Of what is synthetic.
    """
    check_count("seed", seed, 0)
    if kind not in _KINDS:
        raise InputError(f"there is no example {kind!r}. Choose from {some(_KINDS)}.")
    if folder is not None and kind != "paper":
        raise InputError(f'the example {kind} is synthetic and reads no folder. The real one is "paper".')
    grid = _synthetic.grid(seed)
    if kind == "paper" and (folder := folder or os.environ.get("GRIDPP_DATA")):
        return Example(*map(_noted, _paper.read(Path(folder).expanduser(), grid)))
    grid = grid.isel(rlat=slice(None, None, 2), rlon=slice(None, None, 2))
    make = {"ensemble": _others.ensemble, "maxima": _others.maxima, "hourly": _others.hourly}.get(kind, _gusts)
    return Example(*map(_noted, make(grid, seed)))


def _noted(data: xr.Dataset) -> xr.Dataset:
    """With the note on each variable too, so that a map of one shows it."""
    return data.assign({name: values.assign_attrs(joined_notes(data.attrs)) for name, values in data.items()})


def _gusts(grid: xr.Dataset, seed: int) -> tuple[xr.Dataset, ...]:
    archive = _synthetic.seasons(grid, range(2006, 2011), seed)
    table = _synthetic.table(grid, archive, 30, seed)
    is_odd = table.indexes["time"].year % 2 == 1
    return table.isel(time=is_odd), table.isel(time=np.flatnonzero(~is_odd)), open_archive(archive, grid=grid)
