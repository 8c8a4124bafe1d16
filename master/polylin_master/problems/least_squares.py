"""The x that minimises |M x + c - y|^2 + ridge |x|^2. With an intercept, c comes before x.

With weights, each row's squared error is multiplied by its weight.
"""

import math

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.records import ProblemOptions
from polylin_master.numerics.measures import column_norms
from polylin_master.problems.base import KnownCase, Problem, Stored
from polylin_master.problems.design import Design
from polylin_master.problems.row_weights import RowWeights
from polylin_master.problems.summary import trial_solution


class LeastSquares(Problem):
    """A fit. The true residual is the gradient with respect to the design's unknown.

    It is relative to the length of y, about its mean if the model has a constant term.
    """

    @classmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        if not 0 <= options.ridge < math.inf:
            raise InvalidInput(f"ridge must be zero or positive, not {options.ridge}")
        weights = RowWeights(stored["matrix"].shape[0], stored.get("weights"))
        return Design.derive(stored["matrix"], options, memory, weights)

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        super().__init__(options, stored)
        self.weights = RowWeights(self.rows, stored.get("weights"))
        self.design = Design(self.matrix, options, stored, self.weights)
        self.columns += options.intercept

    def derive_design(self, memory: int, own_constant: bool = True) -> Stored:
        """Derive a design afresh. Without `own_constant`, no column stands for the intercept."""
        return Design.derive(self.matrix, self.options, memory, self.weights, own_constant)

    def design_from(self, columns: Stored) -> Design:
        return Design(self.matrix, self.options, columns, self.weights)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.design.nbytes + self.weights.nbytes

    def test_case(self) -> KnownCase:
        # A ridge or dependent columns would move x, so only the verdict is tried. Every method
        # for a fit has an estimate or a warning of its own.
        return KnownCase(
            trial_solution(self.rows).astype(self.dtype), lambda found: np.zeros(found.shape)
        )

    def advice(self, singular: bool) -> str:
        method = "direct" if self.sparse else "inverse"
        factor = "" if singular else f", or factor them with the method '{method}'"
        return f"the columns are too nearly dependent to iterate on; add a ridge{factor}"

    def reference(self, y: Array) -> Array:
        weights = self.weights
        length = column_norms(weights.scaled(y))
        if not self.design.constants:
            return length
        # A nearly constant y cannot be fitted more exactly than it was rounded.
        return np.maximum(column_norms(weights.scaled(y - weights.mean(y))), 1e-6 * length)

    def residual(self, x: Array, y: Array) -> tuple[Array, Array]:
        offset, slopes = self.design.split(x)
        gradient = self.design.gradient(y - (self.matrix @ slopes + offset), slopes)
        return gradient, column_norms(gradient)
