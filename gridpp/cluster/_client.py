"""Starting or joining a Dask cluster."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from gridpp._errors import InputError, check_count

_TIMEOUT_SECONDS = 5
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Under Dask's own setting, glibc hands every small matrix back to the system, and page faults slow the fits.
_ENVIRONMENT = _ONE_THREAD | {"MALLOC_TRIM_THRESHOLD_": str(16 * 2**20), "MALLOC_MMAP_THRESHOLD_": str(4 * 2**20)}


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None, files: Iterable[object] = ()) -> Iterator[Client]:
    """A client that is Dask's default within the block.

    It joins the cluster at the address `scheduler`, or else starts `workers` single-threaded processes (by default
    one a usable core) that listen on the loopback interface only.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a local cluster and --scheduler joins a running one. Give only one of them.")
    with _local(CPU_COUNT if workers is None else workers) if scheduler is None else _join(scheduler) as client:
        yield client


def _join(scheduler: str) -> Client:
    try:
        return Client(scheduler, timeout=_TIMEOUT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{scheduler}: cannot reach a Dask scheduler there ({error}). Check that it is running and that the "
            "address reads like tcp://HOST:8786, or leave out --scheduler to work locally."
        ) from error


@contextmanager
def _local(workers: int) -> Iterator[Client]:
    check_count("workers", workers)
    with ExitStack() as stack:
        stack.callback(_restore, {name: os.environ.get(name) for name in _ENVIRONMENT})
        # These are read as a worker starts, and Dask's own defaults yield to the user's environment.
        os.environ.update(_ENVIRONMENT)
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster))


def _restore(environment: dict[str, str | None]) -> None:
    for name, value in environment.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
