"""PageRank, with NetworkX's conventions.

Dangling nodes need no dense correction: their columns of A stay zero, and the solution is scaled
to sum 1. Their rank then follows the personalization, so one set of shards serves every one.
"""

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator
from polylin_common.records import ProblemOptions
from polylin_master.numerics import locate
from polylin_master.problems.base import Problem, Stored, require_square


class PageRank(Problem):
    """The true residual is the 1-norm of the change that one more power step would make."""

    # The driver sees 2-norms, which fall faster than the 1-norm as the residual spreads out.
    margin = 0.1

    @classmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        adjacency = sparse.csr_array(stored["matrix"])
        require_square(adjacency)
        if adjacency.dtype.kind == "c":
            raise InvalidInput("edge weights must be real")
        if (adjacency.data < 0).any():
            source, target = locate(adjacency, adjacency.data < 0)
            raise InvalidInput(f"the edge {source} -> {target} has a negative weight")
        if not np.isfinite(adjacency.sum(axis=1)).all():
            raise InvalidInput("the weights of one node's edges overflow when added")
        return {}

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        super().__init__(options, stored)
        self._damping = options.damping
        transition = sparse.csr_array(self.matrix, copy=True)
        out = transition.sum(axis=1)
        transition.data /= np.repeat(np.where(out > 0, out, 1), np.diff(transition.indptr))
        transition.data *= self._damping
        self.a = Operator(sparse.csr_array(transition.T))
        self._dangling = out == 0
        # Scaling to sum 1 divides by at least 1 - damping, and at most doubles a 1-norm.
        self.error_gain = 2 * np.sqrt(self.rows) / (1 - self._damping)

    def check(self, y: Array) -> None:
        if y.dtype.kind == "c" or (y < 0).any():
            raise InvalidInput("a personalization must be real, with no negative entry")
        if not y.any(axis=0).all():
            raise InvalidInput("a personalization must have a positive entry")

    def start(self, y: Array, x0: Array | None) -> Array:
        if x0 is None:
            return _normalized(y)
        # The multiple of x0 that solves the unscaled system, if x0 is the answer.
        x = _normalized(np.where((x0 > 0).any(axis=0), x0, y))
        return x * (1 - self._damping) / self._teleported(x)

    def source(self, y: Array) -> Array:
        return (1 - self._damping) * _normalized(y)

    def answer(self, z: Array) -> Array:
        return _normalized(z)

    def reference(self, y: Array) -> Array:
        return np.ones(y.shape[1])

    def residual(self, z: Array, y: Array) -> tuple[Array, Array]:
        x = self.answer(z)
        change = self.a.dot(x) + self._teleported(x) * _normalized(y) - x
        return self.source(y) - z + self.a.dot(z), np.abs(change).sum(axis=0)

    def _teleported(self, x: Array) -> Array:
        return 1 - self._damping + self._damping * x[self._dangling].sum(axis=0)


def _normalized(v: Array) -> Array:
    """Columns that sum to 1, with the negative dust of rounding removed."""
    v = np.maximum(v, 0)
    v /= v.max(axis=0)
    v /= v.sum(axis=0)
    return v
