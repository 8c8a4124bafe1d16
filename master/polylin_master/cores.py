"""Using all the master's cores for the passes and factorizations of Preprocess.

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

count = functools.cache(machine.usable_cores)

_changing = threading.Lock()
_users = 0
_restore = contextlib.ExitStack()


@contextlib.contextmanager
def all_cores(matrix: Any) -> Iterator[None]:
    """For a large dense matrix, let BLAS use every core. That setting is the whole process's."""
    global _users
    if not _is_large(matrix):
        yield
        return
    from threadpoolctl import threadpool_limits

    with _changing:
        if not _users:
            _restore.enter_context(threadpool_limits(count(), "blas"))
        _users += 1
    try:
        yield
    finally:
        with _changing:
            _users -= 1
            if not _users:
                _restore.close()


def over_panels(matrix: Any, work: Callable[[Iterator[slice]], T]) -> list[T]:
    """Give each core a run of a dense matrix's rows, and call `work` with that run's panels."""
    shares, row_bytes = min(count(), len(matrix)) if _is_large(matrix) else 1, matrix[:1].nbytes
    bounds = [len(matrix) * share // shares for share in range(shares + 1)]
    runs = [panels(bounds[share + 1], row_bytes, first=bounds[share]) for share in range(shares)]
    if shares == 1:
        return [work(runs[0])]
    with ThreadPoolExecutor(shares) as threads:
        # The context has NumPy's settings for overflow.
        results = [threads.submit(contextvars.copy_context().run, work, run) for run in runs]
    return [result.result() for result in results]


def each_panel(matrix: Any, work: Callable[[slice], T]) -> list[T]:
    """The results for all panels, in order."""
    return [each for run in over_panels(matrix, lambda run: list(map(work, run))) for each in run]


def _is_large(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) and matrix.nbytes >= SMALLEST_BYTES
