"""Writing outputs whole or not at all, and the rules for outputs that exist."""

import hashlib
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import dask
import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from gridpp._errors import InputError, OutputExists, warn
from gridpp._limits import bytes_text
from gridpp._version import __version__
from gridpp.io._cf import BOUNDS_KEYS, describe_coordinates
from gridpp.io._crs import with_grid_mapping
from gridpp.io._files import PathLike, expand, is_url, open_stored, read_attrs
from gridpp.io._format import JOB, KIND, UNITS, Attrs, stamp
from gridpp.io._shards import set_layout
from gridpp.io._tidy import is_csv, write_csv

if TYPE_CHECKING:
    from zarr.core.buffer import Buffer

__all__ = ["check_space", "is_done", "job_id", "open_stored", "read_attrs", "staged", "write", "write_with"]

#: A `dask.delayed` computation. Dask has no types.
_Delayed: TypeAlias = Any

#: The largest factor by which a zarr store is hoped to shrink. Winds compress by a fifth or so, but zarr stores masked
#: areas for next to nothing.
_BEST_COMPRESSION = 10
#: How often a temporary folder is removed. After a failure, running tasks may still be adding files.
_REMOVALS = 3


def write(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Compute a Dataset in one pass, and store it as zarr, NetCDF or CSV.

    The output appears at `path` only once it is complete. On a cluster, the workers must see the same file system.

    Args:
        dataset: What to store, such as the result of `Forecast.to_dataset`. Lazy variables are written chunk by chunk.
        path: Where to store it. The suffix, `.zarr` or `.nc`, chooses the format. A result at stations or for
            regions can also be a tidy table, `.csv`. Missing folders are made.
        overwrite: Whether to replace an earlier output of gridpp. Any other file or folder is never replaced,
            except a CSV file, which cannot say what made it.

    Raises:
        InputError: If `dataset` is no Dataset, the suffix is none of these, something that may not be replaced is
            in the way, the folder is not writable, or the output cannot fit on the disk.

    Example:
        >>> import gridpp
        >>> import xarray as xr
        >>> gridpp.write(xr.Dataset({"gust": ("station", [12.5, 20.0])}), "gusts.zarr")
        >>> xr.load_dataset("gusts.zarr", engine="zarr").gust.values.tolist()
        [12.5, 20.0]
    """
    if isinstance(dataset, xr.Dataset) and is_csv(Path(path)):
        write_csv(dataset, Path(path).expanduser(), overwrite)
    else:
        write_with(dataset, path, overwrite, lambda delayed: delayed.compute())


def write_with(dataset: xr.Dataset, path: PathLike, overwrite: bool, run: Callable[[_Delayed], object]) -> None:
    """Do as `write` does, but leave the computation to `run(delayed)`, which may show its progress."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"Only a Dataset can be written, not a {type(dataset).__name__}. Use .to_dataset(name=...).")
    _check_suffix(Path(path))
    check_space(dataset, path)
    dataset = storable(dataset)
    with staged(path, overwrite) as temporary:
        if temporary.suffix == ".nc":
            as_cf_labels(dataset)
            if dask.is_dask_collection(dataset):
                run(dataset.to_netcdf(temporary, engine="netcdf4", compute=False))
            else:
                # A delayed write would close the file on a worker, and leave it open and locked in this process.
                dataset.to_netcdf(temporary, engine="netcdf4")
        else:
            set_layout(dataset)
            store = _StagedStore(temporary)
            run(dataset.to_zarr(store, mode="w", zarr_format=3, consolidated=False, compute=False))
            consolidate(temporary)


def consolidate(store: Path) -> None:
    """Gather a zarr store's metadata in one file, without zarr's warning that its specification lacks this."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(store)


def check_space(dataset: xr.Dataset, path: PathLike, share: float = 1) -> None:
    """Refuse an output that cannot fit on its disk, and warn of a zarr store that fits only if it compresses well.

    `share` is the part of a zarr store that is still to be written.
    """
    path = Path(path).expanduser()
    is_zarr = path.suffix == ".zarr"
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    usage = shutil.disk_usage(folder)
    size = int(dataset.nbytes * share) if is_zarr else int(dataset.nbytes)
    if size <= usage.free or usage.total == 0:  # some network file systems report no size
        return
    facts = f"{path}: the output holds {bytes_text(size)}, but only {bytes_text(usage.free)} are free in {folder}."
    if not is_zarr or size > _BEST_COMPRESSION * usage.free:
        raise InputError(f"{facts} Ask for fewer members, draws or days, or write to another disk.")
    warn(f"{facts} It fits only if it compresses well.")


class _StagedStore(LocalStore):
    """A zarr store that keeps the tasks that outlive a failed write from making the temporary folder again."""

    async def set(self, key: str, value: "Buffer") -> None:
        if not self.root.parent.is_dir():
            raise InputError(f"{self.root.parent}: a worker cannot see this folder. Write to a shared file system.")
        await super().set(key, value)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """Return a shallow copy that both zarr and NetCDF can hold, with gridpp's stamp and the attributes of CF."""
    dataset = with_grid_mapping(dataset.drop_encoding())
    dataset.attrs = _storable_attrs(stamp("dataset") | dataset.attrs)
    dataset.attrs.pop(UNITS, None)  # it describes the store that the Dataset came from
    dataset = _with_storable_arrays(dataset)
    for name, variable in dataset.variables.items():
        variable.attrs = _storable_attrs(variable.attrs)
        _drop_stale_references(variable, dataset)
        if name in dataset.coords:
            variable.attrs.pop("_FillValue", None)
            variable.encoding["_FillValue"] = None
        if "flag_values" in variable.attrs and variable.dtype.kind == "f":
            _store_as_bytes(variable)
    _share_time_units(dataset)
    describe_coordinates(dataset)
    return dataset


def _with_storable_arrays(dataset: xr.Dataset) -> xr.Dataset:
    """Turn strings into objects, and even out the chunks that zarr could not store."""
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "UT":  # zarr 3 has no specification for strings of fixed length
            variable = variable.to_base_variable().astype(object)
        elif variable.chunks and not all(map(_is_uniform, variable.chunks)):
            variable = variable.chunk({dim: max(sizes) for dim, sizes in variable.chunksizes.items()})
        else:
            continue
        assign = dataset.assign_coords if name in dataset.coords else dataset.assign
        dataset = assign({name: variable})
    return dataset


def _is_uniform(sizes: tuple[int, ...]) -> bool:
    """Tell whether all chunks along an axis are equal, except that the last may be shorter."""
    return len(set(sizes[:-1])) <= 1 and sizes[-1] <= sizes[0]


def _drop_stale_references(variable: xr.Variable, dataset: xr.Dataset) -> None:
    """Drop the attributes that name variables which the Dataset lacks. xarray writes `coordinates` afresh."""
    variable.attrs.pop("coordinates", None)
    for key in (*BOUNDS_KEYS, "grid_mapping"):
        if variable.attrs.get(key) not in dataset.variables:
            variable.attrs.pop(key, None)


def _store_as_bytes(flags: xr.Variable) -> None:
    """Encode classes as int8, with -1 for missing, if all their `flag_values` fit."""
    values = np.asarray(flags.attrs["flag_values"])
    if values.dtype.kind in "iu" and np.isin(values, range(128)).all():
        flags.attrs["flag_values"] = values.astype(np.int8)
        flags.attrs.pop("_FillValue", None)
        flags.encoding.update(dtype="int8", _FillValue=np.int8(-1))


def _share_time_units(dataset: xr.Dataset) -> None:
    """Encode times and their bounds in the same units, as CF demands."""
    units = "seconds since 1970-01-01"
    for variable in dataset.variables.values():
        for key in BOUNDS_KEYS:
            if variable.dtype.kind in "MO" and key in variable.attrs:
                bounds = dataset.variables[variable.attrs[key]]
                variable.encoding["units"] = units
                bounds.encoding["units"] = units


def _storable_attrs(attrs: Attrs) -> dict[Hashable, object]:
    """Return attributes that both formats can hold: None is dropped, and booleans and dictionaries become JSON."""
    stored: dict[Hashable, object] = {}
    for key, value in attrs.items():
        if isinstance(value, bool | np.bool_ | dict):
            stored[key] = json.dumps(value, default=_jsonable)
        elif value is not None:
            stored[key] = value
    return stored


def _jsonable(value: object) -> object:
    """Return a stand-in for a value that `json` cannot write."""
    if isinstance(value, set | frozenset):
        return sorted(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value)


def as_cf_labels(dataset: xr.Dataset) -> None:
    """Encode the labels of dimensions, such as station ids, as arrays of characters, in place.

    CF wants a 1-D variable that is named after its dimension to be numeric. An array of characters has two dimensions.
    """
    for name, index in dataset.indexes.items():
        if name in dataset.dims and index.inferred_type == "string":
            dataset.variables[name].encoding["dtype"] = "S1"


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
        temporary = folder / f"new{path.suffix}"
        yield temporary
        check_free(path, overwrite)  # another job may have finished meanwhile
        _move_into_place(temporary, target, backup=folder / "old")
    finally:
        for _ in range(_REMOVALS):
            shutil.rmtree(folder, ignore_errors=True)


def _move_into_place(temporary: Path, target: Path, backup: Path) -> None:
    """Replace the target, and restore it if that fails or is interrupted."""
    try:
        # Only a file can replace a file in one step.
        if target.exists() and (target.is_dir() or temporary.is_dir()):
            target.rename(backup)
        temporary.replace(target)
    except BaseException:
        if backup.exists() and not target.exists():
            backup.rename(target)
        raise


def _check_suffix(path: Path) -> None:
    if path.suffix not in (".zarr", ".nc"):
        raise InputError(f"{path}: the suffix chooses the format. End the name in .zarr or .nc.")


def _existing_attrs(path: Path) -> Attrs:
    """Return the global attributes of what lies at `path`, or none if it is absent or unreadable."""
    try:
        return read_attrs(path)
    except InputError:
        return {}


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written. `overwrite` allows replacing an output of gridpp, but nothing else."""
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
    """Return True if `path` holds the result of the job with this id and may stay, and False if it can be written.

    If neither holds, raise an InputError.
    """
    path = Path(path).expanduser()
    _check_suffix(path)
    if not overwrite and _existing_attrs(path).get(JOB) == job:
        return True
    check_free(path, overwrite)
    return False


def job_id(settings: Mapping[str, object], *paths: PathLike | None) -> str:
    """Return a digest of the package's version, the settings and the inputs.

    A remote input counts by its URL, and a local file by its path, size and time of modification.
    """
    files = []
    for pattern in paths:
        if is_url(pattern):
            files.append((str(pattern), 0, 0))
        elif pattern is not None:
            for file in _files_matching(pattern):
                status = file.stat()
                files.append((str(file), status.st_size, status.st_mtime_ns))
    return digest([__version__, settings, files])


def _files_matching(pattern: PathLike) -> Iterator[Path]:
    """Yield the files that a path or pattern names, and all files below the folders that it names."""
    for path in expand(pattern):
        entries = sorted(path.resolve().rglob("*")) if path.is_dir() else [path.resolve()]
        yield from (entry for entry in entries if entry.is_file())


def digest(value: object) -> str:
    """Return 20 hexadecimal digits of the SHA-256 of the value's JSON. The order of a dictionary does not matter."""
    text = json.dumps(value, sort_keys=True, default=_jsonable)
    return hashlib.sha256(text.encode()).hexdigest()[:20]
