"""A fitted Gumbel model: its draws, and all that is needed to apply them."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some, warn
from gridpp.models.gumbel._spec import DZ, ELEVATION_FACTOR, GumbelSpec, inputs, spec_to_dict
from gridpp.spatial._kernels import Matern, embed


@dataclass(frozen=True, eq=False)
class Posterior:
    spec: GumbelSpec
    target: str
    draws: xr.Dataset
    sample_stats: xr.Dataset
    #: Station positions; each predictor's mean, sd, min and max (by station too, in a local model); the unseen part
    #: of each harmonic's cycle; and the dependence of the residuals. Files of format 1 have only the first three.
    constants: xr.Dataset
    training: dict[str, Any]
    diagnostics: dict[str, Any]
    attrs: dict[str, Any]

    @property
    def size(self) -> int:
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    @cached_property
    def points(self) -> np.ndarray:
        return embed(self.constants.lon, self.constants.lat, self.constants.elevation)

    @cached_property
    def fingerprint(self) -> str:
        digest = sha256(json.dumps([spec_to_dict(self.spec), self.target], sort_keys=True).encode())
        first = ["lon", "lat", "elevation", "predictor_mean", "predictor_sd"]
        for group, names in (
            (self.draws, sorted(map(str, self.draws.data_vars))),
            (self.constants, first + sorted({*map(str, self.constants.data_vars)} - {*first})),
        ):
            for name in names:
                digest.update(np.ascontiguousarray(group[name], dtype="<f8").tobytes())
        return digest.hexdigest()[:16]

    def __dask_tokenize__(self) -> str:
        return self.fingerprint

    def rows(self, name: str) -> np.ndarray:
        """A parameter over the flattened (chain, draw), and over stations if it has them."""
        values = self.draws.variables[name].values
        return values.reshape(self.size, *values.shape[2:])

    def elevation_factors(self) -> np.ndarray:
        return self.rows(ELEVATION_FACTOR) if ELEVATION_FACTOR in self.draws else np.zeros(self.size)

    def field(self, name: str, rows: np.ndarray) -> Iterator[tuple[Matern, float, np.ndarray]]:
        """For each posterior row, a field's kernel, its mean, and the stations' departures from that."""
        values, mean, sill, range_km = (self.rows(name + part) for part in ("", "_mean", "_sill", "_range"))
        factor = self.elevation_factors()
        for k in rows:
            yield Matern(self.spec.smoothness, range_km[k], sill[k], factor[k]), mean[k], values[k] - mean[k]


def input_variables(spec: GumbelSpec, data: xr.Dataset) -> dict[str, xr.DataArray]:
    """A specification's inputs from a table or an archive. dz is left out where it is 0 throughout."""
    found = {name: data[name] for name in inputs(spec) if name in data.variables}
    if DZ in inputs(spec) and DZ not in found:
        if "model_elevation" in data.variables and "elevation" in data.variables:
            found[DZ] = (data.elevation - data.model_elevation) / 100
        elif "station" in data.dims:
            warn("the table has no model_elevation, so dz (station minus model elevation) is taken as 0.")
    if missing := [name for name in inputs(spec) if name not in found and name != DZ]:
        raise InputError(f"the model needs {some(missing)}, but the input holds only {some(data.data_vars)}.")
    if wrong := [name for name, values in found.items() if values.dtype.kind not in "fiub"]:
        raise InputError(f"the predictor {some(wrong)} does not hold numbers.")
    return found
