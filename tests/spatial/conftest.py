import numpy as np
import pytest

from benchmarks._common import real_points
from gridpp._threads import single_blas_thread
from gridpp.spatial._kernels import embed


@pytest.fixture(autouse=True)
def _one_thread():
    with single_blas_thread():
        yield


@pytest.fixture(scope="session")
def real(data_dir):
    return real_points(data_dir)


@pytest.fixture
def scatter():
    """Makes random points in a box of about 200 km."""
    rng = np.random.default_rng(0)
    return lambda n: embed(rng.uniform(9, 12, n), rng.uniform(49, 51, n), rng.uniform(0, 800, n))
