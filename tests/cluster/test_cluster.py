import os
import socket
import warnings

import dask
import dask.array as da
import psutil
import pytest
import xarray as xr

from gridpp._errors import InputError
from gridpp.cluster._client import connect
from gridpp.cluster._progress import run_units, wait_with_progress
from gridpp.cluster._watch import ClusterError
from gridpp.io._output import write_with


def listening():
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    alive = [process for process in processes if process.status() != psutil.STATUS_ZOMBIE]
    return {each.laddr for process in alive for each in process.net_connections() if each.status == "LISTEN"}


def test_local_cluster(tmp_path, capfd):
    def blas_threads():
        import numpy  # noqa: F401
        from threadpoolctl import threadpool_info

        return {pool["num_threads"] for pool in threadpool_info()}

    def fail():
        raise InputError("bad day")

    data = xr.Dataset({"gust": (("time", "x"), da.random.default_rng(0).random((20, 3), chunks=(2, 3)))})
    earlier = listening()
    with connect(2, None) as client:
        opened = listening() - earlier  # the scheduler, two nannies and two workers, and three HTTP servers
        assert len(opened) >= 8 and {address.ip for address in opened} == {"127.0.0.1"}
        assert list(client.run(blas_threads).values()) == [{1}, {1}]
        wait_with_progress(client, data.persist(), "Persisting")
        for name in ("out.nc", "out.zarr"):
            write_with(data, tmp_path / name, False, lambda job: wait_with_progress(client, job, "Writing"))
            xr.testing.assert_equal(xr.load_dataset(tmp_path / name), data)
        with pytest.raises(InputError, match="bad day"):
            wait_with_progress(client, dask.delayed(fail)(), "Failing")
        with warnings.catch_warnings(action="error", category=UserWarning):
            assert client.submit(len, bytes(30_000_000)).result() == 30_000_000
        with connect(None, client.scheduler.address) as guest:
            assert guest.submit(abs, -1).result() == 1
    out, err = capfd.readouterr()
    assert not out
    assert "Writing: done" in err
    assert all(line.split()[1].startswith(("Persisting", "Writing", "Failing")) for line in err.splitlines()), err


def test_a_lost_worker_is_survived_but_not_a_task_that_kills_each(tmp_path, capfd):
    def die_once(number):
        if number == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return number

    results = {}
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}), connect(1) as client:
        run_units(client, ((n, dask.delayed(die_once)(n)) for n in range(6)), results.__setitem__, "Job", total=6)
        assert results == {n: n for n in range(6)}
        assert capfd.readouterr().err.count("Lost a worker") == 1
        with pytest.raises(ClusterError, match=r"2 workers in a row died .* too little memory"):
            wait_with_progress(client, dask.delayed(os._exit)(1), "Job")


@pytest.mark.parametrize(("workers", "scheduler"), [(0, None), (1, "unused")])
def test_bad_options(workers, scheduler):
    with pytest.raises(InputError, match="workers"), connect(workers, scheduler):
        pass


def test_absent_scheduler(monkeypatch):
    monkeypatch.setattr("gridpp.cluster._client._TIMEOUT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match="cannot reach"), connect(None, address):
            pass
