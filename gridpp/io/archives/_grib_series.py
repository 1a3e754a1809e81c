"""A bzip2 file of GRIB messages that repeat regularly, which is described without unpacking it.

A month of one variable of COSMO-REA6 takes a minute to unpack. But its messages form a *series*: the same few kinds
come again and again, at reference times that rise in equal steps. So the start and the end of the file, and its size,
tell what lies between. A reader finds a message by guessing its place, and checks the header of each message that it
meets. If the file turns out to break the series, the reader goes through all of it.
"""

import bisect
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from gridpp._errors import InputError
from gridpp._task_warnings import warn_from_anywhere
from gridpp.io.archives._bytes import UnpackedBytes
from gridpp.io.archives._bzip2 import Bzip2
from gridpp.io.archives._grib_header import LARGEST_MESSAGE, Header, RawMessage, read_header
from gridpp.io.archives._grib_messages import RECORD, REMEMBERED_FILES
from gridpp.io.archives._grib_walk import DamagedMessage, next_start, walk
from gridpp.io.archives._packed import Packed, not_unpackable

#: The first kind of message must come again within so many unpacked bytes, and a message lie within as many of the end.
_MOST_SAMPLED_BYTES = 60 * 10**6
#: The size of the file may differ by this factor from what the series and the packing of its end imply.
_SIZE_TOLERANCE = 1.25
#: To reach a message, a reader unpacks up to so many blocks rather than guess.
_NEAR_BLOCKS = 3


@dataclass(frozen=True)
class Series:
    """Messages that repeat in cycles. They are numbered from 0.

    Attributes:
        kinds: The `Header.kind` of each message in a cycle.
        delays: The seconds by which each of their reference times follows that of the cycle's first message.
        period: The seconds from one cycle to the next.
        length: The mean length of a message in bytes.
        first: The reference time of the first message, in seconds since 1970.
        count: The number of messages.
    """

    kinds: tuple[bytes, ...]
    delays: tuple[int, ...]
    period: int
    length: int
    first: int
    count: int

    @cached_property
    def _places(self) -> dict[bytes, int]:
        return {kind: place for place, kind in enumerate(self.kinds)}

    def number_of(self, header: Header) -> int | None:
        """Return the number that a message has in the series, were it endless, or None if it does not belong."""
        place = self._places.get(header.kind)
        if place is None:
            return None
        cycle, rest = divmod(header.reference - self.first - self.delays[place], self.period)
        return None if rest or cycle < 0 else cycle * len(self.kinds) + place

    def records(self) -> np.ndarray:
        """Return the `RECORD` of each message."""
        records = np.empty(self.count, RECORD)
        records["offset"] = np.arange(self.count)
        cycles, records["kind"] = np.divmod(records["offset"], len(self.kinds))
        records["length"] = self.length
        records["reference"] = self.first + cycles * self.period + np.array(self.delays)[records["kind"]]
        return records


def series_in(packed: Packed, known: dict[bytes, Series], meet: Callable[[RawMessage, Header], None]) -> Series | None:
    """Return the series that a file's start, end and size suggest, or None if they suggest none.

    `known` holds the series of other files by their first kinds, and gains this one. A known series is tried first,
    which spares unpacking a whole cycle. Otherwise `meet` is called for each message of the first cycle.
    """
    bzip2 = Bzip2(packed)
    if packed.size <= _NEAR_BLOCKS * bzip2.block_bytes:
        return None
    content = bzip2_bytes(packed)
    first = _first_header(content, packed.where)
    if first is not None and first.kind in known:
        series = _completed(replace(known[first.kind], first=first.reference), packed)
        if series is not None:
            return series
    cycle = _first_cycle(content, packed.where, meet)
    series = None if cycle is None else _completed(cycle, packed)
    if series is not None:
        known[series.kinds[0]] = series
    return series


def bzip2_bytes(packed: Packed) -> UnpackedBytes[int]:
    """Return the content of a bzip2 file from its start."""
    bzip2 = Bzip2(packed)
    mark = bzip2.first_mark()
    if mark is None:
        raise not_unpackable(packed.where, "it is empty")
    return UnpackedBytes(bzip2, [0], [mark])


