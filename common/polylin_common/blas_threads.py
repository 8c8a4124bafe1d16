"""Changing the number of BLAS's threads for a while. That setting is the whole process's.

Any thread may ask for a change, and requests may overlap in time. So the number is worked out
afresh from all of them, whenever one begins or ends.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

# OpenBLAS's threaded LU, Cholesky and X^H X crash the process where one thread's share is too wide
# for its buffer. Two threads did so between 22,000 and 24,000 real columns, and complex ones
# sooner. The widest share is the columns over the root of the threads.
WIDEST_SHARE = 9_000

_changing = threading.Lock()
# The requests in force: numbers of threads, and the columns of wide factorizations.
_counts: list[int] = []
_widths: list[int] = []
# The threads that each BLAS library had before those requests, by the library's path.
_usual: dict[str, int] = {}


def safe_threads(columns: int) -> contextlib.AbstractContextManager[None]:
    """Return a block in which so many columns can be factored, or X^H X formed, without a crash."""
    return _request(_widths, columns) if columns > WIDEST_SHARE else contextlib.nullcontext()


def blas_threads(count: int) -> contextlib.AbstractContextManager[None]:
    """Return a block in which BLAS uses so many threads, unless another request allows fewer."""
    return _request(_counts, count)


@contextlib.contextmanager
def _request(requests: list[int], value: int) -> Iterator[None]:
    try:
        with _changing:
            requests.append(value)
            _apply_requests()
        yield
    finally:
        with _changing:
            requests.remove(value)
            _apply_requests()


def _apply_requests() -> None:
    from threadpoolctl import ThreadpoolController

    # NumPy and SciPy each bring a library of their own.
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        usual = _usual.setdefault(library.filepath, library.num_threads)
        count = min(_counts, default=usual)
        if max(_widths, default=0) > WIDEST_SHARE * count**0.5:
            count = 1
        _set_threads(library, count)
    if not (_counts or _widths):
        _usual.clear()


def _set_threads(library: Any, count: int) -> None:
    # threadpoolctl 3.8 gives OpenBLAS to the first thread that sets a limit, and silently ignores
    # all others. Our lock already makes threads take turns, so none is left in control.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)
