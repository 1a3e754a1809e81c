"""From the paths, patterns, folders and URLs that users give to the files that can be read."""

import io
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io._files import PACKED, PathLike, expand, format_of, is_url, open_as
from gridpp.io.archives._cache import entry_for
from gridpp.io.archives._contents import DATA_SUFFIXES, contents_of, is_passed_over
from gridpp.io.archives._damage import check_whole, reading
from gridpp.io.archives._maps import MOST_MAPS
from gridpp.io.archives._packed import Packed
from gridpp.io.archives._unpack import in_threads, unpack, unpacked_name

#: A packed NetCDF file of up to so many bytes is unpacked into memory, and a larger one into the cache.
_MOST_IN_MEMORY = 200 * 10**6


@dataclass(frozen=True)
class Source:
    """One file or store of an archive or a grid."""

    #: The name in messages, which for a packed file is that of the download.
    where: str
    #: The URL of a zarr store, or a local path. For a packed file it is the path of the download.
    path: Path | str
    #: The format, as `format_of` gives it.
    kind: str | None
    #: For a packed file, the download as it was when the archive was opened.
    download: Packed | None = None
    #: For a packed file, its path within the download once that is unpacked.
    within: Path = Path()
    #: Whether a packed file can be read straight from its download.
    is_streamed: bool = False

    @property
    def streamed(self) -> Packed | None:
        """The packed file, if it is read straight from its download."""
        return self.download if self.is_streamed else None

    def local_path(self) -> Path:
        """Return the file's path. A packed file is first unpacked into the cache of the machine that asks."""
        if self.download is None:
            return Path(self.path)
        self.download.check_unchanged()
        with reading(self.where):
            return unpack([Path(self.path)])[0] / self.within

    def open(self) -> xr.Dataset:
        """Open a NetCDF file or zarr store, and read only the coordinates of its dimensions."""
        with reading(self.where):
            content = self._in_memory()
            if content is not None:
                check_whole(io.BytesIO(content), self.where)
                dataset = open_as(self.kind, memoryview(content), self.where, create_default_indexes=False)
                return self._indexed(dataset)
            path = self.path if is_url(self.path) else self.local_path()
            dataset = open_as(self.kind, path, self.where, create_default_indexes=False)
            if self.kind == "netcdf":
                with Path(path).open("rb") as file:
                    check_whole(file, self.where)
            return self._indexed(dataset)

    def _in_memory(self) -> bytes | None:
        """Unpack a packed NetCDF file, unless it is too large or lies in the cache already."""
        packed = self.streamed
        if packed is None:
            return None
        packed.check_unchanged()
        least_size = packed.zip_entry()[0].file_size if packed.member else packed.size
        if least_size > _MOST_IN_MEMORY or entry_for(packed.path, "unpacked").is_dir():
            return None
        content = packed.start(_MOST_IN_MEMORY + 1)
        return content if len(content) <= _MOST_IN_MEMORY else None

    def _indexed(self, dataset: xr.Dataset) -> xr.Dataset:
        """Index the dimensions. An index is read whole, so a dimension of absurd length is refused first."""
        labels = {dim: dataset.variables[dim] for dim in dataset.dims if dim in dataset.coords}
        for dim, variable in labels.items():
            if variable.size > MOST_MAPS:
                raise InputError(
                    f"{self.where}: its dimension {dim} has {variable.size:,} entries, above the limit of "
                    f"{MOST_MAPS:,}. Check that the file is intact."
                )
        axes = {dim: variable for dim, variable in labels.items() if variable.dims == (dim,)}
        indexed = dataset.assign_coords(xr.Coordinates(axes))
        indexed.set_close(dataset.close)
        return indexed


def find_sources(given: PathLike | Iterable[PathLike]) -> list[Source]:
    """List each NetCDF file, GRIB file and zarr store that `given` names once, also within packed files."""
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    urls = []
    local = []
    for entry in entries:
        if is_url(entry):
            urls += _expand_url(str(entry))
        else:
            local.append(entry)

    sources = [Source(url, url, "zarr") for url in dict.fromkeys(urls)]
    if local or not urls:  # `expand` refuses an empty list
        sources += _local_sources(expand(local))
    if not sources:
        raise InputError(f"{some(entries)}: these are only indexes. Name the GRIB files themselves.")
    return sources


def _local_sources(paths: list[Path]) -> list[Source]:
    """List the data in these files and folders, with the content of each packed file in that file's place."""
    found: dict[Path, Source] = {}
    for path in paths:
        if path.suffix != ".idx":  # cfgrib leaves these beside the data, where patterns catch them
            for file, kind in _data_in(path, path):
                found.setdefault(file.resolve(), Source(str(file), file.resolve(), kind))

    downloads = {source: _as_download(source) for source in found.values() if source.kind in PACKED}
    contents = dict(zip(downloads, in_threads(_streamed_sources, list(downloads.values())), strict=True))
    to_unpack = [source for source, inner in contents.items() if not inner]
    for source, folder in zip(to_unpack, unpack([Path(source.path) for source in to_unpack]), strict=True):
        for file, kind in _data_in(folder, source.where):
            within = file.relative_to(folder)
            member = f" ({within})" if source.kind == "zip" else ""
            contents[source].append(Source(source.where + member, source.path, kind, downloads[source], within))
    return [inner for source in found.values() for inner in contents.get(source, [source])]


def _as_download(source: Source) -> Packed:
    status = Path(source.path).stat()
    return Packed(source.where, Path(source.path), str(source.kind), status.st_size, status.st_mtime_ns)


def _streamed_sources(download: Packed) -> list[Source]:
    """List the files that can be read straight from a download. The list is empty if it must be unpacked."""
    sources = []
    for packed, kind in contents_of(download) or []:
        within = Path(packed.member or unpacked_name(packed.path))
        sources.append(Source(packed.where, packed.path, kind, packed, within, is_streamed=True))
    return sources


def _expand_url(url: str) -> list[str]:
    if "*" not in url:
        return [url]
    import fsspec

    try:
        system, pattern = fsspec.url_to_fs(url)
        matches = sorted(system.unstrip_protocol(match) for match in system.glob(pattern))
    except (ImportError, OSError, ValueError) as error:
        raise InputError(f"{url}: cannot be listed ({error}). Name each store.") from error
    if not matches:
        raise InputError(f"{url}: nothing matches this pattern. Check the URL.")
    return matches


def _data_in(path: Path, where: object) -> list[tuple[Path, str | None]]:
    """List a file or store itself, or the data below a folder, each with its format."""
    kind = format_of(path)
    if kind or not path.is_dir():
        return [(path, kind)]
    found = list(_walk(path, set()))
    if not found:
        content = some(sorted(entry.name for entry in path.iterdir()), 3)
        raise InputError(f"{where}: holds no GRIB, NetCDF or zarr data (found {content}). Check the path.")
    return found


def _walk(folder: Path, seen: set[Path]) -> Iterator[tuple[Path, str | None]]:
    """Yield the data below a folder. `seen` collects the visited folders, because links may form a loop."""
    seen.add(folder.resolve())
    if not os.access(folder, os.R_OK | os.X_OK):
        raise InputError(f"{folder}: this folder cannot be read. Check its permissions.")
    for path in sorted(folder.iterdir()):
        if is_passed_over(path):
            continue
        kind = format_of(path)
        if kind or (path.is_file() and path.suffix.lower() in DATA_SUFFIXES):
            yield path, kind
        elif path.is_dir() and path.resolve() not in seen:
            yield from _walk(path, seen)
