"""What a GRIB file holds and where, from the headers of its messages.

ecCodes needs about a millisecond to name a message, and 25 hourly years have 650,000. So `_grib_header` reads the
headers, and ecCodes describes only one message of each kind. Messages are of one kind if they differ only in their
reference time, which is the start of the model run.
"""

import json
import threading
import zipfile
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridpp._errors import InputError
from gridpp.io._format import stamp
from gridpp.io.archives._bytes import Bytes, FileBytes
from gridpp.io.archives._cache import entry_for, filling
from gridpp.io.archives._eccodes import Message, eccodes_for, open_message
from gridpp.io.archives._grib_header import Header, RawMessage, seconds_of
from gridpp.io.archives._grib_messages import (
    RECORD,
    Bzip2Messages,
    DeflatedMessages,
    Messages,
    PlainMessages,
    deflated_bytes,
)
from gridpp.io.archives._grib_series import Series, SeriesMessages, bzip2_bytes, series_in
from gridpp.io.archives._grib_walk import damaged, walk
from gridpp.io.archives._sources import Source

#: The description of a kind of message, which is stored as JSON. It holds those of ecCodes' keys below that the
#: messages have, the `lead` time in seconds, and if possible the `interval` in hours.
Kind = dict[str, Any]
_TEXT_KEYS = "shortName cfVarName name units typeOfLevel stepType gridType expver md5GridSection"
_INTEGER_KEYS = (
    "edition paramId table2Version indicatorOfParameter discipline parameterCategory parameterNumber level number"
)

#: The index of a file of at least this size is cached. Smaller files are scanned as quickly as an index is read.
_KEEP_FROM_BYTES = 16 * 10**6
#: The same for a packed file.
_KEEP_PACKED_FROM_BYTES = 10**5
_NO_BLOCKS = np.empty((2, 0), np.int64)


@dataclass(frozen=True)
class Index:
    """The messages of one file.

    Attributes:
        records: A `RECORD` for each message.
        kinds: The description of each kind of message.
        blocks: For a bzip2 file that was scanned, the unpacked offset and the mark of each block, in two rows.
        series: For a bzip2 file that was not scanned, the series from which the records follow.
    """

    records: np.ndarray
    kinds: list[Kind]
    blocks: np.ndarray
    series: Series | None = None

    def messages(self, source: Source) -> Messages:
        """Return what reads the messages of the file that has this index."""
        packed = source.streamed
        if packed is None:
            return PlainMessages(source.local_path, source.where)
        if self.series is not None:
            return SeriesMessages(packed, self.series)
        return Bzip2Messages(packed, self.blocks) if packed.packing == "bz2" else DeflatedMessages(packed)


class Indexer:
    """Indexes the files of one archive, and remembers the kinds and series met so far. Threads may share it."""

    def __init__(self) -> None:
        self._kinds: dict[bytes, Kind] = {}
        self._series: dict[bytes, Series] = {}
        # Some versions of ecCodes abort if two threads are the first to use it.
        self._eccodes_lock = threading.Lock()

    def index(self, source: Source, *, may_presume: bool) -> Index:
        """Read the index of a file from the cache, or else make it. `may_presume` allows taking it for a `Series`."""
        eccodes_for(source.where)  # a missing ecCodes is reported now, even if the index is cached
        packed = source.streamed
        path = source.local_path() if packed is None else packed.path
        if path.stat().st_size < (_KEEP_FROM_BYTES if packed is None else _KEEP_PACKED_FROM_BYTES):
            return self._made(source, may_presume)
        entry = entry_for(path, "index", "" if packed is None else packed.member)
        with suppress(OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            return _load(entry / "index.npz")
        index = self._made(source, may_presume)
        with suppress(OSError), filling(entry) as folder:  # without a cache, the next opening is merely slower
            _save(index, folder / "index.npz")
        return index

    def _made(self, source: Source, may_presume: bool) -> Index:
        where = source.where
        packed = source.streamed
        if packed is None:
            with FileBytes(source.local_path(), where) as content:
                return Index(*self._scan(content, where), _NO_BLOCKS)
        if packed.packing != "bz2":
            return Index(*self._scan(deflated_bytes(packed), where), _NO_BLOCKS)
        if may_presume:
            series = series_in(packed, self._series, lambda raw, header: self._meet(raw, header, where))
            if series is not None:
                return Index(series.records(), [self._kinds[kind] for kind in series.kinds], _NO_BLOCKS, series)
        unpacked = bzip2_bytes(packed)
        records, kinds = self._scan(unpacked, where)
        return Index(records, kinds, np.array([unpacked.starts, unpacked.marks]))

    def _scan(self, content: Bytes, where: str) -> tuple[np.ndarray, list[Kind]]:
        """Return the records and kinds of a file, by reading the header of each message."""
        records = []
        kind_numbers: dict[bytes, int] = {}
        for raw, header in walk(content, where):
            self._meet(raw, header, where)
            kind_number = kind_numbers.setdefault(header.kind, len(kind_numbers))
            records.append((raw.offset, raw.length, header.reference, kind_number))
        if not records:
            raise InputError(f"{where}: GRIB was expected, but it holds no whole message. Download it again.")
        return np.array(records, RECORD), [self._kinds[kind] for kind in kind_numbers]

    def _meet(self, raw: RawMessage, header: Header, where: str) -> None:
        """Describe a message's kind, unless that is known."""
        if header.kind in self._kinds:
            return
        try:
            with self._eccodes_lock, open_message(raw, where) as message:
                self._kinds[header.kind] = _describe(message)
        except InputError:
            raise
        except ValueError as error:
            raise damaged(where, raw.offset, error) from error


def _save(index: Index, path: Path) -> None:
    description = stamp("index") | {"kinds": index.kinds}
    if index.series is not None:
        description["series"] = asdict(index.series) | {"kinds": [kind.hex() for kind in index.series.kinds]}
    text = np.frombuffer(json.dumps(description).encode(), np.uint8)
    np.savez(path, messages=index.records, text=text, blocks=index.blocks)


def _load(path: Path) -> Index:
    with np.load(path) as cached:
        description = json.loads(cached["text"].tobytes())
        series = None
        if "series" in description:
            stored = description["series"]
            tuples = {"kinds": tuple(map(bytes.fromhex, stored["kinds"])), "delays": tuple(stored["delays"])}
            series = Series(**(stored | tuples))
        return Index(cached["messages"], description["kinds"], cached.get("blocks", _NO_BLOCKS), series)


def _seconds_of(date: int, time: int) -> int:
    """Return the seconds since 1970 of a date and a time in ecCodes' forms YYYYMMDD and HHMM."""
    return seconds_of(date // 10000, date // 100 % 100, date % 100, time // 100, time % 100)


def _describe(message: Message) -> Kind:
    kind: Kind = {}
    key_error = message.eccodes.CodesInternalError
    for key in _TEXT_KEYS.split():
        with suppress(key_error):
            kind[key] = message.get(key, str)
    for key in _INTEGER_KEYS.split():
        with suppress(key_error):
            kind[key] = message.get(key, int)

    reference = _seconds_of(message.get("dataDate", int), message.get("dataTime", int))
    valid = _seconds_of(message.get("validityDate", int), message.get("validityTime", int))
    kind["lead"] = valid - reference
    with suppress(key_error):
        message.eccodes.codes_set(message.handle, "stepUnits", "m")
        start_minutes = message.get("startStep", int)
        end_minutes = message.get("endStep", int)
        kind["interval"] = (end_minutes - start_minutes) / 60
    return kind
