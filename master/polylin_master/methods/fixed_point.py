"""Steps for the problems that are an iteration already."""

from collections.abc import Callable
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.operators import Operator
from polylin_master.methods.base import Forecast
from polylin_master.methods.glance import sparse_forecast
from polylin_master.methods.steps import StepMethod, guessed_spectrum
from polylin_master.numerics.measures import held_bytes
from polylin_master.numerics.probes import Probes
from polylin_master.numerics.scaling import balance
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.iteration import Iteration
from polylin_master.problems.pagerank import PageRank, normalized, starting_ranks


class FixedPoint(StepMethod):
    """The steps x <- A x + Q y as they were uploaded, or in other units if A needs balancing."""

    problem: Iteration

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        units, probed = balance(Probes.of(Operator(problem.matrix)))
        guessed = guessed_spectrum(probed, probed.hermitian)
        return guessed if units is None else {**guessed, "right": units}

    def __init__(self, problem: Iteration, derived: Stored) -> None:
        super().__init__(problem, derived)
        self.a, q, units = Operator(problem.matrix), problem.q, derived.get("right")
        self._units = 1.0 if units is None else units[:, None]
        if units is not None:
            self.a = Operator.scaled(problem.matrix, 0.0, 1 / units, units)
            self.metric, self.error_gain = units, float(units.max())
        if isinstance(q, np.ndarray) and np.count_nonzero(q) > np.count_nonzero(q.diagonal()):
            self.q = Operator(q, left=None if units is None else 1 / units)

    def source(self, y: Array) -> Array:
        return self.problem.source(y) / self._units

    def start(self, y: Array, x0: Array | None) -> Array:
        return super().start(y, x0) / self._units

    def answer(self, z: Array) -> Array:
        return self._units * z

    def to_remove(self, residual: Array, z: Array, y: Array) -> Array:
        return residual / self._units


class PowerSteps(StepMethod):
    """PageRank by power steps.

    Dangling nodes need no dense correction: their columns of A stay zero. Scaling the solution to
    sum 1 then hands their rank to the personalization, so one set of shards serves every
    personalization.
    """

    name = "power"
    problem: PageRank
    # The driver sees 2-norms, which fall faster than the 1-norm as the residual spreads out.
    margin = 0.1

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast:
        assert isinstance(problem, PageRank)
        return sparse_forecast(problem, problem.walk.nnz, problem.expected_steps)

    def __init__(self, problem: PageRank, derived: Stored) -> None:
        super().__init__(problem, derived)
        self.a = Operator(problem.walk)
        # Scaling to sum 1 divides by at least 1 - damping, and at most doubles a 1-norm.
        self.error_gain = 2 * np.sqrt(problem.rows) / (1 - problem.damping)

    @property
    def nbytes(self) -> int:
        # Its A belongs to the problem.
        return held_bytes(*self._derived.values())

    def start(self, y: Array, x0: Array | None) -> Array:
        if x0 is None:
            return self.problem.restarts(y)
        # The multiple of x0 that solves the unscaled system, if x0 is the answer.
        x = self.problem.with_hub(normalized(starting_ranks(y, x0)))
        return x * (1 - self.problem.damping) / self.problem.teleported(x)

    def source(self, y: Array) -> Array:
        return (1 - self.problem.damping) * self.problem.restarts(y)

    def answer(self, z: Array) -> Array:
        return self.problem.ranks(z)

    def to_remove(self, residual: Array, z: Array, y: Array) -> Array:
        return self.source(y) - z + self.a.dot(z)
