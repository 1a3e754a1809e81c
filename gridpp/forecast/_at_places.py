"""An archive's weather at a few places, as a station table that is read straight from the archive.

A place gets the weather of the nearest cell, as a station does in `prepare`, and keeps its own position and height.
"""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.core._base import Fitted
from gridpp.io._table import POSITION
from gridpp.io.stations._extract import gather, locate

#: The key in a table's encoding that marks it as an archive's places. Such a table holds no observations.
FROM_ARCHIVE = "from_archive"
#: What a gust at a place is. It becomes the comment of the coordinate `station`.
_MEANING = (
    "Each value is the gust that a standard station would measure at the place, 10 m above open ground. It is no "
    "design value of a building code, and knows nothing of buildings, trees or slopes nearby."
)
#: So many of the places that are left out are named.
_MOST_NAMED = 20


def in_one_read(
    fitted: Fitted, archive: xr.Dataset, places: pd.DataFrame, in_window: Callable[[xr.Dataset], xr.Dataset]
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Return the table of the places in the model's hours, and that of the training stations if it reads them."""
    own = _found(archive, places)
    stations = _training_stations(fitted, archive) if fitted.spec._read_around() else own[:0]
    both = in_window(_at_cells(archive, np.concatenate([own["cell"], stations["cell"]]), only_these=True))
    table = _labelled(fitted, both.isel(station=slice(len(own))), own)
    if stations.empty:
        return table, None
    return table, _labelled(fitted, both.isel(station=slice(len(own), None)), stations)


def at_places(fitted: Fitted, data: xr.Dataset, places: pd.DataFrame) -> xr.Dataset:
    """Return the table of the places in a grid or an archive, whose chunks are read whole."""
    own = _found(data, places)
    return _labelled(fitted, _at_cells(data, own["cell"].to_numpy(), only_these=False), own)


def _cells_of(grid: xr.Dataset, places: pd.DataFrame) -> pd.DataFrame:
    """Add each place's `cell` in the flattened grid, whether it `is_inside`, and whether its cell `has_terrain`."""
    dims, stencil = locate(grid, places["lon"].to_numpy(), places["lat"].to_numpy(), "nearest")
    cells = stencil.cells[:, 0]
    has_terrain = np.ones(len(places), bool)
    if "elevation" in grid:
        has_terrain = ~np.isnan(grid["elevation"].transpose(*dims).to_numpy().ravel()[cells])
    return places.assign(cell=cells, is_inside=stencil.inside, has_terrain=has_terrain)


def _found(grid: xr.Dataset, places: pd.DataFrame) -> pd.DataFrame:
    """Return the places at which the grid has values, with their cells. The others are named."""
    places = _cells_of(grid, places)
    ranges = [f"{name} {float(grid[name].min()):.4g} to {float(grid[name].max()):.4g}" for name in ("lon", "lat")]
    causes = {
        f"outside the archive ({', '.join(ranges)})": ~places["is_inside"],
        "in a cell without terrain, or outside the crop": places["is_inside"] & ~places["has_terrain"],
    }
    sentences = []
    for cause, is_lost in causes.items():
        named = [f"{row.Index} (lon {row.lon:g}, lat {row.lat:g})" for row in places[is_lost].itertuples()]
        if named:
            sentences.append(f"{some(named, _MOST_NAMED)} {'lies' if len(named) == 1 else 'lie'} {cause}")
    kept = places[places["is_inside"] & places["has_terrain"]]
    if kept.empty:
        raise InputError(f"--at (at=): {'; '.join(sentences)}. Check that the longitude comes first.")
    if sentences:
        warn(
            f"--at (at=): {'; '.join(sentences)}. These {len(places) - len(kept)} of {len(places)} places are left out."
        )
    return kept


def _training_stations(fitted: Fitted, archive: xr.Dataset) -> pd.DataFrame:
    """Return the training stations that the archive covers. The model itself warns of the others."""
    constants = fitted.constants
    positions = pd.DataFrame({name: constants[name].values for name in ("lon", "lat", "elevation")})
    stations = _cells_of(archive, positions.set_axis(constants["station"].values.astype(str)))
    return stations[stations["is_inside"] & stations["has_terrain"]]


def _at_cells(grid: xr.Dataset, cells: np.ndarray, *, only_these: bool) -> xr.Dataset:
    """Return the gridded numbers at these flat cells, along the dimension `station`."""
    dims = tuple({**grid["lat"].sizes, **grid["lon"].sizes})
    indices = np.unravel_index(cells, [grid.sizes[dim] for dim in dims])
    variables: dict[Hashable, xr.Variable] = {}
    for name, array in grid.data_vars.items():
        if set(dims) <= set(array.dims) and array.dtype.kind in "fiub":
            values = gather(array.variable, dims, indices, only_these=only_these)
            variables[name] = xr.Variable((*values.dims[:-1], "station"), values.data, values.attrs)
    coords = {dim: grid[dim].variable for dim in ("time", "member") if dim in grid.indexes}
    table = xr.Dataset(variables, coords, grid.attrs)
    table.encoding = dict(grid.encoding)
    return table


def _labelled(fitted: Fitted, values: xr.Dataset, places: pd.DataFrame) -> xr.Dataset:
    """Give the values at the cells of some places the labels and positions of those places."""
    unknown = np.full(len(places), np.nan)
    terrain = values["elevation"].to_numpy() if "elevation" in values else unknown
    # A downscaled archive has a finer terrain beside that of its weather.
    of_weather = values["model_elevation"].to_numpy() if "model_elevation" in values else terrain
    heights = {"elevation": terrain, "model_elevation": of_weather}
    positions = {"lon": places["lon"].to_numpy(), "lat": places["lat"].to_numpy()}
    for name, from_grid in heights.items():
        given = places[name].to_numpy() if name in places else unknown
        positions[name] = np.where(np.isnan(given), from_grid, given)
    if np.isnan(positions["model_elevation"]).any():
        del positions["model_elevation"]

    lacks_height = np.isnan(positions["elevation"])
    if lacks_height.any() and fitted.spec._kriges_with_heights:
        raise InputError(
            f"--at (at=): {some(places.index[lacks_height])} has no elevation, which {fitted.spec.name} needs, and the "
            "archive has no terrain. Give LON,LAT,ELEVATION, or the terrain with --grid."
        )
    coords = {name: ("station", degrees, {"units": POSITION[name].units}) for name, degrees in positions.items()}
    meaning = {"comment": _MEANING} if fitted.target == "gust" else {}
    coords["station"] = ("station", places.index.to_numpy(dtype=str), meaning)
    if "name" in places:
        coords["name"] = ("station", places["name"].fillna("").to_numpy(dtype=str), {})
    table = values.drop_vars(list(heights), errors="ignore").assign_coords(coords)
    table = table.transpose("time", "station", ..., missing_dims="ignore")
    table.encoding = values.encoding | {FROM_ARCHIVE: True}
    return table
