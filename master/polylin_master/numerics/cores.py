"""Using all the master's cores for passes over a large matrix, and for Preprocess's factorizations.

Solves leave BLAS at `--threads`, since many run at once and each does little.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from polylin_common import machine
from polylin_common.operators import panels

T = TypeVar("T")

# A smaller matrix is done with before threads would have started.
SMALLEST_BYTES = 16 << 20
# OpenBLAS's threaded LU, Cholesky and X^H X crash the process where one thread's share is too wide
# for its buffer. Two threads did so between 22,000 and 24,000 real columns, and complex ones
# sooner. The widest share is the columns over the root of the threads.
WIDEST_SHARE = 9_000

count = functools.cache(machine.usable_cores)

_changing = threading.Lock()
_wishes: list[int] = []
_restore = contextlib.ExitStack()


@contextlib.contextmanager
def all_cores(matrix: Any) -> Iterator[None]:
    """For a large dense matrix, let BLAS use every core."""
    large = isinstance(matrix, np.ndarray) and matrix.nbytes >= SMALLEST_BYTES
    with _blas_threads(count()) if large else contextlib.nullcontext():
        yield


def safe_threads(columns: int) -> contextlib.AbstractContextManager[None]:
    """For factoring, or forming X^H X, with so many columns."""
    wide = columns > WIDEST_SHARE * count() ** 0.5
    return _blas_threads(1) if wide else contextlib.nullcontext()


@contextlib.contextmanager
def _blas_threads(wish: int) -> Iterator[None]:
    """That setting is the whole process's, so the least of the current wishes holds."""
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


def over_panels(matrix: Any, work: Callable[[Iterator[slice]], T], reads: int = 0) -> list[T]:
    """Give each core a run of a dense matrix's rows, and call `work` with that run's panels.

    `reads` is how many bytes the work reads besides.
    """
    shares = min(count(), len(matrix)) if matrix.nbytes + reads >= SMALLEST_BYTES else 1
    bounds, row_bytes = [len(matrix) * i // shares for i in range(shares + 1)], matrix[:1].nbytes
    runs = [panels(bounds[share + 1], row_bytes, first=bounds[share]) for share in range(shares)]
    if shares == 1:
        return [work(runs[0])]
    with ThreadPoolExecutor(shares) as threads:
        # The context has NumPy's settings for overflow.
        results = [threads.submit(contextvars.copy_context().run, work, run) for run in runs]
    return [result.result() for result in results]


def each_panel(matrix: Any, work: Callable[[slice], T], reads: int = 0) -> list[T]:
    """The results for all panels, in order."""
    runs = over_panels(matrix, lambda run: list(map(work, run)), reads)
    return [each for run in runs for each in run]
