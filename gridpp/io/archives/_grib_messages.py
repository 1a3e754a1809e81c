"""Where the bytes of GRIB messages come from: a plain file, or a packed one whose messages have all been found."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Protocol

import numpy as np

from gridpp.io.archives._bytes import Bytes, FileBytes, UnpackedBytes
from gridpp.io.archives._bzip2 import Bzip2
from gridpp.io.archives._grib_header import RawMessage
from gridpp.io.archives._packed import Deflated, DeflateMark, Packed

#: The record of one message.
RECORD = np.dtype(
    [
        ("offset", "i8"),  # in bytes from the start of the unpacked file; in a `Series`, the message's number
        ("length", "i8"),  # in bytes
        ("reference", "i8"),  # the reference time, in seconds since 1970
        ("kind", "i4"),  # an index into `Index.kinds`
    ]
)
#: Roughly how many bytes one core unpacks in a second, by packing.
BYTES_PER_SECOND = {"bz2": 14e6, "gzip": 200e6, "zip": 200e6}
#: A process remembers the places that it has found in so many packed files.
REMEMBERED_FILES = 16


class Messages(Protocol):
    """The messages of one file. Such an object is sent to the workers, and may be used by several threads at once."""

    def each(self, records: np.ndarray) -> Iterator[RawMessage | None]:
        """Yield the message of each `RECORD`, or None for one that the file turns out to lack.

        A message can be read only until the next one is asked for.
        """


@dataclass(frozen=True)
class PlainMessages:
    """The `Messages` of a file that is not packed. `path` gives the file's place on the machine that reads it."""

    path: Callable[[], Path]
    where: str

    def each(self, records: np.ndarray) -> Iterator[RawMessage]:
        with FileBytes(self.path(), self.where) as content:
            yield from _at_records(content, records)


@dataclass(frozen=True, eq=False)
class Bzip2Messages:
    """The `Messages` of a bzip2 file. `blocks` holds the unpacked offset and the mark of each block, in two rows."""

    packed: Packed
    blocks: np.ndarray

    def each(self, records: np.ndarray) -> Iterator[RawMessage]:
        self.packed.check_unchanged()
        starts, marks = self.blocks.tolist()
        return _at_records(UnpackedBytes(Bzip2(self.packed), starts, marks), records)


@dataclass(frozen=True)
class DeflatedMessages:
    """The `Messages` of a gzip file, or of a member of a zip."""

    packed: Packed

    def each(self, records: np.ndarray) -> Iterator[RawMessage]:
        self.packed.check_unchanged()
        start = _start_if_stored(self.packed)
        if start is None:
            yield from _at_records(deflated_bytes(self.packed), records)
        else:
            with FileBytes(self.packed.path, self.packed.where) as content:
                yield from _at_records(content, records, start)


@lru_cache(REMEMBERED_FILES)
def deflated_bytes(packed: Packed) -> UnpackedBytes[DeflateMark]:
    """Return the content of a gzip file or of a zip's member, with the marks that this process has passed so far."""
    unpacker = Deflated(packed)
    return UnpackedBytes(unpacker, [0], [unpacker.first_mark])


@lru_cache(REMEMBERED_FILES)
def _start_if_stored(packed: Packed) -> int | None:
    """Return the offset of a member that a zip holds as it is, or None if the file must be unpacked."""
    if packed.packing != "zip":
        return None
    entry, start = packed.zip_entry()
    return start if entry.compress_type == zipfile.ZIP_STORED else None


def _at_records(content: Bytes, records: np.ndarray, start: int = 0) -> Iterator[RawMessage]:
    for offset, length in zip(records["offset"].tolist(), records["length"].tolist(), strict=True):
        yield RawMessage(content, start + offset, length)
