"""Estimates of the time left, set against the true times of a simulated cluster."""

import dask
import numpy as np
import pytest
from distributed import Event, wait

from gridpp.cluster._estimate import Estimator, Tasks, ask_scheduler

THREADS = 2


def simulated(units, start_up):
    """Return the kind, unit, start and end of every task. A unit is a list of (kind, count, mean seconds).

    A unit starts when the one before it has ended, and each thread's first task of a kind takes `start_up` longer.
    """
    rng = np.random.default_rng(0)
    free_at = np.zeros(THREADS)
    warm = set()
    tasks = []
    for unit, stages in enumerate(units):
        free_at[:] = free_at.max()
        for kind, count, mean in stages:
            for _ in range(count):
                thread = free_at.argmin()
                start = free_at[thread]
                free_at[thread] += mean * rng.uniform(0.8, 1.2) + (0 if (kind, thread) in warm else start_up)
                warm.add((kind, thread))
                tasks.append((kind, unit, start, free_at[thread]))
    return map(np.array, zip(*tasks, strict=True))


def estimates(units, sizes, start_up):
    """Return the true seconds left and the estimated progress at 200 evenly spaced times."""
    kinds, owners, starts, ends = simulated(units, start_up)
    shares = np.cumsum([0, *sizes]) / sum(sizes)
    earlier_job = Tasks(1000, 5.0, 0, [])
    estimator = Estimator(dict.fromkeys(kinds, earlier_job))
    results = []
    for now in np.linspace(0, ends.max(), 202)[1:-1]:
        unit = owners[ends > now].min()
        tasks = {}
        for kind in set(kinds):
            is_finished = (kinds == kind) & (ends <= now)
            is_left = (kinds == kind) & (ends > now) & (owners == unit)
            finished = earlier_job.finished + is_finished.sum()
            seconds = earlier_job.seconds + (ends - starts)[is_finished].sum()
            tasks[kind] = Tasks(finished, seconds, is_left.sum(), list(now - starts[is_left & (starts <= now)]))
        results.append((ends.max() - now, estimator.progress(tasks, now, THREADS, shares[unit], shares[unit + 1])))
    return results


@pytest.mark.parametrize(
    ("units", "sizes", "start_up"),
    [
        ([[("read", 100, 21), ("add", 54, 0.3)]], [1], 2),
        ([[("read", 22, 0.05), ("add", 54, 3)]], [1], 2),
        ([[("read", 22, 0.05), ("add", 54, 0.4)]] * 9, [1] * 9, 8),
        ([[("read", 90, 21), ("add", 54, 0.3)], [("read", 30, 21), ("add", 54, 0.1)]], [3, 1], 2),
    ],
    ids=["reading dominates", "adding dominates", "slow start", "unequal units"],
)
def test_the_estimate_is_near_the_truth_from_early_on(units, sizes, start_up):
    results = estimates(units, sizes, start_up)
    whole = results[0][0]
    for truth, progress in results[40:]:
        assert progress.share == pytest.approx(1 - truth / whole, abs=0.15)
    for _, progress in results[40:180]:
        assert progress.seconds_left is not None
    for truth, progress in results:
        if progress.seconds_left is not None:
            assert progress.seconds_left == pytest.approx(truth, rel=0.25, abs=0.03 * whole)


def test_many_trivial_tasks_at_the_end_inflate_the_estimate_only_a_little():
    results = estimates([[("read", 60, 1.5), ("join", 80, 0.001)]], [1], 0)
    whole = results[0][0]
    for truth, progress in results[40:]:
        assert progress.seconds_left == pytest.approx(truth, abs=0.2 * whole)


def test_a_long_task_of_unknown_length_gets_no_estimate():
    for _, progress in estimates([[("prepare", 10, 0.5), ("fit", 2, 600)]], [1], 0)[:130]:
        assert progress.seconds_left is None
        assert progress.share < 0.3


def test_the_scheduler_counts_the_tasks_that_a_future_waits_for(client):
    def read(number):
        return number

    def hold(_numbers):
        Event("reached").set()
        Event("go on").wait()

    def close(_held):
        return None

    unrelated = client.submit(abs, 1, key="unrelated", resources={"none has this": 1})
    future = client.compute(dask.delayed(close)(dask.delayed(hold)([dask.delayed(read)(n) for n in range(5)])))
    try:
        assert Event("reached").wait(30)
        tasks, has_arrived = ask_scheduler(client, [future])
    finally:
        Event("go on").set()
    wait(future)
    unrelated.cancel()
    assert has_arrived == [True]
    assert (tasks["read"].finished, tasks["read"].left) == (5, 0)
    assert (tasks["hold"].finished, tasks["hold"].left) == (0, 1)
    assert tasks["unrelated"].left == 0
