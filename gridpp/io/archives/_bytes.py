"""Bytes at any place of a file, whether the file is plain or packed."""

import bisect
import io
import os
import threading
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gridpp._errors import InputError

#: A small read from a plain file takes so many bytes, which usually serve the next reads too.
_SMALL_READ = 1024
#: A process keeps the pieces that it has last unpacked, up to this size and number.
_KEPT_BYTES = 64 * 2**20
_MOST_KEPT = 256

#: Where and how unpacking resumes. Each kind of packing has its own.
Mark = TypeVar("Mark")


class Bytes(Protocol):
    """The content of a file."""

    def at(self, offset: int, count: int) -> memoryview:
        """Return `count` bytes from `offset` on, or fewer at the file's end. The next call may overwrite them."""


def unreadable(where: object, path: Path, error: OSError) -> InputError:
    """Return the error for a file that was there when its archive was opened."""
    return InputError(
        f"{where}: cannot be read at {path} ({error.strerror}). It must stay there while the archive is in use, and "
        "every worker must see it."
    )


class FileBytes:
    """The `Bytes` of a plain file, which is open within a `with` block. One buffer serves all large reads."""

    def __init__(self, path: Path, where: str) -> None:
        self._path = path
        self._where = where
        self._small_offset = 0
        self._small = memoryview(b"")
        self._buffer = np.empty(0, np.uint8)
        try:
            self._file = io.FileIO(path)
        except OSError as error:
            raise unreadable(where, path, error) from error

    def __enter__(self) -> "FileBytes":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def at(self, offset: int, count: int) -> memoryview:
        start = offset - self._small_offset
        if start >= 0 and start + count <= len(self._small):
            return self._small[start : start + count]
        if count <= _SMALL_READ:
            self._small = self._filled(memoryview(bytearray(_SMALL_READ)), offset)
            self._small_offset = offset
            return self._small[:count]
        if count > self._buffer.size:
            self._buffer = np.empty(count, np.uint8)
        return self._filled(self._buffer.data[:count], offset)

    def announce(self, offset: int, count: int) -> None:
        """Let the system fetch bytes in the background that will be read soon."""
        if hasattr(os, "posix_fadvise"):  # macOS and Windows lack it
            with suppress(OSError):
                os.posix_fadvise(self._file.fileno(), offset, count, os.POSIX_FADV_WILLNEED)

    def _filled(self, target: memoryview, offset: int) -> memoryview:
        """Read into `target`, and return the part that the file has filled."""
        filled = 0
        try:
            self._file.seek(offset)
            while filled < len(target):
                count = self._file.readinto(target[filled:])
                if not count:
                    break
                filled += count
        except OSError as error:
            raise unreadable(self._where, self._path, error) from error
        return target[:filled]


class Piece(NamedTuple, Generic[Mark]):
    """Some unpacked bytes, and the mark of the next piece, which is None after the last."""

    content: bytes
    following: Mark | None


class Unpacker(Protocol[Mark]):
    """Unpacks a packed file piece by piece."""

    def piece(self, mark: Mark) -> Piece[Mark]:
        """Unpack the piece that starts at a mark."""

    def key(self, mark: Mark) -> Hashable:
        """Return what tells this piece from those of all other files, and of this file in another state."""

    def check_size(self, unpacked: int) -> None:
        """Raise an InputError if the file cannot rightly hold so many bytes."""


class UnpackedBytes(Generic[Mark]):
    """The `Bytes` of a packed file from some mark on. Only the pieces that a read needs, or must pass, are unpacked.

    Attributes:
        starts: The offset of each piece that is known so far.
        marks: The mark of each of those pieces.
    """

    def __init__(self, unpacker: Unpacker[Mark], starts: list[int], marks: list[Mark]) -> None:
        self.starts = starts
        self.marks = marks
        self._unpacker = unpacker
        self._lock = threading.Lock()

    def at(self, offset: int, count: int) -> memoryview:
        parts = []
        stop = offset + count
        number = bisect.bisect_right(self.starts, offset) - 1
        while number < len(self.starts) and self.starts[number] < stop:
            start = self.starts[number]
            content = self._content(number)
            if start + len(content) > offset:
                parts.append(memoryview(content)[max(offset - start, 0) : stop - start])
            number += 1
        return parts[0] if len(parts) == 1 else memoryview(b"".join(parts))

    def _content(self, number: int) -> bytes:
        """Return a known piece, and note where the next one starts."""
        content, following = recent_piece(self._unpacker, self.marks[number])
        with self._lock:
            if following is not None and number == len(self.starts) - 1:
                end = self.starts[number] + len(content)
                self._unpacker.check_size(end)
                self.marks.append(following)
                self.starts.append(end)
        return content


_RECENT: OrderedDict[Hashable, Piece] = OrderedDict()
_RECENT_LOCK = threading.Lock()


def recent_piece(unpacker: Unpacker[Mark], mark: Mark) -> Piece[Mark]:
    """Return a piece, which is unpacked only if this process has not done so a moment ago."""
    key = unpacker.key(mark)
    with _RECENT_LOCK:
        if key in _RECENT:
            _RECENT.move_to_end(key)
            return _RECENT[key]
    piece = unpacker.piece(mark)
    with _RECENT_LOCK:
        _RECENT[key] = piece
        kept = sum(len(each.content) for each in _RECENT.values())
        while len(_RECENT) > 1 and (kept > _KEPT_BYTES or len(_RECENT) > _MOST_KEPT):
            kept -= len(_RECENT.popitem(last=False)[1].content)
    return piece
