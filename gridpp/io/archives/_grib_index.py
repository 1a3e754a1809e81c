"""What a GRIB file holds and where, from the headers of its messages.

ecCodes needs about a millisecond to name a message, and 25 hourly years have 650,000. So `_grib_header` reads the
headers, and ecCodes describes only one message of each kind. Messages are of one kind if they differ only in their
reference time, which is the start of the model run.
"""

import json
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gridpp._errors import InputError
from gridpp.io._files import GRIB_START
from gridpp.io._format import stamp
from gridpp.io.archives._cache import entry_for, filling
from gridpp.io.archives._eccodes import END_MARK, Message, eccodes_for, open_message
from gridpp.io.archives._grib_header import read_header, seconds_of
from gridpp.io.archives._grib_messages import RECORD, FileWindow

#: The description of a kind of message, which is stored as JSON. It holds those of ecCodes' keys below that the
#: messages have, the `lead` time in seconds, and if possible the `interval` in hours.
Kind = dict[str, Any]
_TEXT_KEYS = "shortName cfVarName name units typeOfLevel stepType gridType expver md5GridSection"
_INTEGER_KEYS = (
    "edition paramId table2Version indicatorOfParameter discipline parameterCategory parameterNumber level number"
)

#: The index of a file of at least this size is cached. Smaller files are scanned as quickly as an index is read.
_KEEP_FROM_BYTES = 16 * 10**6


@dataclass(frozen=True)
class Index:
    """The messages of one file, as an array of `RECORD`, and the descriptions of their kinds."""

    records: np.ndarray
    kinds: list[Kind]


def index_of(path: Path, where: str, known_kinds: dict[bytes, Kind]) -> Index:
    """Read the index of a file from the cache, or else scan the file.

    `known_kinds` holds the kinds met so far, by their headers. New kinds are added to it, for the next file.
    """
    eccodes_for(where)  # a missing ecCodes is reported now, even if the index is cached
    if path.stat().st_size < _KEEP_FROM_BYTES:
        return _scan(path, where, known_kinds)
    entry = entry_for(path, "index")
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(entry / "index.npz") as cached:
        return Index(cached["messages"], json.loads(cached["text"].tobytes())["kinds"])
    index = _scan(path, where, known_kinds)
    with suppress(OSError), filling(entry) as folder:  # without a cache, the next opening is merely slower
        text = json.dumps(stamp("index") | {"kinds": index.kinds}).encode()
        np.savez(folder / "index.npz", messages=index.records, text=np.frombuffer(text, np.uint8))
    return index


def _seconds_of(date: int, time: int) -> int:
    """Return the seconds since 1970 of a date and a time in ecCodes' forms YYYYMMDD and HHMM."""
    return seconds_of(date // 10000, date // 100 % 100, date % 100, time // 100, time % 100)


def _scan(path: Path, where: str, known_kinds: dict[bytes, Kind]) -> Index:
    """Index a file by reading the header of each message."""
    records = []
    kind_numbers: dict[bytes, int] = {}
    size = path.stat().st_size
    with path.open("rb", buffering=4096) as file, FileWindow(path, where) as window:
        offset = _next_message(file, 0)
        _check_gap(file, 0, offset or 0, where)
        while offset is not None:
            try:
                window.move_to(offset, size - offset)
                header = read_header(window, where)
                if header.kind not in known_kinds:
                    window.move_to(offset, header.length)
                    with open_message(window, where) as message:
                        known_kinds[header.kind] = _describe(message)
            except InputError:
                raise
            except (ValueError, IndexError) as error:
                raise InputError(
                    f"{where}: the GRIB message at byte {offset} is cut short or damaged ({error}). Download it again."
                ) from error
            kind_number = kind_numbers.setdefault(header.kind, len(kind_numbers))
            records.append((offset, header.length, header.reference, kind_number))
            end = offset + header.length
            offset = _next_message(file, end)
            _check_gap(file, end, size if offset is None else offset, where)
    if not records:
        raise InputError(f"{where}: GRIB was expected, but it holds no whole message. Download it again.")
    return Index(np.array(records, RECORD), [known_kinds[header] for header in kind_numbers])


def _next_message(file: BinaryIO, offset: int) -> int | None:
    """Find the first message from the byte `offset` on. Messages may be padded, or wrapped in another format."""
    count = 256
    while True:
        file.seek(offset)
        block = file.read(count)
        found = GRIB_START.search(block)
        if found:
            return offset + found.start()
        if len(block) < count:
            return None
        offset += count - 7  # the blocks overlap, because the 8 bytes of a start may straddle two of them
        count = 2**20


def _check_gap(file: BinaryIO, start: int, stop: int, where: str) -> None:
    """Refuse the bytes between two messages if they start or end as a message does, since that message is broken."""
    if stop > start:
        count = min(stop - start, 4)
        if b"GRIB".startswith(_bytes(file, start, count)) or _bytes(file, stop - count, count) == END_MARK:
            raise InputError(f"{where}: the GRIB message at byte {start} is cut short or damaged. Download it again.")


def _bytes(file: BinaryIO, offset: int, count: int) -> bytes:
    """Read `count` bytes at `offset`."""
    file.seek(offset)
    return file.read(count)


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
