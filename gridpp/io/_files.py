"""Finding and opening NetCDF files and zarr stores."""

import glob
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from gridpp._errors import InputError
from gridpp.io._format import check_version

PathLike = str | os.PathLike[str]
_GRIB_SUFFIXES = {".grb", ".grb1", ".grb2", ".grib", ".grib1", ".grib2"}


def expand(sources: PathLike | Iterable[PathLike]) -> list[Path]:
    """The existing paths that these paths and patterns name, each once."""
    found: dict[Path, Path] = {}
    for source in [sources] if isinstance(sources, str | os.PathLike) else sources:
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"Expected a path or a pattern such as 'days/*.nc', not a {type(source).__name__}.")
        path = Path(source).expanduser()
        matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        if not matches:
            raise InputError(f"{source}: no such file, and none matches it as a pattern. Check the path.")
        found.update({match.resolve(): match for match in matches})
    if not found:
        raise InputError("The list of files is empty. Give at least one NetCDF file or zarr store.")
    return list(found.values())


def open_file(path: PathLike, **options: Any) -> xr.Dataset:
    """Open a NetCDF file or zarr store without reading its data. The options go to `xarray.open_dataset`."""
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such file. Check the path.")
    try:
        if not path.is_dir():
            _refuse_other_formats(path)
            return xr.open_dataset(path, engine="netcdf4", **options)
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"{path}: this folder is not a zarr store. Name its files, as in '{path}/*.nc'.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            return xr.open_dataset(path, engine="zarr", **options)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read as NetCDF or zarr ({error}). Check that it is complete and readable."
        ) from error


def _refuse_other_formats(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(4)
    if start in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return
    if start == b"GRIB" or _GRIB_SUFFIXES.intersection(path.suffixes):
        raise InputError(f"{path}: GRIB is not supported yet. Convert it to NetCDF, as with 'cdo -f nc4 copy IN OUT'.")
    if start.startswith((b"PK\x03", b"BZh", b"\x1f\x8b")):
        raise InputError(f"{path}: this is a compressed file (zip, bzip2 or gzip). Unpack it first.")


def read_attrs(path: PathLike) -> dict[str, Any]:
    """The root attributes of a NetCDF file or zarr store."""
    with open_file(path, decode_cf=False, create_default_indexes=False) as dataset:
        return dict(dataset.attrs)


def open_stored(path: PathLike) -> xr.Dataset:
    """Open one of our outputs lazily, in the chunks it has on disk."""
    dataset = open_file(path, chunks={}, decode_timedelta=False)
    check_version(dataset.attrs, path)
    return dataset
