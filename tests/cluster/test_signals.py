import signal
import subprocess
import sys

import psutil
import pytest

JOB = """
import ctypes, dask
from gridpp.cli._main import app, main
from gridpp.cluster._client import connect
from gridpp.cluster._progress import wait_with_progress

def hold_the_gil():
    print("busy", flush=True)
    ctypes.PyDLL(None).sleep(60)

@app.command()
def work():
    with connect(1) as client:
        wait_with_progress(client, dask.delayed(hold_the_gil)(), "Working")

main(["work"])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a process with its parent")
@pytest.mark.parametrize("sent", ["SIGTERM", "SIGKILL"])
def test_no_process_outlives_the_client(sent):
    with psutil.Popen([sys.executable, "-c", JOB], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as client:
        assert client.stdout.readline() == "busy\n"
        assert client.children()
        client.send_signal(getattr(signal, sent))
        _, log = client.communicate(timeout=10)  # the pipes close only once every child has gone too
    if sent == "SIGTERM":
        assert client.returncode == 143
        assert len(log.splitlines()) == 2 and "same command continues" in log, log
