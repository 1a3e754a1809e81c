"""From the paths, patterns, folders and URLs that users give to the files that can be read."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from gridpp._errors import InputError, some
from gridpp.io._files import DOCUMENTS, PACKED, PathLike, expand, format_of, is_url, open_as
from gridpp.io.archives._damage import check_whole, reading
from gridpp.io.archives._maps import MOST_MAPS
from gridpp.io.archives._unpack import unpack

#: In a folder, such a file is an error if it cannot be read. Other unknown files, like a README, are passed over.
_DATA_SUFFIXES = {".nc", ".nc4", ".grb", ".grb1", ".grb2", ".grib", ".grib1", ".grib2", ".bz2", ".gz", ".zip"}


@dataclass(frozen=True)
class Source:
    where: str  # its name in messages
    path: Path | str
    kind: str | None

    def open(self) -> xr.Dataset:
        """A NetCDF file or zarr store, of which only the dimensions' coordinates are read."""
        with reading(self.where):
            return self._indexed(open_as(self.kind, self.path, self.where, create_default_indexes=False))

    def _indexed(self, dataset: xr.Dataset) -> xr.Dataset:
        if self.kind == "netcdf":
            check_whole(Path(self.path), self.where)
        labels = {dim: dataset.variables[dim] for dim in dataset.dims if dim in dataset.coords}
        for dim, variable in labels.items():
            if variable.size > MOST_MAPS:
                raise InputError(
                    f"{self.where}: its dimension {dim} has {variable.size:,} entries, above the limit of "
                    f"{MOST_MAPS:,}. Check that the file is intact."
                )
        indexed = dataset.assign_coords(xr.Coordinates({k: v for k, v in labels.items() if v.dims == (k,)}))
        indexed.set_close(dataset.close)
        return indexed


def find_sources(given: PathLike | Iterable[PathLike]) -> list[Source]:
    """Each NetCDF file, GRIB file and zarr store once, unpacked where need be."""
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    urls = [url for entry in entries if is_url(entry) for url in _expand_url(str(entry))]
    local = [entry for entry in entries if not is_url(entry)]
    found: dict[Path, Source] = {}
    for path in expand(local) if local or not urls else []:
        if path.suffix != ".idx":  # cfgrib leaves these beside the data, where patterns catch them
            for file, kind in _data_in(path, path):
                found.setdefault(file.resolve(), Source(str(file), file.resolve(), kind))
    packed = [path for path, source in found.items() if source.kind in PACKED]
    folders = dict(zip(packed, unpack(packed), strict=True))
    sources = [Source(url, url, "zarr") for url in dict.fromkeys(urls)]
    for path, source in found.items():
        if path not in folders:
            sources.append(source)
            continue
        for file, kind in _data_in(folders[path], source.where):
            member = f" ({file.relative_to(folders[path])})" if source.kind == "zip" else ""
            sources.append(Source(source.where + member, file, kind))
    if not sources:
        raise InputError(f"{some(entries)}: these are only indexes. Name the GRIB files themselves.")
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
    if (kind := format_of(path)) or not path.is_dir():
        return [(path, kind)]
    if found := list(_walk(path, set())):
        return found
    held = some(sorted(entry.name for entry in path.iterdir()), 3)
    raise InputError(f"{where}: holds no GRIB, NetCDF or zarr data (found {held}). Check the path.")


def _walk(folder: Path, seen: set[Path]) -> Iterator[tuple[Path, str | None]]:
    seen.add(folder.resolve())
    if not os.access(folder, os.R_OK | os.X_OK):
        raise InputError(f"{folder}: this folder cannot be read. Check its permissions.")
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "__MACOSX")) or path.suffix in (".idx", *DOCUMENTS):
            continue
        if (kind := format_of(path)) or (path.is_file() and path.suffix.lower() in _DATA_SUFFIXES):
            yield path, kind
        elif path.is_dir() and path.resolve() not in seen:
            yield from _walk(path, seen)
