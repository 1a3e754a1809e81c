"""GRIB 1 and 2 files as parts of an archive."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io.archives._damage import reading
from gridpp.io.archives._eccodes import open_message
from gridpp.io.archives._grib_grid import Order, grid_of
from gridpp.io.archives._grib_index import Index, Indexer, Kind
from gridpp.io.archives._grib_messages import BYTES_PER_SECOND, Messages
from gridpp.io.archives._grib_values import Decoder
from gridpp.io.archives._maps import INSIDE, Attrs, Maps, Part
from gridpp.io.archives._sources import Source
from gridpp.io.archives._static import only_static
from gridpp.io.archives._unpack import in_threads
from gridpp.io.archives._variables import GEOPOTENTIAL, TERRAIN, Names, overruled, roles_of

#: If an archive's packed files have no more bytes than this in all, each is unpacked to see what it holds.
_SCANNED_BYTES = 30 * 10**6
#: What stands for a name or a unit that ecCodes does not know.
_UNKNOWN = (None, "unknown", "~")
#: COSMO's and ICON's positions, as DWD and as ecCodes call them.
_POSITIONS = {
    **dict.fromkeys(("RLAT", "CLAT", "tlat", "nlat"), "lat"),
    **dict.fromkeys(("RLON", "CLON", "tlon", "elon"), "lon"),
}
#: The variables that are static fields however many messages they have.
_ALWAYS_STATIC = (*TERRAIN, *GEOPOTENTIAL, *_POSITIONS)
#: COSMO's names by GRIB 1 table and parameter. The names that ecCodes has depend on the centre.
_COSMO = {(2, 8): "HSURF", (2, 81): "FR_LAND", (201, 187): "VMAX_10M", (202, 114): "RLAT", (202, 115): "RLON"}
#: The parameter of the gust in GRIB 2, as `_code` writes it.
_GUST_CODE = "param22.2.0"
#: The first and the last whole year that times in nanoseconds can hold.
_FIRST_YEAR = 1678
_LAST_YEAR = 2261


@dataclass
class GribReader:
    """A reader for the GRIB files of one archive, which looks only once at each grid and each kind of message."""

    names: Names
    _indexer: Indexer = field(default_factory=Indexer)
    #: The grids met so far, by the checksums of their grid sections.
    _grids: dict[str, tuple[xr.Dataset, Order]] = field(default_factory=dict)
    #: The same grids with static fields, by the checksum followed by the fields' names.
    _grids_with_fields: dict[tuple[str, ...], xr.Dataset] = field(default_factory=dict)

    def indexes(self, sources: list[Source]) -> dict[Source, Index]:
        """Index the GRIB files among an archive's sources. Packed ones are unpacked on several threads."""
        files = [source for source in sources if source.kind == "grib"]
        packed = [source for source in files if source.streamed]
        may_presume = sum(source.streamed.size for source in files if source.streamed) > _SCANNED_BYTES
        index = partial(self._index, may_presume=may_presume)
        indexes = dict(zip(packed, in_threads(index, packed), strict=True))
        return indexes | {source: index(source) for source in files if source not in indexes}

    def _index(self, source: Source, may_presume: bool) -> Index:
        with reading(source.where):
            return self._indexer.index(source, may_presume=may_presume)

    def parts(self, source: Source, index: Index, *, static: bool = False) -> list[Part]:
        """Return one part for each grid in the file. With `static`, every variable of one map is a static field."""
        kinds_by_grid: dict[str, dict[str, list[int]]] = {}
        for number, kind in enumerate(index.kinds):
            kinds_by_name = kinds_by_grid.setdefault(kind.get("md5GridSection", ""), {})
            kinds_by_name.setdefault(_name(kind), []).append(number)
        return [self._part(source, index, checksum, kinds, static) for checksum, kinds in kinds_by_grid.items()]

    def _part(
        self, source: Source, index: Index, checksum: str, kinds_by_name: dict[str, list[int]], static: bool
    ) -> Part:
        """Describe the variables on one grid. `kinds_by_name` holds each variable's indices into `index.kinds`."""
        where = source.where
        messages = index.messages(source)
        spellings = {}
        records = {}
        for name, kinds in kinds_by_name.items():
            spellings[name] = _spellings(index.kinds[kinds[0]])
            records[name] = index.records[np.isin(index.records["kind"], kinds)]
        if checksum not in self._grids:
            first_variable = next(iter(records.values()))
            self._grids[checksum] = _read_grid(messages, first_variable[:1], where)
        grid, order = self._grids[checksum]
        decoder = Decoder(messages, where, grid[INSIDE].shape, order)

        records = self._renamed(records, spellings, where)
        attrs = {name: _attrs(index.kinds[own["kind"][0]]) for name, own in records.items()}
        roles = roles_of(attrs, self.names)
        static_records = {
            name: own for name, own in records.items() if name in _ALWAYS_STATIC or (static and len(own) == 1)
        }
        if static_records:
            key = (checksum, *static_records)
            if key not in self._grids_with_fields:
                self._grids_with_fields[key] = _with_fields(grid, static_records, attrs, decoder)
            grid = self._grids_with_fields[key]

        maps = [
            _maps(name, roles.get(name), attrs[name], own, index, decoder, source)
            for name, own in records.items()
            if name not in static_records
        ]
        return Part(where, grid, maps, names=set().union(*spellings.values()))

    def _renamed(
        self, records: dict[str, np.ndarray], spellings: dict[str, set[str]], where: str
    ) -> dict[str, np.ndarray]:
        """Apply the user's names to the keys of `records`. The user may give any of a variable's `spellings`."""
        new_names = {}
        for ours, theirs in self.names.items():
            matches = [theirs] if theirs in records else [name for name in records if theirs in spellings[name]]
            if len(matches) > 1:
                raise InputError(f"{where}: {theirs} could be any of {some(matches)}. Name one of these as {ours}.")
            if matches:
                new_names[matches[0]] = ours

        reserved = overruled(self.names)
        renamed = {}
        for name, own in records.items():
            if name in new_names:
                renamed[new_names[name]] = own
            elif name not in reserved:
                renamed[name] = own
        return renamed


