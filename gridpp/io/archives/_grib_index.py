"""What a GRIB file holds and where, from the headers of its messages.

ecCodes needs about a millisecond to name a message, and 25 hourly years have 650,000. So the headers are cut out
here, and ecCodes describes one message of each kind, that is, of those that differ only in their reference time.
"""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gridpp._errors import InputError
from gridpp.io._files import GRIB_START
from gridpp.io._format import stamp
from gridpp.io.archives._cache import entry_for, filling

#: `reference` is the start of the model run in seconds since 1970, and `kind` an entry of `Index.kinds`.
MESSAGE = np.dtype([("offset", "i8"), ("length", "i8"), ("reference", "i8"), ("kind", "i4")])
_KEEP_FROM_BYTES = 16 * 10**6  # smaller files are scanned as quickly as their index is read
_LARGEST_MESSAGE = 2 * 10**9
_EPOCH, _SECOND = datetime(1970, 1, 1), timedelta(seconds=1)
_CALENDAR_UNITS = range(3, 8)  # steps of months to centuries, whose length depends on the date
_INTERVAL_END = {8: 34, 11: 37, 12: 36}  # its place in section 4, by product template
_ECMWF = 98
_KEYS = {
    str: "shortName cfVarName name units typeOfLevel stepType gridType expver md5GridSection",
    int: "edition paramId table2Version indicatorOfParameter discipline parameterCategory parameterNumber level number",
}


@dataclass(frozen=True)
class Index:
    messages: np.ndarray
    kinds: list[dict[str, Any]]


def eccodes_for(where: object) -> Any:
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{where}: reading GRIB needs ecCodes ({error}). Install gridpp's extra grib, with pip install '.[grib]' "
            "in its clone."
        ) from error
    return eccodes


@contextmanager
def handle_of(file: BinaryIO, offset: int, length: int, where: object) -> Iterator[Any]:
    """The ecCodes handle of one message."""
    eccodes = eccodes_for(where)
    file.seek(offset)
    message = file.read(length)
    if len(message) != length or not message.startswith(b"GRIB") or not message.endswith(b"7777"):
        raise InputError(
            f"{where}: the file was cut short or has changed since it was opened. Restore it, and open it again."
        )
    try:
        handle = eccodes.codes_new_from_message(message)
        try:
            yield handle
        finally:
            eccodes.codes_release(handle)
    except eccodes.CodesInternalError as error:
        raise InputError(
            f"{where}: ecCodes cannot read the GRIB message at byte {offset} ({error}). Check that the file is intact."
        ) from error


