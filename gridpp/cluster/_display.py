"""Progress on stderr: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars

from gridpp.cluster._estimate import Progress

#: Lines are a tenth of the elapsed time apart, within these limits: a day's log has about 330.
_LEAST_SECONDS = 10
_MOST_SECONDS = 300
_MOST_SHARE = 0.99


def log(text: str) -> None:
    """Print a line with the time to stderr."""
    print(f"{datetime.now().astimezone().isoformat(timespec='seconds')} {text}", file=sys.stderr, flush=True)


#: A function that shows the progress of this run, and the number of finished units including those of earlier runs.
Show = Callable[[Progress, int], None]


@contextmanager
def display(label: str, total: int | None = None, before: int = 0) -> Iterator[Show]:
    """Yield a function that shows the progress of a job, which may have a `total` of units.

    `before` of the units were done by an earlier run. The share that is shown never falls, and stays below 100 % until
    the job ends.
    """
    share_before = before / total if total else 0
    highest_share = share_before

    def describe(progress: Progress, done: int) -> tuple[float, list[str]]:
        nonlocal highest_share
        share = share_before + (1 - share_before) * progress.share
        highest_share = max(highest_share, min(share, _MOST_SHARE))
        notes = [f"{done} of {total} units"] if total else []
        if progress.seconds_left is not None:
            notes.append(f"about {_duration(max(progress.seconds_left, 1), 0)} left")
        return highest_share, notes

    console = Console(stderr=True, markup=False, highlight=False)
    if console.is_terminal or console.is_jupyter:
        name = TextColumn("{task.description}", markup=False)
        note = TextColumn("{task.fields[note]}", markup=False)
        columns = name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), note
        with Bars(*columns, console=console, redirect_stdout=False) as bars:
            task = bars.add_task(label, total=1, note="")
            bars.update(task, completed=share_before)
            latest_count = ""

            def draw(progress: Progress, done: int) -> None:
                nonlocal latest_count
                share, notes = describe(progress, done)
                latest_count = notes[0] if total else ""
                bars.update(task, completed=share, note=", ".join(notes))

            yield draw
            bars.update(task, completed=1, note=latest_count)
        return

    start = time.monotonic()
    shown = start

    def write(progress: Progress, done: int) -> None:
        nonlocal shown
        now = time.monotonic()
        interval = min(max((now - start) / 10, _LEAST_SECONDS), _MOST_SECONDS)
        if now - shown >= interval:
            shown = now
            share, notes = describe(progress, done)
            log(f"{label}: {', '.join([f'{share:.0%}', *notes])}")

    if not total:
        log(f"{label}: started")
    elif before:
        log(f"{label}: continuing after {before} of {total} units")
    else:
        log(f"{label}: started, 0 of {total} units")
    yield write
    log(f"{label}: done in {_duration(time.monotonic() - start, 1)}")


def _duration(seconds: float, decimals: int) -> str:
    """Put a time into words, with so many decimals if it is below ten seconds."""
    if seconds < 100:
        return f"{seconds:.{decimals}f} s" if seconds < 10 else f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
