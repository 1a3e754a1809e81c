"""Starting or joining a Dask cluster."""

import logging
import ssl
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
from distributed import Client, Security
from distributed.comm import CommClosedError

from gridpp._errors import InputError
from gridpp.cluster._admission import admit_workers
from gridpp.cluster._embedded import embedded
from gridpp.cluster._watch import explaining_failures

_TIMEOUT_SECONDS = 5
_CONFIG = {
    # A model travels in the graph, since scattered data would be lost with the worker that holds it.
    "distributed.admin.large-graph-warning-threshold": "1GB",
    # Dask's sampling profiler and its frequent checks of the event loop would take 4 % of every process's core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
_HUNG_UP = (ssl.SSLError, ConnectionResetError, BrokenPipeError)
_TLS_FILES = {
    "tls_ca_file": "DASK_DISTRIBUTED__COMM__TLS__CA_FILE",
    "tls_client_cert": "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT",
    "tls_client_key": "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY",
}


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None, files: Iterable[object] = ()) -> Iterator[Client]:
    """Start or join a Dask cluster, and make it Dask's default within a `with` block.

    Args:
        workers: How many single-threaded processes to start. By default there is one for each usable core, but at
            most one for each GB of memory. They listen on the loopback interface only, and end with the block.
        scheduler: The address of a running cluster to join instead, such as "tls://HOST:8786".
        files: Paths or patterns that every worker of a joined cluster must be able to read.

    Returns:
        A context manager that yields the `distributed.Client`.

    Raises:
        InputError: If both `workers` and `scheduler` are given, if the scheduler cannot be reached, or if one of its
            workers lacks this version of gridpp or cannot see the files.
        OSError: If the cluster fails within the block. The message says how to go on.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a local cluster and --scheduler joins a running one. Give only one of them.")
    cluster = embedded(workers) if scheduler is None else _joined(scheduler)
    with dask.config.set(_CONFIG), cluster as client, explaining_failures(client):
        if scheduler is not None:
            admit_workers(client, files)
        yield client


@contextmanager
def _joined(scheduler: str) -> Iterator[Client]:
    # Dask logs a traceback for every call that a lost scheduler breaks, where we give one message.
    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield stack.enter_context(_join(scheduler))


def _join(scheduler: str) -> Client:
    encrypted = scheduler.startswith("tls://")
    if encrypted:
        _check_certificates(scheduler)
    try:
        # A wrong address should fail soon, but the job's own client needs Dask's patience with a busy scheduler.
        Client(scheduler, timeout=_TIMEOUT_SECONDS, set_as_default=False).close()
        return Client(scheduler)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{scheduler}: {_why_not_joined(error, encrypted)}") from error


def _why_not_joined(error: Exception, encrypted: bool) -> str:
    """Explain a failed connection to a scheduler, and say what to do."""
    causes = list(_causes(error))
    if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in causes):
        return (
            f"the scheduler's certificate has expired, or is not signed by the authority in {_TLS_FILES['tls_ca_file']}"
            ". Use the certificates that were made with the scheduler's."
        )
    was_closed = isinstance(error, CommClosedError)
    if encrypted and (was_closed or any(isinstance(cause, _HUNG_UP) for cause in causes)):
        return (
            "the scheduler refused this client's certificate, or does not use TLS. Use a certificate that has not "
            "expired, from the authority that signed the scheduler's."
        )
    if not encrypted and Security().require_encryption:
        return "Dask's configuration requires encryption. Give an address like tls://HOST:8786."
    if was_closed:
        return "the connection was closed at once. If the scheduler uses TLS, give tls://HOST:PORT and a certificate."
    return (
        f"cannot reach a Dask scheduler there ({error}). Check that it is running and that the address reads like "
        "tcp://HOST:8786 or tls://HOST:8786, or leave out --scheduler to work locally."
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and all that led to it. Tornado keeps a cause in `real_error`."""
    while error is not None:
        yield error
        error = error.__cause__ or getattr(error, "real_error", None) or error.__context__


def _check_certificates(scheduler: str) -> None:
    """Refuse TLS files that are missing or unreadable before trying to connect."""
    security = Security()
    for field, variable in _TLS_FILES.items():
        value = getattr(security, field)
        if not value and field != "tls_client_key":  # the key may be in the certificate's file
            raise InputError(
                f"{scheduler}: TLS needs a certificate. Name the files in {', '.join(_TLS_FILES.values())}, or under "
                "distributed.comm.tls in Dask's configuration."
            )
        if value and "\n" not in value and not Path(value).is_file():
            raise InputError(f"{value}: there is no such file for TLS. Correct {variable}, or Dask's configuration.")
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"{scheduler}: the certificate cannot be loaded ({error}). Check that {', '.join(_TLS_FILES.values())} "
            "name readable PEM files, and that the key is the certificate's."
        ) from error