def seconds_of(date: int, time: int) -> int:
    """From GRIB's YYYYMMDD and HHMM."""
    return _seconds(date // 10000, date // 100 % 100, date % 100, time // 100, time % 100)


def index_of(path: Path, where: str, known: dict[bytes, dict[str, Any]]) -> Index:
    """`known` collects the kinds of message met so far, for the next file."""
    eccodes_for(where)
    if path.stat().st_size < _KEEP_FROM_BYTES:
        return _scan(path, where, known)
    entry = entry_for(path, "index")
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(entry / "index.npz") as kept:
        return Index(kept["messages"], json.loads(kept["text"].tobytes())["kinds"])
    index = _scan(path, where, known)
    with suppress(OSError), filling(entry) as folder:  # without a cache, the next opening is merely slower
        text = json.dumps(stamp("index") | {"kinds": index.kinds}).encode()
        np.savez(folder / "index.npz", messages=index.messages, text=np.frombuffer(text, np.uint8))
    return index


def _scan(path: Path, where: str, known: dict[bytes, dict[str, Any]]) -> Index:
    rows = []
    kinds: dict[bytes, int] = {}
    size = path.stat().st_size
    with path.open("rb", buffering=4096) as file:
        offset = _next_message(file, 0)
        _check_gap(file, 0, offset or 0, where)
        while offset is not None:
            try:
                edition = _bytes(file, offset, 8)[7]
                length, reference, header = (
                    _edition_1(file, offset) if edition == 1 else _edition_2(file, offset, where)
                )
                if not 0 < length <= min(size - offset, _LARGEST_MESSAGE):
                    raise ValueError(f"it claims {length:,} bytes")
                if _bytes(file, offset + length - 4, 4) != b"7777":
                    raise ValueError("its end mark is missing")
                if header not in known:
                    with handle_of(file, offset, length, where) as handle:
                        known[header] = _describe(eccodes_for(where), handle)
            except InputError:
                raise
            except (ValueError, IndexError) as error:
                raise InputError(
                    f"{where}: the GRIB message at byte {offset} is cut short or damaged ({error}). Download it again."
                ) from error
            rows.append((offset, length, reference, kinds.setdefault(header, len(kinds))))
            end, offset = offset + length, _next_message(file, offset + length)
            _check_gap(file, end, size if offset is None else offset, where)
    if not rows:
        raise InputError(f"{where}: GRIB was expected, but it holds no whole message. Download it again.")
    return Index(np.array(rows, MESSAGE), [known[header] for header in kinds])


def _next_message(file: BinaryIO, offset: int) -> int | None:
    """Messages may be padded, or wrapped in the records of another format."""
    count = 256
    while True:
        file.seek(offset)
        block = file.read(count)
        if found := GRIB_START.search(block):
            return offset + found.start()
        if len(block) < count:
            return None
        offset, count = offset + count - 7, 2**20


def _check_gap(file: BinaryIO, start: int, stop: int, where: str) -> None:
    """What lies between messages must not be the start or the end of another."""
    if stop > start:
        count = min(stop - start, 4)
        if b"GRIB".startswith(_bytes(file, start, count)) or _bytes(file, stop - count, count) == b"7777":
            raise InputError(f"{where}: the GRIB message at byte {start} is cut short or damaged. Download it again.")


def _bytes(file: BinaryIO, offset: int, count: int) -> bytes:
    file.seek(offset)
    if not 0 < count <= _LARGEST_MESSAGE or len(block := file.read(count)) < count:
        raise ValueError("the file ends within it")
    return block


def _number(file: BinaryIO, offset: int, count: int) -> int:
    return int.from_bytes(_bytes(file, offset, count))


def _seconds(year: int, month: int, day: int, hour: int, minute: int) -> int:
    return (datetime(year, month, day) - _EPOCH) // _SECOND + 3600 * hour + 60 * minute


def _edition_1(file: BinaryIO, offset: int) -> tuple[int, int, bytes]:
    """The message's length, its reference time, and its header without that time."""
    length = _number(file, offset + 4, 3)
    product = bytearray(_bytes(file, offset + 8, _number(file, offset + 8, 3)))
    place = offset + 8 + len(product)
    grid = _bytes(file, place, _number(file, place, 3)) if product[7] & 128 else b""
    if length & 0x800000:  # ECMWF counts large messages in units of 120 bytes, less the data section's stated length
        place += len(grid)
        place += _number(file, place, 3) if product[7] & 64 else 0
        if (excess := _number(file, place, 3)) < 120:
            length = (length & 0x7FFFFF) * 120 - excess + 4
    reference = _seconds(100 * (product[24] - 1) + product[12], *product[13:17])
    if product[17] not in _CALENDAR_UNITS:
        product[12:17], product[24] = bytes(5), 0
    product[26:28] = bytes(2)  # the decimal scale of the values
    if len(product) >= 52 and product[40] in (253, 254) and product[4] != _ECMWF:
        product[47:52] = bytes(5)  # when COSMO wrote the message
    return length, reference, b"1" + product + grid


def _edition_2(file: BinaryIO, offset: int, where: str) -> tuple[int, int, bytes]:
    start = _bytes(file, offset, 16)
    length, place = int.from_bytes(start[8:]), offset + 16
    sections: dict[int, bytearray] = {}
    while place < offset + length - 4:
        head = _bytes(file, place, 5)
        size, number = int.from_bytes(head[:4]), head[4]
        if size < 5 or not 1 <= number <= 7:
            raise ValueError("its sections do not add up")
        if number in sections:
            raise InputError(
                f"{where}: the GRIB message at byte {offset} holds several fields. Split them with 'grib_copy IN OUT'."
            )
        sections[number] = bytearray(_bytes(file, place, size) if number <= 4 else b"")
        place += size
    if not {1, 3, 4} <= sections.keys():
        raise ValueError("it lacks a section")
    origin, product = sections[1], sections[4]
    reference = _seconds(int.from_bytes(origin[12:14]), *origin[14:18])
    template = int.from_bytes(product[7:9])
    if template <= 15 and product[17] not in _CALENDAR_UNITS:
        origin[12:18] = bytes(6)
        if at := _INTERVAL_END.get(template):
            with suppress(ValueError):
                end = _seconds(int.from_bytes(product[at : at + 2]), *product[at + 2 : at + 6])
                product[at : at + 6] = (end - reference).to_bytes(6, signed=True)
    # Other centres' local sections say when the message was written, and nothing that is used here.
    local = sections.get(2, b"") if int.from_bytes(origin[5:7]) == _ECMWF else b""
    return length, reference, b"2" + start[6:7] + origin + local + sections[3] + product


def _describe(eccodes: Any, handle: Any) -> dict[str, Any]:
    kind: dict[str, Any] = {}
    for cast, keys in _KEYS.items():
        for key in keys.split():
            with suppress(eccodes.CodesInternalError):
                kind[key] = eccodes.codes_get(handle, key, cast)
    times = [eccodes.codes_get(handle, key, int) for key in ("dataDate", "dataTime", "validityDate", "validityTime")]
    kind["lead"] = seconds_of(*times[2:]) - seconds_of(*times[:2])
    with suppress(eccodes.CodesInternalError):
        eccodes.codes_set(handle, "stepUnits", "m")
        start, end = (eccodes.codes_get(handle, key, int) for key in ("startStep", "endStep"))
        kind["interval"] = (end - start) / 60
    return kind
