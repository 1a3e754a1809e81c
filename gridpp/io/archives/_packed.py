"""A file within a download: the content of a bzip2 or gzip file, or a member of a zip."""

import bz2
import gzip
import struct
import zipfile
import zlib
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import IO, NamedTuple, Protocol

from gridpp._errors import InputError
from gridpp.io.archives._bytes import Piece, unreadable

#: A file may expand to this many times its size. Wind fields reach about 5.
_MOST_EXPANSION = 200
#: However small a file is, it may expand to this size.
_ALWAYS_ALLOWED_BYTES = 256 * 10**6
#: What the libraries raise for a damaged file.
FAILURES = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)

#: A piece of gzip or zip has up to so many bytes. The state from which it can be unpacked again has 40 kB.
_PIECE_BYTES = 8 * 2**20
#: So many packed bytes are read at a time.
_READ_BYTES = 2**18
_GZIP_START = b"\x1f\x8b"
#: The values of zlib's `wbits` for gzip, and for the bare streams in a zip.
_GZIP_FORMAT = 31
_BARE_FORMAT = -15
#: A member's header in a zip has this size, and ends with the lengths of two texts that follow it.
_ZIP_HEADER_BYTES = 30


def check_expansion(path: Path, packed_bytes: int, unpacked_bytes: int) -> None:
    """Refuse a file that expands beyond all reason, as one made to fill a disk or to keep a job busy does."""
    limit = max(_ALWAYS_ALLOWED_BYTES, _MOST_EXPANSION * packed_bytes)
    if unpacked_bytes > limit:
        raise InputError(
            f"{path}: it expands beyond the limit of {limit / 1e6:,.0f} MB ({_MOST_EXPANSION} times its size, and at "
            f"least {_ALWAYS_ALLOWED_BYTES / 1e6:,.0f} MB). If you trust it, unpack it yourself."
        )


def not_unpackable(where: object, cause: object) -> InputError:
    """Return the error for a damaged file."""
    return InputError(f"{where}: cannot be unpacked ({cause}). Download it again, or unpack it yourself.")


