"""PageRank, with NetworkX's conventions.

The rank of a dangling node, which has no outgoing edge, follows the personalization. If it is to
follow another distribution, the walk gets one more node, the hub, after all the others. Every
dangling node leads there, and the hub leads on by that distribution. So the walk stays sparse, and
workers need to know nothing of it.
"""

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

    default_y = 1.0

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
        self.has_hub = "dangling" in stored and bool((out == 0).any())
        if self.has_hub:
            # Each of the two edges takes half the damping, so that the walk's norm stays below 1.
            into, onward = (
                sparse.csr_array(self.damping**0.5 * each)
                for each in ((out == 0)[None], normalized(stored["dangling"]))
            )
            self.walk = sparse.block_array([[self.walk, onward], [into, None]], format="csr")
            self.jumps = np.r_[np.full(self.rows, 1 - self.damping), 0]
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
        change, walk, restart = np.empty(x.shape), self.walk, normalized(y)
        x = np.ascontiguousarray(self.with_hub(x))
        jumped = self.teleported(x)

        def fill(rows: slice) -> Array:
            own = np.multiply(restart[rows], jumped, out=change[rows])
            own -= x[rows]
            pointers = walk.indptr[rows.start : rows.stop + 1]
            accumulate("csr", len(x), pointers, walk.indices, walk.data, x, own)
            return _sums(np.abs(own))

        return change, np.sum(each_panel(change, fill, walk.data.nbytes), axis=0)

    def with_hub(self, x: Array) -> Array:
        """Return the ranks x, and below them what they pass to the hub, if there is one."""
        return np.vstack([x, self.walk[-1:, :-1] @ x]) if self.has_hub else x

    def restarts(self, y: Array) -> Array:
        """Return the personalization for every node of the walk. Each column sums to 1."""
        y = normalized(y)
        return np.vstack([y, np.zeros_like(y[:1])]) if self.has_hub else y

    def ranks(self, z: Array) -> Array:
        """Return the ranks of the graph's own nodes, from any multiple of those of the walk."""
        return normalized(z[: self.rows])

    def teleported(self, x: Array) -> Array:
        """The share of the walk's ranks x that one step hands to the personalization."""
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
