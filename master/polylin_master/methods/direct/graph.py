"""Cutting the graph of a sparse matrix into parts that no edge joins."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from polylin_common.arrays import Array
from polylin_master import dissection

# The label of an unknown that belongs to no interior.
INTERFACE = -1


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
    partner = csgraph.maximum_bipartite_matching(crossing, "column")
    # Alternating paths start from one extra vertex, which leads to the unmatched ones on the left.
    tails, heads = crossing.nonzero()
    matched, start = partner >= 0, len(left) + len(right)
    tails = np.r_[tails, len(left) + partner[matched], np.full((~matched).sum(), start)]
    heads = np.r_[len(left) + heads, np.flatnonzero(matched), np.flatnonzero(~matched)]
    paths = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (start + 1,) * 2)
    reached = np.zeros(start + 1, bool)
    reached[csgraph.breadth_first_order(paths, start, return_predecessors=False)] = True
    return np.r_[left[~reached[: len(left)]], right[reached[len(left) : start]]]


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
