"""Noticing that a file is damaged, where its library says so obscurely or not at all."""

import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gridpp._errors import InputError
from gridpp.io._files import is_zarr

_REMEDY = "Restore it, or download it again."
#: What the libraries raise for a damaged file.
_FAILURES = (OSError, RuntimeError, ValueError, EOFError, OverflowError, zlib.error)
#: The bytes of each of classic NetCDF's types, by the type's number.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
#: No unit makes a speed this large.
_ABSURD_SPEED = 1e6
#: This many distinct absurd values may be marks for missing data. More are stray bytes.
_MOST_MARKS = 2


@contextmanager
def reading(where: object) -> Iterator[None]:
    """Turn what a library raises while it reads a file into an InputError that names the file as `where`."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{where}: it is gone ({error}). It must stay while the archive is in use, and every worker must see it."
        ) from error
    except _FAILURES as error:
        raise InputError(f"{where}: cannot be read, and may be damaged ({error}). {_REMEDY}") from error


def size_of(path: Path) -> int:
    """Return the size of a file in bytes, or 0 for a zarr store.

    A store that is gone raises FileNotFoundError, because the store would otherwise read as its fill value.
    """
    if not path.is_dir():
        return path.stat().st_size
    if not is_zarr(path):
        raise FileNotFoundError("the store has lost its metadata")
    return 0


def check_size(size: int, least: int, where: object) -> None:
    """Refuse a file of `size` bytes that should have at `least` so many."""
    if size < least:
        raise InputError(f"{where}: the file is cut short, at {size:,} of {least:,} bytes. {_REMEDY}")


def check_plausible(speeds: np.ndarray, name: str, where: object) -> None:
    """Refuse speeds that hold varied absurd numbers, as random bytes do. Uncompressed data have no checksum."""
    if speeds.size == 0 or (speeds.max() <= _ABSURD_SPEED and speeds.min() >= -_ABSURD_SPEED):
        return
    absurd = np.abs(speeds) > _ABSURD_SPEED
    if absurd.any() and np.unique(speeds[absurd]).size > _MOST_MARKS:
        raise InputError(
            f"{where}: {name} holds arbitrary numbers such as {speeds[absurd][0]:.3g}, so it is damaged. {_REMEDY}"
        )


def check_whole(file: BinaryIO, where: object) -> None:
    """Refuse a classic NetCDF file that ends early, of which the library would read the rest as zeros."""
    magic = file.read(4)
    if magic.startswith(b"CDF"):
        stated_size = _stated_size(_Header(file, version=magic[3]))
        check_size(file.seek(0, os.SEEK_END), stated_size, where)


class _Header:
    """A cursor in the header of a classic NetCDF file, of the format's version 1, 2 or 5."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int) -> int:
        """Read a big-endian number of `size` bytes."""
        block = self.file.read(size)
        if len(block) < size:
            raise EOFError("it ends within its header")
        return int.from_bytes(block)

    def count(self) -> int:
        """Read a length, a number of entries or an index."""
        return self.number(self.count_bytes)

    def value_bytes(self) -> int:
        """Read a type, and return the size of one value of that type."""
        return _TYPE_BYTES[self.number(4)]

    def skip(self, size: int) -> None:
        self.file.seek(_padded(size), os.SEEK_CUR)

    def entries(self) -> Iterator[None]:
        """Step through a list of dimensions, attributes or variables. The caller reads what follows each name."""
        self.number(4)  # the kind of list
        for _ in range(self.count()):
            self.skip(self.count())  # the name
            yield

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(self.value_bytes() * self.count())


def _padded(size: int) -> int:
    """Round a number of bytes up to a multiple of 4."""
    return size + -size % 4


def _stated_size(header: _Header) -> int:
    """Return the byte at which the file's last value ends, according to a header that is read from after its magic.

    The unlimited dimension has the stated length 0. The variables over that dimension are stored interleaved, as one
    record for each of its entries.
    """
    record_count = header.count()
    dim_lengths = [header.count() for _ in header.entries()]
    header.skip_attributes()

    ends = [0]
    in_records = []  # the start and the bytes of each variable in the first record
    for _ in header.entries():
        shape = [dim_lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        size = header.value_bytes() * math.prod(length for length in shape if length)
        header.count()  # the padded size, which overflows for large variables
        start = header.number(header.offset_bytes)
        if shape and shape[0] == 0:
            in_records.append((start, size))
        else:
            ends.append(start + size)

    open_count = 256**header.count_bytes - 1  # this value leaves the number of records open
    if record_count in (0, open_count):
        return max(ends)
    if len(in_records) == 1:  # a lone variable is not padded
        _, record_bytes = in_records[0]
    else:
        record_bytes = sum(_padded(size) for _, size in in_records)
    ends += [start + (record_count - 1) * record_bytes + size for start, size in in_records]
    return max(ends)
