"""Writing outputs whole or not at all, and the rules for outputs that exist."""

import hashlib
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from gridpp._errors import InputError, OutputExists, warn
from gridpp._limits import bytes_text
from gridpp._version import __version__
from gridpp.io._cf import describe_coordinates
from gridpp.io._crs import with_grid_mapping
from gridpp.io._files import PathLike, expand, is_url, open_stored, read_attrs
from gridpp.io._format import JOB, KIND, UNITS, stamp
from gridpp.io._shards import set_layout

__all__ = ["check_space", "is_done", "job_id", "open_stored", "read_attrs", "staged", "write", "write_with"]

#: Winds compress by a fifth or so, but zarr stores masked areas for next to nothing.
_BEST_COMPRESSION = 10


def write(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Compute a Dataset in one pass, and store it as zarr (`.zarr`) or NetCDF (`.nc`).

    The output appears at `path` only once it is complete. `overwrite` allows replacing an earlier output of gridpp,
    but nothing else. On a cluster, the workers must see the same file system.
    """
    write_with(dataset, path, overwrite, lambda delayed: delayed.compute())


def write_with(dataset: xr.Dataset, path: PathLike, overwrite: bool, run: Callable[[Any], object]) -> None:
    """Like `write`, with `run(delayed)` doing the computation."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"Only a Dataset can be written, not a {type(dataset).__name__}. Use .to_dataset(name=...).")
    _check_suffix(Path(path))
    check_space(dataset, path)
    dataset = storable(dataset)
    with staged(path, overwrite) as temporary:
        if temporary.suffix == ".nc":
            as_cf_labels(dataset)
            run(dataset.to_netcdf(temporary, engine="netcdf4", compute=False))
            return
        set_layout(dataset)
        store: Any = _StagedStore(temporary)
        run(dataset.to_zarr(store, mode="w", zarr_format=3, consolidated=False, compute=False))
        consolidate(temporary)


def consolidate(store: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(store)


def check_space(dataset: xr.Dataset, path: PathLike, share: float = 1) -> None:
    """Refuse an output that cannot fit on its disk, and warn of a zarr store that fits only if it compresses well.

    `share` is the part of a zarr store that is still to be written.
    """
    path = Path(path).expanduser()
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    usage, size = shutil.disk_usage(folder), int(dataset.nbytes * (share if path.suffix == ".zarr" else 1))
    if size <= usage.free or usage.total == 0:  # some network file systems report no size
        return
    facts = f"{path}: the output holds {bytes_text(size)}, but only {bytes_text(usage.free)} are free in {folder}."
    if path.suffix != ".zarr" or size > _BEST_COMPRESSION * usage.free:
        raise InputError(f"{facts} Ask for fewer members, draws or days, or write to another disk.")
    warn(f"{facts} It fits only if it compresses well.")


class _StagedStore(LocalStore):
    """Keeps tasks that outlive a failed write from making its folder again."""

    async def set(self, key: str, value: Any) -> None:
        if not self.root.parent.is_dir():
            raise InputError(f"{self.root.parent}: a worker cannot see this folder. Write to a shared file system.")
        await super().set(key, value)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    dataset = with_grid_mapping(dataset.drop_encoding())
    dataset.attrs = _plain(stamp("dataset") | dataset.attrs)
    dataset.attrs.pop(UNITS, None)  # it describes the store that the Dataset came from
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "UT":  # zarr 3 has no specification for strings of fixed length
            variable = variable.to_base_variable().astype(object)
        elif variable.chunks and not all(map(_is_uniform, variable.chunks)):
            variable = variable.chunk({dim: max(sizes) for dim, sizes in variable.chunksizes.items()})
        else:
            continue
        dataset = (
            dataset.assign_coords({name: variable}) if name in dataset.coords else dataset.assign({name: variable})
        )
    for name, variable in dataset.variables.items():
        variable.attrs = _plain(variable.attrs)
        variable.attrs.pop("coordinates", None)
        for key in ("bounds", "climatology", "grid_mapping"):
            if variable.attrs.get(key) not in dataset.variables:
                variable.attrs.pop(key, None)
        if name in dataset.coords:
            variable.attrs.pop("_FillValue", None)
            variable.encoding["_FillValue"] = None
        if "flag_values" in variable.attrs and variable.dtype.kind == "f":
            _store_as_bytes(variable)
    for variable in dataset.variables.values():
        for key in ("bounds", "climatology"):
            if variable.dtype.kind in "MO" and key in variable.attrs:  # times and their bounds must share units
                for each in (variable, dataset.variables[variable.attrs[key]]):
                    each.encoding["units"] = "seconds since 1970-01-01"
    describe_coordinates(dataset)
    return dataset


def as_cf_labels(dataset: xr.Dataset) -> None:
    """CF wants a 1-D variable named after its dimension to be numeric. As characters, station ids have two."""
    for name, index in dataset.indexes.items():
        if name in dataset.dims and index.inferred_type == "string":
            dataset.variables[name].encoding["dtype"] = "S1"


def _store_as_bytes(flags: xr.Variable) -> None:
    values = np.asarray(flags.attrs["flag_values"])
    if values.dtype.kind in "iu" and np.isin(values, range(128)).all():
        flags.attrs["flag_values"] = values.astype(np.int8)
        flags.attrs.pop("_FillValue", None)
        flags.encoding.update(dtype="int8", _FillValue=np.int8(-1))


def _is_uniform(sizes: tuple[int, ...]) -> bool:
    return len(set(sizes[:-1])) <= 1 and sizes[-1] <= sizes[0]


def _plain(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Attributes that both formats can hold."""
    return {
        key: json.dumps(value, default=_jsonable) if isinstance(value, bool | np.bool_ | dict) else value
        for key, value in attrs.items()
        if value is not None
    }


def _jsonable(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


@contextmanager
def staged(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, and move what is written there to `path` if the block succeeds."""
    path = Path(path).expanduser()
    check_free(path, overwrite)
    target = path.resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f".{target.name}.", suffix=".partial", dir=target.parent))
    except OSError as error:
        raise InputError(f"{path}: cannot write there ({error.strerror}). Choose another folder.") from error
    try:
        temporary, old = folder / f"new{path.suffix}", folder / "old"
        yield temporary
        check_free(path, overwrite)  # another job may have finished meanwhile
        try:
            if target.exists() and (target.is_dir() or temporary.is_dir()):
                target.rename(old)
            temporary.replace(target)
        except BaseException:
            if old.exists() and not target.exists():
                old.rename(target)
            raise
    finally:
        for _ in range(3):  # after a failure, running tasks may still be adding files
            shutil.rmtree(folder, ignore_errors=True)


def _check_suffix(path: Path) -> None:
    if path.suffix not in (".zarr", ".nc"):
        raise InputError(f"{path}: the suffix chooses the format. End the name in .zarr or .nc.")


def _existing_attrs(path: Path) -> dict[str, Any]:
    try:
        return read_attrs(path)
    except InputError:
        return {}


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists():
        if KIND not in _existing_attrs(path):
            raise InputError(
                f"{path}: it exists and is not an output of gridpp, so it is never overwritten. "
                "Choose another name, or remove it yourself."
            )
        if not overwrite:
            raise OutputExists(
                f"{path}: it exists already. Choose another name, or replace it with --overwrite (overwrite=True)."
            )
    parent = next(parent for parent in path.absolute().parents if parent.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: {parent} is not a writable folder. Choose another place.")


def is_done(path: PathLike, job: str, overwrite: bool) -> bool:
    """True if `path` holds this job's result and may stay, False if it can be written. Otherwise an InputError."""
    path = Path(path).expanduser()
    _check_suffix(path)
    if not overwrite and _existing_attrs(path).get(JOB) == job:
        return True
    check_free(path, overwrite)
    return False


def job_id(settings: Mapping[str, Any], *paths: PathLike | None) -> str:
    """A digest of the settings, the package version, and each input's URL, or name, size and modification time."""
    files = []
    for pattern in paths:
        if is_url(pattern):
            files.append((str(pattern), 0, 0))
            continue
        for path in [] if pattern is None else expand(pattern):
            for file in sorted(path.resolve().rglob("*")) if path.is_dir() else [path.resolve()]:
                if file.is_file():
                    status = file.stat()
                    files.append((str(file), status.st_size, status.st_mtime_ns))
    return digest([__version__, settings, files])


def digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=_jsonable)
    return hashlib.sha256(text.encode()).hexdigest()[:20]
