"""The paper's gradient method: steps on the normal equations of a design matrix."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.operators import Operator
from polylin_common.schemes.base import Scheme
from polylin_master.drivers.solver import Findings, Solver
from polylin_master.drivers.spectrum import SAFETY, Spectrum, ritz_values
from polylin_master.methods.base import Forecast
from polylin_master.methods.glance import expected_steps, sparse_forecast
from polylin_master.methods.steps import StepMethod
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.design import Design
from polylin_master.problems.least_squares import LeastSquares

# At the default rtol, a spectrum that spans more than this leaves x with under three digits.
ILL_CONDITIONED = 1e-5
DEPENDENT = "the columns are nearly dependent, so an iterated x may be far off"
DOMINATED = "a few rows outweigh all the others, so an iterated x may be far off"


class _Descent(StepMethod):
    """Steps down the gradient of the squared misfit, with columns of unit length."""

    @classmethod
    @abstractmethod
    def _design_of(cls, problem: Problem, derived: Stored) -> Design: ...

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        self._design = self._design_of(problem, derived)
        self._step, normal = float(derived["step"][0]), derived["normal"]
        self.a = Operator.scaled(normal, 1.0, np.full(normal.shape[0], -self._step))
        self.error_gain = self._design.error_gain

    def start(self, y: Array, x0: Array | None) -> Array:
        return self._design.unknown(super().start(y, x0))

    def source(self, y: Array) -> Array:
        return self._step * self._design.project(y)

    def answer(self, z: Array) -> Array:
        return self._design.answer(z)


class NormalEquations(_Descent):
    """The method `gradient` for least squares, whose true residual is the gradient itself."""

    name = "gradient"
    # The normal equations square the condition number, so the last digits are worth their rounds.
    margin = 1e-3

    @classmethod
    def _design_of(cls, problem: Problem, derived: Stored) -> Design:
        assert isinstance(problem, LeastSquares)
        return problem.design

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        return _normal_and_step(cls._design_of(problem, {}), memory)

    def _solver(self, scheme: Scheme, spectrum: Spectrum) -> Solver:
        notes = (
            *self._design.notes,
            "the fit was iterated, so only its gradient is known to be small; x may be off by that "
            "times the squared condition number, and need not be the shortest",
        )
        # Columns that are left out are no threat, but each adds an eigenvalue of zero.
        values = np.sort(np.abs(spectrum.values))
        least = values[min(len(values) - 1, int((self._design.scale == 0).any()))]
        warning = DEPENDENT if least < ILL_CONDITIONED * values[-1] else ""
        if self._design.weights.is_dominated(self.problem.columns):
            warning = DOMINATED
        return replace(
            super()._solver(scheme, spectrum), findings=Findings(warning=warning, notes=notes)
        )

    def to_remove(self, residual: Array, z: Array, y: Array) -> Array:
        return self._step * residual


class Gradient(_Descent):
    """The method `gradient` for M x = y, square or not."""

    name = "gradient"
    margin = 0.1

    @classmethod
    def _design_of(cls, problem: Problem, derived: Stored) -> Design:
        return Design(problem.matrix, problem.options, derived)

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        """It is the only iteration for a zero diagonal, and otherwise not worth its squaring."""
        matrix, memory = problem.matrix, resources.limits.memory
        if not problem.sparse or matrix.diagonal().all():
            return None
        scale = Design.derive(matrix, problem.options, memory)["scale"]
        design = Operator(matrix, right=scale)
        values = ritz_values(
            lambda v: design.transposed_dot(design.dot(v).conj()).conj(), len(scale), matrix.dtype
        )
        steps = expected_steps(Spectrum(values, True), problem.rows, problem.rows)
        nonzeros = min(np.square(np.diff(matrix.indptr), dtype=float).sum(), problem.rows**2)
        return sparse_forecast(problem, nonzeros, steps)

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        columns = Design.derive(problem.matrix, problem.options, memory)
        return {**columns, **_normal_and_step(cls._design_of(problem, columns), memory)}


def _normal_and_step(design: Design, memory: int) -> Stored:
    normal = design.normal_matrix(memory)
    top = np.abs(ritz_values(lambda v: normal @ v, normal.shape[0], normal.dtype)).max() or 1.0
    return {"normal": normal, "step": np.r_[1 / SAFETY / top]}
