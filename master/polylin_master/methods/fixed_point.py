"""Steps for the problems that are an iteration already."""

import numpy as np

from polylin_common.arrays import Array
from polylin_common.operators import Operator
from polylin_master.methods.steps import StepMethod
from polylin_master.problems import Stored
from polylin_master.problems.iteration import Iteration
from polylin_master.problems.pagerank import PageRank, normalized


class FixedPoint(StepMethod):
    """x <- A x + Q y, as it was uploaded."""

    problem: Iteration

    def __init__(self, problem: Iteration, derived: Stored) -> None:
        super().__init__(problem, derived)
        self.a, q = Operator(problem.matrix), problem.q
        if isinstance(q, np.ndarray) and np.count_nonzero(q) > np.count_nonzero(q.diagonal()):
            self.q = Operator(q)

    def source(self, y: Array) -> Array:
        return self.problem.source(y)

    def residual(self, z: Array, y: Array) -> tuple[Array, Array]:
        return self.problem.residual(z, y)


class PowerSteps(StepMethod):
    """Dangling nodes need no dense correction: their columns of A stay zero.

    Scaling the solution to sum 1 then hands their rank to the personalization, so one set of
    shards serves every personalization.
    """

    problem: PageRank
    # The driver sees 2-norms, which fall faster than the 1-norm as the residual spreads out.
    margin = 0.1

    def __init__(self, problem: PageRank, derived: Stored) -> None:
        super().__init__(problem, derived)
        self.a = Operator(problem.walk)
        # Scaling to sum 1 divides by at least 1 - damping, and at most doubles a 1-norm.
        self.error_gain = 2 * np.sqrt(problem.rows) / (1 - problem.damping)

    def start(self, y: Array, x0: Array | None) -> Array:
        if x0 is None:
            return normalized(y)
        # The multiple of x0 that solves the unscaled system, if x0 is the answer.
        x = normalized(np.where((x0 > 0).any(axis=0), x0, y))
        return x * (1 - self.problem.damping) / self.problem.teleported(x)

    def source(self, y: Array) -> Array:
        return (1 - self.problem.damping) * normalized(y)

    def answer(self, z: Array) -> Array:
        return normalized(z)

    def residual(self, z: Array, y: Array) -> tuple[Array, Array]:
        return self.source(y) - z + self.a.dot(z), self.problem.residual(self.answer(z), y)[1]
