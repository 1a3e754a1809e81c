"""What all jobs share: the id that tells whether an output is up to date, the ledger, and the cluster.

The functions here import `distributed` only when they need a cluster, so that a job with nothing to do ends at once.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from gridpp._errors import InputError, OutputExists
from gridpp.core._default import DEFAULT
from gridpp.io._output import is_done, job_id
from gridpp.io._unfinished import partial_folder, read_header
from gridpp.resume._ledger import Ledger, hold

if TYPE_CHECKING:
    from distributed import Client

#: The paths, patterns and URLs that a job reads. None stands for an optional input that was not given.
Files = Sequence[Path | str | None]


class Job(NamedTuple):
    """A job that has work to do: the digest of its settings and input files, and the ledger of its output."""

    id: str
    ledger: Ledger


def switched_on(**options: object) -> dict[str, bool]:
    """Return True under the name of each option that was given.

    The other options stay out of a job's id, so that adding an option to gridpp does not change the ids of old jobs.
    """
    return {name: True for name, given in options.items() if given}


def length_setting(unresolved_km: float | None) -> dict[str, float]:
    """Return the checked setting `unresolved_km` for a job's id, or nothing if it was not given."""
    if unresolved_km is None:
        return {}
    from gridpp.models.gumbel._spec import checked_length

    return {"unresolved_km": checked_length("--unresolved-km (unresolved_km=)", unresolved_km)}


def places_setting(at: list[str]) -> dict[str, list[str]]:
    """Return the setting `at` for a job's id, or nothing if it was not given."""
    return {"at": at} if at else {}


def place_files(at: list[str]) -> list[str]:
    """Return the files among a job's places. An entry that is neither a file nor a position is refused."""
    if not at:
        return []
    from gridpp.io.stations._places import files_among

    return files_among(at)


def specification_file(model: str | None) -> Path | None:
    """Return the TOML file that `model` names, or None for a preset."""
    return Path(model) if model and model.endswith(".toml") else None


def model_identity(model: str | None, table: Path, target: str) -> str | list[str]:
    """Return what stands for the model in a job's id.

    The default model stands under its preset's name, followed by any inputs that it goes without for this table.
    """
    from gridpp.io._table import as_table
    from gridpp.models._choosing import default_for

    if model is not None:
        return model
    left_out = default_for(as_table(table), target)[1]
    return [DEFAULT, *left_out] if left_out else DEFAULT


def pending(output: Path, overwrite: bool, settings: Mapping[str, object], files: Files) -> str | None:
    """Return the job's id. If the output already holds the job's result, say so and return None."""
    paths = [path for path in files if path is not None]
    if any(Path(path).resolve() == output.resolve() for path in paths):
        raise InputError(f"{output}: the output is also an input. Give it another name.")
    job = job_id(settings, *paths)
    if is_done(output, job, overwrite):
        print(f"{output} already holds this job's result.")
        return None
    return job


@contextmanager
def resuming(
    output: Path, overwrite: bool, settings: Mapping[str, object], files: Files, *, extensible: bool = False
) -> Iterator[Job | None]:
    """Hold the output's ledger and yield the job, or yield None if the output already holds the job's result.

    Another job's output is refused unless `overwrite` is set. If the output is `extensible`, that is left to the
    caller, which may be able to add to it.
    """
    try:
        job = pending(output, overwrite, settings, files)
    except OutputExists:
        if not extensible:
            raise
        job = pending(output, True, settings, files)
    if job is None:
        _drop_leftover_work(output)
        yield None
        return
    with hold(output, overwrite) as ledger:
        yield Job(job, ledger)


def _drop_leftover_work(output: Path) -> None:
    """Remove the ledger of a job that was killed between publishing its output and tidying up."""
    if read_header(partial_folder(output)):
        with suppress(InputError), hold(output, False) as ledger:
            ledger.drop_if_published()


@contextmanager
def cluster_on_demand(
    workers: int | None, scheduler: str | None, files: Files = ()
) -> Iterator[Callable[[], "Client"]]:
    """Yield a function that returns the job's client. The cluster is started or joined at the first call.

    So a refusal comes at once, and a job whose units are all finished starts no cluster. The workers must see `files`.
    """
    from gridpp.cluster._client import connect

    with ExitStack() as stack:
        yield cache(lambda: stack.enter_context(connect(workers, scheduler, files)))
