"""GRIB 1 and 2 files as parts of an archive."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io.archives._damage import reading
from gridpp.io.archives._grib_grid import grid_of
from gridpp.io.archives._grib_index import Index, eccodes_for, handle_of, index_of, seconds_of
from gridpp.io.archives._maps import INSIDE, Cells, Maps, Part, take
from gridpp.io.archives._sources import Source
from gridpp.io.archives._static import only_static
from gridpp.io.archives._variables import GEOPOTENTIAL, TERRAIN, Names, overruled, roles_of

_MISSING = 2.0**100
#: COSMO's and ICON's positions, as DWD and as ecCodes call them.
_POSITIONS = dict.fromkeys(("RLAT", "CLAT", "tlat", "nlat"), "lat")
_POSITIONS |= dict.fromkeys(("RLON", "CLON", "tlon", "elon"), "lon")
#: COSMO's names by GRIB 1 table and parameter. Those that ecCodes has depend on the centre.
_COSMO = {(2, 8): "HSURF", (2, 81): "FR_LAND", (201, 187): "VMAX_10M", (202, 114): "RLAT", (202, 115): "RLON"}


@dataclass(frozen=True)
class _Decoder:
    path: Path
    where: str
    shape: tuple[int, ...]
    order: Any

    def __call__(self, messages: np.ndarray, cells: Cells) -> np.ndarray:
        try:
            with self.path.open("rb") as file:
                return np.stack([take(self._values(file, message), cells).astype(np.float32) for message in messages])
        except OSError as error:
            raise InputError(
                f"{self.where}: cannot be read at {self.path} ({error.strerror}). It must stay there while the "
                "archive is in use, and every worker must see it."
            ) from error

    def _values(self, file: Any, message: np.void) -> np.ndarray:
        eccodes = eccodes_for(self.where)
        with handle_of(file, int(message["offset"]), int(message["length"]), self.where) as handle:
            reference = seconds_of(*(eccodes.codes_get(handle, key, int) for key in ("dataDate", "dataTime")))
            if reference != message["reference"] or eccodes.codes_get_size(handle, "values") != np.prod(self.shape):
                raise InputError(f"{self.where}: the file is damaged or has changed. Open the archive again.")
            eccodes.codes_set(handle, "missingValue", _MISSING)
            values = eccodes.codes_get_values(handle)
        values[values == _MISSING] = np.nan
        return values.reshape(self.shape, order=self.order)


@dataclass
class GribReader:
    """Reads the files of one archive, and looks only once at each grid and kind of message."""

    names: Names
    _kinds: dict[bytes, dict[str, Any]] = field(default_factory=dict)
    _grids: dict[str, tuple[xr.Dataset, str]] = field(default_factory=dict)
    _with_fields: dict[tuple[str, ...], xr.Dataset] = field(default_factory=dict)

    def parts(self, source: Source, *, static: bool = False) -> list[Part]:
        """One part for each grid in the file. With `static`, all that has a single map is a static field."""
        path, where = Path(source.path), source.where
        with reading(where):
            index = index_of(path, where, self._kinds)
        grids: dict[str, dict[str, list[int]]] = {}
        for number, kind in enumerate(index.kinds):
            grids.setdefault(kind.get("md5GridSection", ""), {}).setdefault(_name(kind), []).append(number)
        return [self._part(path, where, index, key, variables, static) for key, variables in grids.items()]

    def _part(
        self, path: Path, where: str, index: Index, key: str, variables: dict[str, list[int]], static: bool
    ) -> Part:
        spellings = {name: _spellings(index.kinds[kinds[0]]) for name, kinds in variables.items()}
        messages = {name: index.messages[np.isin(index.messages["kind"], kinds)] for name, kinds in variables.items()}
        if key not in self._grids:
            first = next(iter(messages.values()))[0]
            with path.open("rb") as file, handle_of(file, int(first["offset"]), int(first["length"]), where) as handle:
                grid, order = grid_of(eccodes_for(where), handle, where)
            self._grids[key] = only_static(grid, where), order
        grid, order = self._grids[key]
        decoder = _Decoder(path, where, grid[INSIDE].shape, order)
        messages = self._renamed(messages, spellings, where)
        attrs = {name: _attrs(index.kinds[found["kind"][0]]) for name, found in messages.items()}
        roles = roles_of(attrs, self.names)

        known = (*TERRAIN, *GEOPOTENTIAL, *_POSITIONS)
        fixed = [name for name, found in messages.items() if name in known or (static and len(found) == 1)]
        if fixed and (key, *fixed) not in self._with_fields:
            fields = {}
            for name in fixed:
                # The positions that follow from a grid's geometry are more exact than packed ones.
                if name not in _POSITIONS or "lon" not in grid.coords:
                    values = decoder(messages[name][:1], ())[0]
                    fields[_POSITIONS.get(name, name)] = (grid[INSIDE].dims, values, attrs[name])
            self._with_fields[key, *fixed] = only_static(grid.assign(fields), where)
        maps = [
            _maps(roles[name] if roles.get(name) in ("vmax", "vmean") else name, roles.get(name), found, index, decoder)
            for name, found in messages.items()
            if name not in fixed
        ]
        return Part(where, self._with_fields.get((key, *fixed), grid), maps, set().union(*spellings.values()))

    def _renamed(
        self, messages: dict[str, np.ndarray], spellings: dict[str, set[str]], where: str
    ) -> dict[str, np.ndarray]:
        chosen: dict[str, str] = {}
        for ours, theirs in self.names.items():
            matches = [theirs] if theirs in messages else [name for name in messages if theirs in spellings[name]]
            if len(matches) > 1:
                raise InputError(f"{where}: {theirs} could be any of {some(matches)}. Name one of these as {ours}.")
            chosen |= dict.fromkeys(matches, ours)
        replaced = overruled(self.names)
        return {chosen.get(k, k): found for k, found in messages.items() if k in chosen or k not in replaced}


def _code(kind: dict[str, Any]) -> str:
    """A parameter's numbers, as CDO writes them."""
    if kind["edition"] == 1:
        return f"var{kind.get('indicatorOfParameter')}"
    return f"param{kind.get('parameterNumber')}.{kind.get('parameterCategory')}.{kind.get('discipline')}"


