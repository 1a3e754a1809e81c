"""Finding station files among paths, patterns, folders and zips, and reading their bytes within a limit."""

import gzip
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridpp._errors import InputError, some
from gridpp.io._files import expand

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

#: The most that a zip or gzip file may unpack to. 68 years of DWD's hourly wind are 28 MB.
MOST_BYTES = 1_000_000_000
_DWD_NAME = re.compile(r"(produkt_|metadaten_geographie|metadaten_parameter|.*beschreibung_stationen).*\.txt", re.I)
_BROKEN = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError)


@dataclass(frozen=True)
class Source:
    """A file, or one member of a zip."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return f"{self.path} ({self.member})" if self.member else str(self.path)

    def read(self, size: int | None = None) -> bytes:
        """The first `size` bytes after unpacking, or all."""
        try:
            if self.member:
                with zipfile.ZipFile(self.path) as folder, folder.open(self.member) as packed:
                    return self._unpack(packed, size)
            with self.path.open("rb") as file:
                if file.peek(2).startswith(b"\x1f\x8b"):
                    return self._unpack(gzip.GzipFile(fileobj=file), size)
                return file.read(size)
        except _BROKEN as error:
            raise _unreadable(self, error) from error

    def _unpack(self, packed: Any, size: int | None) -> bytes:
        if size:
            return packed.read(size)
        pieces = bytearray()
        while piece := packed.read(1 << 24):
            pieces += piece
            if len(pieces) > MOST_BYTES:
                raise _too_large(self)
        return bytes(pieces)


def find_files(paths: Paths, name: str) -> list[Path]:
    """The files that these paths and patterns name, each once. A folder stands for the zips and DWD files below it."""
    entries = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(entries, Sequence) or not entries or not all(isinstance(e, str | os.PathLike) for e in entries):
        raise InputError(f"{name} must be the path of a file or folder, a pattern, or a list of one or more.")
    files = [file for match in expand(entries) for file in (_in_folder(match) if match.is_dir() else [match])]
    return list({file.resolve(): file for file in files}.values())


def find_sources(paths: Paths, name: str) -> list[Source]:
    """Like `find_files`, with each zip replaced by its DWD files."""
    sources = []
    for path in find_files(paths, name):
        is_zip = path.suffix.lower() == ".zip" or Source(path).read(4) == b"PK\x03\x04"
        sources += _in_zip(path) if is_zip else [Source(path)]
    return sources


def _in_folder(folder: Path) -> list[Path]:
    found = [path for path in sorted(folder.rglob("*")) if path.suffix.lower() == ".zip" or _is_dwd(path.name)]
    if not (found := [path for path in found if path.is_file() and not path.name.startswith(".")]):
        raise InputError(f"{folder} holds no zips or text files of DWD. Name other files, as in '{folder}/*.csv'.")
    return found


def _is_dwd(name: str) -> bool:
    return bool(_DWD_NAME.fullmatch(name)) and not name.startswith(".")


def _in_zip(path: Path) -> list[Source]:
    try:
        with zipfile.ZipFile(path) as folder:
            members = folder.infolist()
    except _BROKEN as error:
        raise _unreadable(path, error) from error
    # zipfile stops at the declared size, so a false one cannot get round this.
    if sum(member.file_size for member in members) > MOST_BYTES:
        raise _too_large(path)
    wanted = [member for member in members if _is_dwd(Path(member.filename).name)]
    if not wanted:
        raise InputError(
            f"{path} holds no DWD station files (found: {some((member.filename for member in members), 3)}). "
            "Unpack it or, if it is a workbook, save the sheet as CSV."
        )
    # Other methods unpack a block whole, however large it turns out to be.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in wanted):
        raise InputError(f"{path} is packed with a method other than deflate. Unpack it, and give the folder.")
    return [Source(path, member.filename) for member in wanted]


def _unreadable(where: object, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{where} cannot be read ({cause}). Check that the file is complete, or download it again.")


def _too_large(where: object) -> InputError:
    return InputError(
        f"{where} unpacks to more than the limit of {MOST_BYTES / 1e9:g} GB. If it really holds that much station "
        "data, unpack it yourself."
    )
