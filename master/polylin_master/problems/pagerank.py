"""PageRank, with NetworkX's conventions: a dangling node's rank follows the personalization."""

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.records import ProblemOptions
from polylin_master.numerics import locate
from polylin_master.problems.base import Problem, Stored, require_square


class PageRank(Problem):
    """The true residual is the change that one more power step would make, in the 1-norm."""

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
        self.damping = options.damping
        transition = sparse.csr_array(self.matrix, copy=True)
        out = transition.sum(axis=1)
        transition.data /= np.repeat(np.where(out > 0, out, 1), np.diff(transition.indptr))
        transition.data *= self.damping
        # Maps ranks to the part of the next ranks that arrives along edges.
        self.walk = sparse.csr_array(transition.T)
        self._dangling = out == 0

    def advice(self, singular: bool) -> str:
        return "loosen rtol, or lower the damping"

    def check(self, y: Array) -> None:
        if y.dtype.kind == "c" or (y < 0).any():
            raise InvalidInput("a personalization must be real, with no negative entry")
        if not y.any(axis=0).all():
            raise InvalidInput("a personalization must have a positive entry")

    def reference(self, y: Array) -> Array:
        return np.ones(y.shape[1])

    def residual(self, x: Array, y: Array) -> tuple[Array, Array]:
        change = self.walk @ x + self.teleported(x) * normalized(y) - x
        return change, np.abs(change).sum(axis=0)

    def teleported(self, x: Array) -> Array:
        """The share of the ranks x that one step hands to the personalization."""
        return 1 - self.damping + self.damping * x[self._dangling].sum(axis=0)


def normalized(v: Array) -> Array:
    """Columns that sum to 1, with the negative dust of rounding removed."""
    v = np.maximum(v, 0)
    v /= v.max(axis=0)
    v /= v.sum(axis=0)
    return v
