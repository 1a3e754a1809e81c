"""Members that share each time's residual field, and so hang together in space."""

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
from scipy.special import ndtri

from gridpp._errors import warn
from gridpp.distributions import _copula, _mixture, _reduced
from gridpp.distributions._noise import mix, normal_rows, uniform_noise
from gridpp.distributions._requests import QUANTILE
from gridpp.models._dependence import Dependence
from gridpp.products._cases import Cases
from gridpp.products._coefficients import lazy
from gridpp.products._law import Law, axes, label_keys, places, time_keys
from gridpp.spatial import _waves
from gridpp.spatial._kernels import embed
from gridpp.spatial._network import Network

#: Fields drawn at once, and places in one product with their waves. The first is part of the random streams' keys.
_FIELDS, _PLACES = 2048, 256
_SAME_PLACE_KM = 0.01


@dataclass(frozen=True, eq=False)
class Reports:
    """The stations that a field is conditioned on."""

    network: Network
    keys: np.ndarray


@dataclass(frozen=True, eq=False)
class Coherent(Law):
    dependence: Dependence

    def sample(self, cases: Cases, members: int, seed: int) -> tuple[da.Array, str]:
        if not {"lon", "lat"} <= set(cases.data.variables):
            warn("the input has no longitudes and latitudes, so members are independent between places. Give a grid.")
            return super().sample(cases, members, seed)
        if "elevation" not in cases.data.variables:
            warn("the input has no terrain height, so members hang together as over flat land. Give a grid file.")
        return self._sample(cases, members, seed)

    def _sample(
        self, cases: Cases, members: int, seed: int, reports: Reports | None = None, *scores: da.Array
    ) -> tuple[da.Array, str]:
        index, times, where = axes(cases), time_keys(cases), positions(cases)
        field = da.blockwise(
            partial(_field, self.dependence, reports, members, seed),
            "m" + index,
            *(item for values in where for item in (values, index[1:])),
            *(times, "t"),
            *(item for values in scores for item in (values, "tn")),
            new_axes={"m": members},
            concatenate=True,
            token="residuals",
            meta=np.empty((0,) * (len(index) + 1), np.float32),
        )
        # Two stations at one place are two instruments. A cell is known by its position, which any crop keeps.
        by_label = "station" in cases.sizes
        keys = label_keys(cases) if by_label else da.map_blocks(_position_keys, *where[:2], dtype=np.uint64)
        draw = partial(_members, cases.joint_draws, self.dependence.share, seed)
        values = cases.map(draw, members, (field, "m" + index), (times, "t"), (keys, index[1:]))
        shared = "joint draws" if cases.joint_draws else "independent between places and times"
        return values, f"Residuals are correlated in space and independent between times; coefficients are {shared}."


def positions(cases: Cases) -> list[da.Array]:
    """Longitude, latitude and elevation, chunked like the cases."""
    sizes, chunks = places(cases), cases.raw[0].chunks[1:]
    lon, lat = (lazy(cases.data[name], sizes, chunks) for name in ("lon", "lat"))
    has_terrain = "elevation" in cases.data.variables
    return [lon, lat, lazy(cases.data.elevation, sizes, chunks) if has_terrain else da.zeros_like(lon)]


def _position_keys(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    steps = np.rint(np.nan_to_num(embed(lon, lat, np.zeros(lon.shape))[:3]) / _SAME_PLACE_KM)
    return mix(*steps.astype(np.int64)).reshape(lon.shape)


def _field(
    dependence: Dependence,
    reports: Reports | None,
    members: int,
    seed: int,
    lon: np.ndarray,
    lat: np.ndarray,
    elevation: np.ndarray,
    times: np.ndarray,
    *scores: np.ndarray,
) -> np.ndarray:
    """The correlated part of the residual scores. Kriging a draw's misfit conditions it (Matheron's rule)."""
    points, kernel = embed(lon, lat, elevation), dependence.kernel
    out = np.empty((members, times.size, lon.size), np.float32)
    if reports:
        at_stations = _waves.basis(kernel, reports.network.stations)
    for first in range(0, members, _FIELDS):
        count = min(_FIELDS, members - first)
        for start in range(0, times.size, _FIELDS // count):
            steps = slice(start, start + _FIELDS // count)
            amplitudes = normal_rows(("waves", int(seed), first), times[steps], count, 2 * _waves.WAVES)
            shape, amplitudes = (*amplitudes.shape[:2], -1), amplitudes.reshape(-1, 2 * _waves.WAVES)
            if reports:
                nugget = ndtri(uniform_noise(("reports", int(seed), first), count, times[steps], reports.keys))
                drawn = (amplitudes @ at_stations).reshape(shape) + (1 - dependence.share) ** 0.5 * nugget.swapaxes(
                    0, 1
                )
                weights = reports.network.weights(scores[0][steps, None] - drawn).reshape(len(amplitudes), -1)
            for left in range(0, lon.size, _PLACES):
                tile = slice(left, left + _PLACES)
                values = amplitudes @ _waves.basis(kernel, np.nan_to_num(points[:, tile]))
                if reports:
                    values += weights @ reports.network.covariance(np.nan_to_num(points[:, tile]))
                out[first : first + count, steps, tile] = values.reshape(shape).swapaxes(0, 1)
    if reports:  # as in the other products of an analysis
        out[:, ~np.isnan(scores[0]).all(axis=1)[:, None] & np.isnan(points).any(axis=0)] = np.nan
    return out.reshape(members, times.size, *lon.shape)


def _members(
    joint_draws: bool, share: float, seed: int, case: tuple, field: np.ndarray, times: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    field = field.reshape(len(field), times.size, -1)
    out, kinds = np.empty(field.shape, np.float32), np.full(len(field), QUANTILE)
    for steps in _copula.slabs(np.arange(times.size), field[:, 0].size):
        part, noise = _copula.at(case, steps), ndtri(uniform_noise(seed, len(field), times[steps], keys.ravel()))
        # Given a joint draw, the residual is all that is left. Otherwise the coefficients' error joins the nugget.
        weight = 1.0 if joint_draws else _copula.attenuation(_reduced.evaluate, part)
        levels = _copula.levels(weight * field[:, steps] + np.sqrt(1 - share * weight**2) * noise)
        law = _mixture.members if joint_draws else _reduced.evaluate
        out[:, steps] = law(*part, levels) if joint_draws else law(*part, kinds, levels)  # type: ignore[operator]
    return out