def _read_grid(messages: Messages, record: np.ndarray, where: str) -> tuple[xr.Dataset, Order]:
    """Read the georeferenced grid of the one message in `record`, and the order in which values fill the grid."""
    for raw in messages.each(record):
        assert raw is not None
        with open_message(raw, where) as message:
            grid, order = grid_of(message, where)
    return only_static(grid, where), order


def _with_fields(
    grid: xr.Dataset, records: dict[str, np.ndarray], attrs: dict[str, Attrs], decoder: Decoder
) -> xr.Dataset:
    """Add the first map of each variable in `records` to the grid, as a static field or as positions."""
    fields = {}
    for name, own in records.items():
        # The positions that follow from a grid's geometry are more exact than packed ones.
        if name in _POSITIONS and "lon" in grid.coords:
            continue
        values = decoder.first_map(own)
        fields[_POSITIONS.get(name, name)] = (grid[INSIDE].dims, values, attrs[name])
    return only_static(grid.assign(fields), decoder.where)


def _code(kind: Kind) -> str:
    """Write the numbers of a parameter as CDO does."""
    if kind["edition"] == 1:
        return f"var{kind.get('indicatorOfParameter')}"
    return f"param{kind.get('parameterNumber')}.{kind.get('parameterCategory')}.{kind.get('discipline')}"


def _eccodes_names(kind: Kind) -> list[str]:
    """Return the names that ecCodes has for a parameter, in order of preference."""
    return [kind[key] for key in ("cfVarName", "shortName") if kind.get(key) not in _UNKNOWN]


def _name(kind: Kind) -> str:
    """Return the name that cfgrib would give, followed by the level unless that is the usual one at the surface."""
    table_and_parameter = (kind.get("table2Version", 0), kind.get("indicatorOfParameter", 0))
    eccodes_names = _eccodes_names(kind)
    if table_and_parameter in _COSMO:
        name = _COSMO[table_and_parameter]
    elif eccodes_names:
        name = eccodes_names[0]
    else:
        name = _code(kind)
    if name == "gust":  # gridpp keeps this name for observations
        name = "i10fg"

    level = kind.get("level", 0)
    is_above_ground = kind.get("typeOfLevel") == "heightAboveGround"
    is_at_10_m = is_above_ground and level == 10
    if is_at_10_m and name in ("u", "v", "ws"):
        return "si10" if name == "ws" else f"{name}10"
    if _code(kind) == _GUST_CODE and (level == 0 or is_at_10_m):
        # Centres and versions of ecCodes disagree on the names; the processing shows which gust this is.
        name = {"max": "fg10", "instant": "i10fg"}.get(kind.get("stepType", ""), f"gust_{kind.get('stepType')}")
    is_usual_height = is_above_ground and (level in (2, 10) or str(level) in name)
    return name if level == 0 or is_usual_height else f"{name}_{level}"


def _spellings(kind: Kind) -> set[str]:
    """Return every name by which a user may choose this kind of message."""
    return {_name(kind), _code(kind), *_eccodes_names(kind)}


def _attrs(kind: Kind) -> Attrs:
    attrs = {"long_name": kind.get("name"), "units": kind.get("units")}
    return {key: value for key, value in attrs.items() if value not in _UNKNOWN}


def _maps(
    name: str, role: str | None, attrs: Attrs, records: np.ndarray, index: Index, decoder: Decoder, source: Source
) -> Maps:
    """Describe the maps of one variable. A variable that serves as `vmax` or `vmean` takes that name."""

    def per_record(key: str, default: float | str) -> np.ndarray:
        per_kind = np.array([kind.get(key, default) for kind in index.kinds])
        return per_kind[records["kind"]]

    if role in ("vmax", "vmean"):
        name = role
    lead_seconds = per_record("lead", 0)
    times = pd.DatetimeIndex((records["reference"] + lead_seconds).astype("datetime64[s]"))
    if times.min().year < _FIRST_YEAR or times.max().year > _LAST_YEAR:
        raise InputError(f"{decoder.where}: {name} is dated {times.min()} to {times.max()}. Correct its dates.")
    members = per_record("number", -1)
    packed = source.streamed
    return Maps(
        name=name,
        where=decoder.where,
        attrs=attrs,
        dtype=np.dtype(np.float32),
        reader=decoder,
        records=records,
        times=times.as_unit("ns"),
        lead=lead_seconds / 3600,
        interval=per_record("interval", np.nan),
        preliminary=per_record("expver", "") == "0005",
        members=None if (members < 0).all() else np.maximum(members, 0),
        role=role,
        unpacking_seconds=0 if packed is None else records["length"].mean() / BYTES_PER_SECOND[packed.packing],
    )
