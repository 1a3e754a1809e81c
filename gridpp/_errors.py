"""The errors and warnings that users meet."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A file, table or argument cannot be used. The message names the cause and the remedy."""


class GridppWarning(UserWarning):
    """The work goes on, but on an assumption or with a loss that the user should know of."""


class ConvergenceWarning(GridppWarning):
    """A model's draws may not represent its posterior."""


def warn(message: str, category: type[Warning] = GridppWarning) -> None:
    warnings.warn(message, category, stacklevel=3)


def some(items: Iterable[object], most: int = 8) -> str:
    """A short list for a message."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "none") + more


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
