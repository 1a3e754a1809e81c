"""Showing the progress of work on a cluster."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dask.delayed import Delayed
from distributed import Client, futures_of, wait
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from gridpp._errors import warn

_POLL_SECONDS = 0.25
_PATIENCE_SECONDS = 30


def wait_with_progress(client: Client, collection: Any, label: str) -> None:
    """Wait for a persisted collection, or compute a Delayed, with progress on stderr.

    The first task to fail cancels the rest, and its own exception is raised.
    """
    futures = [client.compute(collection)] if isinstance(collection, Delayed) else futures_of(collection)
    try:
        with _display(label) as show:
            _follow(client, futures, show)
    except BaseException:
        with suppress(Exception):  # the cluster may be what failed
            client.cancel(futures)
        raise


def _follow(client: Client, futures: list[Any], show: Callable[[float], None]) -> None:
    most, patience = 1, time.monotonic() + _PATIENCE_SECONDS
    while True:
        for future in futures:
            if future.status in ("error", "cancelled"):
                future.result()
        futures = [future for future in futures if future.status != "finished"]
        if not futures:
            return
        left = _tasks_left(client, futures)
        most = max(most, left)
        if left:
            show(1 - left / most)
        if time.monotonic() > patience:
            patience = float("inf")
            if not client.nthreads():
                warn("The cluster has no workers. The job waits until one joins.")
        with suppress(TimeoutError):
            wait(futures[-1:], timeout=_POLL_SECONDS)


def _tasks_left(client: Client, futures: list[Any]) -> int:
    # A local function is sent by value, so the scheduler does not need gridpp.
    def count(dask_scheduler: Any, keys: list[Any]) -> int:
        stack = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
        groups = {}
        while stack:  # by group, since there may be a great many tasks
            group = getattr(item := stack.pop(), "group", item)
            if group.name not in groups:
                groups[group.name] = group
                stack.extend(group.dependencies)
        unfinished = ("waiting", "queued", "no-worker", "processing")
        return sum(group.states[state] for group in groups.values() for state in unfinished)

    return int(client.run_on_scheduler(count, keys=[future.key for future in futures]))


@contextmanager
def _display(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the fraction done."""
    console = Console(stderr=True, markup=False, highlight=False)
    if console.is_terminal or console.is_jupyter:
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, console=console, redirect_stdout=False) as progress:
            task = progress.add_task(label, total=1)
            yield lambda fraction: progress.update(task, completed=fraction)
            progress.update(task, completed=1)
        return

    start, shown = time.monotonic(), 0

    def show(fraction: float) -> None:
        nonlocal shown
        if (quarters := int(4 * fraction)) > shown:
            shown = quarters
            console.print(f"{label}: {fraction:.0%}")

    console.print(f"{label}: started")
    yield show
    console.print(f"{label}: done in {time.monotonic() - start:.1f} s")
