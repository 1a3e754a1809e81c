"""Single blocks of a bzip2 file, so that a reader can start anywhere in the file.

A bzip2 stream consists of blocks of up to 900 kB, which are packed apart and have a checksum each. A block starts with
a fixed pattern of 48 bits, at any bit of a byte. Here a block is cut out and wrapped as a stream of its own, which the
standard library unpacks and checks. A block's mark is the number of bits before it.
"""

import bz2
from collections.abc import Hashable, Iterator
from itertools import islice

import numpy as np

from gridpp.io.archives._bytes import Piece
from gridpp.io.archives._packed import Packed, not_unpackable

_BLOCK_PATTERN = 0x314159265359
_END_PATTERN = 0x177245385090
_PATTERN_BITS = 48
_CHECKSUM_BITS = 32
#: A stream starts with these bytes, and a digit that gives the size of its blocks in units of 100 kB.
_STREAM_START = b"BZh"
_STREAM_HEADER_BYTES = 4
#: No packed block is longer than this.
_LONGEST_BLOCK_BYTES = 1_200_000
#: So many bytes are searched at a time.
_SEARCH_BYTES = 2**17
#: A pattern occurs by chance once in 35 TB. So a block that fails is tried again, up to the next pattern.
_TRIES = 2


def _possible_pairs() -> np.ndarray:
    """Mark the pairs of bytes, as little-endian numbers, that lie wholly within a pattern and near its start."""
    is_possible = np.zeros(2**16, bool)
    for pattern in (_BLOCK_PATTERN, _END_PATTERN):
        for skipped_bits in range(32):
            pair = (pattern >> (_PATTERN_BITS - 16 - skipped_bits)) & 0xFFFF
            is_possible[int.from_bytes(pair.to_bytes(2), "little")] = True
    return is_possible


_IS_POSSIBLE_PAIR = _possible_pairs()


class Bzip2:
    """The `Unpacker` of a bzip2 file."""

    def __init__(self, packed: Packed) -> None:
        self._packed = packed

    def key(self, mark: int) -> Hashable:
        return self._packed, mark

    def check_size(self, unpacked: int) -> None:
        self._packed.check_size(unpacked)

    @property
    def block_bytes(self) -> int:
        """About how many unpacked bytes a block holds."""
        digit = self._packed.raw(len(_STREAM_START), 1)
        return 100_000 * (int(digit) if digit.isdigit() else 9)

    def first_mark(self) -> int | None:
        """Return the mark of the first block, or None if the file holds nothing."""
        return self._block_of_stream(0)

    def piece(self, mark: int) -> Piece[int]:
        failure: object = "it is cut short"
        for end, is_block in islice(self._patterns(mark + 1, mark // 8 + _LONGEST_BLOCK_BYTES), _TRIES):
            try:
                content = bz2.decompress(self._as_stream(mark, end))
            except (OSError, ValueError) as error:
                failure = f"its block at byte {mark // 8:,} is damaged: {error}"
                continue
            return Piece(content, end if is_block else self._after_stream(end))
        raise not_unpackable(self._packed.where, failure)

    def marks_between(self, start: int, stop: int) -> Iterator[int]:
        """Yield the marks of the blocks that start between these bytes, without unpacking any."""
        return (bit for bit, is_block in self._patterns(8 * start, stop) if is_block)

    def _patterns(self, first_bit: int, stop: int) -> Iterator[tuple[int, bool]]:
        """Yield each pattern from a bit on to about the byte `stop`: its first bit, and whether it starts a block."""
        for start in range(first_bit // 8, min(stop, self._packed.size), _SEARCH_BYTES):
            content = self._packed.raw(start, _SEARCH_BYTES + 8)
            for bit, is_block in _patterns_in(content):
                if bit < 8 * _SEARCH_BYTES and 8 * start + bit >= first_bit:
                    yield 8 * start + bit, is_block

    def _as_stream(self, start: int, end: int) -> bytes:
        """Return a stream of the one block between these bits. Its own checksum is then that of the block."""
        whole_bytes, spare_bits = divmod(end - start, 8)
        shift = start % 8
        content = np.frombuffer(self._packed.raw(start // 8, whole_bytes + 2), np.uint8)
        if content.size < whole_bytes + 2:
            raise ValueError("it is cut short")
        aligned = (((content[:-1].astype(np.uint16) << 8) | content[1:]) >> (8 - shift)).astype(np.uint8).tobytes()
        checksum = int.from_bytes(aligned[_PATTERN_BITS // 8 : (_PATTERN_BITS + _CHECKSUM_BITS) // 8])
        ending = aligned[-1] >> (8 - spare_bits)
        ending = (ending << _PATTERN_BITS) | _END_PATTERN
        ending = (ending << _CHECKSUM_BITS) | checksum
        ending_bits = spare_bits + _PATTERN_BITS + _CHECKSUM_BITS
        padding = -ending_bits % 8
        return b"".join((_STREAM_START, b"9", aligned[:-1], (ending << padding).to_bytes((ending_bits + padding) // 8)))

    def _after_stream(self, end_pattern: int) -> int | None:
        """Return the mark of the next stream's first block. Parallel packers write one stream after another."""
        end = (end_pattern + _PATTERN_BITS + _CHECKSUM_BITS + 7) // 8
        if end > self._packed.size:
            raise not_unpackable(self._packed.where, "it is cut short")
        return self._block_of_stream(end)

    def _block_of_stream(self, start: int) -> int | None:
        """Return the mark of the first block from the stream at this byte on, or None if no stream starts there."""
        empty_stream_bytes = _STREAM_HEADER_BYTES + (_PATTERN_BITS + _CHECKSUM_BITS) // 8
        while True:
            head = self._packed.raw(start, _STREAM_HEADER_BYTES + _PATTERN_BITS // 8)
            pattern = int.from_bytes(head[_STREAM_HEADER_BYTES:])
            if pattern == _BLOCK_PATTERN:
                return 8 * (start + _STREAM_HEADER_BYTES)
            if pattern != _END_PATTERN:
                break
            start += empty_stream_bytes
        # As the bzip2 command does, pass over other bytes at the end, but not over a stream that is broken.
        starts_as_stream = bool(head) and _STREAM_START.startswith(head[: len(_STREAM_START)])
        if starts_as_stream or any(self._patterns(8 * start, start + _LONGEST_BLOCK_BYTES)):
            raise not_unpackable(self._packed.where, f"its stream at byte {start:,} is cut short or damaged")
        return None


def _patterns_in(content: bytes) -> list[tuple[int, bool]]:
    """Return the first bit of each pattern, and whether it starts a block.

    Every pattern wholly holds one of the pairs of bytes that start at multiples of 4. A table rules out nearly all.
    """
    pairs = np.frombuffer(content, "<u2", len(content) // 2)[::2]
    found = []
    for byte in (4 * np.flatnonzero(_IS_POSSIBLE_PAIR[pairs])).tolist():
        start = max(byte - 4, 0)
        around = content[start : byte + 6]
        bits = int.from_bytes(around)
        for bit in range(max(8 * byte - 31, 0), 8 * byte + 1):
            bits_after = 8 * (start + len(around)) - bit - _PATTERN_BITS
            pattern = (bits >> bits_after) & (2**_PATTERN_BITS - 1) if bits_after >= 0 else 0
            if pattern in (_BLOCK_PATTERN, _END_PATTERN):
                found.append((bit, pattern == _BLOCK_PATTERN))
    return found
