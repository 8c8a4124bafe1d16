"""What the pattern of a sparse matrix tells about its factors, before any arithmetic.

Unknowns are eliminated in their order. The parent of an unknown is the first later one that it is
coupled to by then, and these links form the elimination tree.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.work import checkpoint


@dataclass(frozen=True)
class EliminationTree:
    """An elimination tree, renumbered so that each subtree is a run that ends with its root.

    That order has the same fill as the given one.
    """

    # The given unknown at each place.
    order: Array
    # A root's parent is the number of unknowns.
    parent: Array
    # The unknowns of each subtree.
    size: Array
    # The entries below the diagonal in each column of L.
    counts: Array

    @classmethod
    def of(cls, graph: Any, eliminated: int) -> "EliminationTree":
        """Return the tree of the first unknowns of a symmetric CSR pattern. The others remain."""
        from scipy import sparse

        limits = np.minimum(np.arange(graph.shape[0]), eliminated).astype(graph.indices.dtype)
        below = np.flatnonzero(graph.indices < np.repeat(limits, np.diff(graph.indptr)))
        pattern = graph.indices[below], below.searchsorted(graph.indptr).astype(graph.indptr.dtype)
        lower = sparse.csr_array((np.ones(len(below), bool), *pattern), (len(limits), eliminated))
        parent, size = _parents_and_sizes(lower[:eliminated])
        place = np.array(_postorder(parent, size))
        order = np.argsort(place)
        parents, sizes = np.r_[place, eliminated][parent][order], np.array(size)[order]
        lower = lower[np.r_[order, eliminated : lower.shape[0]]]
        lower.indices, lower.has_sorted_indices = place[lower.indices].astype(np.int32), False
        lower = sparse.csr_array((lower.data, lower.indices, lower.indptr), lower.shape)
        lower.sort_indices()
        return cls(order, parents, sizes, _column_counts(lower, parents, sizes))


def _parents_and_sizes(lower: Any) -> tuple[list[int], list[int]]:
    from scipy import sparse
    from scipy.sparse.csgraph import minimum_spanning_tree

    # If each edge weighs as much as its later end, the least spanning tree has the same elimination
    # tree. That leaves under one edge for each unknown to the loop below.
    count = lower.shape[0]
    weights = np.repeat(np.arange(count, dtype=float), np.diff(lower.indptr))
    pattern = (lower.indices.astype(np.int32), lower.indptr.astype(np.int32))
    edges = minimum_spanning_tree(sparse.csr_array((weights, *pattern), lower.shape)).tocoo()
    checkpoint()
    parent, size, shortcut = [count] * count, [1] * count, list(range(count))
    for later, root in zip(edges.row.tolist(), edges.col.tolist(), strict=True):
        while (above := shortcut[root]) != root:
            shortcut[root], root = later, above
        parent[root] = shortcut[root] = later
        size[later] += size[root]
    return parent, size


def _postorder(parent: list[int], size: list[int]) -> list[int]:
    """Return each unknown's place. From the top down, each subtree takes the last free run."""
    count = len(parent)
    place, free_below = [0] * count, [0] * count + [count]
    for node in range(count - 1, -1, -1):
        above = parent[node]
        place[node] = free_below[node] = free_below[above] - 1
        free_below[above] -= size[node]
    return place


def _column_counts(lower: Any, parent: Array, size: Array) -> Array:
    """Return the counts, by the method of Gilbert, Ng and Peyton.

    Row i of L has the unknowns on the paths from its entries up to i. Each entry starts a path,
    which ends where it meets that of the next entry, or at i. A column's count is the number of
    paths that start in its subtree and do not end there.
    """
    count, columns, lengths = len(parent), lower.indices, np.diff(lower.indptr)
    shares_row = np.ones(len(columns), bool)
    shares_row[lower.indptr[1:][lengths > 0] - 1] = False
    pairs = np.flatnonzero(shares_row)
    meetings = _largest_between(parent, columns[pairs], columns[pairs + 1])
    change = np.bincount(columns, minlength=count) - (lengths[:count] > 0)
    change -= np.bincount(meetings, minlength=count + 1)[:count]
    totals = np.r_[0, np.cumsum(change)]
    return totals[1:] - totals[np.arange(1, count + 1) - size]


def _largest_between(values: Array, starts: Array, stops: Array) -> Array:
    """Return the largest of `values[start:stop]` for each pair. No such run may be empty."""
    found, width = values[starts], 1
    longer = np.flatnonzero(stops - starts > 1)
    while len(longer):
        checkpoint()
        # Each entry of `values` is now the largest of `width` entries.
        found[longer] = np.maximum(values[starts[longer]], values[stops[longer] - width])
        longer = longer[stops[longer] - starts[longer] > 2 * width]
        values, width = np.maximum(values[:-width], values[width:]), 2 * width
    return found
