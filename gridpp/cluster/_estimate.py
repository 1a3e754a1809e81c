"""How far a job is and how long it will still take, judged from the tasks that the scheduler knows.

Tasks of one *kind*, which Dask calls a prefix, take about equally long, while the kinds differ by factors of thousands.
So work is measured in seconds of computing: each unfinished task counts as much as the latest finished ones of its
kind. The first tasks of a kind also load or compile its code, so they are left out once each thread has run another.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from distributed import Client, Future, Scheduler

#: A task is guessed to take this long until one of its kind has finished. Most kinds only move data about.
_GUESSED_SECONDS = 0.1
#: In a task that takes longer than this, the loading and compiling of code matter little.
_LONG_SECONDS = 60
#: The latest tasks of a kind are this share of its finished ones, but at least so many for each thread.
_LATEST_SHARE = 0.1
_LATEST_PER_THREAD = 4
#: A running task counts as done up to this share of the usual time.
_MOST_CREDIT = 0.9
#: No time is estimated while more than this share of the work that the scheduler has been given is a guess.
_MOST_GUESSED = 0.2
#: The guessed work is then added so many times more, lest the share that is done run ahead.
_CAUTION = 5


class Tasks(NamedTuple):
    """The tasks of one kind.

    Attributes:
        finished: How many have finished since the scheduler started.
        seconds: How long those took together.
        left: How many unfinished ones the job's futures depend on, the running ones included.
        running: How many seconds each running one has taken so far.
    """

    finished: int
    seconds: float
    left: int
    running: list[float]


class Progress(NamedTuple):
    """The share of a job that is done, and the seconds that it will still take if they can be estimated."""

    share: float
    seconds_left: float | None


def ask_scheduler(client: Client, futures: list[Future]) -> tuple[dict[str, Tasks], list[bool]]:
    """Return the tasks by kind, and for each future whether its graph has reached the scheduler."""

    # A local function is sent by value, so the scheduler does not need gridpp.
    def count(dask_scheduler: Scheduler, keys: list[object]) -> tuple[object, list[bool]]:
        left: dict[str, int] = {}
        visited = set()
        stack = [dask_scheduler.tasks[key].group for key in keys if key in dask_scheduler.tasks]
        while stack:  # by group, since there may be a great many tasks
            group = stack.pop()
            if group.name not in visited:
                visited.add(group.name)
                stack.extend(group.dependencies)
                unfinished = sum(group.states[state] for state in ("waiting", "queued", "no-worker", "processing"))
                left[group.prefix.name] = left.get(group.prefix.name, 0) + unfinished

        running: dict[str, list[float]] = {}
        for worker in dask_scheduler.workers.values():
            for task, seconds in worker.executing.items():
                # The worker's latest heartbeat may name a task that has finished since.
                if task.state == "processing" and task.group.name in visited:
                    running.setdefault(task.prefix.name, []).append(seconds)
        kinds = {
            name: (kind.state_counts["memory"], kind.all_durations["compute"], left.get(name, 0), running.get(name, []))
            for name, kind in dask_scheduler.task_prefixes.items()
        }
        return kinds, [key in dask_scheduler.tasks for key in keys]

    kinds, has_arrived = client.run_on_scheduler(count, keys=[future.key for future in futures])
    return {name: Tasks(*values) for name, values in kinds.items()}, has_arrived


class _Point(NamedTuple):
    """The seconds of computing that had been spent at some position, which is a count of tasks or a time."""

    position: float
    seconds: float

    def slope_since(self, earlier: "_Point") -> float:
        return (self.seconds - earlier.seconds) / (self.position - earlier.position)


@dataclass
class _History:
    """The latest points of a rising curve that starts at the origin."""

    points: deque[_Point] = field(default_factory=lambda: deque([_Point(0, 0)]))

    def add(self, point: _Point, window: float) -> None:
        """Add a point if it is a new one, and keep as few earlier ones as span the window."""
        if point.position > self.points[-1].position:
            self.points.append(point)
        while len(self.points) > 2 and point.position - self.points[1].position >= window:
            self.points.popleft()

    @property
    def slope(self) -> float | None:
        return self.points[-1].slope_since(self.points[0]) if len(self.points) > 1 else None


class _Work(NamedTuple):
    """Seconds of computing: `spent` by the clock, `done` without the start-up, `left`, and the `guessed` part of it."""

    spent: float
    done: float
    left: float
    guessed: float


class _Kind:
    """What one job has learnt about a kind of task."""

    def __init__(self, before: Tasks | None) -> None:
        """`before` tells of the tasks that earlier jobs ran."""
        self._before = before or Tasks(0, 0, 0, [])
        self._history = _History()
        self._first_round: _Point | None = None

    def work(self, tasks: Tasks, threads: int) -> _Work:
        """Take note of the tasks' present state, and return their work."""
        finished = _Point(tasks.finished - self._before.finished, tasks.seconds - self._before.seconds)
        if self._first_round is None and finished.position >= threads:
            self._first_round = finished
            self._history = _History(deque([finished]))
        self._history.add(finished, max(_LATEST_PER_THREAD * threads, _LATEST_SHARE * finished.position))
        spent = finished.seconds + sum(tasks.running)
        if not finished.position:
            left = tasks.left * max(_GUESSED_SECONDS, 2 * max(tasks.running, default=0))
            return _Work(spent, 0, left, left)

        usual = finished.seconds / finished.position
        latest = usual
        is_guess = usual < _LONG_SECONDS
        if self._first_round is not None and finished.position >= self._first_round.position + threads:
            usual = finished.slope_since(self._first_round)
            latest = self._history.slope or usual
            is_guess = False
        credit = sum(min(seconds, _MOST_CREDIT * latest) for seconds in tasks.running)
        left = max(tasks.left * latest - credit, 0)
        return _Work(spent, finished.position * usual + credit, left, left if is_guess else 0)


class Estimator:
    """Follows one job from its start."""

    def __init__(self, before: dict[str, Tasks]) -> None:
        """`before` is what the scheduler knew of at the start."""
        self._before = before
        self._kinds: dict[str, _Kind] = {}
        self._spent = _History()

    def progress(
        self, tasks: dict[str, Tasks], elapsed: float, threads: int, finished: float, submitted: float
    ) -> Progress:
        """Return the job's progress.

        Args:
            tasks: The tasks by kind.
            elapsed: The seconds since the job's start.
            threads: The number of threads that the workers have.
            finished: The share of the job whose units are finished.
            submitted: The share of the job whose units are finished or known to the scheduler.
        """
        for name, own in tasks.items():
            if own.left and name not in self._kinds:
                self._kinds[name] = _Kind(self._before.get(name))
        works = [kind.work(tasks[name], max(threads, 1)) for name, kind in self._kinds.items() if name in tasks]
        done = sum(work.done for work in works)
        left = sum(work.left for work in works)
        guessed = sum(work.guessed for work in works)
        # The latter half of the time tells how many threads are busy, whatever held them up at the start.
        self._spent.add(_Point(elapsed, sum(work.spent for work in works)), elapsed / 2)
        busy_threads = self._spent.slope or 0

        if not submitted or not done:
            return Progress(finished, None)
        if guessed > _MOST_GUESSED * (done + left):
            cautious_share = submitted * done / (done + left + _CAUTION * guessed)
            return Progress(max(cautious_share, finished), None)
        whole = (done + left) / submitted
        seconds_left = (whole - done) / busy_threads if busy_threads > 0 and threads else None
        return Progress(max(done / whole, finished), seconds_left)
