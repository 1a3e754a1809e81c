"""Going from one GRIB message to the next. Messages may be padded, or wrapped in another format."""

from collections.abc import Iterator

from gridpp._errors import InputError
from gridpp.io._files import GRIB_START
from gridpp.io.archives._bytes import Bytes
from gridpp.io.archives._grib_header import END_MARK, LARGEST_MESSAGE, Header, RawMessage, read_header

#: The start of a message has so many bytes.
_START_BYTES = 8
#: So many bytes are searched at a time, once a message is known not to follow closely.
_SEARCH_BYTES = 2**16


class DamagedMessage(InputError):
    """A GRIB message is cut short or broken."""


def walk(content: Bytes, where: str, end: int = 0) -> Iterator[tuple[RawMessage, Header]]:
    """Yield each message that follows the byte `end`, with its header. A broken message raises an InputError."""
    while True:
        offset, is_found = next_start(content, end)
        if is_found or end > 0:  # a file without any message is the caller's to refuse
            _check_gap(content, end, offset, where)
        if not is_found:
            return
        try:
            header = read_header(RawMessage(content, offset, LARGEST_MESSAGE), where)
            raw = RawMessage(content, offset, header.length)
            raw.check_end()
        except InputError:
            raise
        except (ValueError, IndexError) as error:
            raise damaged(where, offset, error) from error
        yield raw, header
        end = offset + header.length


def damaged(where: str, offset: int, cause: Exception | None = None) -> DamagedMessage:
    """Return the error for a broken message."""
    detail = "" if cause is None else f" ({cause})"
    return DamagedMessage(
        f"{where}: the GRIB message at byte {offset} is cut short or damaged{detail}. Download it again."
    )


def next_start(content: Bytes, offset: int) -> tuple[int, bool]:
    """Return where the first message from the byte `offset` on starts and True, or else the file's end and False."""
    count = _START_BYTES
    while True:
        block = content.at(offset, count)
        found = GRIB_START.search(block)
        if found:
            return offset + found.start(), True
        if len(block) < count:
            return offset + len(block), False
        offset += count - _START_BYTES + 1  # the blocks overlap, because a start may straddle two of them
        count = min(count * 64, _SEARCH_BYTES)


def _check_gap(content: Bytes, start: int, stop: int, where: str) -> None:
    """Refuse the bytes between two messages if they start or end as a message does, since that message is broken."""
    if stop > start:
        count = min(stop - start, 4)
        if b"GRIB".startswith(content.at(start, count)) or content.at(stop - count, count) == END_MARK:
            raise damaged(where, start)
