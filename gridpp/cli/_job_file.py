"""A job file as a list of command lines.

A job file has a TOML table for each step, whose keys are the options of the command of that name. Settings at the top
are shared by all steps that take them, and a step's inputs default to the outputs of the steps before it.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from gridpp._errors import InputError, some

#: A command of Typer's parser, and one of its options or arguments. Typer does not publish their base classes.
Command: TypeAlias = Any
_Parameter: TypeAlias = Any
#: Values from a TOML file, under keys that are spelled with underscores.
_Settings = dict[str, Any]

#: The steps in the order in which they run, each with its default output.
_STEPS = {
    "aggregate": "daily.zarr",
    "prepare": "table.nc",
    "check": None,
    "fit": "model.nc",
    "krige": "fields.zarr",
    "predict": "predictions.zarr",
    "climatology": "climatology.zarr",
    "regions": "regions.csv",
    "rolling": "rolling.nc",
    "crossval": "forecasts.nc",
    "verify": None,
    "export": "map.tif",
    "plot": "map.png",
}
#: The steps that fit a model of their own. They take the settings `_OF_FIT` from the last [fit], not its output.
_REFITTING = ("crossval", "rolling")
_OF_FIT = ("model", "target", "drop_gross_errors", "keep_faults")
#: The settings that say how an archive is read. A step that reads no archive would refuse them.
_OF_ARCHIVE = ("grid", "name", "crop", "input_member")
#: The steps that read the output of the first [aggregate], unless they name an archive of their own.
_READING_DAYS = ("prepare", "predict", "climatology")
#: The settings that may stand at the top of the file.
_SHARED = ("archive", *_OF_ARCHIVE, "terrain", "seed", "workers", "scheduler")


@dataclass(frozen=True)
class Step:
    """One command of a job file.

    Attributes:
        name: The command's name.
        label: How messages name the step, such as "[fit]" or "[[predict]] 2".
        arguments: The command line, without the command's name.
        settings: The same options by key, including those that are shared or implied.
    """

    name: str
    label: str
    arguments: list[str]
    settings: _Settings


def steps_of(job: Mapping[str, object], commands: Mapping[str, Command], cluster: Mapping[str, object]) -> list[Step]:
    """Return the steps of a job file in the order in which they run. All are checked before any runs.

    `cluster` overrules the workers and the scheduler of every step.
    """
    job = _with_underscores(job)
    known = [*_STEPS, *_SHARED]
    unknown = [key for key in job if key not in known]
    if unknown:
        raise InputError(f"there is no step or setting {some(unknown)}. There are {some(known, 20)}.")
    steps: list[Step] = []
    for name in _STEPS:
        tables = [] if name == "aggregate" and job.get(name) is False else as_list(job.get(name, []))
        for number, table in enumerate(tables, start=1):
            if not isinstance(table, dict):
                raise InputError(f"{name} must be a table that starts with the line [{name}].")
            label = f"[{name}]" if len(tables) == 1 else f"[[{name}]] {number}"
            own = _with_underscores(table)
            _check_keys(own, commands[name], label)
            settings = _implied(name, job, own, steps) | own | dict(cluster)
            steps.append(checked_step(name, label, settings, commands[name]))
    if not steps:
        raise InputError(f"it has no step. Add tables such as {some(f'[{name}]' for name in _STEPS)}.")
    _check_outputs_differ(steps)
    return steps


def _with_underscores(table: Mapping[str, object]) -> _Settings:
    return {key.replace("-", "_"): value for key, value in table.items()}


def _long_flag(parameter: _Parameter) -> str:
    """Return an option's longest spelling, such as --output, or an argument's name."""
    return max(parameter.opts, key=len)


def _parameters(command: Command) -> dict[str, _Parameter]:
    """Return the options and arguments that a job file may set, by their keys there."""
    parameters = {}
    for parameter in command.params:
        key = _long_flag(parameter).lstrip("-").replace("-", "_")
        if key not in ("overwrite", "help"):
            parameters[key] = parameter
    return parameters


def _check_keys(own: _Settings, command: Command, label: str) -> None:
    parameters = _parameters(command)
    unknown = [key for key in own if key not in parameters]
    if unknown:
        raise InputError(f"{label} has no setting {some(unknown)}. It has {some(parameters, 30)}.")


def _files_written(steps: list[Step]) -> defaultdict[str, list[str]]:
    """Return the outputs and reports of these steps, by the name of the command."""
    written: defaultdict[str, list[str]] = defaultdict(list)
    for step in steps:
        written[step.name] += [str(step.settings[key]) for key in ("output", "report") if key in step.settings]
    return written


def _implied(name: str, job: Mapping[str, object], own: _Settings, earlier: list[Step]) -> _Settings:
    """Return the settings that a step has unless its `own` say otherwise: the shared ones, its inputs and its output.

    The result may hold keys that the command does not take. None stands for a setting that is left out.
    """
    implied: _Settings = {key: job[key] for key in _SHARED if key in job}
    implied["output"] = _STEPS[name]
    # A rolling step predicts for its table, unless it names inputs of its own.
    implied["inputs"] = None if name == "rolling" else job.get("archive")
    prepares_without_archive = name == "prepare" and not own.get("archive", job.get("archive"))
    rolls_without_archive = name == "rolling" and not own.get("inputs")
    if prepares_without_archive or rolls_without_archive:
        implied |= dict.fromkeys(_OF_ARCHIVE)

    written = _files_written(earlier)
    if name == "aggregate":
        first_table = next(iter(as_list(job.get("prepare", []))), None)
        if isinstance(first_table, dict):
            implied |= {key: _with_underscores(first_table).get(key) for key in ("hours", "min_values")}
    elif written["aggregate"] and name in _READING_DAYS and not own.keys() & {"archive", "inputs"}:
        # The daily archive has its terrain, its names and its crop already.
        implied |= dict.fromkeys(_OF_ARCHIVE) | dict.fromkeys(("archive", "inputs"), written["aggregate"][0])
    tables = written["prepare"]
    if tables:
        implied["table"] = implied["train"] = tables[0]
    if len(tables) > 1:
        implied["test"] = tables[1]
    implied["forecasts"] = written["crossval"] or written["rolling"]
    results = [step for step in earlier if step.name in ("krige", "predict", "climatology")]
    on_grids = [str(step.settings["output"]) for step in results if "at" not in step.settings]
    if on_grids:
        implied["path"] = on_grids[-1]

    fits = [step for step in earlier if step.name == "fit"]
    if fits and name in _REFITTING:
        implied |= {key: fits[-1].settings.get(key) for key in _OF_FIT}
    elif written["fit"] and name != "fit":
        implied["model"] = written["fit"][-1]
    return implied


def checked_step(name: str, label: str, settings: _Settings, command: Command) -> Step:
    """Make a step from the settings that its command takes, and let the command's parser check them."""
    parameters = _parameters(command)
    taken = {}
    for key, value in settings.items():
        is_left_out = value is None or value is False
        if key in parameters and not is_left_out:
            taken[key] = value
    arguments = _command_line(taken, parameters, label)
    try:
        command.make_context(name, list(arguments))  # a copy, since the parser consumes the list
    except Exception as error:  # the parser's classes are private to Typer
        message = error.format_message() if hasattr(error, "format_message") else str(error)
        raise InputError(f"{label}: {message}") from error
    return Step(name, label, arguments, taken)


