"""Zip, bzip2 and gzip files, unpacked once into the cache, because their content cannot be read piecemeal."""

import bz2
import gzip
import os
import shutil
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import Any

from gridpp._errors import InputError, warn
from gridpp.io._files import DOCUMENTS, PACKED, format_of
from gridpp.io.archives._cache import cache_folder, entry_for, filling

#: A file may expand to this many times its size (wind fields reach about 5), or in any case to `_ALWAYS` bytes.
_RATIO, _ALWAYS = 200, 256 * 10**6
_MOST_MEMBERS, _DEEPEST = 100_000, 3
_NOTICE_BYTES = 10**9
_BLOCK = 2**22


def unpack(paths: list[Path]) -> list[Path]:
    """For each file, the folder with its content."""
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
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as pool:
            list(pool.map(_unpack_into_cache, pending, pending.values()))
    return entries


def _check_room(size: int, path: Path) -> None:
    cache = cache_folder()
    free = shutil.disk_usage(next(folder for folder in (cache, *cache.parents) if folder.exists())).free
    if size > free:
        raise InputError(
            f"{path}: unpacking needs at least {size / 1e9:.1f} GB, but {cache} has {free / 1e9:.1f} GB free. "
            "Set GRIDPP_CACHE to a folder with more room."
        )


def _unpack_into_cache(path: Path, entry: Path) -> None:
    try:
        with filling(entry) as folder:
            _Unpacking(path).extract(path, folder, 1)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        if getattr(error, "errno", None):
            raise InputError(
                f"{path}: cannot be unpacked into {cache_folder()} ({error}). "
                "Set GRIDPP_CACHE to a writable folder with enough room."
            ) from error
        raise InputError(f"{path}: cannot be unpacked ({error}). Download it again, or unpack it yourself.") from error


class _Unpacking:
    """One file and the packed files within it, which all count against the same limits."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.limit = max(_ALWAYS, _RATIO * path.stat().st_size)
        self.size = self.members = 0

    def extract(self, packed: Path, folder: Path, depth: int) -> None:
        if depth > _DEEPEST:
            raise self._refusal(f"it is packed more than {_DEEPEST} times over")
        kind = format_of(packed)
        if kind == "zip":
            self._extract_zip(packed, folder)
        else:
            with (bz2.open if kind == "bz2" else gzip.open)(packed, "rb") as stream:
                self._copy(stream, folder / (packed.stem if packed.suffix in (".bz2", ".gz") else packed.name))
        for parent, _, files in list(os.walk(folder)):
            # The chunks of a zarr store may be gzip streams.
            if any(format_of(above) == "zarr" for above in (Path(parent), *Path(parent).parents)):
                continue
            for inner in (Path(parent, name) for name in files):
                if inner.suffix not in DOCUMENTS and format_of(inner) in PACKED:
                    target = inner.with_name(f"{inner.name}.unpacked")
                    target.mkdir()
                    self.extract(inner, target, depth + 1)
                    inner.unlink()

    def _extract_zip(self, packed: Path, folder: Path) -> None:
        with zipfile.ZipFile(packed) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            self.members += len(members)
            if self.members > _MOST_MEMBERS:
                raise self._refusal(f"it holds more than the limit of {_MOST_MEMBERS:,} files")
            declared = sum(member.file_size for member in members)
            self._check_size(self.size + declared)
            _check_room(declared, self.path)
            for member in members:
                name = PurePosixPath(member.filename.replace("\\", "/"))
                target = folder / name
                if not target.resolve().is_relative_to(folder.resolve()) or target.exists():
                    raise self._refusal(f"its entry {member.filename} occurs twice or points outside it")
                target.parent.mkdir(parents=True, exist_ok=True)
                with archive.open(member) as stream:
                    self._copy(stream, target)

    def _copy(self, stream: Any, target: Path) -> None:
        with target.open("wb") as file:
            while block := stream.read(_BLOCK):
                self.size += len(block)
                self._check_size(self.size)
                file.write(block)

    def _check_size(self, size: int) -> None:
        if size > self.limit:
            raise self._refusal(
                f"it expands beyond the limit of {self.limit / 1e6:,.0f} MB "
                f"({_RATIO} times its size, and at least {_ALWAYS / 1e6:,.0f} MB)"
            )

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}. If you trust it, unpack it yourself.")
