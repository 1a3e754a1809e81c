"""The values of GRIB messages at some cells."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gridpp._errors import InputError
from gridpp.io.archives._bytes import FileBytes
from gridpp.io.archives._eccodes import open_message
from gridpp.io.archives._grib_grid import Order
from gridpp.io.archives._grib_header import RawMessage, read_header
from gridpp.io.archives._grib_messages import Messages
from gridpp.io.archives._maps import Cells, Points, is_whole_axis, take

if TYPE_CHECKING:
    from gridpp.io.archives._simple_packing import Runs

#: The number that ecCodes is asked to put in place of missing values. No real value is this large.
_MISSING = 2.0**100


@dataclass(frozen=True)
class Decoder:
    """The `Reader` of the messages that lie on one grid in one file. Its values are float32, and NaN where missing."""

    messages: Messages
    where: str
    shape: tuple[int, ...]
    order: Order

    def __call__(self, records: np.ndarray, cells: Cells) -> np.ndarray:
        # Numba is imported late, so that opening an archive does not wait for it.
        from gridpp.io.archives._simple_packing import SimpleUnpacker

        runs, shape = self._runs(cells)
        unpacker = SimpleUnpacker(runs, math.prod(self.shape))
        out = np.empty((len(records), *shape), np.float32)
        references = records["reference"].tolist()
        is_announced = False
        for values, raw, reference in zip(out, self.messages.each(records), references, strict=True):
            if raw is None:
                values[...] = np.nan
                continue
            try:
                header = read_header(raw, self.where)
                if header.reference != reference or header.length != raw.length:
                    raise ValueError("another message stands in its place")
                is_decoded = unpacker.decode(raw, header, values.reshape(-1))
                raw.check_end()
            except InputError:
                raise
            except (ValueError, IndexError) as error:
                raise InputError(
                    f"{self.where}: the file was cut short or has changed since it was opened (the GRIB message at "
                    f"byte {raw.offset}: {error}). Restore it, and open it again."
                ) from error
            if not is_decoded:
                values[...] = take(self._whole_map(raw), cells)
            elif not is_announced:
                _announce(raw, records, *unpacker.span)
                is_announced = True
        return out

    def first_map(self, records: np.ndarray) -> np.ndarray:
        """Decode the first of these messages whole. For one map, ecCodes is quicker than loading compiled code."""
        maps = [self._whole_map(raw) for raw in self.messages.each(records[:1]) if raw is not None]
        return maps[0]

    def _whole_map(self, raw: RawMessage) -> np.ndarray:
        """Decode a message of any packing with ecCodes."""
        with open_message(raw, self.where) as message:
            eccodes = message.eccodes
            if eccodes.codes_get_size(message.handle, "values") != math.prod(self.shape):
                raise InputError(f"{self.where}: the file is damaged or has changed. Open the archive again.")
            eccodes.codes_set(message.handle, "missingValue", _MISSING)
            values = eccodes.codes_get_values(message.handle)
        values[values == _MISSING] = np.nan
        return values.astype(np.float32).reshape(self.shape, order=self.order)

    def _runs(self, cells: Cells) -> tuple["Runs", tuple[int, ...]]:
        """Return the places of the cells among a message's values, and the shape of the selection."""
        from gridpp.io.archives._simple_packing import Runs

        if isinstance(cells, Points):
            positions = np.ravel_multi_index(cells.indices, self.shape, order=self.order)
            return Runs.of(positions, 1), positions.shape
        if self.order == "C" and all(map(is_whole_axis, cells, self.shape)):
            return Runs.of(np.zeros(1), math.prod(self.shape)), self.shape
        indices = [np.arange(size)[selection] for size, selection in zip(self.shape, cells, strict=True)]
        shape = tuple(map(len, indices))
        length = 1
        if self.order == "C" and (np.diff(indices[-1]) == 1).all():
            length = shape[-1]
            indices[-1] = indices[-1][:1]
        return Runs.of(np.ravel_multi_index(np.ix_(*indices), self.shape, order=self.order), length), shape


def _announce(raw: RawMessage, records: np.ndarray, start: int, count: int) -> None:
    """Ask for the same part of the other messages as was read of `raw`, so that a disk fetches them side by side.

    The system reads ahead by itself only where most of a file is read in order.
    """
    if isinstance(raw.content, FileBytes) and count < raw.length / 2 and len(records) > 1:
        # In a zip, the file itself starts at some offset.
        offsets = records["offset"][1:] + (raw.offset - records["offset"][0])
        for offset in offsets.tolist():
            raw.content.announce(offset + start, count)
