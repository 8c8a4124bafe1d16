"""PageRank, with NetworkX's conventions: a dangling node's rank follows the personalization."""

import math

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import accumulate
from polylin_common.records import ProblemOptions
from polylin_master.numerics.cores import each_panel
from polylin_master.numerics.measures import held_bytes, locate
from polylin_master.problems.base import Problem, Stored, require_square


class PageRank(Problem):
    """A ranking. The true residual is the 1-norm of what one more power step would change."""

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
        # The share of each node's rank that goes to the personalization.
        self.jumps = np.where(out == 0, 1.0, 1 - self.damping)
        # Power steps to the default tolerance: a third of what the worst graph needs.
        self.expected_steps = math.ceil(math.log(1e-8) / math.log(max(self.damping, 0.01)) / 3)

    @property
    def nbytes(self) -> int:
        return super().nbytes + held_bytes(self.walk, self.jumps)

    def advice(self, singular: bool) -> str:
        return "loosen rtol, or lower the damping"

    def check(self, y: Array) -> None:
        if y.dtype.kind == "c" or y.min() < 0:
            raise InvalidInput("a personalization must be real, with no negative entry")
        if not _sums(y).all():
            raise InvalidInput("a personalization must have a positive entry")

    def reference(self, y: Array) -> Array:
        return np.ones(y.shape[1])

    def residual(self, x: Array, y: Array) -> tuple[Array, Array]:
        x, restart, jumped = np.ascontiguousarray(x), normalized(y), self.teleported(x)
        change, walk = np.empty(x.shape), self.walk

        def fill(rows: slice) -> Array:
            own = np.multiply(restart[rows], jumped, out=change[rows])
            own -= x[rows]
            pointers = walk.indptr[rows.start : rows.stop + 1]
            accumulate("csr", self.rows, pointers, walk.indices, walk.data, x, own)
            return _sums(np.abs(own))

        return change, np.sum(each_panel(change, fill, walk.data.nbytes), axis=0)

    def teleported(self, x: Array) -> Array:
        """The share of ranks x, which sum to 1, that one step hands to the personalization."""
        return self.jumps @ x


def starting_ranks(y: Array, x0: Array) -> Array:
    """A column of x0 with no positive entry cannot be scaled to sum 1, so y stands in for it."""
    return np.where((x0 > 0).any(axis=0), x0, y)


def normalized(v: Array) -> Array:
    """Columns that sum to 1, with the negative dust of rounding removed."""
    v = v if v.min() >= 0 else np.maximum(v, 0)
    sums = _sums(v)
    if (abs(sums - 1) <= np.finfo(float).eps * len(v) ** 0.5).all():
        return v
    if not np.isfinite(sums).all():
        sums = _sums(v := v / v.max(axis=0))
    return v / sums


def _sums(v: Array) -> Array:
    """NumPy's own sums are slow down the columns of a narrow array."""
    with np.errstate(over="ignore"):
        return v.sum(axis=0) if v.shape[1] == 1 else np.ones(len(v)) @ v