def _first_header(content: UnpackedBytes[int], where: str) -> Header | None:
    """Read the header of a message at the very start, if there is one, without unpacking the rest of the message."""
    try:
        return read_header(RawMessage(content, 0, LARGEST_MESSAGE), where)
    except InputError:
        raise
    except (ValueError, IndexError):
        return None


def _first_cycle(content: UnpackedBytes[int], where: str, meet: Callable[[RawMessage, Header], None]) -> Series | None:
    """Read messages until a kind comes again, and return them as a series if that is the first kind at a later time."""
    headers: dict[bytes, Header] = {}
    for raw, header in walk(content, where):
        if header.kind in headers:
            first = next(iter(headers.values()))
            period = header.reference - first.reference
            if header.kind != first.kind or period <= 0:
                return None
            delays = tuple(each.reference - first.reference for each in headers.values())
            length = sum(each.length for each in headers.values()) // len(headers)
            return Series(tuple(headers), delays, period, length, first.reference, len(headers))
        if raw.offset > _MOST_SAMPLED_BYTES:
            return None
        meet(raw, header)
        headers[header.kind] = header
    return None


def _completed(series: Series, packed: Packed) -> Series | None:
    """Give a series its count from the file's last message, or return None if the file's end or size do not fit."""
    bzip2 = Bzip2(packed)
    block_bytes = bzip2.block_bytes
    first_mark = bzip2.first_mark()
    for mark in _marks_from_end(bzip2, packed.size, _MOST_SAMPLED_BYTES):
        content = UnpackedBytes(bzip2, [0], [mark])
        found = _first_in_series(content, series, packed.where)
        # The last block may be too short to tell how well the file is packed.
        is_long_enough = len(content.at(block_bytes // 2, 1)) == 1 or mark == first_mark
        if found is not None and is_long_enough:
            break
    else:
        return None

    number, offset = found
    end = offset
    try:
        for raw, header in walk(content, packed.where, offset):
            if series.number_of(header) != number:
                return None
            number += 1
            end = raw.offset + raw.length
    except DamagedMessage:
        raise InputError(f"{packed.where}: its last GRIB message is cut short or damaged. Download it again.") from None
    packed_share = (packed.size - mark / 8) / end
    implied_size = number * series.length * packed_share
    if not 1 / _SIZE_TOLERANCE < implied_size / packed.size < _SIZE_TOLERANCE:
        return None
    packed.check_size(number * series.length)
    return replace(series, count=number)


def _marks_from_end(bzip2: Bzip2, size: int, most_bytes: int) -> Iterator[int]:
    """Yield the marks of a file's last blocks, backwards, until they hold about `most_bytes` when unpacked."""
    step = bzip2.block_bytes
    left = most_bytes // step
    for stop in range(size, 0, -step):
        marks = [mark for mark in bzip2.marks_between(max(stop - step, 0), stop) if mark < 8 * stop]
        yield from marks[::-1][:left]
        left -= len(marks)
        if left <= 0:
            return


def _first_in_series(content: UnpackedBytes[int], series: Series, where: str) -> tuple[int, int] | None:
    """Return the number and offset of the first message of the series, in content that may start within a message."""
    offset = 0
    while offset < _MOST_SAMPLED_BYTES:
        offset, is_found = next_start(content, offset)
        if not is_found:
            break
        try:
            number = series.number_of(read_header(RawMessage(content, offset, LARGEST_MESSAGE), where))
        except InputError:
            raise
        except (ValueError, IndexError):  # packed values may look like the start of a message
            number = None
        if number is not None:
            return number, offset
        offset += 1
    return None


@dataclass(frozen=True)
class SeriesMessages:
    """The `Messages` of a bzip2 file that is taken to hold a series."""

    packed: Packed
    series: Series

    def each(self, records: np.ndarray) -> Iterator[RawMessage | None]:
        self.packed.check_unchanged()
        finder = _finder(self.packed, self.series)
        return (finder.message(number) for number in records["offset"].tolist())


class _BrokenSeries(Exception):
    """A message is not the one that the series has in its place."""


class _Finder:
    """Finds messages of a series by their numbers, and remembers the places of all that it has met."""

    def __init__(self, packed: Packed, series: Series) -> None:
        self._packed = packed
        self._series = series
        self._bzip2 = Bzip2(packed)
        self._block_bytes = self._bzip2.block_bytes
        self._lock = threading.Lock()
        #: The content and the offset in it of each message that has been met, and the sorted numbers of these.
        self._places: dict[int, tuple[UnpackedBytes[int], int]] = {}
        self._numbers: list[int] = []
        self._knows_all = False
        self._note(0, bzip2_bytes(packed), 0)

    def message(self, number: int) -> RawMessage | None:
        """Return a message, or None if the file lacks it."""
        with self._lock:
            if not self._knows_all:
                # A damaged message is met again below, where its place from the file's start is known.
                with suppress(_BrokenSeries, DamagedMessage):
                    return self._seek(number)
                self._meet_all()
            return self._walk(number, number) if number in self._places else None

    def _seek(self, number: int) -> RawMessage:
        while True:
            index = bisect.bisect_right(self._numbers, number)
            before = self._numbers[index - 1]
            is_near = (number - before) * self._series.length <= _NEAR_BLOCKS * self._block_bytes
            after = self._numbers[index] if index < len(self._numbers) else self._series.count
            if is_near or not self._guess(number, before, after):
                return self._walk(before, number)

    def _guess(self, number: int, before: int, after: int) -> bool:
        """Meet a message near `number`. Return whether it lies between the known `before` and `after`."""
        low = self._bit_of(before)
        high = self._bit_of(after)
        bits_per_message = (high - low) / (after - before)
        block_bits = bits_per_message * self._block_bytes / self._series.length
        # The next block from a block's length before the guess is the one that holds the guess. Falling short of the
        # message costs less than passing it.
        bit = low + (number - before) * bits_per_message - 1.25 * block_bits
        for mark in self._bzip2.marks_between(int(max(bit, low)) // 8, int(high) // 8):
            content = UnpackedBytes(self._bzip2, [0], [mark])
            try:
                found = _first_in_series(content, self._series, self._packed.where)
            except InputError:  # this was no block, or it is damaged, which matters only if it is needed
                continue
            if found is None or not before < found[0] < after:
                return False
            self._note(found[0], content, found[1])
            return True
        return False

    def _bit_of(self, number: int) -> float:
        """Return roughly how many packed bits precede a known message, or the file's end."""
        if number == self._series.count:
            return 8.0 * self._packed.size
        content, offset = self._places[number]
        return float(np.interp(offset, content.starts, content.marks))

    def _walk(self, known: int, wanted: int) -> RawMessage:
        """Go from a known message to the wanted one."""
        content, offset = self._places[known]
        for number, (raw, header) in enumerate(walk(content, self._packed.where, offset), start=known):
            if self._series.number_of(header) != number:
                break
            self._note(number, content, raw.offset)
            if number == wanted:
                return raw
        raise _BrokenSeries

    def _note(self, number: int, content: UnpackedBytes[int], offset: int) -> None:
        if number not in self._places:
            bisect.insort(self._numbers, number)
            self._places[number] = (content, offset)

    def _meet_all(self) -> None:
        """Go through the whole file. Warn of the messages that it lacks, and refuse any that the series lacks."""
        where = self._packed.where
        content = bzip2_bytes(self._packed)
        places = {}
        checksums: dict[int, int] = {}
        for raw, header in walk(content, where):
            number = self._series.number_of(header)
            checksum = zlib.crc32(raw.read(0, raw.length))
            if number is None or number >= self._series.count or checksums.setdefault(number, checksum) != checksum:
                raise InputError(
                    f"{where}: its start and its end show a regular series of messages, but the one at byte "
                    f"{raw.offset}, of the run of {_time(header.reference)}, does not fit in. Unpack this file, so "
                    "that all of it is looked at when the archive is opened."
                )
            places[number] = (content, raw.offset)
        self._places = places
        self._knows_all = True
        lacking = np.delete(self._series.records(), list(places))
        if lacking.size:
            warn_from_anywhere(
                f"{where}: it lacks {lacking.size} of its {self._series.count} messages, the first in the run of "
                f"{_time(lacking['reference'][0])}. They count as missing values, so a day's maximum may be too low."
            )


def _time(seconds: int) -> str:
    return str(np.datetime64(int(seconds), "s"))


@lru_cache(REMEMBERED_FILES)
def _finder(packed: Packed, series: Series) -> _Finder:
    return _Finder(packed, series)
