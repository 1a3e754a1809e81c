"""The gridpp command: its subcommands, and how errors and warnings reach the terminal."""

import sys
import warnings
from functools import partial
from typing import Annotated

import typer

from gridpp._collector import collect_less
from gridpp._errors import GridppWarning, InputError
from gridpp._version import __version__
from gridpp.cli import (
    _aggregate,
    _check,
    _climatology,
    _crossval,
    _demo,
    _export,
    _fetch,
    _fit,
    _info,
    _krige,
    _plot,
    _predict,
    _prepare,
    _regions,
    _rolling,
    _run,
    _verify,
)
from gridpp.cli._signals import stopping_at_sigterm

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    _demo.demo,
    _fetch.fetch,
    _aggregate.aggregate,
    _prepare.prepare,
    _check.check,
    _fit.fit,
    _krige.krige,
    _predict.predict,
    _climatology.climatology,
    _regions.regions,
    _rolling.rolling,
    _crossval.crossval,
    _verify.verify,
    _info.info,
    _plot.plot,
    _export.export,
    _run.run,
):
    app.command(short_help=str(command.__doc__).partition("\n")[0])(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gridpp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    debug: Annotated[bool, typer.Option("--debug", help="Show tracebacks.")] = False,
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Probabilistic post-processing of wind gusts on grids."""


def _show_once(shown: set[str], message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    """Print a warning on one line of stderr, unless its text is among those `shown`."""
    # Python's own record of what it has shown is by line of code, and is wiped whenever a library changes a filter.
    label = "" if issubclass(category, GridppWarning) else f"{category.__name__}: "
    text = f"warning: {label}{message}"
    if text not in shown:
        shown.add(text)
        print(text, file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command line, by default this process's own.

    An error is printed as one line, unless --debug stands anywhere among the arguments. The exit code is 2 for bad
    input or a failing file, and 1 for any other error.
    """
    if arguments is None:
        arguments = sys.argv[1:]
        collect_less()
    with warnings.catch_warnings():
        warnings.simplefilter("default", GridppWarning)
        warnings.showwarning = partial(_show_once, set())
        try:
            with stopping_at_sigterm():
                app([word for word in arguments if word != "--debug"], prog_name="gridpp")
        except Exception as error:
            if "--debug" in arguments:
                raise
            if isinstance(error, InputError | OSError):
                print(f"error: {error}", file=sys.stderr)
                sys.exit(2)
            print(f"error: {type(error).__name__}: {error} (--debug shows the traceback)", file=sys.stderr)
            sys.exit(1)
