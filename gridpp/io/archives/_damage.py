"""Telling that a file is damaged, where its library says so obscurely or not at all."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gridpp._errors import InputError

_REMEDY = "Restore it, or download it again."
_FAILURES = (OSError, RuntimeError, ValueError, EOFError, OverflowError, zlib.error)
#: The bytes of each of classic NetCDF's types, by its number.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
#: No unit makes a speed this large. A few such values may be marks for missing data; more are stray bytes.
_ABSURD, _MOST_MARKS = 1e6, 2


@contextmanager
def reading(where: object) -> Iterator[None]:
    """Name the file in whatever its library raises."""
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
    """That of a file, or 0 for a zarr store. A store that is gone would otherwise read as its fill value."""
    if not path.is_dir():
        return path.stat().st_size
    if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise FileNotFoundError("the store has lost its metadata")
    return 0


def check_size(path: Path, least: int, where: object) -> None:
    if (size := size_of(path)) < least:
        raise InputError(f"{where}: the file is cut short, at {size:,} of {least:,} bytes. {_REMEDY}")


def check_plausible(speeds: np.ndarray, name: str, where: object) -> None:
    """Uncompressed data have no checksum, but random bytes make absurd numbers."""
    absurd = np.abs(speeds) > _ABSURD
    if absurd.any() and np.unique(speeds[absurd]).size > _MOST_MARKS:
        raise InputError(
            f"{where}: {name} holds arbitrary numbers such as {speeds[absurd][0]:.3g}, so it is damaged. {_REMEDY}"
        )


def check_whole(path: Path, where: object) -> None:
    """Refuse a classic NetCDF file that ends early, of which the library would read the rest as zeros."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic.startswith(b"CDF"):
            check_size(path, _stated_size(file, magic[3]), where)


def _stated_size(file: BinaryIO, version: int) -> int:
    """Where the last value ends, by the header."""
    width = 8 if version == 5 else 4

    def number(size: int = width) -> int:
        if len(block := file.read(size)) < size:
            raise EOFError("it ends within its header")
        return int.from_bytes(block)

    def skip(size: int) -> None:
        file.seek(size + -size % 4, 1)

    def entries() -> Iterator[None]:
        number(4)
        for _ in range(number()):
            skip(number())  # the name
            yield

    def skip_attributes() -> None:
        for _ in entries():
            skip(_TYPE_BYTES[number(4)] * number())

    records, lengths = number(), [number() for _ in entries()]
    skip_attributes()
    fixed, recorded = [0], []
    for _ in entries():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # the padded size, which overflows for large variables
        start = number(4 if version == 1 else 8)
        if shape[:1] == [0]:
            recorded.append((start, size))
        else:
            fixed.append(start + size)
    if records in (0, 256**width - 1):  # the latter leaves their number open
        return max(fixed)
    stride = sum(size + -size % 4 * (len(recorded) > 1) for _, size in recorded)
    return max(fixed + [start + (records - 1) * stride + size for start, size in recorded])
