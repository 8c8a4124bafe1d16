"""Using all the master's cores for passes over a large matrix, and for Preprocess's factorizations.

Solves leave BLAS at `--threads`, since many run at once and each does little.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from polylin_common import machine
from polylin_common.arrays import CHUNK_BYTES
from polylin_common.blas_threads import blas_threads
from polylin_common.operators import panels

T = TypeVar("T")

# A smaller matrix is done with before threads would have started.
SMALLEST_BYTES = 16 << 20

count = functools.cache(machine.usable_cores)


@contextlib.contextmanager
def all_cores(matrix: Any) -> Iterator[None]:
    """For a large dense matrix, let BLAS use every core."""
    large = isinstance(matrix, np.ndarray) and matrix.nbytes >= SMALLEST_BYTES
    with blas_threads(count()) if large else contextlib.nullcontext():
        yield


def over_panels(
    matrix: Any,
    work: Callable[[Iterator[slice]], T],
    reads: int = 0,
    least: int = 0,
    threads: int = 0,
) -> list[T]:
    """Call `work` with the panels of a run of a dense matrix's rows, on each core or in `threads`.

    `reads` is how many bytes the work reads besides. A panel is a chunk, or `least` bytes if more.
    """
    shares = min(threads or count(), len(matrix)) if matrix.nbytes + reads >= SMALLEST_BYTES else 1
    bounds, row_bytes = [len(matrix) * i // shares for i in range(shares + 1)], matrix[:1].nbytes
    limit = max(CHUNK_BYTES, least)
    runs = [panels(bounds[share + 1], row_bytes, limit, bounds[share]) for share in range(shares)]
    if shares == 1:
        return [work(runs[0])]
    with ThreadPoolExecutor(shares) as pool:
        # The context has NumPy's settings for overflow.
        results = [pool.submit(contextvars.copy_context().run, work, run) for run in runs]
    return [result.result() for result in results]


def each_panel(matrix: Any, work: Callable[[slice], T], reads: int = 0) -> list[T]:
    """The results for all panels, in order."""
    runs = over_panels(matrix, lambda run: list(map(work, run)), reads)
    return [each for run in runs for each in run]
