"""The `run` command."""

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Annotated, cast

import typer
from typer.core import TyperGroup

from gridpp._errors import InputError, OutputExists
from gridpp.cli._job_file import Command, Step, as_list, steps_of

#: The steps whose file cannot hold a job's id, each with the setting that names the file. Other outputs hold their own.
_PLAIN_FILES = {"check": "report", "verify": "report", "export": "output", "plot": "output", "regions": "output"}
#: The settings that name what those steps read.
_INPUT_KEYS = (
    *("path", "table", "forecasts", "reference", "predictors", "regions", "mask", "outline", "observations"),
    *("model", "inputs", "grid", "terrain", "surroundings", "history"),
)


def run(
    context: typer.Context,
    job: Annotated[Path, typer.Argument(help="A TOML file with a table for each step, such as [fit].")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the outputs of steps that have changed.")
    ] = False,
    workers: Annotated[int | None, typer.Option(min=1, help="Run every step on so many local workers.")] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Run every step on this Dask scheduler. [default: $DASK_SCHEDULER_ADDRESS]"
        ),
    ] = None,
) -> None:
    """Run a chain of commands from one file, skipping finished steps and continuing unfinished ones.

    Example: gridpp run job.toml
    """
    from gridpp.cli._shared_archive import with_aggregation
    from gridpp.io._toml import read_toml

    cluster = _cluster_settings(workers, scheduler)
    commands = cast(TyperGroup, context.find_root().command).commands
    settings = read_toml(job)
    ledger = job.resolve().with_name(f".{job.name}.done")
    with contextlib.chdir(job.resolve().parent):
        try:
            steps = steps_of(settings, commands, cluster)
        except InputError as error:
            raise InputError(f"{job}: {error}") from None
        if "aggregate" not in settings:
            steps = with_aggregation(steps, commands, job.stem)
        outputs = {str(step.settings["output"]) for step in steps if "output" in step.settings}
        for step in steps:
            print(step.label, flush=True)
            try:
                _run_step(commands[step.name], step, ledger, overwrite, outputs)
            except InputError as error:
                raise InputError(f"{job}, {step.label}: {error}") from error
            # Otherwise a log would show this step's text after the next step's progress, or lose it at a kill.
            sys.stdout.flush()


def _cluster_settings(workers: int | None, scheduler: str | None) -> dict[str, object]:
    """Return the settings that overrule the job file's choice of cluster. Options come before the environment."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a local cluster and --scheduler joins a running one. Give only one of them.")
    if workers is None:
        scheduler = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS") or None
    if workers or scheduler:
        return {"workers": workers, "scheduler": scheduler}
    return {}


def _run_step(command: Command, step: Step, ledger: Path, overwrite: bool, outputs: set[str]) -> None:
    """Run one step, unless its result exists. `outputs` holds the outputs of all the job's steps.

    A picture or a report cannot record the job that made it, so the JSON file `ledger` does that for them.
    """
    plain_file = _plain_file(step)
    if plain_file and Path(plain_file).exists():
        inputs = _inputs(step)
        if _recorded(ledger, "done").get(plain_file) == _digest(step, plain_file, *inputs):
            print(f"{plain_file} already holds this job's result.")
            return
        # A file that nobody has edited follows its inputs, if an earlier step was allowed to change or extend those.
        is_unedited = _recorded(ledger, "written").get(plain_file) == _digest(step, plain_file)
        if is_unedited and outputs.issuperset(inputs):
            overwrite = True
    try:
        _invoke(command, step)  # first without --overwrite, so that a step continues or extends its output if it can
    except OutputExists:
        if not overwrite:
            raise
        _invoke(command, step, "--overwrite")
    if plain_file:
        _record(ledger, step, plain_file)


def _invoke(command: Command, step: Step, *flags: str) -> None:
    with command.make_context(step.name, [*flags, *step.arguments]) as context:
        command.invoke(context)


def _plain_file(step: Step) -> str | None:
    """Return the picture, report or table that a step writes, if any."""
    if str(step.settings.get("output")).lower().endswith(".csv"):
        return str(step.settings["output"])
    if step.name not in _PLAIN_FILES:
        return None
    path = step.settings.get(_PLAIN_FILES[step.name])
    return str(path) if path else None


def _inputs(step: Step) -> list[str]:
    inputs = []
    for key in _INPUT_KEYS:
        inputs += [str(path) for path in as_list(step.settings.get(key, []))]
    # Places and crops may be files too.
    words = [word for key in ("at", "crop") for word in as_list(step.settings.get(key, [])) if isinstance(word, str)]
    return inputs + [word for word in words if step.name != "plot" and Path(word).is_file()]


def _digest(step: Step, *files: str) -> str:
    """Return a digest of a step's command line, and of the names, sizes and ages of some files."""
    from gridpp.io._output import job_id

    return job_id({"arguments": step.arguments}, *files)


def _record(ledger: Path, step: Step, plain_file: str) -> None:
    """Note a file's digest with its inputs under "done", and without them under "written"."""
    from gridpp.io._format import stamp
    from gridpp.io._plain_file import replacing

    with replacing(ledger) as temporary:
        records = {
            "done": _recorded(ledger, "done") | {plain_file: _digest(step, plain_file, *_inputs(step))},
            "written": _recorded(ledger, "written") | {plain_file: _digest(step, plain_file)},
        }
        temporary.write_text(json.dumps(stamp("ledger") | records, indent=1))


def _recorded(ledger: Path, key: str) -> dict[str, str]:
    """Return the digests that `_record` has noted under a key, by file. A missing or damaged ledger holds none."""
    try:
        return dict(json.loads(ledger.read_text())[key])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
