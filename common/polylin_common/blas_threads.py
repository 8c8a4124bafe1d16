"""Changing the number of BLAS's threads for a while. That setting is the whole process's."""

import contextlib
import threading
from collections.abc import Iterator

# OpenBLAS's threaded LU, Cholesky and X^H X crash the process where one thread's share is too wide
# for its buffer. Two threads did so between 22,000 and 24,000 real columns, and complex ones
# sooner. The widest share is the columns over the root of the threads.
WIDEST_SHARE = 9_000

_changing = threading.Lock()
_wishes: list[int] = []
_restore = contextlib.ExitStack()


def safe_threads(columns: int) -> contextlib.AbstractContextManager[None]:
    """For factoring, or forming X^H X, with so many columns."""
    if columns > WIDEST_SHARE:
        from threadpoolctl import threadpool_info

        counts = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
        if columns > WIDEST_SHARE * min(counts, default=1) ** 0.5:
            return blas_threads(1)
    return contextlib.nullcontext()


@contextlib.contextmanager
def blas_threads(wish: int) -> Iterator[None]:
    """Use so many threads in the block. Of wishes that overlap in time, the least holds."""
    from threadpoolctl import threadpool_limits

    with _changing:
        _wishes.append(wish)
        limits = threadpool_limits(min(_wishes), "blas")
        if len(_wishes) == 1:
            _restore.enter_context(limits)
    try:
        yield
    finally:
        with _changing:
            _wishes.remove(wish)
            if _wishes:
                threadpool_limits(min(_wishes), "blas")
            else:
                _restore.close()
