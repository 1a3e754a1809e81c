"""Zip, bzip2 and gzip files whose content cannot be read piecemeal, unpacked once into the cache."""

import bz2
import gzip
import os
import shutil
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO, TypeVar

from gridpp._errors import InputError, warn
from gridpp.io._files import DOCUMENTS, PACKED, format_of
from gridpp.io.archives._cache import cache_folder, entry_for, filling
from gridpp.io.archives._packed import FAILURES, check_expansion, not_unpackable

#: The limit for the files in a zip, including those in any zips within.
MOST_MEMBERS = 100_000
#: The limit for the levels of packing within packing.
_MOST_LEVELS = 3
#: Unpacking files of more than this size gives a warning.
_NOTICE_BYTES = 10**9
#: How much is unpacked between two checks of the size.
_BLOCK_BYTES = 2**22
_MOST_THREADS = 16

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def in_threads(function: Callable[[_Item], _Result], items: list[_Item]) -> list[_Result]:
    """Apply a function that unpacks to each item, on a thread for each core. The first failure ends the rest."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def unpack(paths: list[Path]) -> list[Path]:
    """Unpack the files that are not in the cache yet, and return the folder with the content of each file."""
    entries = [entry_for(path, "unpacked") for path in paths]
    pending = {path: entry for path, entry in zip(paths, entries, strict=True) if not entry.is_dir()}
    if pending:
        size = sum(path.stat().st_size for path in pending)
        _check_room(size, next(iter(pending)))
        if size > _NOTICE_BYTES:
            warn(
                f"Unpacking {len(pending)} files of {size / 1e9:.1f} GB into {cache_folder()}, where they stay until "
                "you delete them. Set GRIDPP_CACHE to choose another folder."
            )
        in_threads(lambda path: _unpack_into_cache(path, pending[path]), list(pending))
    return entries


def unpacked_name(packed: Path) -> str:
    """Return the name that the content of a bzip2 or gzip file has in the cache."""
    return packed.stem if packed.suffix in (".bz2", ".gz") else packed.name


def _check_room(size: int, path: Path) -> None:
    """Refuse to unpack `path` if the cache's disk has fewer than `size` bytes free."""
    cache = cache_folder()
    existing_folder = next(folder for folder in (cache, *cache.parents) if folder.exists())
    free = shutil.disk_usage(existing_folder).free
    if size > free:
        raise InputError(
            f"{path}: unpacking needs at least {size / 1e9:.1f} GB, but {cache} has {free / 1e9:.1f} GB free. "
            "Set GRIDPP_CACHE to a folder with more room."
        )


def _unpack_into_cache(path: Path, entry: Path) -> None:
    try:
        with filling(entry) as folder:
            _Unpacking(path).extract(path, folder, depth=1)
    except InputError:
        raise
    except FAILURES as error:
        if getattr(error, "errno", None):  # an error of the system has a number, and one of a decompressor has none
            raise InputError(
                f"{path}: cannot be unpacked into {cache_folder()} ({error}). "
                "Set GRIDPP_CACHE to a writable folder with enough room."
            ) from error
        raise not_unpackable(path, error) from error


class _Unpacking:
    """One file and the packed files within it, which all count against the same limits."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.packed_size = path.stat().st_size
        self.size = 0  # bytes written so far
        self.members = 0

    def extract(self, packed: Path, folder: Path, depth: int) -> None:
        """Unpack a file into `folder`, and then any packed files that come out. The outermost file has `depth` 1."""
        if depth > _MOST_LEVELS:
            raise self._refusal(f"it is packed more than {_MOST_LEVELS} times over")
        kind = format_of(packed)
        if kind == "zip":
            self._extract_zip(packed, folder)
        else:
            open_stream = bz2.open if kind == "bz2" else gzip.open
            with open_stream(packed, "rb") as stream:
                self._copy(stream, folder / unpacked_name(packed))
        self._extract_nested(folder, depth + 1)

    def _extract_nested(self, folder: Path, depth: int) -> None:
        """Replace each packed file below `folder` with a folder of its content."""
        for parent, _, files in list(os.walk(folder)):
            # The chunks of a zarr store may be gzip streams.
            if any(format_of(above) == "zarr" for above in (Path(parent), *Path(parent).parents)):
                continue
            for name in files:
                inner = Path(parent, name)
                if inner.suffix not in DOCUMENTS and format_of(inner) in PACKED:
                    target = inner.with_name(f"{inner.name}.unpacked")
                    target.mkdir()
                    self.extract(inner, target, depth)
                    inner.unlink()

    def _extract_zip(self, packed: Path, folder: Path) -> None:
        with zipfile.ZipFile(packed) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            self.members += len(members)
            if self.members > MOST_MEMBERS:
                raise self._refusal(f"it holds more than the limit of {MOST_MEMBERS:,} files")
            declared = sum(member.file_size for member in members)
            check_expansion(self.path, self.packed_size, self.size + declared)
            _check_room(declared, self.path)
            for member in members:
                name = PurePosixPath(member.filename.replace("\\", "/"))
                target = folder / name
                if not target.resolve().is_relative_to(folder.resolve()) or target.exists():
                    raise self._refusal(f"its entry {member.filename} occurs twice or points outside it")
                target.parent.mkdir(parents=True, exist_ok=True)
                with archive.open(member) as stream:
                    self._copy(stream, target)

    def _copy(self, stream: IO[bytes] | BufferedIOBase, target: Path) -> None:
        with target.open("wb") as file:
            while True:
                block = stream.read(_BLOCK_BYTES)
                if not block:
                    break
                self.size += len(block)
                check_expansion(self.path, self.packed_size, self.size)
                file.write(block)

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}. If you trust it, unpack it yourself.")
