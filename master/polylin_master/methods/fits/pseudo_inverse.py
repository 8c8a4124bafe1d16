"""Least squares by the pseudo-inverse B Q^H, applied to the misfit until that gains nothing.

Workers hold Q^H, which is as large as the table and whose rows the code can mix without loss. The
master holds B, which is square unless there are fewer equations than unknowns.
"""

import warnings
from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import linalg

from polylin_common.arrays import Array
from polylin_common.errors import LimitExceeded
from polylin_common.operators import Operator
from polylin_common.schemes.base import Matrices, RightHandSide, Shape
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction
from polylin_master.drivers.trial import Demand
from polylin_master.methods.base import Forecast, dense_seconds
from polylin_master.methods.fits import qr, refuse_if_slow
from polylin_master.methods.fits.orthogonalized import OrthogonalizedFit
from polylin_master.methods.inverse import SPARSE_BYTES
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import dense, require_memory
from polylin_master.problems.least_squares import LeastSquares
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.fit import FitGauge

# Factoring holds the design, its Q, and two rearrangements of those.
COPIES = 4


class PseudoInverse(OrthogonalizedFit):
    """The method `inverse` for least squares."""

    name = "inverse"
    _advice = (
        "the columns are too nearly dependent for float64, or the rows too different in weight; "
        "leave a column out, or add a ridge"
    )
    # Where QR fails, every other method does worse.
    demand = Demand.NOTHING

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        assert isinstance(problem, LeastSquares)
        require_memory("the pseudo-inverse", COPIES * _nbytes(problem), memory)
        columns = problem.derive_design(memory)
        factors = qr.factor(problem.design_from(columns))
        rank, empty = factors.lift.shape[1], (columns["scale"] == 0) & (columns["mean"] == 0)
        if "constant" in columns and rank + empty.sum() < problem.columns:
            # That column's coefficient counts towards the length of x, so it cannot be set apart.
            columns = problem.derive_design(memory, own_constant=False)
            factors = qr.factor(problem.design_from(columns))
            rank = factors.lift.shape[1]
        hidden = rank < min(problem.rows, problem.columns) and _rank_with_even_rows(problem) > rank
        return {**columns, **vars(factors), "doubt": np.array([hidden], int)}

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast:
        nbytes, item = _nbytes(problem), problem.dtype.itemsize
        if COPIES * nbytes > resources.limits.memory or (problem.sparse and nbytes > SPARSE_BYTES):
            raise LimitExceeded("it would take too much of the memory")
        seconds = (
            nbytes / item * (3e-8 + dense_seconds(8 * min(problem.matrix.shape), problem.dtype))
        )
        refuse_if_slow(seconds)
        shape = Shape(min(problem.matrix.shape), item, q_columns=problem.rows)
        workload = Workload(shape, lambda depth: 1, deepest=1)
        return Forecast(seconds, workload, round_work=problem.matrix.size * item)

    def __init__(self, problem: LeastSquares, derived: Stored) -> None:
        super().__init__(problem, derived)
        design = problem.design_from(derived)
        self._gauge = FitGauge(design, np.array(derived["lift"]), bool(derived["doubt"][0]))
        # To a scheme, this is one step of x <- 0 x + Q^H y.
        basis = derived["basis"]
        zero = np.zeros((len(basis),) * 2, basis.dtype)
        self.matrices = Matrices(Operator(zero), Operator(basis))

    def correct(self, job: Job, residual: Array, columns: Array) -> Rounds[Correction]:
        design, lift = self._gauge.design, self._gauge.lift
        weights = design.weights
        mean = weights.mean_of_scaled(residual) * design.constants
        centred = residual - weights.scaled(mean)
        found = yield from job.advance(None, RightHandSide("y", centred), (1.0,))
        fitted = np.vstack([mean * weights.total**0.5, found])[1 - design.constants :]
        fitted = fitted[: lift.shape[1]]
        if design.penalty.any():
            pull = design.penalty[:, None] * job.z[design.constants :, columns]
            fitted -= lift[design.constants :].conj().T @ pull
        return Correction(lift @ fitted)


def _nbytes(problem: Problem) -> int:
    rows = problem.rows + problem.columns * bool(problem.options.ridge)
    return rows * problem.columns * problem.dtype.itemsize


def _rank_with_even_rows(problem: LeastSquares) -> int:
    """The rank that shows once heavy rows are scaled down; 0 if there are none.

    Scaling changes no entry's relative rounding, so a rank that any scaling shows is real.
    """
    given, rank = problem.weights.scaled(dense(problem.matrix)), 0
    logs = np.log2(np.abs(given), where=given != 0, out=np.full(given.shape, np.nan))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        typical = np.nan_to_num(np.nanmedian(logs, axis=0))
        for units in (typical, 0):
            sizes = np.nan_to_num(np.nanmax(logs - units, axis=1, keepdims=True))
            if np.ptp(sizes) > 10:
                matrix = np.c_[problem.weights.roots[:, : int(problem.options.intercept)], given]
                matrix *= np.exp2(-sizes)
                matrix /= np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
                rank = max(rank, _rank(matrix, 1e-14 * len(given) ** 0.25))
    return rank


def _rank(matrix: Array, tolerance: float) -> int:
    """Return how many singular values exceed this share of the largest."""
    # NumPy keeps the interpreter's lock if the shorter side is 500 or less, however long the other
    # is. So the matrix is first reduced to a square one with the same singular values.
    tall = matrix if len(matrix) >= matrix.shape[1] else matrix.T
    square = linalg.qr(tall, mode="raw", check_finite=False)[1]
    return int(np.linalg.matrix_rank(square, rtol=tolerance))
