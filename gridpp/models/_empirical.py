"""The station climatology: each station's own training observations, taken as its law on every day."""

import json
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from gridpp.models import _records


@dataclass(frozen=True)
class EmpiricalSpec:
    """The preset `climatology`, which has no settings."""

    name: str = "climatology"
    local: ClassVar[bool] = True
    spatial: ClassVar[tuple[str, ...]] = ()


@dataclass(frozen=True, eq=False)
class Empirical:
    spec: EmpiricalSpec
    target: str
    #: Station positions, and `observed(station, rank)` in ascending order with NaN at the end.
    constants: xr.Dataset
    training: dict[str, Any]
    attrs: dict[str, Any]

    @property
    def diagnostics(self) -> dict[str, Any]:
        return {"converged": True, "problems": [], "method": "empirical"}

    @cached_property
    def fingerprint(self) -> str:
        digest = sha256(json.dumps([self.target, self.constants.station.values.tolist()]).encode())
        digest.update(np.nan_to_num(self.constants.observed.values, nan=-1).astype("<f8").tobytes())
        return digest.hexdigest()[:16]


def fit(table: xr.Dataset, spec: EmpiricalSpec, target: str, attrs: dict[str, Any]) -> Empirical:
    values = _records.by_station(target, _records.observed(table, target), table)
    used = ~np.isnan(values)
    _records.report_gaps(table, used, used, target)
    present = used.any(axis=1)
    ordered = np.sort(values[present], axis=1)[:, : used.sum(axis=1).max()]
    constants = xr.Dataset(
        {"observed": (("station", "rank"), ordered, {"units": "m s-1"})},
        _records.station_coords(table.isel(station=present)),
    )
    return Empirical(spec, target, constants, _records.summary(table, used), attrs)
