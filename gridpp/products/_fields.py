"""Joint draws of the coefficient fields on a grid, a few posterior rows to a Dask task."""

from collections.abc import Hashable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gridpp._errors import InputError, check_count
from gridpp._threads import single_blas_thread
from gridpp.io._crs import with_grid_mapping
from gridpp.io._format import joined_notes
from gridpp.models.gumbel._posterior import Posterior
from gridpp.products._coefficients import positions, shared
from gridpp.products._provenance import provenance
from gridpp.spatial._kernels import embed
from gridpp.spatial._plans import Plan, planning_factor, slice_plan, tile_plan
from gridpp.spatial._simulation import draw_conditional

_PLAN = "plan-"
_CELLS_PER_TASK = 100_000
_LARGEST_SLICE = 20_000  # points in a slice with its halo: a matrix of 3.2 GB


def coefficient_fields(
    posterior: Posterior, grid: xr.Dataset, draws: int, scheme: str, slice_rows: int, halo_rows: int, seed: int
) -> xr.Dataset:
    spec, sizes = posterior.spec, dict(grid.elevation.sizes)
    shape = tuple(sizes.values())
    _check(posterior, shape, draws, scheme, slice_rows, halo_rows, seed)
    rows = np.arange(draws) % posterior.size
    settings = {"draws": draws, "scheme": scheme, "seed": seed}
    slices = (slice_rows, halo_rows) if scheme == "slices" else None
    if slices:
        settings |= {"slice_rows": slice_rows, "halo_rows": halo_rows}

    model, place = shared(posterior), positions(posterior, grid, sizes, -1)
    rungs = [0.0 if slices else planning_factor(factor) for factor in posterior.elevation_factors()[rows]]
    token = tokenize(model, place, slices)
    plans = {
        rung: dask.delayed(_plan)(model, *place, rung, slices, dask_key_name=f"{_PLAN}{rung:016.6f}-{token}")
        for rung in set(rungs)
    }
    known = dask.delayed(_known, pure=True)(*place)
    batch = draws_per_task(int(np.prod(shape)))

    def drawn(group: tuple[str, ...], start: int) -> da.Array:
        needed = [plans[rung] for rung in rungs[start : start + batch]]
        task = dask.delayed(_draw, pure=True)(model, group, start, needed, known, seed)
        return da.from_delayed(task, (len(group), len(needed), *shape), np.float32)

    spatial: dict[str, da.Array] = {}
    for group in posterior.groups:
        stack = da.concatenate([drawn(group, start) for start in range(0, draws, batch)], axis=1)
        spatial |= {name: stack[j] for j, name in enumerate(group)}

    notes, variables = joined_notes(posterior.attrs, grid.attrs), {}
    for name in spec.coefficients:
        attrs = {"long_name": f"coefficient {name}", "units": "m s-1" if name.startswith("location") else "1", **notes}
        if name in spec.spatial:
            variables[name] = xr.Variable(("draw", *sizes), spatial[name], attrs)
        else:
            variables[name] = xr.Variable("draw", posterior.rows(name)[rows].astype(np.float32), attrs)
    coords = {"draw": np.arange(draws), "posterior_index": ("draw", rows, {"long_name": "row of the posterior"})}
    fields = xr.Dataset(variables, grid.coords, provenance("fields", posterior, settings, grid))
    return with_grid_mapping(fields.assign_coords(coords))


def draws_per_task(cells: int) -> int:
    return max(1, _CELLS_PER_TASK // cells)


def plan_keys(fields: xr.Dataset) -> list[Hashable]:
    """The keys of the plans in the graph of these fields."""
    graph: Any = fields.__dask_graph__()
    return [*sorted(name for name in (graph.layers if graph else ()) if name.startswith(_PLAN))]


def _check(
    posterior: Posterior, shape: tuple[int, ...], draws: int, scheme: str, slice_rows: int, halo_rows: int, seed: int
) -> None:
    if posterior.spec.local:
        raise InputError("a local model has no coefficients between its stations. Fit a spatial one, as spatbhm-2b.")
    if scheme not in ("tiles", "slices"):
        raise InputError(f"scheme must be tiles or slices, not {scheme!r}.")
    for name, value, least in (("draws", draws, 1), ("slice_rows", slice_rows, 1), ("halo_rows", halo_rows, 0)):
        check_count(name, value, least)
    check_count("seed", seed, 0)
    if scheme == "slices" and len(shape) == 1:
        raise InputError("unstructured cells have no rows to slice. Use the scheme tiles.")
    size = min(slice_rows + halo_rows, shape[0]) * shape[-1]
    if scheme == "slices" and size > _LARGEST_SLICE:
        raise InputError(f"a slice with its halo has {size} cells, above {_LARGEST_SLICE}. Use fewer rows, or tiles.")


def _known(lon: np.ndarray, lat: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    return np.isfinite(lon + lat + elevation)


def _plan(
    posterior: Posterior,
    lon: np.ndarray,
    lat: np.ndarray,
    elevation: np.ndarray,
    factor: float,
    slices: tuple[int, int] | None,
) -> dict[str, Any]:
    """The parts of a `Plan`, as plain arrays that can be stored."""
    known = _known(lon, lat, elevation)
    if not known.any():
        raise InputError("the grid has no cell with a position and a terrain height.")
    targets = embed(lon[known], lat[known], elevation[known])
    if slices:
        return vars(slice_plan(posterior.points, targets, np.nonzero(known)[0], *slices))
    return vars(tile_plan(posterior.points, targets, posterior.spec.smoothness, factor))


def _draw(
    posterior: Posterior, group: tuple[str, ...], start: int, parts: list[dict[str, Any]], known: np.ndarray, seed: int
) -> np.ndarray:
    """Over (field, draw, *cells)."""
    plans = [Plan(**{**each, "stations": int(each["stations"])}) for each in parts]
    out = np.full((len(group), len(plans), *known.shape), np.nan, dtype=np.float32)
    rows = (start + np.arange(len(plans))) % posterior.size
    roots = np.linalg.cholesky(posterior.covariances(group)[rows])
    with single_blas_thread():
        for i, (plan, (kernel, level, departures)) in enumerate(zip(plans, posterior.fields(group, rows), strict=True)):
            stream = np.random.SeedSequence(seed, spawn_key=(start + i, posterior.spec.spatial.index(group[0])))
            shape = (1 + posterior.spec.nugget, plan.points.shape[1], len(group))
            noises = np.random.default_rng(stream).standard_normal(shape) @ roots[i].T
            given = [values[:, 0] if len(group) == 1 else values for values in (departures, *noises)]
            out[:, i, known] = (level + draw_conditional(plan, kernel, *given)).T
    return out
