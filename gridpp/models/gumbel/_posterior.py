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
from gridpp.models.gumbel._spec import DZ, ELEVATION_FACTOR, GumbelSpec, inputs, is_joint, spec_to_dict
from gridpp.spatial._kernels import Matern, embed

#: Between the fields of a joint model.
CORRELATION = "field_correlation"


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

    @property
    def lower_tail(self) -> float:
        return float(self.constants.get("lower_tail", 0.0))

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

    @property
    def groups(self) -> list[tuple[str, ...]]:
        """The spatial coefficients, in groups that are independent of one another given a posterior row."""
        return [tuple(self.spec.spatial)] if is_joint(self.spec) else [(name,) for name in self.spec.spatial]

    def covariances(self, group: tuple[str, ...]) -> np.ndarray:
        """Between a group's fields at one site, over (row, field, field)."""
        sds = np.column_stack([np.hypot(self.rows(f"{name}_sill"), self._nuggets(name)) for name in group])
        return sds[:, :, None] * sds[:, None] * (self.rows(CORRELATION) if len(group) > 1 else 1)

    def fields(self, group: tuple[str, ...], rows: np.ndarray) -> Iterator[tuple[Matern, np.ndarray, np.ndarray]]:
        """For each row: a kernel of unit variance, the fields' means, and departures over (station, field)."""
        values, means = ([self.rows(name + part) for name in group] for part in ("", "_mean"))
        range_km, ratio = self.rows(f"{group[0]}_range"), self._nuggets(group[0]) / self.rows(f"{group[0]}_sill")
        sill, factor = 1 / np.hypot(1, ratio), self.elevation_factors()
        for k in rows:
            level = np.array([mean[k] for mean in means])
            kernel = Matern(self.spec.smoothness, range_km[k], sill[k], factor[k], ratio[k] * sill[k])
            yield kernel, level, np.column_stack([value[k] for value in values]) - level

    def _nuggets(self, name: str) -> np.ndarray:
        return self.rows(f"{name}_nugget") if self.spec.nugget else np.zeros(self.size)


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
