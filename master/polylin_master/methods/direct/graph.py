"""Cutting the graph of a sparse matrix into parts that no edge joins."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from polylin_common.arrays import Array
from polylin_common.helpers import in_helper
from polylin_master.numerics import dissection

# The label of an unknown that belongs to no interior.
INTERFACE = -1
# Matching cannot be interrupted, so on more entries than this it is done in a helper process.
SMALL_TO_MATCH = 100_000


def graph_of(matrix: Any) -> Any:
    """The pattern of M + M^T, without the diagonal."""
    pattern = sparse.csr_array(matrix, dtype=bool)
    graph = pattern + pattern.T
    graph.data = graph.indices != np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    graph.eliminate_zeros()
    return graph


def bisect(graph: Any, share: float = 0.5) -> Array:
    """Labels 0 and 1 for two sides with no edge between them, and INTERFACE for the rest."""
    size = graph.shape[0]
    if size < 4 or not graph.nnz:
        sides = (np.arange(size) >= round(share * size)).astype(int)
    else:
        sides = dissection.halve(graph, share)
    sides[_cover(graph, sides)] = INTERFACE
    return sides


def _cover(graph: Any, sides: Array) -> Array:
    """The fewest vertices that touch every edge between the sides, by Koenig's theorem."""
    left = np.flatnonzero((sides == 0) & (graph @ (sides == 1)))
    right = np.flatnonzero((sides == 1) & (graph @ (sides == 0)))
    if not len(left):
        return left
    crossing = graph[left][:, right]
    partner = partners(crossing)
    # Alternating paths start from one extra vertex, which leads to the unmatched ones on the left.
    tails, heads = crossing.nonzero()
    matched, start = partner >= 0, len(left) + len(right)
    tails = np.r_[tails, len(left) + partner[matched], np.full((~matched).sum(), start)]
    heads = np.r_[len(left) + heads, np.flatnonzero(matched), np.flatnonzero(~matched)]
    paths = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (start + 1,) * 2)
    reached = np.zeros(start + 1, bool)
    reached[csgraph.breadth_first_order(paths, start, return_predecessors=False)] = True
    return np.r_[left[~reached[: len(left)]], right[reached[len(left) : start]]]


def partners(pattern: Any) -> Array:
    """The column of each row in a largest matching, or -1."""
    pattern = sparse.csr_array(pattern, dtype=bool).astype(np.int32)
    return _by_flow(pattern) if pattern.nnz <= SMALL_TO_MATCH else in_helper(_by_flow, pattern)


def _by_flow(pattern: Any) -> Array:
    """From a source through the rows and the columns to a sink.

    SciPy's own matching can take hours, as on the augmented matrix of a grid.
    """
    rows, columns = pattern.shape
    first, last = (
        sparse.csr_array(np.ones(shape, np.int32)) for shape in ((1, rows), (columns, 1))
    )
    edges = sparse.block_diag([first, pattern, last], format="coo")
    ends = (edges.row.astype(np.int32), edges.col.astype(np.int32) + 1)
    network = sparse.csr_array((edges.data, ends), (rows + columns + 2,) * 2)
    flow = csgraph.maximum_flow(network, 0, rows + columns + 1).flow
    matched = (flow[1 : rows + 1, rows + 1 : -1] > 0).nonzero()
    found = np.full(rows, -1)
    found[matched[0]] = matched[1]
    return found


def partition(graph: Any, parts: int) -> Array:
    """The part of each vertex, or INTERFACE."""
    if parts == 1:
        return np.zeros(graph.shape[0], int)
    sides = bisect(graph, parts // 2 / parts)
    labels = sides.copy()
    for side, first, count in ((0, 0, parts // 2), (1, parts // 2, parts - parts // 2)):
        own = np.flatnonzero(sides == side)
        inner = partition(graph[own][:, own], count) if count > 1 else np.zeros(len(own), int)
        labels[own] = np.where(inner == INTERFACE, INTERFACE, first + inner)
    return labels
