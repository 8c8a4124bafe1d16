"""The workers hold the dense inverse, and a solve applies it to the residual until that passes."""

from dataclasses import replace
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput, LimitExceeded
from polylin_common.operators import Operator
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import SCHEMES
from polylin_common.schemes.base import Matrices, Scheme, Shape
from polylin_master import scaling
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction
from polylin_master.methods.base import TRIAL_RTOL, Forecast, Unsuitable
from polylin_master.methods.local_solves import LocalSolves
from polylin_master.numerics import column_norms
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import dense, dense_bytes, require_memory, require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.round import Rounds

# Inverting holds the matrix, its factors, the identity and the result.
COPIES = 4
# Unasked, a sparse matrix is inverted only if the dense inverse is no larger than this.
SPARSE_BYTES = 512 << 20
# LAPACK's, on one core.
FLOPS = 3e10


class Inverse(LocalSolves):
    name = "inverse"

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        matrix = problem.matrix
        require_square(matrix, RECTANGULAR)
        require_memory("the inverse", COPIES * dense_bytes(matrix), memory)
        try:
            inverse = np.linalg.inv(dense(matrix))
        except np.linalg.LinAlgError:
            inverse = np.array(np.nan)
        if not np.isfinite(inverse).all():
            raise InvalidInput("the matrix is singular" + RECTANGULAR)
        return {"inverse": inverse}

    @staticmethod
    def fits(problem: Problem, resources: Resources) -> bool:
        """Whether the inverse is small enough to be chosen unasked."""
        limit = min(resources.limits.memory // COPIES, sum(resources.room) / 2)
        return dense_bytes(problem.matrix) <= (
            min(limit, SPARSE_BYTES) if problem.sparse else limit
        )

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, known: Self | None
    ) -> Forecast | None:
        if problem.sparse:
            return None
        if not cls.fits(problem, resources):
            raise LimitExceeded("it would take too much of the memory")

        def build() -> Inverse:
            method = known or cls.build(problem, resources.limits.memory)
            left, right = scaling.equilibrate(problem.matrix)
            solutions = method.a.dot(scaling.probes(left, problem.dtype))
            condition = scaling.condition(problem.matrix, left, right, solutions)
            if condition > scaling.SINGULAR_CONDITION or not method.refines():
                raise Unsuitable("the matrix is numerically singular")
            return method

        size, item = problem.rows, problem.dtype.itemsize
        workload = Workload(Shape(size, item), lambda depth: 1, deepest=1)
        seconds = 2 * size**3 * (item / 8) ** 2 / FLOPS
        return Forecast(seconds, workload, build, factors=True, needs_trial=False)

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        self.a = Operator(derived["inverse"])

    def refines(self) -> bool:
        """Whether refinement solves a trial system. It does not if M is nearly singular."""
        problem = self.problem
        y = self._trial_system()
        x, residual = np.zeros_like(y), y
        for _ in range(8):
            x += self.a.dot(residual)
            residual, norms = problem.residual(x, y)
            if norms[0] <= TRIAL_RTOL * column_norms(y)[0]:
                return True
        return False

    def constrain(self, options: PlanOptions, named_by_user: bool = True) -> PlanOptions:
        if (options.depth or 1) > 1:
            if named_by_user:
                raise InvalidInput("the inverse method has depth 1")
            options = replace(options, splits=())
        scheme = "polylin" if options.scheme == "auto" else options.scheme
        return replace(options, scheme=scheme, depth=1, iterations=None)

    def workload(self, memory: int) -> Workload:
        return Workload(Shape.of(Matrices(self.a)), lambda depth: 1, deepest=1)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return SCHEMES[plan.scheme](plan, Matrices(self.a))

    def round_check(self, plan: Plan, options: PlanOptions) -> RoundCheck:
        check = RoundCheck(Matrices(self.a))
        check.project((1.0,))
        return check

    def correct(
        self, job: Job, scheme: Scheme, residual: Array, columns: Array
    ) -> Rounds[Correction]:
        return Correction((yield from job.advance(residual, None, (1.0,))))
