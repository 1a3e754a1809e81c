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
#: A model travels in the graph, since scattered data would be lost with the worker that holds it.
_CONFIG = {"distributed.admin.large-graph-warning-threshold": "1GB"}
_HUNG_UP = (ssl.SSLError, ConnectionResetError, BrokenPipeError)
_TLS_FILES = {
    "tls_ca_file": "DASK_DISTRIBUTED__COMM__TLS__CA_FILE",
    "tls_client_cert": "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT",
    "tls_client_key": "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY",
}


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None, files: Iterable[object] = ()) -> Iterator[Client]:
    """A `distributed.Client` that is Dask's default within a `with` block.

    It joins the cluster at the address `scheduler`, whose workers must have this version of gridpp and see `files`
    (paths or patterns). Or else it starts `workers` single-threaded processes (by default one a usable core and GB)
    that listen on the loopback interface only.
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
        causes = list(_causes(error))
        if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in causes):
            problem = "the scheduler's certificate has expired, or is not signed by the authority in "
            problem += f"{_TLS_FILES['tls_ca_file']}. Use the certificates that were made with the scheduler's."
        elif encrypted and (isinstance(error, CommClosedError) or any(isinstance(cause, _HUNG_UP) for cause in causes)):
            problem = "the scheduler refused this client's certificate, or does not use TLS. Use a certificate that "
            problem += "has not expired, from the authority that signed the scheduler's."
        elif not encrypted and Security().require_encryption:
            problem = "Dask's configuration requires encryption. Give an address like tls://HOST:8786."
        elif isinstance(error, CommClosedError):
            problem = "the connection was closed at once. If the scheduler uses TLS, give tls://HOST:PORT and a "
            problem += "certificate."
        else:
            problem = (
                f"cannot reach a Dask scheduler there ({error}). Check that it is running and that the address reads "
                "like tcp://HOST:8786 or tls://HOST:8786, or leave out --scheduler to work locally."
            )
        raise InputError(f"{scheduler}: {problem}") from error


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or getattr(error, "real_error", None) or error.__context__


def _check_certificates(scheduler: str) -> None:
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
