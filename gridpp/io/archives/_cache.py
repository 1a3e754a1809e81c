"""The folder that holds GRIB indexes, and downloads that had to be unpacked. Archives are never written to."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridpp.io._format import FORMAT_VERSION


def cache_folder() -> Path:
    """Return the folder that GRIDPP_CACHE names, or else the folder gridpp in the user's cache."""
    chosen = os.environ.get("GRIDPP_CACHE")
    if chosen:
        return Path(chosen).expanduser().absolute()
    user_cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(user_cache).expanduser().absolute() / "gridpp"


def entry_for(path: Path, purpose: str, member: str = "") -> Path:
    """Return the cache's folder for what is made from the file `path` in its present state.

    `purpose` is "index" or "unpacked", and `member` names a file within a zip. The folder exists only once its
    content is complete.
    """
    status = path.stat()
    name = hashlib.sha256(os.fsencode(path.resolve() / member)).hexdigest()[:24]
    return cache_folder() / f"{purpose}-v{FORMAT_VERSION}" / name / f"{status.st_size}-{status.st_mtime_ns}"


@contextmanager
def filling(entry: Path) -> Iterator[Path]:
    """Yield an empty folder, which becomes `entry` and replaces the entries of the file's earlier states."""
    entry.parent.mkdir(parents=True, exist_ok=True)
    partial = Path(tempfile.mkdtemp(prefix=".", suffix=".partial", dir=entry.parent))
    try:
        yield partial
        try:
            partial.rename(entry)
        except OSError:
            if not entry.is_dir():  # otherwise another process was quicker
                raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    for stale in entry.parent.glob("[0-9]*"):
        if stale != entry:
            shutil.rmtree(stale, ignore_errors=True)