@dataclass(frozen=True)
class Packed:
    """One file within a download.

    Attributes:
        where: The name in messages.
        path: The download.
        packing: "bz2", "gzip" or "zip".
        size: The size of the download in bytes when it was opened.
        changed: The time of its last change then, in nanoseconds.
        member: The name within a zip, or "".
    """

    where: str
    path: Path
    packing: str
    size: int
    changed: int
    member: str = ""

    def check_size(self, unpacked: int) -> None:
        check_expansion(self.path, self.size, unpacked)

    def check_unchanged(self) -> None:
        """Refuse a download that is gone, or has another size. Its age may differ between the nodes of a cluster."""
        with self._failures_named():
            size = self.path.stat().st_size
        if size != self.size:
            raise InputError(
                f"{self.where}: the file was cut short or has changed since it was opened ({size:,} bytes, and not "
                f"{self.size:,}). Restore it, and open it again."
            )

    def raw(self, offset: int, count: int) -> bytes:
        """Read bytes of the download as they are, or fewer at its end."""
        with self._failures_named(), self.path.open("rb") as file:
            file.seek(offset)
            return file.read(count)

    def start(self, count: int) -> bytes:
        """Unpack the first `count` bytes, or all if there are fewer."""
        with self._failures_named(), self._stream() as stream:
            return stream.read(count)

    def zip_entry(self) -> tuple[zipfile.ZipInfo, int]:
        """Return the entry of a member of a zip, and the offset of its packed bytes."""
        with self._failures_named(), zipfile.ZipFile(self.path) as archive:
            if self.member not in archive.namelist():
                raise ValueError("the zip no longer holds it")
            entry = archive.getinfo(self.member)
            lengths = struct.unpack("<HH", self.raw(entry.header_offset + _ZIP_HEADER_BYTES - 4, 4).ljust(4))
        return entry, entry.header_offset + _ZIP_HEADER_BYTES + sum(lengths)

    @contextmanager
    def _stream(self) -> Iterator[IO[bytes] | BufferedIOBase]:
        if self.packing == "zip":
            with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as member:
                yield member
        else:
            open_stream = bz2.open if self.packing == "bz2" else gzip.open
            with open_stream(self.path, "rb") as stream:
                yield stream

    @contextmanager
    def _failures_named(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (*FAILURES, KeyError) as error:
            # An error of the system has a number, and one of a decompressor has none.
            if isinstance(error, OSError) and error.errno:
                raise unreadable(self.where, self.path, error) from error
            raise not_unpackable(self.where, error) from error


class _Decompressor(Protocol):
    """What `zlib.decompressobj` returns."""

    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    @property
    def unconsumed_tail(self) -> bytes: ...
    def decompress(self, data: bytes, /, max_length: int = 0) -> bytes: ...
    def copy(self) -> "_Decompressor": ...


class DeflateMark(NamedTuple):
    """The packed and the unpacked bytes before a piece, their CRC-32, and the decompressor's state if it has one."""

    position: int
    unpacked: int
    checksum: int
    state: _Decompressor | None


class Deflated:
    """The `Unpacker` of a gzip file or of a member of a zip. A piece can only be found by unpacking all before it."""

    def __init__(self, packed: Packed) -> None:
        self._packed = packed
        self._entry = None
        position = 0
        if packed.packing == "zip":
            self._entry, position = packed.zip_entry()
        self.first_mark = DeflateMark(position, 0, 0, None)

    def key(self, mark: DeflateMark) -> Hashable:
        return self._packed, mark.position, mark.unpacked

    def check_size(self, unpacked: int) -> None:
        self._packed.check_size(unpacked)

    def piece(self, mark: DeflateMark) -> Piece[DeflateMark]:
        entry = self._entry
        state = None
        if entry is not None and entry.compress_type == zipfile.ZIP_STORED:
            content = self._packed.raw(mark.position, min(_PIECE_BYTES, entry.file_size - mark.unpacked))
            position = mark.position + len(content)
            has_ended = len(content) < _PIECE_BYTES
        else:
            form = _GZIP_FORMAT if entry is None else _BARE_FORMAT
            state = zlib.decompressobj(form) if mark.state is None else mark.state.copy()
            content, position = self._inflate(state, mark.position)
            has_ended = state.eof

        unpacked = mark.unpacked + len(content)
        checksum = 0 if entry is None else zlib.crc32(content, mark.checksum)  # zlib checks that of gzip itself
        if not has_ended:
            return Piece(content, DeflateMark(position, unpacked, checksum, state))
        if entry is None:
            return Piece(content, self._next_stream(position, unpacked))
        if unpacked != entry.file_size or checksum != entry.CRC:
            raise not_unpackable(self._packed.where, "its checksum is wrong")
        return Piece(content, None)

    def _inflate(self, state: _Decompressor, position: int) -> tuple[bytes, int]:
        """Unpack a piece from this place in the download. Return it, and the place of the first unused byte."""
        parts = []
        room = _PIECE_BYTES
        while room and not state.eof:
            packed = self._packed.raw(position, _READ_BYTES)
            try:
                part = state.decompress(packed, room)
            except zlib.error as error:
                raise not_unpackable(self._packed.where, error) from error
            if not packed and not part and not state.eof:
                raise not_unpackable(self._packed.where, "it is cut short")
            position += len(packed) - len(state.unused_data if state.eof else state.unconsumed_tail)
            room -= len(part)
            parts.append(part)
        return b"".join(parts), position

    def _next_stream(self, position: int, unpacked: int) -> DeflateMark | None:
        """Return the mark of the next stream in a gzip file that holds several, with perhaps zeros between them."""
        while position < self._packed.size:
            following = self._packed.raw(position, 512)
            zeros = len(following) - len(following.lstrip(b"\0"))
            if following.startswith(_GZIP_START):
                return DeflateMark(position, unpacked, 0, None)
            if zeros == 0:
                raise not_unpackable(self._packed.where, f"what follows its byte {position} is not gzip")
            position += zeros
        return None
