"""The plain recipe over TLS on loopback, with workers that are fit and unfit."""

import json
import os
import socket
import ssl
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, suppress
from pathlib import Path

import dask
import psutil
import pytest
import typer
from threadpoolctl import threadpool_info

import gridpp
from gridpp.cli._job_file import steps_of
from gridpp.cli._main import app
from gridpp.cluster._client import connect
from gridpp.cluster._progress import run_units, wait_with_progress
from gridpp.cluster._watch import ClusterError

DEPLOY = Path(__file__).parents[2] / "deploy"


def until(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def certificates(authority, member):
    files = {"ca-file": authority / "ca.pem", "client.cert": member / "cert.pem", "client.key": member / "key.pem"}
    return dask.config.set({f"distributed.comm.tls.{key}": str(path) for key, path in files.items()})


@pytest.fixture
def start(tmp_path):
    for name in ("ours", "theirs"):
        subprocess.run([DEPLOY / "make-certificates.sh", tmp_path / name], check=True, capture_output=True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"GRIDPP_CERTIFICATES": str(tmp_path / "ours"), "PATH": path}
    with ExitStack() as stack:

        def start(script, *arguments, package=DEPLOY.parent):
            command, variables = [DEPLOY / "plain" / script, *arguments], environment | {"PYTHONPATH": str(package)}
            process = stack.enter_context(psutil.Popen(command, env=variables, cwd=tmp_path))
            stack.callback(lambda: process.poll() is None and process.kill())
            return process

        yield start


def test_a_cluster_over_tls(start, tmp_path, capfd, monkeypatch):
    file, ours, theirs = tmp_path / "scheduler.json", tmp_path / "ours", tmp_path / "theirs"
    options = "--port", "0", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file
    scheduler = start("scheduler.sh", "127.0.0.1", *options)
    address = json.loads(until(lambda: file.exists() and file.read_text()))["address"]
    worker = "worker.sh", address, "--host", "127.0.0.1", "--no-nanny"
    for _ in range(2):
        start(*worker)

    def refusal(files=()):
        with pytest.raises(gridpp.InputError) as caught, connect(None, address, files):
            pass
        return str(caught.value)

    anonymous = ssl.create_default_context(cafile=ours / "ca.pem")
    anonymous.check_hostname = False
    with socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), timeout=30) as plain:
        greeting = b""
        with suppress(ssl.SSLError, ConnectionError), anonymous.wrap_socket(plain) as encrypted:
            greeting = encrypted.recv(1)
        assert not greeting  # a client that is let in is greeted first
    assert "needs a certificate" in refusal()
    for authority, member, words in ((ours, theirs, "refused"), (theirs, ours, "not signed"), (ours, file, "no such")):
        with certificates(authority, member):
            assert words in refusal()

    old = tmp_path / "old/gridpp"
    old.mkdir(parents=True)
    (old / "__init__.py").touch()
    (old / "_version.py").write_text("__version__ = '0.0.1'")
    with certificates(ours, ours):
        with connect(None, address, [tmp_path / "*.json"]) as client:
            client.wait_for_workers(2, timeout=60)
            # Tasks wait for the late worker, and would be the first thing it does.
            marker = tmp_path / "ran"
            waiting = client.submit(marker.touch, resources={"late": 1})
            start(*worker, "--resources", "late=1", package=old.parent).wait(60)
            assert not marker.exists() and not waiting.done()
            results = {}
            run_units(client, ((n, dask.delayed(abs)(-n)) for n in range(9)), results.__setitem__, "Job", total=9)
            assert results == {n: n for n in range(9)}
            assert f"which has gridpp 0.0.1, not {gridpp.__version__}. Start" in capfd.readouterr().err
            client.run(lambda: __import__("threadpoolctl").threadpool_limits(2) and None)

        with connect(None, address) as client:
            pools = client.submit(threadpool_info).result()
            assert {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"} == {1}
            rules = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.worker_plugins))
            assert [name for name in rules if "gridpp" in name] == [f"gridpp-{client.id}"]
        with monkeypatch.context() as patch:
            patch.setattr("gridpp.cluster._admission._sizes", lambda _: {str(tmp_path / "unmounted"): None})
            assert "cannot see" in refusal()
            patch.setattr("gridpp.cluster._admission._sizes", lambda _: {str(file): 1})
            assert "sees another file" in refusal()
            patch.setattr("gridpp.cluster._admission.__version__", "9")
            assert "The scheduler at" in refusal()

        with pytest.raises(ClusterError, match="scheduler was lost"), connect(None, address) as client:
            wait_with_progress(client, dask.delayed(os.kill)(scheduler.pid, 9), "Job")


def test_the_job_file_takes_any_cluster():
    job = tomllib.loads((DEPLOY / "job.toml").read_text()) | {"workers": 3}
    steps = steps_of(job, typer.main.get_command(app).commands, {"workers": None, "scheduler": "tls://head:8786"})
    assert [step.name for step in steps] == ["krige", "predict", "climatology"]
    assert all("--scheduler=tls://head:8786" in step.arguments and "workers" not in step.settings for step in steps)


@pytest.mark.parametrize("name", ["Dockerfile", "compose.yaml", "kubernetes/daskjob.yaml"])
def test_the_image_is_tagged_with_the_version(name):
    assert f"xgridpp:{gridpp.__version__}" in (DEPLOY / name).read_text()
