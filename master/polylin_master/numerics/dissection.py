"""Halving a graph and ordering its vertices, by METIS or, where that is not installed, by SciPy.

METIS holds the interpreter's lock until it is done, so a large graph goes to a helper process.
This module imports little, so that the helper starts quickly.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polylin_common.helpers import in_helper
from polylin_common.superlu_limits import most_rows
from polylin_master.numerics import searches

# PyMetis has no wheels for Linux on arm64, nor for Python 3.15.
HAS_METIS = importlib.util.find_spec("pymetis") is not None
# A graph's size is its vertices plus a quarter of its edges. At these sizes, a call takes about
# a tenth of a second.
SMALL_TO_HALVE, SMALL_TO_ORDER = 500_000, 60_000


def halve(indptr: NDArray[Any], indices: NDArray[Any], share: float) -> NDArray[Any]:
    """Labels 0 and 1, with about `share` of the vertices 0 and few edges between the two."""
    function = _halve if HAS_METIS else _halve_by_distance
    return _call(function, SMALL_TO_HALVE, indptr, indices, share)


def elimination_order(graph: Any, quickly: bool = False) -> NDArray[Any]:
    """The vertices in an order that keeps the fill low: by dissection, or `quickly` by degree."""
    if not graph.nnz:
        return np.arange(graph.shape[0])
    function = _dissect if HAS_METIS and not quickly else _minimum_degree
    return _call(function, SMALL_TO_ORDER * (10 if quickly else 1), graph.indptr, graph.indices)


def _call(function: Callable[..., Any], small: int, *arguments: Any) -> NDArray[Any]:
    indptr, indices, *_ = arguments
    large = len(indptr) + len(indices) / 4 > small or searches.is_slow(indptr, indices)
    return in_helper(function, *arguments) if large else function(*arguments)


def _halve(indptr: NDArray[Any], indices: NDArray[Any], share: float) -> NDArray[Any]:
    import pymetis

    weights = None if share == 0.5 else [share, 1 - share]
    cut = pymetis.part_graph(2, _adjacency(indptr, indices), tpwgts=weights, recursive=False)
    return np.array(cut[1], int)


def _dissect(indptr: NDArray[Any], indices: NDArray[Any]) -> NDArray[Any]:
    import pymetis

    # Refining each separator ten times, as METIS would, saves only a few percent of the fill.
    options = pymetis.Options(niter=1)
    return np.array(pymetis.nested_dissection(_adjacency(indptr, indices), options=options)[0])


def _adjacency(indptr: NDArray[Any], indices: NDArray[Any]) -> Any:
    import pymetis

    return pymetis.CSRAdjacency(indptr.astype(np.int64), indices.astype(np.int64))


def _halve_by_distance(indptr: NDArray[Any], indices: NDArray[Any], share: float) -> NDArray[Any]:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(_pattern(indptr, indices), symmetric_mode=True)
    return (np.argsort(order) >= round(share * len(order))).astype(int)


def _minimum_degree(indptr: NDArray[Any], indices: NDArray[Any]) -> NDArray[Any]:
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    if len(indptr) - 1 > most_rows(itemsize=8, panel_size=1):
        return _minimum_degree_by_halves(indptr, indices)
    # SciPy offers SuperLU's orderings only with factors, so these drop all that they can.
    dominant = _pattern(indptr, indices) + sparse.diags_array(1e3 * (1 + np.diff(indptr)))
    options = {"SymmetricMode": True}
    factors = spilu(dominant.T, 1, 1, permc_spec="MMD_AT_PLUS_A", panel_size=1, options=options)
    return np.argsort(factors.perm_c)


def _minimum_degree_by_halves(indptr: NDArray[Any], indices: NDArray[Any]) -> NDArray[Any]:
    """Order a graph that is too large for SuperLU: each half by itself, then their separator."""
    graph, sides = _pattern(indptr, indices), _halve_by_distance(indptr, indices, 0.5)
    separator = (sides == 0) & (graph @ sides > 0)
    ordered = []
    for side in (0, 1):
        if len(own := np.flatnonzero((sides == side) & ~separator)):
            half = graph[own][:, own]
            ordered.append(own[_minimum_degree(half.indptr, half.indices)])
    return np.concatenate([*ordered, np.flatnonzero(separator)])


def _pattern(indptr: NDArray[Any], indices: NDArray[Any]) -> Any:
    from scipy import sparse

    return sparse.csr_array((np.ones(len(indices)), indices, indptr), (len(indptr) - 1,) * 2)
