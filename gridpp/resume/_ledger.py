"""The record of a job's finished work, which lets the same command continue after a kill.

Only the process that holds the ledger changes it. Workers write into a scratch folder whose name is new in every run,
and the holder moves their files into place, so the workers of a killed run cannot touch the next one.

The ledger of an output OUT is the folder OUT.partial. Its header holds the job's fingerprint, and its journal gains a
line for each unit that is finished or forgotten. A unit's files reach the disk before its line does.
"""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gridpp._errors import InputError, OutputExists, warn
from gridpp.io._files import PathLike
from gridpp.io._format import stamp
from gridpp.io._output import check_free, digest
from gridpp.io._unfinished import HEADER, JOURNAL, partial_folder, read_header, read_journal

#: The file that the holder of the ledger locks.
_LOCK = "gridpp.lock"
#: A new header is written to this file first, so that a kill cannot leave half a header.
_NEXT_HEADER = "gridpp.next"
#: The folder of the finished units' files.
_DATA = "data"
#: The folder that holds each run's own scratch folder.
_SCRATCH = "scratch"
#: An output that is being replaced waits under this name until its successor is in place.
_OLD = "old"
#: The file that holds the inode number of the complete output, from just before that is moved to its place.
_PUBLISHED = "published"
#: A disk with fewer free bytes than this counts as full.
_FULL_DISK_BYTES = 2**20
_CONTINUES = "Finished work is kept, and a rerun of the same command continues."


class Ledger:
    """The finished units of the job that writes one output. `hold` gives a ledger, and `begin` must be called first.

    Attributes:
        output: Where the complete output will be.
        folder: The folder OUT.partial.
        overwrite: Whether an earlier output may be replaced, and another job's unfinished work discarded.
        data: The folder into which `commit` moves files.
        scratch: This run's folder for `put`, and for the output while it is assembled.
        finished: The record of each finished unit, by the unit's name. A record is anything that JSON can hold.
        begun: Whether `begin` has succeeded.
    """

    def __init__(self, output: Path, folder: Path, overwrite: bool) -> None:
        self.output = output
        self.folder = folder
        self.overwrite = overwrite
        self.data = folder / _DATA
        self.scratch = folder / _SCRATCH / uuid.uuid4().hex
        self.finished: dict[str, Any] = read_journal(folder)
        self.begun = False

    def begin(self, command: str, fingerprint: Mapping[str, object], total: int) -> None:
        """Start a job of `total` units, or continue the recorded job if that has the same command and fingerprint.

        The fingerprint's keys are words for the user, since a refusal names those whose values have changed.
        """
        parts = {name: digest(value) for name, value in {"command": command, **fingerprint}.items()}
        parts["version of gridpp"] = stamp("ledger")["gridpp_version"]
        header = read_header(self.folder) or {}
        recorded = header.get("fingerprint", {})
        changed = [name for name in parts | recorded if parts.get(name) != recorded.get(name)]
        if changed:
            self.changed(f"it was begun with other {' and '.join(changed)}")
        self._write_header({"command": command, "fingerprint": parts, "total": total})
        self.begun = True

    def changed(self, cause: str) -> None:
        """Refuse to go on, since the finished work is another job's, or discard that work if `overwrite` is set."""
        if self.finished and not self.overwrite:
            raise OutputExists(
                f"{self.output}: an unfinished job is in {self.folder}, and {cause}. Restore that job to continue "
                "it, or start again with --overwrite."
            )
        if self.finished:
            print(f"Starting again, since {cause}.", flush=True)
        self._discard()

    def commit(self, unit: str, record: object = None, files: Mapping[str, str] | None = None) -> None:
        """Mark a unit as finished. `files` gives, for each path under `data`, the name that `put` returned."""
        moves = [(self.scratch / name, self.data / path) for path, name in (files or {}).items()]
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
        for folder in {target.parent for _, target in moves}:
            _sync(folder)
        self._append([{"unit": unit, "record": record}])
        self.finished[unit] = record

    def forget(self, units: Iterable[str]) -> None:
        """Mark these units as unfinished again."""
        gone = [unit for unit in units if unit in self.finished]
        self._append([{"unit": unit} for unit in gone])
        for unit in gone:
            del self.finished[unit]

    def finish(self, result: Path, *, extends: bool = False) -> None:
        """Move the complete output from `scratch` to its place, and discard the units.

        An output that `extends` its predecessor replaces it even without `overwrite`.
        """
        check_free(self.output, self.overwrite or extends)
        target = self.output.resolve()
        if result.is_file():
            _sync(result)
        (self.folder / _PUBLISHED).write_text(str(result.stat().st_ino))
        # Only a file can replace a file in one step.
        if target.exists() and (target.is_dir() or result.is_dir()):
            target.rename(self.folder / _OLD)
        result.replace(target)
        self._discard()

    def drop_if_published(self) -> None:
        """Discard the work of a job that was killed just after its output had appeared."""
        with suppress(FileNotFoundError):
            if (self.folder / _PUBLISHED).read_text() == str(self.output.stat().st_ino):
                self._discard()

    def _append(self, entries: Iterable[Mapping[str, object]]) -> None:
        """Add entries to the journal, and wait until they are on the disk."""
        with (self.folder / JOURNAL).open("a") as file:
            # Each entry starts a line of its own, since the journal's last line may have been cut short.
            file.write("".join("\n" + json.dumps(entry) for entry in entries))
            file.flush()
            os.fsync(file.fileno())

    def _write_header(self, content: dict[str, object]) -> None:
        header = stamp("ledger") | content
        if read_header(self.folder) != header:
            temporary = self.folder / _NEXT_HEADER
            temporary.write_text(json.dumps(header, indent=1))
            _sync(temporary)
            temporary.replace(self.folder / HEADER)

    def _discard(self) -> None:
        """Forget all units and delete their files. The journal goes first, so that it never names a missing file."""
        (self.folder / JOURNAL).unlink(missing_ok=True)
        self.finished.clear()
        shutil.rmtree(self.data, ignore_errors=True)

    def _open(self) -> None:
        """Mark the folder as a ledger, clear up after a killed run, and make this run's scratch folder."""
        if read_header(self.folder) is None:
            self._write_header({})
        self._tidy()
        self.scratch.mkdir(parents=True)

    def _tidy(self) -> None:
        """Restore or delete an output that `finish` has set aside, and delete all scratch folders."""
        old = self.folder / _OLD
        target = self.output.resolve()
        if old.exists() and not target.exists():
            # The job stopped between the two renames of `finish`.
            old.rename(target)
        elif old.exists():
            # It is moved before it is deleted, so that a half-deleted output can never be restored.
            (self.folder / _SCRATCH).mkdir(exist_ok=True)
            old.rename(self.folder / _SCRATCH / uuid.uuid4().hex)
        for _ in range(3):  # running tasks may still be adding files
            shutil.rmtree(self.folder / _SCRATCH, ignore_errors=True)

    def _close(self) -> None:
        """Tidy up, and empty the folder unless it holds finished units for a later run."""
        self._tidy()
        if not self.finished:
            self._discard()
            for name in (_PUBLISHED, _NEXT_HEADER, HEADER, _LOCK):
                (self.folder / name).unlink(missing_ok=True)


