"""Sparse least squares as one square system, which the method `direct` factors.

    [ a I   D        ] [ r / a ]   [ y ]
    [ D^H   -ridge/a ] [ z     ] = [ 0 ]

Its condition number is about max(1 / a, a / s^2), where s is the least singular value of D.
Refinement in doubled precision reaches full accuracy for as long as that is below 1 / eps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.records import DEFAULT_SOLVES, Plan, ProblemOptions
from polylin_common.schemes.base import Scheme
from polylin_master.drivers.solver import Solver
from polylin_master.methods.base import Forecast
from polylin_master.methods.copies import CopiesMethod
from polylin_master.methods.direct import Direct
from polylin_master.methods.fits import refuse_if_slow
from polylin_master.numerics.measures import within_pattern
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import require_memory
from polylin_master.problems.least_squares import LeastSquares
from polylin_master.problems.linear import Linear
from polylin_master.refusals import Singular
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.fit import AugmentedVerdict
from polylin_master.verdict.gauge import targets

# The a above. Any smaller, and its pivots would leave the diagonal and fill the factors.
SHIFT = 2.0**-7
USE_QR = "try the method 'inverse'"


class Augmented(CopiesMethod):
    """The method `direct` for least squares."""

    name = "direct"
    kernel = Direct.kernel
    factors = True
    problem: LeastSquares

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        assert isinstance(problem, LeastSquares)
        if problem.weights.count < problem.columns and not problem.options.ridge:
            raise Singular(f"there are fewer equations than unknowns; {USE_QR}")
        entries = 2 * problem.matrix.size + 3 * problem.rows
        require_memory("the augmented matrix", 4 * entries * (problem.dtype.itemsize + 4), memory)
        return Direct.derive(_square(problem), memory)

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        if not problem.sparse:
            return None
        direct = built()._direct
        forecast = Direct.forecast(direct.problem, resources, lambda: direct)
        assert forecast
        refuse_if_slow(forecast.setup_seconds)
        return forecast

    @classmethod
    def rederive(cls, problem: Problem, memory: int, earlier: Self) -> Stored | None:
        # Centring may fill a column that it left sparse before.
        square = _square(problem)
        same = within_pattern(square.matrix, earlier._direct.problem.matrix)
        return Direct.rederive(square, memory, earlier._direct) if same else None

    def __init__(self, problem: LeastSquares, derived: Stored) -> None:
        super().__init__(problem, derived)
        self._direct = Direct(_square(problem), derived)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._direct.problem.nbytes

    def workload(self, memory: int) -> Workload:
        return self._direct.workload(memory)

    def arrange(self, plan: Plan, earlier: Stored | None, solves: int = DEFAULT_SOLVES) -> Stored:
        return self._direct.arrange(plan, earlier, solves)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return self._direct.scheme(plan, arranged)

    def solver(self, scheme: Scheme) -> Rounds[Solver]:
        problem, design = self.problem, self.problem.design
        # Only the error of x counts, and that in the user's units.
        watched = design.transposed_answer(targets(problem.columns))
        watched = np.vstack([np.zeros((problem.rows, watched.shape[1])), watched])
        square = yield from self._direct.solver(scheme, watched)
        assert square.gauge
        return replace(
            square,
            problem=problem,
            findings=replace(square.findings, notes=design.notes),
            start=self._start,
            answer=lambda z: design.answer(z[problem.rows :]),
            own_verdict=partial(AugmentedVerdict, problem, square.problem, square.gauge),
            advice=f"the columns are too nearly dependent for sparse factors; {USE_QR}",
            needs_trial=True,
            transposed=None,
        )

    def _start(self, y: Array, x0: Array | None) -> Array:
        if x0 is None:
            return np.zeros((self._direct.problem.rows, y.shape[1]), y.dtype)
        z = self.problem.design.unknown(x0)
        return np.vstack([self.problem.design.misfit(z, y)[0] / SHIFT, z])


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
