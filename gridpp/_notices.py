"""The warnings of many like tasks, passed on to the user once for each kind."""

import re
from collections.abc import Iterable, Sequence

from gridpp._errors import ConvergenceWarning, Notice, some, warn


def pass_on(tasks: Iterable[tuple[Sequence[str], Sequence[Notice]]], lead: str, told: Sequence[Notice] = ()) -> str:
    """Each task comes with its labels, which follow `lead`. Returns any warning of unconverged fits."""
    kinds: dict[object, tuple[Notice, dict[str, None]]] = {}
    for labels, notices in tasks:
        for notice in notices:
            kinds.setdefault(_kind(notice), (notice, {}))[1].update(dict.fromkeys(labels))
    unconverged = ""
    for kind, ((message, category), where) in kinds.items():
        if kind not in map(_kind, told):
            warn(text := f"{lead} {some(where)}: {message}", category)
            unconverged = text if category is ConvergenceWarning else unconverged
    return unconverged


def _kind(notice: Notice) -> object:
    """A message without its figures and its lists of stations."""
    if notice[1] is ConvergenceWarning:
        return notice[1]
    return re.sub(r"\(.*\)|[\d.]+", "", re.sub(r"\bstation \S+(, \S+)*( and \d+ more)?", "", notice[0]))
