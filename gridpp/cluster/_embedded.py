"""A cluster of local processes that lives and dies with its client."""

import ctypes
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from distributed import Client, LocalCluster

from gridpp._collector import collect_less
from gridpp._errors import check_count
from gridpp.cluster._resources import default_workers, usable_memory

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Under Dask's own setting, glibc hands every array back to the system, and page faults slow fits and forecasts.
_ENVIRONMENT = _ONE_THREAD | {"MALLOC_TRIM_THRESHOLD_": str(128 * 2**20), "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20)}
_PR_SET_PDEATHSIG = 1


@contextmanager
def embedded(workers: int | None) -> Iterator[Client]:
    """Start single-threaded worker processes on the loopback interface, and yield their client."""
    workers = default_workers() if workers is None else workers
    check_count("workers", workers)
    with ExitStack() as stack:
        stack.callback(_restore, {name: os.environ.get(name) for name in _ENVIRONMENT})
        # These are read as a worker starts, and Dask's own defaults yield to the user's environment.
        os.environ.update(_ENVIRONMENT)
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=usable_memory() // workers,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            preload=[__name__],
        )
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster))
        try:
            yield client
        except BaseException:
            _kill_workers(cluster)
            raise


def dask_setup(worker: object) -> None:
    """Prepare a worker, and make it die with its parent. Dask calls this function by name in each worker.

    Dask's own watch on the parent is a thread, which may wait long for the GIL.
    """
    collect_less()
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))


def _kill_workers(cluster: LocalCluster) -> None:
    """End the workers at once, because an orderly close would wait for tasks whose results nobody wants."""
    # This logger reports each broken connection with a traceback, even after the cluster has closed.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    for nanny in list(cluster.workers.values()):
        nanny.close_gracefully()  # or it would start another
        pid = nanny.pid
        if pid:
            with suppress(OSError):
                os.kill(pid, signal.SIGTERM)


def _restore(environment: dict[str, str | None]) -> None:
    for name, value in environment.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
