"""What the fits have in common whose design D the master has orthogonalized."""

from abc import abstractmethod
from functools import partial

import numpy as np

from polylin_common.arrays import Array
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import SCHEMES
from polylin_common.schemes.base import Matrices, Scheme, Shape
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction, refinement
from polylin_master.drivers.solver import Findings, Solver
from polylin_master.methods.base import Method, one_step_per_round
from polylin_master.planning.planner import Workload
from polylin_master.problems import Stored
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.fit import FitGauge, FitVerdict

HEAVY_ROWS = (
    "some rows are so much heavier than others that float64 cannot see the light ones, and x may "
    "be far off; give the rows less extreme weights"
)


class OrthogonalizedFit(Method):
    """A method that has found a B for which D B has orthonormal columns, and refines with it.

    A subclass sets the three attributes below, and defines `_correct`.
    """

    factors = True
    # It has the design and B.
    _gauge: FitGauge
    # What the workers multiply by. To a scheme, that is one plain step.
    _matrices: Matrices
    # What to tell the user if refinement stalls.
    _advice: str

    @property
    def nbytes(self) -> int:
        gauge = self._gauge
        return (
            super().nbytes
            + gauge.design.nbytes
            + gauge.lift.nbytes
            + self._matrices.a.matrix.nbytes
        )

    def constrain(self, options: PlanOptions, named_by_user: bool) -> PlanOptions:
        return one_step_per_round(self.name, options)

    def workload(self, memory: int) -> Workload:
        return Workload(Shape.of(self._matrices), lambda depth: 1, deepest=1)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return SCHEMES[plan.scheme](plan, self._matrices)

    def solver(self, scheme: Scheme) -> Solver:
        problem, gauge = self.problem, self._gauge
        rank, notes = gauge.lift.shape[1], gauge.design.notes
        if gauge.cut:
            notes += (
                f"the rank is {rank} for {problem.columns} coefficients, so x is the shortest of "
                "many solutions",
            )
        return Solver(
            problem,
            partial(refinement, self.name, self._correct),
            Findings(warning=HEAVY_ROWS if gauge.doubtful else "", notes=notes, rank=rank),
            start=self._start,
            answer=gauge.design.answer,
            own_verdict=lambda y, options: FitVerdict(gauge, problem.reference(y), y, options),
            advice=self._advice,
        )

    def _start(self, y: Array, x0: Array | None) -> Array:
        # No correction would take x0's share of the null space out again.
        if x0 is None or self._gauge.cut:
            return np.zeros((len(self._gauge.lift), y.shape[1]), y.dtype)
        return self._gauge.design.unknown(x0)

    @abstractmethod
    def _correct(self, job: Job, residual: Array, columns: Array) -> Rounds[Correction]:
        """Return the correction for these columns of the job, whose misfit is `residual`."""
