import socket

import dask
import dask.array as da
import pytest
import xarray as xr

from gridpp._errors import InputError
from gridpp.cluster._client import connect
from gridpp.cluster._progress import wait_with_progress
from gridpp.io._output import write_with


def test_local_cluster(tmp_path, capfd):
    def blas_threads():
        import numpy  # noqa: F401
        from threadpoolctl import threadpool_info

        return {pool["num_threads"] for pool in threadpool_info()}

    def fail():
        raise InputError("bad day")

    data = xr.Dataset({"gust": (("time", "x"), da.random.default_rng(0).random((20, 3), chunks=(2, 3)))})
    with connect(2, None) as client:
        assert client.scheduler.address.startswith("tcp://127.0.0.1:")
        assert list(client.run(blas_threads).values()) == [{1}, {1}]
        wait_with_progress(client, data.persist(), "Persisting")
        for name in ("out.nc", "out.zarr"):
            write_with(data, tmp_path / name, False, lambda job: wait_with_progress(client, job, "Writing"))
            xr.testing.assert_equal(xr.load_dataset(tmp_path / name), data)
        with pytest.raises(InputError, match="bad day"):
            wait_with_progress(client, dask.delayed(fail)(), "Failing")
        with connect(None, client.scheduler.address) as guest:
            assert guest.submit(abs, -1).result() == 1
    out, err = capfd.readouterr()
    assert not out
    assert "Writing: done" in err
    assert all(line.startswith(("Persisting", "Writing", "Failing")) for line in err.splitlines()), err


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
