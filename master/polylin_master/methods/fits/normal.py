"""Least squares by the normal matrix, which is small if a tall table has few columns.

Its inverse is B B^H, and each step of refinement applies that to the true gradient. Workers hold
B^H and the master applies B, so that no rounding of theirs can add a null vector to x.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import LimitExceeded
from polylin_common.operators import Operator
from polylin_common.schemes.base import Matrices, Shape
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction
from polylin_master.methods.base import Forecast, dense_seconds
from polylin_master.methods.direct.costs import SECONDS_PER_NONZERO
from polylin_master.methods.fits import gram, refuse_if_slow
from polylin_master.methods.fits.orthogonalized import OrthogonalizedFit
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import require_memory
from polylin_master.problems.design import Design
from polylin_master.problems.least_squares import LeastSquares
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.fit import FitGauge

# Factoring holds so many arrays of the normal matrix's size, and of a group of null vectors'.
COPIES = 10
# Unasked, the method is considered only with at least so many rows for each column.
TALL = 2
# Seconds of set-up for each entry of the table, and for each pair of entries in one row.
SECONDS_PER_ENTRY, SECONDS_PER_PAIR = 2e-7, 5e-9
# The operations of factoring, over the cube of the columns, if some of those are dependent.
OPERATIONS = 10


class Normal(OrthogonalizedFit):
    """The method that factors D^H D at the master, and refines x on the table itself."""

    name = "normal"
    _advice = gram.ADVICE

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        assert isinstance(problem, LeastSquares)
        matrix, design = problem.matrix, problem.design
        require_memory("factoring the normal matrix", _peak_bytes(problem), memory)
        lift = gram.factor(matrix, design, memory)
        own_constant = design.constants and not problem.options.intercept
        if not (own_constant and lift.shape[1] < np.count_nonzero((matrix != 0).sum(axis=0))):
            return {"lift": lift}
        # That column's coefficient counts towards the length of x, so it cannot be set apart.
        columns = problem.derive_design(memory, own_constant=False)
        derived = {"uncentred": columns["scale"]}
        return derived | {"lift": gram.factor(matrix, _design(problem, derived), memory)}

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        matrix, memory = problem.matrix, resources.limits.memory
        if not problem.sparse or problem.rows < TALL * problem.columns:
            return None
        if _peak_bytes(problem) > memory:
            raise LimitExceeded("it would take too much of the memory")
        pairs = np.square(np.diff(matrix.indptr), dtype=float).sum()
        seconds = SECONDS_PER_ENTRY * matrix.nnz + SECONDS_PER_PAIR * pairs
        seconds += dense_seconds(OPERATIONS * problem.columns**3, problem.dtype)
        refuse_if_slow(seconds)
        return Forecast(
            seconds,
            Workload(Shape(problem.columns, problem.dtype.itemsize), lambda depth: 1, deepest=1),
            round_work=4 * matrix.data.nbytes,
            # The augmented system has each entry twice, and takes that long before any fill.
            unrivalled=seconds < SECONDS_PER_NONZERO * 2 * matrix.nnz,
        )

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        lift = np.array(derived["lift"])
        self._gauge = FitGauge(_design(problem, derived), lift, doubtful=False)
        # Here x follows the computed gradient, whose long sums round more than their terms do.
        self._gauge.by_misfit *= problem.rows**0.5
        # Rows of zeros make B^H square, so that to a scheme it is the A of one step.
        adjoint = np.zeros((len(lift),) * 2, problem.dtype)
        adjoint[: lift.shape[1]] = lift.conj().T
        self.matrices = Matrices(Operator(adjoint))

    def correct(self, job: Job, residual: Array, columns: Array) -> Rounds[Correction]:
        design, lift = self._gauge.design, self._gauge.lift
        gradient = design.misfit(job.z[:, columns], job.y[:, columns])[1]
        fitted = yield from job.multiply(gradient)
        return Correction(lift @ fitted[: lift.shape[1]])


def _design(problem: Problem, derived: Stored) -> Design:
    """Return the problem's own design, unless one with no constant set apart was derived."""
    assert isinstance(problem, LeastSquares)
    if (scale := derived.get("uncentred")) is None:
        return problem.design
    return problem.design_from({"scale": scale, "mean": np.zeros(len(scale))})


def _peak_bytes(problem: Problem) -> int:
    """Return the master's memory for factoring, besides copies of the table."""
    item = problem.dtype.itemsize
    group = min(gram.GROUP_BYTES, problem.rows * problem.columns * item)
    return COPIES * (problem.columns**2 * item + group)
