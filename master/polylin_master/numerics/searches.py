"""Running SciPy's searches of a graph without silencing the master.

Everything in `scipy.sparse.csgraph` keeps the interpreter's lock until it is done. So a search that
might take over a second or so goes to a helper process.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from polylin_common.helpers import in_helper

T = TypeVar("T")

MOST_EDGES = 10_000_000
# The Cuthill-McKee order sorts each vertex's neighbours by insertion. So one vertex with 100,000
# of them takes many seconds, in a graph that is otherwise small.
MOST_COMPARISONS = 2e9


def search(function: Callable[..., T], graph: Any, **options: Any) -> T:
    """Return `function(graph, **options)`, which may read only the pattern of the CSR `graph`."""
    if not is_slow(graph.indptr, graph.indices):
        return function(graph, **options)
    pattern = type(graph)((np.ones(graph.nnz, bool), graph.indices, graph.indptr), graph.shape)
    return in_helper(partial(function, **options), pattern)


def is_slow(indptr: NDArray[Any], indices: NDArray[Any]) -> bool:
    """Return whether a search of this square pattern might keep the lock for too long."""
    size = len(indptr) - 1
    if len(indices) > MOST_EDGES:
        return True
    if size**2 <= MOST_COMPARISONS:
        return False
    degrees = np.maximum(np.diff(indptr), np.bincount(indices, minlength=size), dtype=float)
    # Each vertex is sorted only once, among the neighbours of whichever vertex finds it first.
    return bool(min(degrees @ degrees, size * degrees.max()) > MOST_COMPARISONS)
