"""The errors and warnings that users meet."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Notice = tuple[str, type[Warning]]
_held: ContextVar[list[Notice] | None] = ContextVar("held", default=None)


class InputError(ValueError):
    """A file, table or argument cannot be used. The message names the cause and the remedy."""


class OutputExists(InputError):
    """An output is in the way, and --overwrite would replace it."""


class GridppWarning(UserWarning):
    """The work goes on, but on an assumption or with a loss that the user should know of."""


class ConvergenceWarning(GridppWarning):
    """A model's draws may not represent its posterior."""


def warn(message: str, category: type[Warning] = GridppWarning) -> None:
    if (held := _held.get()) is not None:
        held.append((message, category))
    else:
        level, frame = 1, sys._getframe()  # the line to show is the user's own
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("gridpp."):
            level, frame = level + 1, frame.f_back
        warnings.warn(message, category, stacklevel=level)


def is_holding() -> bool:
    return _held.get() is not None


@contextmanager
def holding_warnings() -> Iterator[list[Notice]]:
    """Collect this thread's warnings in place of showing them, so that a task can send them to its client."""
    held: list[Notice] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def some(items: Iterable[object], most: int = 8) -> str:
    """A short list for a message."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "none") + more


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
