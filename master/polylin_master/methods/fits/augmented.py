"""Sparse least squares as one square system, which the method `direct` factors.

    [ a I   D        ] [ r / a ]   [ y ]
    [ D^H   -ridge/a ] [ z     ] = [ 0 ]

Its condition number is about max(1 / a, a / s^2), where s is the least singular value of D.
Refinement in doubled precision reaches full accuracy for as long as that is below 1 / eps.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.records import Plan, ProblemOptions, SolveOptions
from polylin_common.schemes.base import Scheme
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction
from polylin_master.methods.base import Forecast
from polylin_master.methods.direct import Direct
from polylin_master.methods.fits import require_patience
from polylin_master.methods.local_solves import Factored
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import require_memory
from polylin_master.problems.least_squares import LeastSquares
from polylin_master.problems.linear import Linear
from polylin_master.refusals import Singular
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.base import Verdict
from polylin_master.verdict.fit import AugmentedVerdict
from polylin_master.verdict.gauge import targets

# The a above. Any smaller, and its pivots would leave the diagonal and fill the factors.
SHIFT = 2.0**-7
USE_QR = "try the method 'inverse'"


class Augmented(Factored):
    name = "direct"
    kernel = Direct.kernel
    problem: LeastSquares

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        if problem.rows < problem.columns and not problem.options.ridge:
            raise Singular(f"there are fewer equations than unknowns; {USE_QR}")
        entries = 2 * problem.matrix.size + 3 * problem.rows
        require_memory("the augmented matrix", 4 * entries * (problem.dtype.itemsize + 4), memory)
        return Direct.derive(_square(problem), memory)

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, known: Self | None
    ) -> Forecast | None:
        if not problem.sparse:
            return None
        method = known or cls.build(problem, resources.limits.memory)
        forecast = Direct.forecast(method._direct.problem, resources, method._direct)
        assert forecast
        require_patience(forecast.setup_seconds)
        return replace(forecast, build=lambda: method)

    def __init__(self, problem: LeastSquares, derived: Stored) -> None:
        super().__init__(problem, derived)
        self._direct, design = Direct(_square(problem), derived), problem.design
        # Only the error of x counts, and that in the user's units.
        watched = design.transposed_answer(targets(problem.columns))
        self._direct.watched = np.vstack([np.zeros((problem.rows, watched.shape[1])), watched])
        self.notes = design.notes

    @property
    def advice(self) -> str:
        return f"the columns are too nearly dependent for sparse factors; {USE_QR}"

    def updated(self, problem: Problem, memory: int) -> tuple[Self, bool]:
        assert isinstance(problem, LeastSquares)
        direct, same = self._direct.updated(_square(problem), memory)
        return type(self)(problem, direct.to_store()), same

    def workload(self, memory: int) -> Workload:
        return self._direct.workload(memory)

    def arrange(self, plan: Plan) -> Stored:
        return self._direct.arrange(plan)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return self._direct.scheme(plan, arranged)

    def set_up(self, scheme: Scheme) -> Rounds[None]:
        yield from self._direct.set_up(scheme)
        assert self._direct.gauge
        self.adopt(self._direct.gauge)

    def trial(self, scheme: Scheme, steps: int | None) -> Rounds[None]:
        return self._direct.trial(scheme, steps)

    def start(self, y: Array, x0: Array | None) -> Array:
        if x0 is None:
            return np.zeros((self._direct.problem.rows, y.shape[1]), y.dtype)
        z = self.problem.design.unknown(x0)
        return np.vstack([self.problem.design.misfit(z, y)[0] / SHIFT, z])

    def answer(self, z: Array) -> Array:
        return self.problem.design.answer(z[self.problem.rows :])

    def verdict(self, y: Array, options: SolveOptions) -> Verdict:
        assert self.gauge
        return AugmentedVerdict(self.problem, self._direct.problem, self.gauge, y, options)

    def correct(
        self, job: Job, scheme: Scheme, residual: Array, columns: Array
    ) -> Rounds[Correction]:
        return self._direct.correct(job, scheme, residual, columns)


def _square(problem: Problem) -> Linear:
    assert isinstance(problem, LeastSquares)
    design = problem.design
    d = design.sparse_matrix()
    # A column that is left out is empty, and its unknown is held at zero.
    corner = np.r_[np.zeros(design.constants), design.penalty / SHIFT + (design.scale == 0)]
    blocks = [
        [SHIFT * sparse.eye_array(problem.rows), d],
        [d.conj().T, sparse.diags_array(-corner)],
    ]
    matrix = sparse.csr_array(sparse.block_array(blocks))
    matrix.eliminate_zeros()
    return Linear(ProblemOptions(), {"matrix": matrix})
