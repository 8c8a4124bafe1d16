"""Cutting the graph of a sparse matrix into parts that no edge joins."""

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from polylin_common import machine
from polylin_common.arrays import Array
from polylin_common.helpers import in_helper
from polylin_common.work import checkpoint, undrawn
from polylin_master.numerics import dissection

T = TypeVar("T")
U = TypeVar("U")

# Graphs that are worked on at once. Each holds several copies of itself, and perhaps a helper.
MAX_HELPERS = 8
# Each of those needs about so much memory: for its helper, and for each entry of its graph.
HELPER_BYTES, BYTES_PER_ENTRY = 120 << 20, 100
# With fewer entries than this, threads would only get in each other's way.
FEW_ENTRIES = 100_000
# The label of an unknown that belongs to no interior.
INTERFACE = -1
# Matching cannot be interrupted, so on more entries than this it is done in a helper process.
SMALL_TO_MATCH = 200_000
# Up to this many, building a network takes longer than SciPy's own matching ever does.
TINY_TO_MATCH = 300

# Within `side_by_side`, the threads that are left for a call of it in each item's work.
_threads = contextvars.ContextVar("threads", default=0)


def pattern_of(matrix: Any) -> Any:
    """Return a CSR matrix that is True where this one is not zero. They share their indices."""
    return sparse.csr_array((matrix.data != 0, matrix.indices, matrix.indptr), matrix.shape)


def graph_of(matrix: Any) -> Any:
    """Return the pattern of M + M^T, without the diagonal, for M in CSR form."""
    pattern = pattern_of(matrix)
    graph = pattern + pattern.T
    vertices = np.arange(graph.shape[0], dtype=graph.indices.dtype)
    graph.data = graph.indices != np.repeat(vertices, np.diff(graph.indptr))
    graph.eliminate_zeros()
    return graph


def bisect(graph: Any, share: float = 0.5, bounds: Array | None = None) -> Array:
    """Return labels 0 and 1 for two sides with no edge between them, and INTERFACE for the rest.

    If the graph is several pieces one after another, which end at `bounds`, each is bisected.
    """
    sides = np.empty(graph.shape[0], int)
    for start, stop in pairwise([0, graph.shape[0]] if bounds is None else [0, *bounds.tolist()]):
        starts, size = graph.indptr[start : stop + 1], stop - start
        if size < 4 or starts[0] == starts[-1]:
            sides[start:stop] = np.arange(size) >= round(share * size)
        else:
            neighbours = graph.indices[starts[0] : starts[-1]] - start
            sides[start:stop] = dissection.halve(starts - starts[0], neighbours, share)
    sides[_cover(graph, sides)] = INTERFACE
    return sides


def _cover(graph: Any, sides: Array) -> Array:
    """The fewest vertices that touch every edge between the sides, by Koenig's theorem."""
    tails = np.repeat(np.arange(len(sides), dtype=graph.indices.dtype), np.diff(graph.indptr))
    is_left, is_right = sides == 0, sides == 1
    crosses = np.flatnonzero(is_left[tails] & is_right[graph.indices])
    if not len(crosses):
        return crosses
    left, starts, tails = np.unique(tails[crosses], return_index=True, return_inverse=True)
    right, heads = np.unique(graph.indices[crosses], return_inverse=True)
    pattern = heads.astype(np.int32), np.append(starts, len(heads)).astype(np.int32)
    partner = partners(
        sparse.csr_array((np.ones(len(heads), bool), *pattern), (len(left), len(right)))
    )
    # Follow alternating paths from the unmatched vertices on the left, until they reach no more.
    reached_left, reached_right = partner < 0, np.zeros(len(right), bool)
    while len(new := heads[reached_left[tails] & ~reached_right[heads]]):
        checkpoint()
        reached_right[new] = True
        reached_left |= reached_right[partner]
    return np.concatenate([left[~reached_left], right[reached_right]])


def subgraph(graph: Any, vertices: Array) -> tuple[Any, Array, Array]:
    """Return the graph among these vertices, and the edges that leave it.

    Each such edge has a place among the `vertices`, and a vertex of the whole graph.
    """
    rows, place = graph[vertices], np.full(graph.shape[0], -1, graph.indices.dtype)
    place[vertices] = np.arange(len(vertices))
    ends = place[rows.indices]
    outward = np.flatnonzero(ends < 0)
    starts = rows.indptr - np.searchsorted(outward, rows.indptr).astype(rows.indptr.dtype)
    ends = np.delete(ends, outward)
    inside = sparse.csr_array((np.ones(len(ends), bool), ends, starts), (len(vertices),) * 2)
    return inside, rows.indptr.searchsorted(outward, "right") - 1, rows.indices[outward]


def partners(pattern: Any) -> Array:
    """The column of each row in a largest matching, or -1."""
    if pattern.nnz <= TINY_TO_MATCH:
        return csgraph.maximum_bipartite_matching(pattern, "column")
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


def partition(graph: Any, parts: int, halves: Array | None = None) -> Array:
    """The part of each vertex, or INTERFACE. `halves` may be a known bisection of the graph."""
    if parts == 1:
        return np.zeros(graph.shape[0], int)
    # It may be that of a matrix with fewer entries, as before a shift.
    if halves is None or parts % 2 or (graph @ (halves == 1))[halves == 0].any():
        halves = bisect(graph, parts // 2 / parts)
    labels, counts = np.array(halves), (parts // 2, parts - parts // 2)
    members = [np.flatnonzero(halves == side) for side in (0, 1)]

    def cut(side: int) -> Array:
        own = members[side]
        return partition(subgraph(graph, own)[0], counts[side]) if counts[side] > 1 else 0 * own

    for side, inner in enumerate(side_by_side(cut, (0, 1), graph.nnz)):
        labels[members[side]] = np.where(inner == INTERFACE, INTERFACE, side * counts[0] + inner)
    return labels


def side_by_side(work: Callable[[T], U], items: Sequence[T], entries: int) -> list[U]:
    """Return the work's result for each item, using several cores if there are many `entries`."""
    affordable = undrawn() / (HELPER_BYTES + BYTES_PER_ENTRY * entries / len(items))
    allowed = _threads.get() or int(min(machine.cores(), MAX_HELPERS, affordable))
    if entries < FEW_ENTRIES or (count := min(allowed, len(items))) < 2:
        return list(map(work, items))

    def share(item: T) -> U:
        _threads.set(allowed // count)
        return work(item)

    with ThreadPoolExecutor(count) as threads:
        results = [threads.submit(contextvars.copy_context().run, share, each) for each in items]
    return [each.result() for each in results]
