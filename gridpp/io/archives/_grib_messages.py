"""Where the bytes of GRIB messages come from."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from gridpp._errors import InputError

#: The record of one message.
RECORD = np.dtype(
    [
        ("offset", "i8"),  # in bytes from the start of the file
        ("length", "i8"),  # in bytes
        ("reference", "i8"),  # the reference time, in seconds since 1970
        ("kind", "i4"),  # an index into `Index.kinds`
    ]
)
#: A message that claims more bytes than this is damaged.
LARGEST_MESSAGE = 2 * 10**9
#: The first read of a message takes so many bytes, which usually hold all of its header.
_HEAD_BYTES = 1024


class RawMessage(Protocol):
    """The bytes of one message, which are fetched only as far as they are asked for."""

    #: The message's place in the file or in the unpacked stream, in bytes.
    offset: int
    #: The number of bytes that may be read.
    length: int

    def read(self, start: int, count: int) -> memoryview:
        """Return exactly `count` bytes from the message's byte `start` on, or raise a ValueError.

        The next call may overwrite the result.
        """


class Messages(Protocol):
    """The messages of one file. Such an object is sent to the workers, and may be used by several threads at once."""

    def each(self, records: np.ndarray) -> Iterator[RawMessage | None]:
        """Yield the message of each `RECORD`, or None for one that the file turns out to lack.

        A message can be read only until the next one is asked for.
        """

    @property
    def unpacking_seconds_per_byte(self) -> float:
        """About how long one core needs to unpack a byte of a message, or 0 if the file is not packed."""


@dataclass(frozen=True)
class PlainMessages:
    """The `Messages` of a file that is not packed."""

    path: Path
    where: str

    def each(self, records: np.ndarray) -> Iterator[RawMessage]:
        with FileWindow(self.path, self.where) as window:
            for offset, length in zip(records["offset"].tolist(), records["length"].tolist(), strict=True):
                window.move_to(offset, length)
                yield window

    @property
    def unpacking_seconds_per_byte(self) -> float:
        return 0.0


class FileWindow:
    """A `RawMessage` that moves through an open file, and keeps one buffer for all large reads."""

    def __init__(self, path: Path, where: str) -> None:
        self.offset = 0
        self.length = 0
        self._path = path
        self._where = where
        self._head = memoryview(b"")
        self._buffer = np.empty(0, np.uint8)
        try:
            self._file = io.FileIO(path)
        except OSError as error:
            raise self._unreadable(error) from error

    def __enter__(self) -> "FileWindow":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def move_to(self, offset: int, length: int) -> None:
        """Stand for the `length` bytes at `offset` from now on."""
        self.offset = offset
        self.length = length
        self._head = self._filled(memoryview(bytearray(min(length, _HEAD_BYTES))), 0)

    def read(self, start: int, count: int) -> memoryview:
        stop = start + count
        if not 0 <= start < stop <= min(self.length, LARGEST_MESSAGE):
            raise ValueError("it ends too early")
        if stop <= len(self._head):
            return self._head[start:stop]
        if count > self._buffer.size:
            self._buffer = np.empty(count, np.uint8)
        content = self._filled(self._buffer.data[:count], start)
        if len(content) < count:
            raise ValueError("the file ends within it")
        return content

    def _filled(self, target: memoryview, start: int) -> memoryview:
        """Read into `target` from the message's byte `start` on, and return the part that the file has filled."""
        filled = 0
        try:
            self._file.seek(self.offset + start)
            while filled < len(target):
                count = self._file.readinto(target[filled:])
                if not count:
                    break
                filled += count
        except OSError as error:
            raise self._unreadable(error) from error
        return target[:filled]

    def _unreadable(self, error: OSError) -> InputError:
        return InputError(
            f"{self._where}: cannot be read at {self._path} ({error.strerror}). It must stay there while the "
            "archive is in use, and every worker must see it."
        )
