"""A place's neighbours, which are the nearest training stations, and an input's forecasts at those."""

from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from gridpp._errors import InputError, some
from gridpp.io.archives._positions import known_positions
from gridpp.models.maxstable._fitted import MaxStable
from gridpp.products._anchors import _at, _matching_times, _Search
from gridpp.products._blocks import Sizes
from gridpp.products._once import Once
from gridpp.products._places import lazy_sample, sample


def neighbours_of(stations: np.ndarray, places: np.ndarray, count: int, separation: float) -> np.ndarray:
    """The nearest stations that lie `separation` km from the place and from one another, over (count, place).

    Where none is left it is −1. Positions are as `embed` gives them.
    """
    distance, is_close = cdist(places[:3].T, stations[:3].T), cdist(stations[:3].T, stations[:3].T) < separation
    distance[distance < separation] = np.inf
    chosen = np.empty((count, len(distance)), int)
    for row in chosen:
        nearest = distance.argmin(axis=1)
        row[:] = np.where(np.isfinite(distance.min(axis=1)), nearest, -1)
        distance[is_close[nearest]] = np.inf
    return chosen


def at_stations(fitted: MaxStable, data: xr.Dataset, around: xr.Dataset, parts: xr.Variable) -> da.Array:
    """`parts`, over (time, *places, part) of `around`, at the times of `data` and over (time, part × station)."""
    if "lon" not in around.variables or "lat" not in around.variables:
        raise InputError("the surroundings have no longitudes and latitudes. Give a grid file that has them.")
    cells = _cells(fitted, data, around, {dim: around.sizes[dim] for dim in parts.dims[1:-1]})
    times = _matching_times(data, around)
    return da.concatenate([_at(parts.isel(part=k), cells)[times] for k in range(parts.sizes["part"])], axis=1)


def _cells(fitted: MaxStable, data: xr.Dataset, around: xr.Dataset, sizes: Sizes) -> Any:
    c, rule = fitted.constants, (fitted.spec.neighbours, float(fitted.constants["separation"]))
    search = _NeighbourSearch(c.station.values, c.lon.values, c.lat.values, None, Once(), *rule)  # type: ignore[arg-type]
    ids = around.station.values if "station" in sizes else None
    terrain = around.variables.get("elevation") if ids is None else None
    blank = None if terrain is None or terrain.chunks else terrain.isnull().set_dims(sizes).values.ravel()
    known, places = known_positions(around), sample(data)
    positions = [(around if known is None else known).variables[name].to_base_variable() for name in ("lon", "lat")]
    arguments: Any = (*positions, sizes, ids, blank, lazy_sample(data) if places is None else places)
    if known is not None and places is not None:
        return search.cells(*arguments)
    return da.from_delayed(dask.delayed(_Search.cells, pure=True)(search, *arguments), search.lon.shape, int)


@dataclass(frozen=True, eq=False)
class _NeighbourSearch(_Search):
    count: int
    separation: float

    def _report(self, lacking: np.ndarray, anchors: np.ndarray, places: np.ndarray, is_table: bool) -> None:
        if not lacking.any() or not places.size:
            return
        chosen = neighbours_of(anchors, places, self.count, self.separation)
        if (lost := lacking[chosen] & (chosen >= 0)).any():
            remedy = "a table that also has these stations" if is_table else "an archive that covers them"
            names, share = some(self.ids[np.unique(chosen[lost])], 5), max(lost.any(axis=0).mean(), 0.01)
            self.once.warn(
                "the model conditions each place on the forecast at the nearest training stations, but the input "
                f"lacks station {names}. So {share:.0%} of the places have fewer neighbours, and other results than in "
                f"the whole network. Give {remedy} as surroundings=, or predict from that and select from the result."
            )
