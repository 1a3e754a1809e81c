import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gridpp._threads import single_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpool_limits(2, user_api="blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS does not let its threads be set")
        yield


def test_the_limit_is_lifted_after_an_error():
    with pytest.raises(KeyError), single_blas_thread():
        assert blas_threads() == {1}
        raise KeyError
    assert blas_threads() == {2}


def test_a_thread_that_leaves_last_does_not_leave_the_limit_behind():
    entered, leave = threading.Event(), threading.Event()

    def work():
        with single_blas_thread():
            entered.set()
            leave.wait(30)

    other = threading.Thread(target=work)
    with single_blas_thread():
        other.start()
        entered.wait(30)
        during = blas_threads()
    leave.set()
    other.join()
    assert (during, blas_threads()) == ({1}, {2})
