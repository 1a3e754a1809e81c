"""The Dask graph of a climatology: one pass over the input, a year and a tile of places to a task.

A place's totals are as large as several years of its input. So each tile carries one set of totals from year to
year, rather than leaving one for every chunk; and where the input is the smaller, a tile takes all years at once.
A gate holds back the reading of each year until the last but one is done, or at first the kriging.
"""

from functools import partial
from itertools import pairwise
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gridpp._limits import check_bytes
from gridpp.distributions._summary import summarise
from gridpp.distributions._totals import Totals, accumulate, bytes_per_place, merge
from gridpp.products._cases import Cases
from gridpp.products._periods import Group
from gridpp.products._predictors import Regression

#: A stripe is a spatial chunk of the input, or a part of a large one. Its days are gathered once for all its tiles.
_STRIPE_BYTES, _TILE_BYTES = 256 * 2**20, 48 * 2**20
_LAG = 2


def stream(
    cases: Cases, draws: da.Array, groups: list[Group], thresholds: np.ndarray, return_periods: np.ndarray
) -> da.Array:
    """The rows of `_summary.Summary`, end to end, over (group, row, *places). `draws` is as `stored_draws` gives it."""
    p, inputs = len(cases.regression.columns), len(cases.raw)
    count = len(draws) // p
    totals = bytes_per_place(count, thresholds.size) + 16 * count * return_periods.size
    check_bytes("the totals of one place", totals, "Ask for fewer draws, thresholds or return periods.")
    blocks = [_blocks(group, at_once=8 * inputs * group.lengths.sum() <= totals) for group in groups]
    days = max(steps.size for own in blocks for _, steps, _ in own)
    chunks = _stripes(cases.raw[0].chunks[1:], _STRIPE_BYTES // (4 * (inputs * days + len(draws))))
    width = max(1, _TILE_BYTES // (totals + 8 * p * days))
    raw = [values.rechunk((values.chunks[0], *chunks)) for values in cases.raw]
    static = [values.rechunk((-1, *chunks)) for values in (draws, cases.standard, *(f[None] for f in cases.fixed))]
    daily = [values.rechunk((raw[0].chunks[0], -1)) for values in (*cases.harmonics, *cases.anchors.values)]

    calendar = [(group.lengths, own) for group, own in zip(groups, blocks, strict=True)]
    token = tokenize(*raw, *static, *daily, cases.regression, calendar, thresholds, return_periods)
    name = f"climatology-{token}"
    graph: dict[tuple, Any] = {}
    reads: list[tuple[float, list[Any], Any]] = []  # a block's rank, its chunks' keys and its gate
    edges = np.cumsum([0, *raw[0].chunks[0]])
    bands = np.searchsorted(np.cumsum(cases.raw[0].chunks[1]), np.cumsum(chunks[0])).tolist()  # the input's, by stripe
    for g, (lengths, own) in enumerate(calendar):
        years = np.concatenate([held for held, _, _ in own])
        for stripe in np.ndindex(*map(len, chunks)):
            shape = tuple(sizes[i] for sizes, i in zip(chunks, stripe, strict=True))
            tiles = list(map(slice, *zip(*pairwise(_cuts(prod(shape), width)), strict=True)))
            fixed = [(values.name, 0, *stripe) for values in static]
            band = (bands[stripe[0]], *stripe[1:])
            if g == 0:
                _await(graph, (f"gate-{token}", 0, *band), fixed[0])
            latest: list[Any] = [None] * len(tiles)
            for b, (_, steps, bounds) in enumerate(own):
                sources, picks = _locate(steps, edges)
                gathered = (f"gather-{token}", g, b, *stripe)
                parts = [[(values.name, source, *stripe) for source in sources] for values in raw]
                gate = (f"gate-{token}", b if b >= _LAG else 0, *band)
                graph[gathered] = (partial(_gather, picks), parts, gate)
                reads += [(b, keys, gate) for keys in parts]
                if (shared := (f"daily-{token}", g, b)) not in graph:
                    parts = [[(values.name, source, 0) for source in sources] for values in daily]
                    graph[shared] = (partial(_gather, picks), parts, None)
                    # The anchors come from all stripes' chunks, which must keep their own gates, and so go first.
                    reads += [(b + 0.5, keys, gate) for keys in parts]
                for t, tile in enumerate(tiles):
                    step: Any = partial(_step, cases.regression, bounds, thresholds, tile)
                    if b == len(own) - 1:
                        step = partial(_last_step, step, lengths, years, return_periods)
                    key = (f"accumulate-{token}", g, b, t, *stripe)
                    graph[key], latest[t] = (step, latest[t], gathered, shared, *fixed), key
                    if b + _LAG < len(own):
                        _await(graph, (f"gate-{token}", b + _LAG, *band), key)
            graph[(name, g, 0, *stripe)] = (partial(_assemble, shape), latest)
    rows = 3 + 3 * (thresholds.size + return_periods.size)
    return da.Array(
        _with_inputs(name, graph, reads, raw + daily, static),
        name,
        ((1,) * len(groups), (rows,), *chunks),
        meta=np.empty((0,) * (2 + len(chunks)), np.float32),
    )


def _with_inputs(
    name: str,
    graph: dict[tuple, Any],
    reads: list[tuple[float, list[Any], Any]],
    raw: list[da.Array],
    static: list[da.Array],
) -> HighLevelGraph:
    """The whole graph, with the keys in `reads` replaced, in place, by those of gated copies."""
    from gridpp.products._gating import gated  # it leans on Dask's internals, which nothing else should need

    wanted = [(key, gate) for _, keys, gate in sorted(reads, key=lambda read: read[0]) for key in keys]
    copies, renamed = gated(HighLevelGraph.merge(*(values.dask for values in raw)), wanted, tokenize(name))
    graph.update(copies)
    for _, keys, _ in reads:
        keys[:] = [renamed.get(key, key) for key in keys]
    inputs = HighLevelGraph.merge(*(values.dask for values in (*raw, *static)))
    # The copies may refer to any layer, so none may be fused away.
    return HighLevelGraph({**inputs.layers, name: graph}, {**inputs.dependencies, name: set(inputs.layers)})


def _blocks(group: Group, at_once: bool) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each task of a tile: its years' numbers, their steps, and where each of their months starts among those."""
    held = np.flatnonzero([any(map(len, year)) for year in group.steps])
    blocks = []
    for years in [held] if at_once else held[:, None]:
        months = [steps for i in years for steps in group.steps[i]]
        ends, each = np.cumsum([0, *map(len, months)]), len(group.months)
        blocks.append(
            (years, np.concatenate(months), ends[each * np.arange(years.size)[:, None] + np.arange(each + 1)])
        )
    return blocks


def _cuts(size: int, most: int) -> list[int]:
    pieces = -(-size // max(most, 1))
    return [size * i // pieces for i in range(pieces + 1)]


def _stripes(chunks: tuple[tuple[int, ...], ...], places: int) -> tuple[tuple[int, ...], ...]:
    rows = places // prod(map(max, chunks[1:]))
    return tuple(b - a for size in chunks[0] for a, b in pairwise(_cuts(size, rows))), *chunks[1:]


def _locate(steps: np.ndarray, edges: np.ndarray) -> tuple[list[int], list[np.ndarray]]:
    """The chunk of each run of steps, and their positions in it."""
    owners = np.searchsorted(edges, steps, "right") - 1
    breaks = np.flatnonzero(np.diff(owners)) + 1
    return owners[[0, *breaks]].tolist(), np.split(steps - edges[owners], breaks)


def _await(graph: dict[tuple, Any], gate: tuple, key: tuple) -> None:
    """Make a gate wait for a task, through a marker that spares moving the task's result to it."""
    marker = (gate[0].replace("gate", "done"), len(graph))
    graph[marker] = (_nothing, key)
    graph.setdefault(gate, (_nothing, []))[1].append(marker)


def _nothing(_awaited: object) -> None:
    return None


def _gather(picks: list[np.ndarray], inputs: list[list[np.ndarray]], _gate: None) -> list[np.ndarray]:
    return [
        np.concatenate([chunk[pick].reshape(pick.size, -1) for chunk, pick in zip(chunks, picks, strict=True)])
        for chunks in inputs
    ]


def _step(
    regression: Regression,
    bounds: np.ndarray,
    thresholds: np.ndarray,
    tile: slice,
    earlier: Totals | None,
    raw: list[np.ndarray],
    daily: list[np.ndarray],
    *static: np.ndarray,
) -> Totals:
    draws, standard, *fixed = (values.reshape(len(values), -1)[:, tile] for values in static)
    design, offset = regression.design(standard, fixed, daily, [values[:, tile] for values in raw])
    draws = draws.reshape(len(design), -1, draws.shape[1])
    totals = accumulate(draws, design, offset, regression.form, bounds, thresholds)
    return totals if earlier is None else merge(earlier, totals)


def _last_step(step: Any, lengths: np.ndarray, years: np.ndarray, return_periods: np.ndarray, *args: Any) -> np.ndarray:
    totals = step(*args)
    days = np.zeros((len(totals.days), *lengths.shape), totals.days.dtype)
    days[:, years] = totals.days
    summary = summarise(totals._replace(days=days), lengths, return_periods)
    return np.concatenate([part.reshape(-1, len(days)) for part in summary], dtype=np.float32)


def _assemble(shape: tuple[int, ...], tiles: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(tiles, axis=1).reshape(1, -1, *shape)
