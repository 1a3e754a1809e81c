"""The files in which a resumable climatology keeps arrays between its units of work.

A file is a series of arrays in NumPy's .npy format, of which the first holds the checksums of the others. An .npz
archive would do the same, but copies each array several times, and a long job passes gigabytes through these files.
"""

import io
import zlib
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError

import numpy as np

from gridpp._errors import InputError
from gridpp.resume._ledger import put

#: This changes with the layout of the files, so that work stored in another layout is not continued.
FILE_LAYOUT = "npy series"


def save_arrays(scratch: Path, arrays: Sequence[np.ndarray]) -> str:
    """Write the arrays to a new file in a ledger's scratch folder, and return its name."""
    contiguous = [np.ascontiguousarray(values) for values in arrays]
    checksums = np.array([_checksum(values) for values in contiguous], np.uint32)
    parts = []
    for values in (checksums, *contiguous):
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(values))
        parts += [header.getbuffer(), values.data]
    return put(scratch, *parts)


def load_arrays(path: Path) -> list[np.ndarray]:
    """Return the arrays of a file in a ledger's folder. A missing or damaged file raises an InputError."""
    try:
        with path.open("rb") as file:
            checksums = np.lib.format.read_array(file)
            arrays = [np.lib.format.read_array(file) for _ in checksums]
            has_more = bool(file.read(1))
        if has_more or [_checksum(values) for values in arrays] != checksums.tolist():
            raise ValueError("its checksums do not match")
    # NumPy parses a header as a Python literal, and so can raise any of these for a damaged one.
    except (OSError, ValueError, TypeError, SyntaxError, TokenError) as error:
        raise InputError(
            f"{path}: this record of earlier work cannot be read ({error}). If every worker sees the folder "
            f"{path.parents[2]}, it is damaged: delete it to start again."
        ) from error
    return arrays


def _checksum(values: np.ndarray) -> int:
    description = f"{values.dtype.str} {values.shape}"
    return zlib.crc32(values.data, zlib.crc32(description.encode()))