def _command_line(settings: _Settings, parameters: dict[str, _Parameter], label: str) -> list[str]:
    """Spell the settings as a user would type them, with the options first."""
    options = []
    positional = []
    for key, parameter in parameters.items():
        value = settings.get(key, [])
        words = _place_words(value) if key == "at" else as_words(value)
        if not words and parameter.required:
            raise InputError(f"{label} needs {key}, which no earlier step or shared setting supplies.")
        takes_one_value = not parameter.multiple and parameter.nargs == 1
        if len(words) > 1 and takes_one_value:
            if key != "crop":
                raise InputError(f"{label}: {key} takes one value, not {some(words)}. Repeat the step with [[...]].")
            words = [",".join(words)]
        if parameter.param_type_name == "argument":
            positional += words
        elif parameter.is_flag and value is True:
            options.append(_long_flag(parameter))
        else:
            options += [f"{_long_flag(parameter)}={word}" for word in words]
    return [*options, "--", *positional]


def as_words(value: object) -> list[str]:
    """Return one word for each entry of a list, and one word NAME=VALUE for each value in a table."""
    if not isinstance(value, dict):
        return [str(each) for each in as_list(value)]
    words = []
    for name, values in value.items():
        words += [f"{name}={each}" for each in as_list(values)]
    return words


def _place_words(value: object) -> list[str]:
    """Return one word for each place. A list of numbers is one place."""
    entries = as_list(value)
    if entries and all(isinstance(entry, int | float) for entry in entries):
        return [",".join(map(str, entries))]
    return [word for entry in entries for word in (_place_words(entry) if isinstance(entry, list) else [str(entry)])]


def as_list(value: object) -> list[object]:
    """Return a setting that may hold one value or several as a list."""
    return value if isinstance(value, list) else [value]


def _check_outputs_differ(steps: list[Step]) -> None:
    outputs = [Path(path).resolve() for paths in _files_written(steps).values() for path in paths]
    for path in outputs:
        if outputs.count(path) > 1:
            raise InputError(f"several steps write {path.name}. Give each its own output.")
