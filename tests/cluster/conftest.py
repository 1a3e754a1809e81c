import pytest
from distributed import Client


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp://", n_workers=2, threads_per_worker=1, **options) as client:
        yield client