def put(scratch: Path, *parts: bytes | memoryview) -> str:
    """Store the parts as one file in a ledger's scratch folder, and return the name for `Ledger.commit`.

    Workers call this. It makes no folder, so a task that outlives its run fails and leaves nothing behind.
    """
    name = uuid.uuid4().hex
    try:
        with (scratch / name).open("wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
    except FileNotFoundError:
        raise InputError(f"{scratch}: a worker cannot see this folder. Write to a shared file system.") from None
    return name


@contextmanager
def hold(output: PathLike, overwrite: bool) -> Iterator[Ledger]:
    """Yield an output's ledger, locked for this process. Its folder is removed at the end unless work is left in it.

    A full disk becomes an InputError. Once the job has begun, an InputError also tells that a rerun continues.
    """
    output = Path(output).expanduser()
    folder = partial_folder(output)
    ledger = None
    try:
        with _locked(output, folder):
            ledger = Ledger(output, folder, overwrite)
            try:
                ledger._open()
                yield ledger
            except RuntimeError as error:
                # HDF5 reports a full disk only as a RuntimeError that names no cause.
                if "NetCDF" in str(error) and shutil.disk_usage(folder).free < _FULL_DISK_BYTES:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
                raise
            finally:
                with suppress(OSError):
                    ledger._close()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise InputError(f"{output}: the disk is full ({error.strerror}). Free some space. {_CONTINUES}") from error
        raise
    except InputError as error:
        has_started = ledger is not None and (ledger.begun or bool(ledger.finished))
        if isinstance(error, OutputExists) or not has_started:
            raise
        raise InputError(f"{error} {_CONTINUES}") from error
    finally:
        if ledger is not None:
            with suppress(OSError):  # it is not empty if work is left in it
                folder.rmdir()


@contextmanager
def _locked(output: Path, folder: Path) -> Iterator[None]:
    """Make the ledger's folder and lock it. The system drops the lock when this process dies, however it dies."""
    if os.path.lexists(folder) and not _is_ours(folder):
        raise InputError(
            f"{folder}: it exists and is not an unfinished output of gridpp, so it is never overwritten. "
            "Choose another name for the output, or remove it yourself."
        )
    busy = InputError(f"{output}: another job is writing it. Wait for that one to end, or choose another name.")
    folder.mkdir(parents=True, exist_ok=True)
    lock_file = folder / _LOCK
    with lock_file.open("a") as file:
        try:
            _lock(file.fileno())
        except (BlockingIOError, PermissionError):
            raise busy from None
        except OSError as error:
            warn(f"{folder}: this file system has no locks ({error.strerror}). Run only one job on {output} at a time.")
        # The last holder may have removed the file since it was opened, and a lock on that file keeps nobody out.
        if not lock_file.exists() or not os.path.samestat(os.fstat(file.fileno()), lock_file.stat()):
            raise busy
        yield


def _lock(descriptor: int) -> None:
    """Take an exclusive lock on an open file without waiting, or raise an OSError."""
    try:
        import fcntl  # Windows lacks it, and the rest of gridpp must import there
    except ImportError:
        raise OSError(errno.ENOLCK, "Python has no module fcntl here") from None
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_ours(folder: Path) -> bool:
    """Whether a folder is a ledger, or was about to become one when its job was killed."""
    if folder.is_symlink() or not folder.is_dir():
        return False
    if read_header(folder) is not None:
        return True
    return all(entry.name in (_LOCK, _NEXT_HEADER) for entry in folder.iterdir())


def _sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot do it for a folder
            raise
    finally:
        os.close(descriptor)
