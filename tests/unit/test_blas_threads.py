"""The limits on BLAS's threads, when several threads ask for them at once."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401 - This loads both libraries, NumPy's and SciPy's.
from threadpoolctl import threadpool_info, threadpool_limits

from polylin_common.blas_threads import blas_threads, safe_threads


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads_as_usual():
    with threadpool_limits(2):
        yield


@contextlib.contextmanager
def in_another_thread(block):
    """Enter and leave the block in a thread that lives meanwhile, as those of a pool do."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(block.__enter__).result()
        try:
            yield
        finally:
            thread.submit(block.__exit__, None, None, None).result()


def test_a_limit_holds_whichever_thread_came_first():
    with blas_threads(3):
        with in_another_thread(safe_threads(24_000)):
            assert threads() == {1}
        assert threads() == {3}
    with in_another_thread(blas_threads(3)), safe_threads(24_000):
        assert threads() == {1}
    assert threads() == {2}


def test_the_last_request_to_end_restores_the_usual_number():
    with contextlib.ExitStack() as first:
        first.enter_context(blas_threads(3))
        with in_another_thread(blas_threads(4)):
            first.close()
            assert threads() == {4}
        assert threads() == {2}


def test_a_width_that_was_safe_on_many_threads_is_not_left_with_a_few():
    with contextlib.ExitStack() as many:
        many.enter_context(blas_threads(8))
        with safe_threads(24_000):
            assert threads() == {8}
            many.close()
            assert threads() == {1}
    assert threads() == {2}
