"""Reading the folder OUT.partial, in which an output lives until it is complete."""

import json
from pathlib import Path
from typing import Any

from gridpp._errors import InputError
from gridpp.io._format import KIND, check_version

HEADER, JOURNAL = "ledger.json", "finished.jsonl"
_SUFFIX = ".partial"


def partial_folder(output: Path) -> Path:
    target = output.expanduser().resolve()
    return target.with_name(target.name + _SUFFIX)


def read_header(folder: Path) -> dict[str, Any] | None:
    """None unless the folder holds a ledger of ours."""
    try:
        header = json.loads((folder / HEADER).read_text())
    except (OSError, ValueError):
        return None
    if not isinstance(header, dict) or header.get(KIND) != "ledger":
        return None
    check_version(header, folder)
    return header


def read_journal(folder: Path) -> dict[str, Any]:
    """Each finished unit's record. A line that a kill or a full disk cut short counts for nothing."""
    try:
        lines = (folder / JOURNAL).read_bytes().splitlines()
    except FileNotFoundError:
        return {}
    finished = {}
    for line in lines:
        try:
            entry = json.loads(line)
        except ValueError:
            continue
        if "record" in entry:
            finished[entry["unit"]] = entry["record"]
        else:
            finished.pop(entry["unit"], None)
    return finished


def progress(path: Path) -> dict[str, Any] | None:
    """How far the job is that writes this output, or whose folder this is. None if there is no such job."""
    folder = path if path.name.endswith(_SUFFIX) else partial_folder(path)
    if (header := read_header(folder)) is None:
        return None
    facts = {"command": header.get("command", "a job"), "finished": len(read_journal(folder))}
    return facts | {"total": header.get("total", 0), "folder": str(folder)}


def in_progress(facts: dict[str, Any]) -> str:
    done = "{command} has done {finished} of {total} units of work".format(**facts)
    return (
        f"{done if facts['total'] else 'the job has only just started'}. If it has stopped, run the same command again."
    )


def check_finished(path: Path) -> None:
    if (path.name.endswith(_SUFFIX) or not path.exists()) and (facts := progress(path)):
        raise InputError(f"{path}: this output is unfinished: {in_progress(facts)}")
