"""The workers hold the dense inverse, and a solve applies it to the residual until that passes."""

from dataclasses import replace
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import LimitExceeded
from polylin_common.operators import Operator
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import SCHEMES
from polylin_common.schemes.base import Matrices, Scheme, Shape
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction
from polylin_master.methods.base import TRIAL_RTOL, Forecast, dense_seconds, one_step_per_round
from polylin_master.methods.local_solves import Factored
from polylin_master.numerics import scaling
from polylin_master.numerics.inversion import TILE, may_be_definite, scaled_inverse
from polylin_master.numerics.measures import column_norms
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import dense, dense_bytes, require_memory, require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.refusals import Singular
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.gauge import ErrorGauge, targets

# The inverse, and either its file as that is written or a sparse matrix made dense.
COPIES = 2
# Unasked, an inverse takes at most this share of the memory that a Preprocess may use.
MEMORY_SHARE = 1 / 4
# Unasked, a sparse matrix is inverted only if the dense inverse is no larger than this.
SPARSE_BYTES = 512 << 20


class Inverse(Factored):
    name = "inverse"

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        matrix = problem.matrix
        require_square(matrix, RECTANGULAR)
        require_memory("the inverse", COPIES * dense_bytes(matrix), memory)
        # The code mixes the rows of the inverse, so they must be of one size.
        left, right = scaling.equilibrate(matrix)
        if (inverse := scaled_inverse(dense(matrix), left, right)) is None:
            raise Singular("the matrix is singular" + RECTANGULAR)
        return {"inverse": inverse, "left": left, "right": right}

    @staticmethod
    def fits(problem: Problem, resources: Resources) -> bool:
        """Whether the inverse is small enough to be chosen unasked."""
        limit = min(resources.limits.memory * MEMORY_SHARE, sum(resources.room) / 2)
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
            method.require_regular()
            if not method.refines():
                raise Singular("the matrix is numerically singular")
            return method

        size, item = problem.rows, problem.dtype.itemsize
        workload = Workload(Shape(size, item), lambda depth: 1, deepest=1)
        definite = may_be_definite(problem.matrix[:TILE, :TILE])
        seconds = dense_seconds((1 if definite else 2) * size**3, problem.dtype)
        return Forecast(seconds, workload, build, factors=True, needs_trial=False)

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        self.a = Operator(derived["inverse"])
        # Format 1 has the inverse of the matrix as it was given.
        ones = np.ones(problem.rows)
        self._left, self._right = (derived.get(name, ones)[:, None] for name in ("left", "right"))
        matrix, scaled = problem.matrix, "left" in derived
        left, right = (derived["left"], derived["right"]) if scaled else scaling.equilibrate(matrix)
        for look in range(scaling.LOOKS):
            probes = scaling.probes(left, problem.dtype)
            solutions = self._apply(probes)
            missed = column_norms(left[:, None] * (probes - matrix @ solutions)).max()
            condition = scaling.condition(matrix, left, right, solutions)
            singular = not (
                scaling.is_sound(condition, look) and missed < (0.01 if look else len(left) ** 0.5)
            )
            if not singular:
                break
            left, right = scaling.units_from(matrix, solutions)
        w = self._left * self.a.transposed_dot(self._right * targets(problem.rows))
        self.adopt(ErrorGauge(matrix, w, singular))

    def _apply(self, y: Array) -> Array:
        return self._right * self.a.dot(self._left * y)

    def refines(self) -> bool:
        """Whether refinement solves a trial system. It does not if M is nearly singular."""
        problem = self.problem
        _, y = self._trial_system()
        x, residual = np.zeros_like(y), y
        for _ in range(8):
            x += self._apply(residual)
            residual, norms = problem.residual(x, y)
            if norms[0] <= TRIAL_RTOL * column_norms(y)[0]:
                return True
        return False

    @property
    def work_beside_sketch(self) -> int:
        return 0

    def constrain(self, options: PlanOptions, named_by_user: bool = True) -> PlanOptions:
        if (options.depth or 1) > 1 and not named_by_user:
            options = replace(options, depth=1, splits=())
        if named_by_user and options.scheme == "auto":
            options = replace(options, scheme="polylin")
        return one_step_per_round(self.name, options)

    def workload(self, memory: int) -> Workload:
        return Workload(Shape.of(Matrices(self.a)), lambda depth: 1, deepest=1)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return SCHEMES[plan.scheme](plan, Matrices(self.a))

    def round_check(self, plan: Plan, options: PlanOptions) -> RoundCheck:
        check = RoundCheck(Matrices(self.a))
        check.keep((1.0,))
        return check

    def correct(
        self, job: Job, scheme: Scheme, residual: Array, columns: Array
    ) -> Rounds[Correction]:
        return Correction(
            self._right * (yield from job.advance(self._left * residual, None, (1.0,)))
        )
