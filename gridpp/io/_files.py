"""Finding files, telling their format, and opening NetCDF files and zarr stores."""

import glob
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from uuid import uuid4

import xarray as xr

from gridpp._errors import InputError
from gridpp.io._format import check_version
from gridpp.io._unfinished import check_finished

PathLike = str | os.PathLike[str]
#: The start of a GRIB message, up to its edition.
GRIB_START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
#: The formats that must be unpacked before they can be read.
PACKED = ("zip", "bz2", "gzip")
#: The suffixes of office documents, which are zip files but hold no data to unpack.
DOCUMENTS = (".docx", ".xlsx", ".odt", ".ods")
#: The bytes with which a file of each format may start.
_MAGIC = {
    "netcdf": (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "zip": (b"PK\x03\x04", b"PK\x05\x06"),
    "bz2": (b"BZh",),
    "gzip": (b"\x1f\x8b",),
    "grib": (b"GRIB",),
}
#: A GRIB message may follow a header of another format, and is sought in this many bytes.
SEARCHED_BYTES = 16384


def is_url(source: object) -> bool:
    """Whether `source` names something for fsspec to open, rather than a local path."""
    return isinstance(source, str) and bool(re.match(r"(?!file://)[a-zA-Z][\w+.:-]+://", source))


def _local(source: PathLike) -> Path:
    if isinstance(source, str):
        source = source.removeprefix("file://")
    return Path(source).expanduser()


def is_zarr(folder: Path) -> bool:
    """Whether a folder holds the metadata of a zarr store, of format 2 or 3."""
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))


def format_of(path: Path) -> str | None:
    """Return "zarr", "netcdf", "grib", "zip", "bz2" or "gzip", or None for any other file or folder.

    The content decides, because the names of downloads often mislead.
    """
    if path.is_dir():
        check_finished(path)
        return "zarr" if is_zarr(path) else None
    if not path.is_file():
        raise InputError(f"{path}: this is not a regular file, or a link to nothing. Check the path.")
    try:
        with path.open("rb") as file:
            start = file.read(SEARCHED_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error
    return format_of_start(start)


def format_of_start(start: bytes) -> str | None:
    """Do as `format_of` does for a file that starts with these `SEARCHED_BYTES` bytes."""
    for name, magic in _MAGIC.items():
        if start.startswith(magic):
            return name
    return "grib" if GRIB_START.search(start) else None


def expand(sources: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return the existing paths that these paths and patterns name, each once."""
    if isinstance(sources, str | os.PathLike):
        sources = [sources]
    found: dict[Path, Path] = {}
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"Expected a path or a pattern such as 'days/*.nc', not a {type(source).__name__}.")
        path = _local(source)
        check_finished(path)
        matches = [path]
        if not path.exists():
            matches = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        if not matches:
            raise InputError(f"{source}: no such file, and none matches it as a pattern. Check the path.")
        found.update({match.resolve(): match for match in matches})
    if not found:
        raise InputError("The list of files is empty. Give at least one file, folder or zarr store.")
    return list(found.values())


def open_file(path: PathLike, **options: Any) -> xr.Dataset:
    """Open a NetCDF file or zarr store without reading its data. The options go to `xarray.open_dataset`."""
    if is_url(path):
        return open_as("zarr", str(path), path, **options)
    path = _local(path)
    check_finished(path)
    if not path.exists():
        raise InputError(f"{path}: no such file. Check the path.")
    kind = format_of(path)
    if path.is_dir() and kind is None:
        raise InputError(f"{path}: this folder is not a zarr store. Name its files, as in '{path}/*.nc'.")
    if kind == "grib" or kind in PACKED:
        format_name = "GRIB" if kind == "grib" else kind
        raise InputError(
            f"{path}: this is a {format_name} file, which serves only as an archive or a grid. "
            "Give a NetCDF file or zarr store here."
        )
    return open_as(kind, path, path, **options)


def open_as(kind: str | None, path: PathLike | memoryview, where: object, **options: Any) -> xr.Dataset:
    """Open a zarr store if `kind` says so, and otherwise a NetCDF file or its bytes. `where` names it in errors."""
    engine = "zarr" if kind == "zarr" else "netcdf4"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            return xr.open_dataset(path, engine=engine, **options)
    except ImportError as error:
        raise InputError(f"{where}: reading it needs another package ({error}). Install that.") from error
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        remedy = "Download anything but zarr first." if is_url(path) else "Check that it is complete and readable."
        raise InputError(f"{where}: cannot be read as NetCDF or zarr ({error}). {remedy}") from error


def read_attrs(path: PathLike) -> dict[str, Any]:
    """Return the root attributes of a NetCDF file or zarr store."""
    with open_file(path, decode_cf=False, create_default_indexes=False) as dataset:
        return dict(dataset.attrs)


def open_stored(path: PathLike) -> xr.Dataset:
    """Open an output of gridpp lazily, with a Dask chunk for each chunk or shard on disk."""
    dataset = open_file(path, chunks={}, decode_timedelta=False)
    sharded = [name for name, variable in dataset.variables.items() if variable.encoding.get("shards")]
    if sharded:
        unchunked = open_file(path, decode_timedelta=False)
        for name in sharded:
            variable = dataset.variables[name]
            sizes = dict(zip(variable.dims, variable.encoding["shards"], strict=True))
            variable.data = unchunked.variables[name].chunk(sizes, name=f"shards-{uuid4().hex}").data
    check_version(dataset.attrs, path)
    return dataset
