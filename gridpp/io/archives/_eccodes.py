"""Access to single GRIB messages through ecCodes, which is an optional dependency and is imported on first use."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

from gridpp._errors import InputError
from gridpp.io.archives._grib_header import END_MARK, RawMessage

_Value = TypeVar("_Value", int, float, str)


@dataclass(frozen=True, slots=True)
class Message:
    """One GRIB message that ecCodes has opened."""

    eccodes: ModuleType
    handle: int

    def get(self, key: str, as_type: type[_Value]) -> _Value:
        """Return the value of one of ecCodes' keys."""
        return self.eccodes.codes_get(self.handle, key, as_type)

    def has(self, key: str) -> bool:
        """Whether the key exists in this message, and is not marked as missing."""
        is_defined = bool(self.eccodes.codes_is_defined(self.handle, key))
        return is_defined and not self.eccodes.codes_is_missing(self.handle, key)


def eccodes_for(where: object) -> ModuleType:
    """Import ecCodes, or raise an InputError that names the file `where` and says how to install ecCodes."""
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{where}: reading GRIB needs ecCodes ({error}). Install gridpp's extra grib, with pip install '.[grib]' "
            "in its clone."
        ) from error
    return eccodes


@contextmanager
def open_message(raw: RawMessage, where: object) -> Iterator[Message]:
    """Open a whole message. Errors of ecCodes within become InputErrors."""
    eccodes = eccodes_for(where)
    try:
        content = bytes(raw.read(0, raw.length))
    except InputError:
        raise
    except ValueError:
        content = b""
    if not content.startswith(b"GRIB") or not content.endswith(END_MARK):
        raise InputError(
            f"{where}: the file was cut short or has changed since it was opened. Restore it, and open it again."
        )
    try:
        handle = eccodes.codes_new_from_message(content)
        try:
            yield Message(eccodes, handle)
        finally:
            eccodes.codes_release(handle)
    except eccodes.CodesInternalError as error:
        raise InputError(
            f"{where}: ecCodes cannot read the GRIB message at byte {raw.offset} ({error}). Check that the file is "
            "intact."
        ) from error
