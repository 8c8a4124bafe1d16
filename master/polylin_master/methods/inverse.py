"""The workers hold the dense inverse, and a solve applies it to the residual until that passes."""

from dataclasses import replace

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import SCHEMES
from polylin_common.schemes.base import Matrices, Scheme, Shape
from polylin_master.drivers.job import Failure, Job
from polylin_master.drivers.refinement import refinement
from polylin_master.methods.base import Method
from polylin_master.numerics import column_norms
from polylin_master.planning.planner import Workload
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import dense, dense_bytes, require_memory, require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.round import Rounds

# Inverting holds the matrix, its factors, the identity and the result.
COPIES = 4


class Inverse(Method):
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

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        self.a = Operator(derived["inverse"])

    def refines(self) -> bool:
        """Whether refinement solves a trial system. It does not if M is nearly singular."""
        problem = self.problem
        y = problem.matrix @ np.random.default_rng(3).standard_normal((problem.columns, 1))
        x, residual = np.zeros_like(y), y
        for _ in range(8):
            x += self.a.dot(residual)
            residual, norms = problem.residual(x, y)
            if norms[0] <= 1e-9 * column_norms(y)[0]:
                return True
        return False

    def constrain(self, options: PlanOptions, named_by_user: bool = True) -> PlanOptions:
        if (options.depth or 1) > 1:
            if named_by_user:
                raise InvalidInput("the inverse method has depth 1")
            options = replace(options, splits=())
        scheme = "polylin" if options.scheme == "auto" else options.scheme
        return replace(options, scheme=scheme, depth=1, iterations=None)

    def workload(self) -> Workload:
        return Workload(Shape.of(Matrices(self.a)), lambda depth: 1, deepest=1)

    def scheme(self, plan: Plan) -> Scheme:
        return SCHEMES[plan.scheme](plan, Matrices(self.a))

    def round_check(self, plan: Plan, options: PlanOptions) -> RoundCheck:
        check = RoundCheck(Matrices(self.a))
        check.project((1.0,))
        return check

    def drive(self, job: Job, scheme: Scheme) -> Rounds[Failure | None]:
        if job.options.iterations is not None:
            raise InvalidInput("the inverse method has no plain steps to count; give a tolerance")

        def apply(residual: Array) -> Rounds[Array]:
            return job.advance(residual, None, (1.0,))

        return refinement(job, apply)
