"""The header of a GRIB message, read without ecCodes, which needs about a millisecond to open a message.

Bytes are counted from 0 here, whereas the WMO's Manual on Codes counts the octets of a section from 1.
"""

from contextlib import suppress
from datetime import date
from typing import NamedTuple

from gridpp._errors import InputError
from gridpp.io.archives._bytes import Bytes

#: The last bytes of every message.
END_MARK = b"7777"
#: A message that claims more bytes than this is damaged.
LARGEST_MESSAGE = 2 * 10**9
_EPOCH_DAY = date(1970, 1, 1).toordinal()
#: The codes for steps of months to centuries, whose length depends on the date.
_CALENDAR_UNITS = range(3, 8)
#: The byte in section 4 of GRIB 2 at which the end of the interval is stated, by product template.
_INTERVAL_END = {8: 34, 11: 37, 12: 36}
#: The code of ECMWF as the originating centre.
_ECMWF = 98
#: The numbers of the sections that concern the values, as GRIB 2 has them. GRIB 1 has its packing in the data section.
PACKING = 5
BITMAP = 6
DATA = 7


class RawMessage(NamedTuple):
    """The `length` bytes at `offset` of a file's content, which are fetched only as far as they are asked for."""

    content: Bytes
    offset: int
    length: int

    def read(self, start: int, count: int) -> memoryview:
        """Return exactly `count` bytes from the message's byte `start` on, or raise a ValueError.

        The next call may overwrite the result.
        """
        if not 0 <= start < start + count <= self.length:
            raise ValueError("its sections do not add up")
        found = self.content.at(self.offset + start, count)
        if len(found) < count:
            raise ValueError("the file ends within it")
        return found

    def check_end(self) -> None:
        """Raise a ValueError unless the message ends as it should."""
        if self.read(self.length - len(END_MARK), len(END_MARK)) != END_MARK:
            raise ValueError("its end mark is missing")


class Header(NamedTuple):
    """What a message says apart from its values.

    Attributes:
        edition: 1 or 2.
        length: The length of the whole message in bytes.
        reference: The start of the model run, in seconds since 1970.
        kind: A text that is the same for all messages which differ only in their reference time and values.
        starts: The byte at which each of the sections `PACKING`, `BITMAP` and `DATA` starts, if the message has it.
    """

    edition: int
    length: int
    reference: int
    kind: bytes
    starts: dict[int, int]


def read_header(raw: RawMessage, where: str) -> Header:
    """Read a message's header. A damaged message raises a ValueError or an IndexError."""
    indicator = bytes(raw.read(0, 8))
    if not indicator.startswith(b"GRIB") or indicator[7] not in (1, 2):
        raise ValueError("it does not start as a message does")
    header = _edition_1(raw) if indicator[7] == 1 else _edition_2(raw, where)
    if not 0 < header.length <= LARGEST_MESSAGE:
        raise ValueError(f"it claims {header.length:,} bytes")
    return header


def seconds_of(year: int, month: int, day: int, hour: int, minute: int) -> int:
    """Return the seconds since 1970. An impossible date raises a ValueError."""
    return 86400 * (date(year, month, day).toordinal() - _EPOCH_DAY) + 3600 * hour + 60 * minute


def _length_at(raw: RawMessage, start: int) -> int:
    """Read the three bytes in which GRIB 1 states the length of a message or a section."""
    return int.from_bytes(raw.read(start, 3))


def _edition_1(raw: RawMessage) -> Header:
    """Read GRIB 1, whose sections are the product, the grid, the bitmap and the data."""
    length = _length_at(raw, 4)
    product_start = 8
    product = bytearray(raw.read(product_start, _length_at(raw, product_start)))
    has_grid = product[7] & 128
    has_bitmap = product[7] & 64
    grid_start = product_start + len(product)
    grid = bytes(raw.read(grid_start, _length_at(raw, grid_start))) if has_grid else b""
    starts = {DATA: grid_start + len(grid)}
    if has_bitmap:
        starts[BITMAP] = starts[DATA]
        starts[DATA] += _length_at(raw, starts[BITMAP])

    if length & 0x800000:  # ECMWF counts large messages in units of 120 bytes, less the data section's stated length
        excess = _length_at(raw, starts[DATA])
        if excess < 120:
            length = (length & 0x7FFFFF) * 120 - excess + 4

    century = product[24]
    year = 100 * (century - 1) + product[12]
    month, day, hour, minute = product[13:17]
    reference = seconds_of(year, month, day, hour, minute)

    # Blank what differs between the messages of one kind.
    step_unit = product[17]
    if step_unit not in _CALENDAR_UNITS:
        product[12:17] = bytes(5)  # the reference time
        product[24] = 0  # its century
    product[26:28] = bytes(2)  # the decimal scale of the values
    centre = product[4]
    if len(product) >= 52 and product[40] in (253, 254) and centre != _ECMWF:
        product[47:52] = bytes(5)  # when COSMO wrote the message
    return Header(1, length, reference, b"1" + product + grid, starts)


def _edition_2(raw: RawMessage, where: str) -> Header:
    indicator = bytes(raw.read(0, 16))
    discipline = indicator[6:7]
    length = int.from_bytes(indicator[8:])
    sections, starts = _sections(raw, length, where)
    identification = sections[1]
    grid = sections[3]
    product = sections[4]
    month, day, hour, minute = identification[14:18]
    reference = seconds_of(int.from_bytes(identification[12:14]), month, day, hour, minute)

    # Blank what differs between the messages of one kind. Only templates up to 15 state the step's unit in byte 17.
    template = int.from_bytes(product[7:9])
    if template <= 15 and product[17] not in _CALENDAR_UNITS:
        identification[12:18] = bytes(6)  # the reference time
        if template in _INTERVAL_END:
            _make_end_relative(product, _INTERVAL_END[template], reference)
    # Other centres' local sections say when the message was written, and nothing that is used here.
    centre = int.from_bytes(identification[5:7])
    local = sections.get(2, b"") if centre == _ECMWF else b""
    return Header(2, length, reference, b"2" + discipline + identification + local + grid + product, starts)


def _sections(raw: RawMessage, length: int, where: str) -> tuple[dict[int, bytearray], dict[int, int]]:
    """Return by number the content of a GRIB 2 message's sections up to 4, and the first bytes of the later ones."""
    sections: dict[int, bytearray] = {}
    starts: dict[int, int] = {}
    start = 16
    while start < length - len(END_MARK):
        head = raw.read(start, 5)
        size = int.from_bytes(head[:4])
        number = head[4]
        if not 5 <= size <= length - start or not 1 <= number <= DATA:
            raise ValueError("its sections do not add up")
        if number in sections or number in starts:
            raise InputError(
                f"{where}: the GRIB message at byte {raw.offset} holds several fields. Split them with "
                "'grib_copy IN OUT'."
            )
        if number < PACKING:
            sections[number] = bytearray(raw.read(start, size))
        else:
            starts[number] = start
        start += size
    if not {1, 3, 4} <= sections.keys():
        raise ValueError("it lacks a section")
    return sections, starts


def _make_end_relative(product: bytearray, start: int, reference: int) -> None:
    """Replace the date at the byte `start`, if that date is valid, with its seconds after the `reference` time."""
    with suppress(ValueError):
        year = int.from_bytes(product[start : start + 2])
        month, day, hour, minute = product[start + 2 : start + 6]
        end = seconds_of(year, month, day, hour, minute)
        product[start : start + 6] = (end - reference).to_bytes(6, signed=True)
