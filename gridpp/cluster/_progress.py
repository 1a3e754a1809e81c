"""Running work on a cluster, with its progress shown."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import compress
from typing import Any, TypeVar

from dask.delayed import Delayed
from distributed import Client, Future, futures_of, wait

from gridpp.cluster._display import display
from gridpp.cluster._estimate import Estimator, Progress, ask_scheduler
from gridpp.cluster._watch import Watch, explaining_failures

_POLL_SECONDS = 0.25
#: The scheduler logs each question about its tasks. They are a fiftieth of the elapsed time apart, within these limits.
_LEAST_ASK_SECONDS = 0.5
_MOST_ASK_SECONDS = 30
_FAILED = ("error", "cancelled")

Name = TypeVar("Name")
#: Anything that Dask can compute, such as a Delayed, an array or a Dataset.
Collection = object


def run_units(
    client: Client,
    units: Iterable[tuple[Name, Collection]],
    finished: Callable[[Name, Any], object],
    label: str,
    *,
    total: int,
    done: int = 0,
    in_flight: int | None = None,
    ordered: bool = False,
    sizes: Mapping[Name, float] | None = None,
) -> None:
    """Compute each `(name, collection)` of `units`, and call `finished(name, result)` in this thread.

    `units` is read only as places become free, so a generator builds each graph just in time. There are `in_flight`
    places, by default two for each thread that the cluster has at the moment. `total` includes the `done` units of an
    earlier run. With `ordered`, results are handed over in the order of `units`, which makes sums repeatable.
    `sizes` gives the relative work of all units that are not done, for the estimate of the time left. By default the
    units count alike.

    The first unit to fail cancels the rest and raises its own exception, once the finished ones are handed over.
    """
    units = iter(units)
    changed = threading.Event()
    flying: list[tuple[Name, Future]] = []
    whole_size = max(total - done, 1) if sizes is None else sum(sizes.values())
    finished_share = 0.0

    def share_of(name: Name) -> float:
        return (1 if sizes is None else sizes[name]) / whole_size

    with _cancelling(client, lambda: [future for _, future in flying]), display(label, total, done) as show:
        watch = Watch(client)
        gauge = _Gauge(client)
        while True:
            places = in_flight or 2 * max(watch.threads, 1)
            # One at a time: building a hundred graphs must not hold up the record of finished units.
            unit = next(units, None) if len(flying) < places else None
            if unit is not None:
                name, collection = unit
                # No variable holds the future, since that would keep its result in a worker's memory.
                flying.append((name, client.compute(collection)))
                flying[-1][1].add_done_callback(lambda _: changed.set())
                changed.set()
            if not flying:
                return watch.look(last=True)
            changed.wait(_POLL_SECONDS)
            changed.clear()
            failed = [future for _, future in flying if future.status in _FAILED]
            while True:
                ready = _first_finished(flying[:1] if ordered else flying)
                if ready is None:
                    break
                finished(flying[ready][0], flying[ready][1].result())
                finished_share += share_of(flying[ready][0])
                del flying[ready]
                done += 1
                changed.set()
            for future in failed:
                future.result()
            watch.look()
            show(gauge.read(watch.threads, finished_share, {future: share_of(name) for name, future in flying}), done)


def _first_finished(flying: list[tuple[Name, Future]]) -> int | None:
    return next((index for index, (_, future) in enumerate(flying) if future.status == "finished"), None)


def wait_with_progress(client: Client, collection: Collection, label: str) -> None:
    """Wait for a persisted collection, or compute a Delayed, with progress on stderr.

    The first task to fail cancels the rest, and its own exception is raised.
    """
    futures = [client.compute(collection)] if isinstance(collection, Delayed) else futures_of(collection)
    with _cancelling(client, lambda: futures), display(label) as show:
        watch = Watch(client)
        gauge = _Gauge(client)
        while True:
            waiting = [future for future in futures if future.status != "finished"]
            if not waiting:
                break
            for future in waiting:
                if future.status in _FAILED:
                    future.result()
            show(gauge.read(watch.threads, 0, dict.fromkeys(waiting, 1 / len(waiting))), 0)
            watch.look()
            with suppress(TimeoutError):
                wait(waiting[-1:], timeout=_POLL_SECONDS)
        watch.look(last=True)


@contextmanager
def _cancelling(client: Client, futures: Callable[[], list[Future]]) -> Iterator[None]:
    """Cancel the futures that are under way if the block fails or is interrupted."""
    try:
        with explaining_failures(client):
            yield
    except BaseException:
        if client.status == "running":
            with suppress(Exception):  # the cluster may be what failed
                client.cancel(futures())
        raise


class _Gauge:
    """Reads a job's progress from the scheduler, from the moment when the gauge is made."""

    def __init__(self, client: Client) -> None:
        self._client = client
        before, _ = ask_scheduler(client, [])
        self._estimator = Estimator(before)
        self._started = time.monotonic()
        self._asked = self._started
        self._progress = Progress(0, None)

    def read(self, threads: int, finished: float, flying: Mapping[Future, float]) -> Progress:
        """Return the progress, given the share of the job that is `finished` and that of each future under way."""
        interval = min(max((self._asked - self._started) / 50, _LEAST_ASK_SECONDS), _MOST_ASK_SECONDS)
        if time.monotonic() - self._asked < interval:
            return self._progress
        tasks, has_arrived = ask_scheduler(self._client, list(flying))
        self._asked = time.monotonic()
        submitted = finished + sum(compress(flying.values(), has_arrived))
        self._progress = self._estimator.progress(tasks, self._asked - self._started, threads, finished, submitted)
        return self._progress
