import dask
import pytest

import gridpp
from tests.maxima import simulated, spec_of


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """On networks this small, threads would only queue for the interpreter."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def maxima():
    table = simulated("II", 14, 30, seed=1)[0]
    table["gust"][:6, 0], table["direction"][4:12, 0], table["direction"][:, 1] = [float("nan")] * 3
    table["gust"][:, 2] = float("nan")
    return table


@pytest.fixture(scope="session")
def angular(maxima):
    with dask.config.set(scheduler="synchronous"):
        return gridpp.fit(maxima, spec_of("II"), draws=240, seed=1)
