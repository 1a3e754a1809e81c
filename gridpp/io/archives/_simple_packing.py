"""Some cells of a GRIB message in simple packing, read and decoded without the others.

Simple packing stores each value as a whole number X of a fixed width, so a cell's place in the message is known.
The value is (X · 2^E + R) · 10^−D. The arithmetic here follows that of ecCodes, and gives the same bits. Whatever is
unusual or does not add up is left to ecCodes.
"""

import math
import struct
from typing import NamedTuple

import numpy as np

from gridpp._simd import compiled
from gridpp.io.archives._grib_header import BITMAP, DATA, END_MARK, PACKING, Header, RawMessage

_MOST_BITS = 32
#: Values with larger exponents than these need not fit into single precision.
_LARGEST_BINARY_SCALE = 60
_LARGEST_DECIMAL_SCALE = 15
#: R must lie within this factor of 1, unless it is 0. ecCodes has its own reading of the very smallest numbers.
_LARGEST_REFERENCE = 2.0**60
#: The byte of a GRIB 1 message at which D is stated.
_DECIMAL_SCALE_BYTE = 34
#: In both editions, the bitmap starts at this byte of its section.
_BITMAP_BYTE = 6
#: What GRIB 2 states in the byte before that: a bitmap follows, or none applies.
_HAS_BITMAP = 0
_NO_BITMAP = 255
#: In `Runs.starts`, this marks a cell without a value.
_NO_VALUE = -1


class Runs(NamedTuple):
    """The wanted cells, as runs of `length` neighbours that begin at these positions among a message's values."""

    starts: np.ndarray
    length: int
    #: The lowest and the highest position of any cell.
    first: int
    last: int

    @classmethod
    def of(cls, starts: np.ndarray, length: int) -> "Runs":
        starts = np.array(starts, np.int64).ravel()
        with_value = starts[starts != _NO_VALUE]
        if with_value.size == 0:
            return cls(starts, length, 0, 0)
        return cls(starts, length, int(with_value.min()), int(with_value.max()) + length - 1)


class _Packing(NamedTuple):
    """How a message's values are stored. `start` and `size` give the bytes of the numbers X."""

    bits: int
    reference: float
    binary_scale: int
    decimal_scale: int
    start: int
    size: int
    #: The number of stored values that the message states.
    value_count: int
    #: The byte at which the bitmap starts, if there is one, and its number of bits.
    bitmap: tuple[int, int] | None


