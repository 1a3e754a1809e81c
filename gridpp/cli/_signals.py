"""Ending promptly at SIGTERM, which batch systems send at a job's wall time."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime

_EXIT_CODE = 128 + signal.SIGTERM
_GRACE_SECONDS = 5


class _Stopped(BaseException):
    """Not a SystemExit, which Dask and Typer would each handle in their own way."""


@contextmanager
def stopping_at_sigterm() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    deadline = threading.Timer(_GRACE_SECONDS, os._exit, [_EXIT_CODE])
    deadline.daemon = True

    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a wrapper may pass on what was sent to both
        now = datetime.now().astimezone().isoformat(timespec="seconds")
        with suppress(OSError):  # not print, which this may have interrupted
            os.write(2, f"{now} Stopped by SIGTERM. The same command continues from the finished work.\n".encode())
        deadline.start()  # tidying up is welcome, but a rerun does not depend on it
        raise _Stopped

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    except BaseException:
        if deadline.is_alive():
            raise SystemExit(_EXIT_CODE) from None
        raise
    finally:
        if not deadline.is_alive():
            signal.signal(signal.SIGTERM, before)
