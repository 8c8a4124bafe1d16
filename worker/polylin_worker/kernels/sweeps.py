"""The worker's half of PageRank by Gauss-Seidel sweeps, over a graph that it holds whole.

The ranks solve x = W x + (t . x) p, where p is the personalization and t has the share of each
node's rank that jumps. A sweep uses each new rank as soon as it has one, and t . x from the sweep
before. That shrinks the error at least as fast as a power step is sure to, and often faster.

The one operation is "sweeps". Its parameters are the most sweeps to spend on a column, and then the
residual that each column may keep. Below x, the reply has a row with the sweeps that each took.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput, ShardRefused
from polylin_common.kernels import MAX_SWEEPS, Operation
from polylin_common.operators import panels
from polylin_common.work import checkpoint, draw
from polylin_worker.kernels.base import Kernel, block, integers, require_goals, square_csr

# A residual this small that no longer falls is rounding.
ROUNDING = 1e-13
# So many new ranks stay in the cache while their edges are added up, in the order of the sources.
BLOCK = 1 << 15

# Targets, sources and weights.
Edges = tuple[Array, Array, Array]


class SweepKernel(Kernel):
    name = "sweeps"
    lengthy = True

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        (size,) = integers(arrays, "sizes", 1)
        walk, jumps = square_csr(arrays, size), block(arrays, "jumps", size, 1)[:, 0]
        if "c" in (walk.dtype.kind, jumps.dtype.kind) or not (walk.diagonal() < 1).all():
            raise InvalidInput("the shard's graph must be real, and damped")
        draw(2 * (walk.data.nbytes + walk.indices.nbytes) + 5 * jumps.nbytes, "sorting the edges")
        self.dtype, self._jumps, self._scale = walk.dtype, jumps, 1 / (1 - walk.diagonal())
        # How much of each node's change is missed by the nodes that a sweep visits before it.
        self._missed = np.zeros(size)
        self._blocks = [(rows, self._edges(walk[rows], rows)) for rows in panels(size, 1, BLOCK)]
        edges = sum(array.nbytes for _, arrays in self._blocks for array in arrays)
        self.nbytes = edges + 3 * jumps.nbytes
        _require_in_place()

    def _edges(self, part: Any, rows: slice) -> Edges:
        """Their sources count through all the ranks, and on through the block's new ones."""
        size, first = part.shape[1], rows.start
        index: Any = np.int32 if size + BLOCK < 1 << 31 else np.int64
        targets = np.repeat(np.arange(part.shape[0], dtype=index), np.diff(part.indptr))
        sources, own = part.indices.astype(index), targets + first
        np.add.at(self._missed, sources, part.data * (sources > own))
        weights = part.data * self._scale[own] * (sources != own)
        sources[(first <= sources) & (sources < own)] += size - first
        order = np.argsort(sources)
        return targets[order], sources[order], weights[order]

    def inputs(self, operation: Operation) -> Mapping[str, int]:
        require_goals(operation, "sweeps", MAX_SWEEPS, "a graph", "a residual")
        return dict.fromkeys(("x", "b"), len(self._jumps))

    def working_bytes(self, operation: Operation) -> int:
        return 8 * ((4 * operation.columns + 3) * len(self._jumps) + BLOCK)

    def run(self, operation: Operation, x: Array | None, prepared: Array) -> Array:
        size, (most, *goals) = len(prepared), operation.parameters
        reply, both = np.empty((len(goals), size + 1)), np.empty(size + BLOCK)
        ranks = both[:size]
        for column, goal in enumerate(goals):
            ranks[:] = prepared[:, column]
            restart, sweeps, left = ranks * self._scale, 0, np.inf
            if x is not None:
                ranks[:] = x[:, column]
            jumped, total = float(self._jumps @ ranks), 1.0
            while sweeps < most and left > goal:
                checkpoint()
                earlier, before = jumped, left
                total, jumped, missed = self._sweep(both, restart, jumped)
                left, sweeps = (missed + abs(jumped - earlier)) / total, sweeps + 1
                if before <= left < ROUNDING:
                    break
            reply[column, :-1], reply[column, -1] = ranks / total, sweeps
        return reply.T

    def _sweep(self, both: Array, restart: Array, jumped: float) -> Array:
        """The sum of the new ranks, the part of it that jumps, and the change that was missed."""
        size, sums = len(restart), np.zeros(3)
        for rows, edges in self._blocks:
            old = both[rows]
            new = np.multiply(restart[rows], jumped, out=both[size : size + len(old)])
            _follow(edges, both, new)
            old -= new
            sums += new.sum(), self._jumps[rows] @ new, self._missed[rows] @ np.abs(old, out=old)
            old[:] = new
        return sums


def _follow(edges: Edges, ranks: Array, out: Array) -> None:
    """Add along one edge after the other. This function is private to SciPy."""
    from scipy.sparse._sparsetools import coo_matvec

    coo_matvec(len(edges[0]), *edges, ranks, out)


def _require_in_place() -> None:
    both = np.array([1.0, 0, 0])
    _follow((np.array([0, 1]), np.array([0, 1]), np.ones(2)), both, both[1:])
    if both[2] != 1:
        raise ShardRefused("this release of SciPy does not multiply in place")