class SimpleUnpacker:
    """Decodes the same cells of many messages, on a grid of `cell_count` cells.

    Attributes:
        span: The first byte and the number of bytes that held the cells in the message that was last decoded.
    """

    def __init__(self, runs: Runs, cell_count: int) -> None:
        self.span = (0, 0)
        self._runs = runs
        self._cell_count = cell_count
        # A mask is usually the same in all messages, so the last one is kept with what follows from it.
        self._bitmap = b""
        self._masked_runs = runs
        self._unmasked_count = 0

    def decode(self, raw: RawMessage, header: Header, out: np.ndarray) -> bool:
        """Write the cells into the flat float32 array `out`. Return False if the message must be left to ecCodes."""
        packing = _edition_1(raw, header) if header.edition == 1 else _edition_2(raw, header, self._cell_count)
        if packing is None or not _is_ordinary(packing, header):
            return False
        runs = self._runs
        count = self._cell_count
        if packing.bitmap is not None:
            if not self._read_bitmap(raw, *packing.bitmap):
                return False
            runs = self._masked_runs
            count = self._unmasked_count
        if count == 0 or packing.value_count != count or count * packing.bits > 8 * packing.size:
            return False

        first_byte = runs.first * packing.bits // 8
        stop_byte = ((runs.last + 1) * packing.bits + 7) // 8
        self.span = (packing.start + first_byte, stop_byte - first_byte)
        content = np.frombuffer(raw.read(*self.span), np.uint8)
        content.flags.writeable = False  # some sources are read-only, and the kernel is compiled for one kind
        step = math.ldexp(1.0, packing.binary_scale)
        factor = _power_of_ten(-packing.decimal_scale)
        _unpack(content, first_byte, runs.starts, runs.length, packing.bits, step, packing.reference, factor, out)
        return True

    def _read_bitmap(self, raw: RawMessage, start: int, bits: int) -> bool:
        """Find the wanted cells among the stored values. Return False if the bitmap does not fit the grid."""
        if bits != self._cell_count:
            return False
        bitmap = bytes(raw.read(start, (bits + 7) // 8))
        if bitmap != self._bitmap:
            has_value = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=self._cell_count).view(bool)
            values_so_far = np.cumsum(has_value, dtype=np.int32)
            cells = self._runs.starts[:, None] + np.arange(self._runs.length)
            self._masked_runs = Runs.of(np.where(has_value[cells], values_so_far[cells] - 1, _NO_VALUE), 1)
            self._unmasked_count = int(values_so_far[-1])
            self._bitmap = bitmap
        return True


def _is_ordinary(packing: _Packing, header: Header) -> bool:
    """Whether the values fill the rest of the message, and have a usual width and scale.

    A constant field has a width of 0 bits. Its value depends on the version of ecCodes if D is not 0.
    """
    return (
        packing.start + packing.size + len(END_MARK) == header.length
        and 0 < packing.bits <= _MOST_BITS
        and (packing.reference == 0 or 1 / _LARGEST_REFERENCE < abs(packing.reference) < _LARGEST_REFERENCE)
        and abs(packing.binary_scale) <= _LARGEST_BINARY_SCALE
        and abs(packing.decimal_scale) <= _LARGEST_DECIMAL_SCALE
    )


def _edition_1(raw: RawMessage, header: Header) -> _Packing | None:
    section = bytes(raw.read(header.starts[DATA], 11))
    other_packing, unused_bits = divmod(section[3], 16)
    bits = section[10]
    if other_packing or bits == 0:
        return None
    bitmap = None
    if BITMAP in header.starts:
        start = header.starts[BITMAP]
        is_predefined = int.from_bytes(raw.read(start + 4, 2)) != 0
        if is_predefined:
            return None
        bitmap_bytes = header.starts[DATA] - start - _BITMAP_BYTE
        bitmap = (start + _BITMAP_BYTE, 8 * bitmap_bytes - raw.read(start + 3, 1)[0])
    size = int.from_bytes(section[:3]) - len(section)
    return _Packing(
        bits=bits,
        reference=_ibm_float(section[6:10]),
        binary_scale=_signed(section[4:6]),
        decimal_scale=_signed(bytes(raw.read(_DECIMAL_SCALE_BYTE, 2))),
        start=header.starts[DATA] + len(section),
        size=size,
        value_count=(8 * size - unused_bits) // bits,
        bitmap=bitmap,
    )


def _edition_2(raw: RawMessage, header: Header, cell_count: int) -> _Packing | None:
    starts = header.starts
    if list(starts) != [PACKING, BITMAP, DATA] or starts[BITMAP] - starts[PACKING] < 21:
        return None
    section = bytes(raw.read(starts[PACKING], 21))
    template = int.from_bytes(section[9:11])
    bitmap_code = raw.read(starts[BITMAP] + _BITMAP_BYTE - 1, 1)[0]
    if template != 0 or bitmap_code not in (_HAS_BITMAP, _NO_BITMAP):
        return None
    bitmap_start = starts[BITMAP] + _BITMAP_BYTE
    bitmap_bits = min(8 * (starts[DATA] - bitmap_start), cell_count)  # this edition does not state its padding
    return _Packing(
        bits=section[19],
        reference=struct.unpack(">f", section[11:15])[0],
        binary_scale=_signed(section[15:17]),
        decimal_scale=_signed(section[17:19]),
        start=starts[DATA] + 5,
        size=int.from_bytes(raw.read(starts[DATA], 4)) - 5,
        value_count=int.from_bytes(section[5:9]),
        bitmap=(bitmap_start, bitmap_bits) if bitmap_code == _HAS_BITMAP else None,
    )


def _signed(two_bytes: bytes) -> int:
    """Read a number whose first bit is its sign."""
    is_negative, magnitude = divmod(int.from_bytes(two_bytes), 0x8000)
    return -magnitude if is_negative else magnitude


def _ibm_float(four_bytes: bytes) -> float:
    """Read a sign, an exponent of 16 with a bias of 64, and a fraction of 24 bits."""
    is_negative, exponent = divmod(four_bytes[0], 128)
    magnitude = math.ldexp(int.from_bytes(four_bytes[1:]), 4 * (exponent - 64) - 24)
    return -magnitude if is_negative and magnitude else magnitude


def _power_of_ten(exponent: int) -> float:
    """Multiply or divide step by step, as ecCodes does. The correctly rounded power can differ in its last bit."""
    power = 1.0
    for _ in range(abs(exponent)):
        power = power * 10 if exponent > 0 else power / 10
    return power


@compiled
def _unpack(
    content: np.ndarray,
    first_byte: int,
    starts: np.ndarray,
    length: int,
    bits: int,
    step: float,
    reference: float,
    factor: float,
    out: np.ndarray,
) -> None:
    """Decode runs into `out`. `content` holds the packed numbers from their byte `first_byte` on."""
    for run in range(starts.size):
        target = out[run * length : (run + 1) * length]
        if starts[run] == _NO_VALUE:
            target[:] = np.nan
            continue
        first_bit = starts[run] * bits - 8 * first_byte
        source = content[first_bit // 8 :]
        if bits == 16:  # the commonest width has a loop of its own, which the CPU can vectorise
            for cell in range(length):
                number = np.int32(source[2 * cell]) * np.int32(256) + np.int32(source[2 * cell + 1])
                target[cell] = (np.int32(number) * step + reference) * factor
            continue

        held_bits = 8 - first_bit % 8
        held = np.int64(source[0])
        position = 1
        for cell in range(length):
            while held_bits < bits:
                held = (held << 8) | source[position]
                position += 1
                held_bits += 8
            held_bits -= bits
            target[cell] = (((held >> held_bits) & ((1 << bits) - 1)) * step + reference) * factor
