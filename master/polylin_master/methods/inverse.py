"""The workers hold the dense inverse, and a solve applies it to the residual until that passes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import LimitExceeded
from polylin_common.operators import Operator
from polylin_common.records import PlanOptions
from polylin_common.schemes.base import Matrices, Scheme, Shape
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import LOST_DIGITS, Correction
from polylin_master.drivers.solver import Findings, Solver
from polylin_master.methods.base import Forecast, dense_seconds
from polylin_master.methods.products import ProductMethod
from polylin_master.numerics import scaling
from polylin_master.numerics.inversion import TILE, may_be_definite, scaled_inverse
from polylin_master.numerics.measures import column_norms
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import dense, dense_bytes, require_memory, require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.refusals import Singular
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.gauge import ErrorGauge, targets

# The inverse, and either its file as that is written or a sparse matrix made dense.
COPIES = 2
# Unasked, an inverse takes at most this share of the memory that a Preprocess may use.
MEMORY_SHARE = 1 / 4
# Unasked, a sparse matrix is inverted only if the dense inverse is no larger than this.
SPARSE_BYTES = 512 << 20


class Inverse(ProductMethod):
    """The method `inverse`, which inverts the equilibrated matrix at the master."""

    name = "inverse"
    factors = True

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
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        if problem.sparse:
            return None
        if not cls.fits(problem, resources):
            raise LimitExceeded("it would take too much of the memory")
        size, item = problem.rows, problem.dtype.itemsize
        workload = Workload(Shape(size, item), lambda depth: 1, deepest=1)
        definite = may_be_definite(problem.matrix[:TILE, :TILE])
        seconds = dense_seconds((1 if definite else 2) * size**3, problem.dtype)
        return Forecast(seconds, workload)

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        self.a = Operator(derived["inverse"])
        self.matrices = Matrices(self.a)
        # Format 1 has the inverse of the matrix as it was given.
        ones = np.ones(problem.rows)
        self._left, self._right = (derived.get(name, ones)[:, None] for name in ("left", "right"))

    def solver(self, scheme: Scheme) -> Solver:
        matrix, singular = self.problem.matrix, self._is_singular()
        w = self._left * self.a.transposed_dot(self._right * targets(self.problem.rows))
        gauge = ErrorGauge(matrix, w, singular)
        advice = f"{LOST_DIGITS}; the method 'direct' bears extreme scaling better"
        return replace(
            super().solver(scheme),
            findings=Findings(gauge.singular),
            gauge=gauge,
            advice="" if gauge.singular else advice,
        )

    def _is_singular(self) -> bool:
        """Return True if the matrix looks numerically singular under every scaling tried."""
        matrix, derived = self.problem.matrix, self._derived
        scaled = "left" in derived
        left, right = (derived["left"], derived["right"]) if scaled else scaling.equilibrate(matrix)
        for look in range(scaling.LOOKS):
            probes = scaling.probes(left, matrix.dtype)
            solutions = self._right * self.a.dot(self._left * probes)
            missed = column_norms(left[:, None] * (probes - matrix @ solutions)).max()
            condition = scaling.condition(matrix, left, right, solutions)
            if scaling.is_sound(condition, look) and missed < (0.01 if look else len(left) ** 0.5):
                return False
            left, right = scaling.units_from(matrix, solutions)
        return True

    def constrain(self, options: PlanOptions, named_by_user: bool) -> PlanOptions:
        if (options.depth or 1) > 1 and not named_by_user:
            options = replace(options, depth=1, splits=())
        if named_by_user and options.scheme == "auto":
            options = replace(options, scheme="polylin")
        return super().constrain(options, named_by_user)

    def correct(self, job: Job, residual: Array, columns: Array) -> Rounds[Correction]:
        return Correction(self._right * (yield from job.multiply(self._left * residual)))