def _name(kind: dict[str, Any]) -> str:
    """The name that cfgrib would give, followed by the level unless that is the usual one at the surface."""
    known = [kind[key] for key in ("cfVarName", "shortName") if kind.get(key, "~") not in ("unknown", "~")]
    table = kind.get("table2Version", 0), kind.get("indicatorOfParameter", 0)
    name = _COSMO.get(table) or (known[0] if known else _code(kind))
    name = "i10fg" if name == "gust" else name  # gust is our name for observations
    level, above_ground = kind.get("level", 0), kind.get("typeOfLevel") == "heightAboveGround"
    if above_ground and level == 10 and name in ("u", "v", "ws"):
        return "si10" if name == "ws" else f"{name}10"
    if _code(kind) == "param22.2.0" and (level == 0 or (above_ground and level == 10)):
        # Centres and versions of ecCodes disagree on the names; the processing tells what it is.
        name = {"max": "fg10", "instant": "i10fg"}.get(kind.get("stepType", ""), f"gust_{kind.get('stepType')}")
    usual = level == 0 or (above_ground and (level in (2, 10) or str(level) in name))
    return name if usual else f"{name}_{level}"


def _spellings(kind: dict[str, Any]) -> set[str]:
    given = {kind.get("shortName", "~"), kind.get("cfVarName", "~")} - {"unknown", "~"}
    return {_name(kind), _code(kind), *given}


def _attrs(kind: dict[str, Any]) -> dict[str, Any]:
    attrs = {"long_name": kind.get("name"), "units": kind.get("units")}
    return {key: value for key, value in attrs.items() if value not in (None, "unknown", "~")}


def _maps(name: str, role: str | None, messages: np.ndarray, index: Index, decoder: _Decoder) -> Maps:
    def each(key: str, default: Any) -> np.ndarray:
        return np.array([kind.get(key, default) for kind in index.kinds])[messages["kind"]]

    lead, members = each("lead", 0), each("number", -1)
    times = pd.DatetimeIndex((messages["reference"] + lead).astype("datetime64[s]"))
    if times.min().year < 1678 or times.max().year > 2261:
        raise InputError(f"{decoder.where}: {name} is dated {times.min()} to {times.max()}. Correct its dates.")
    return Maps(
        name,
        decoder.where,
        _attrs(index.kinds[messages["kind"][0]]),
        np.dtype(np.float32),
        decoder,
        messages,
        times.as_unit("ns"),
        lead=lead / 3600,
        interval=each("interval", np.nan),
        preliminary=each("expver", "") == "0005",
        members=None if (members < 0).all() else np.maximum(members, 0),
        role=role,
    )
