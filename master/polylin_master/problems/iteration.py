"""The fixed point of the paper's raw iteration, x <- A x + Q y."""

from functools import partial

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.cached import cached_property
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator, product
from polylin_common.records import ProblemOptions
from polylin_master.numerics.doubled import doubled_residual
from polylin_master.numerics.measures import absolute_product, column_norms, row_peaks
from polylin_master.problems.base import (
    KnownCase,
    Problem,
    RowScale,
    Stored,
    relative_errors,
    require_square,
)
from polylin_master.problems.summary import trial_solution


class Iteration(Problem):
    """A fixed-point problem. The true residual is Q y - (I - A) x, relative to Q y."""

    @classmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        a, q = stored["matrix"], stored.get("q")
        require_square(a)
        if q is not None and q.shape[0] != a.shape[0]:
            raise InvalidInput(f"Q has {q.shape[0]} rows, and A has {a.shape[0]}")
        if q is not None and q.dtype != a.dtype:
            raise InvalidInput("A and Q must both be real or both be complex")
        return {}

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        super().__init__(options, stored)
        self.q = stored.get("q")
        if self.q is not None:
            self.rows = self.q.shape[1]
        if not self.sparse:
            self.equations = Operator(self.matrix, 1.0, -np.ones(self.columns))

    def test_case(self) -> KnownCase:
        x = trial_solution(self.columns).astype(self.dtype) if self.sparse else self.summary.x
        if self.q is None:
            y = x - self.matrix @ x if self.sparse else np.array(self.summary.y)
            return KnownCase(y, partial(relative_errors, x))
        # No y is known to give that x, so the answers from two different starts are compared.
        y = np.repeat(trial_solution(self.rows).astype(self.dtype), 2, axis=1)
        x0 = x * [0, np.abs(self.source(y)).max()]
        return KnownCase(y, lambda found: relative_errors(*np.hsplit(found, 2)), x0)

    def advice(self, singular: bool) -> str:
        return "I - A may be singular; if it is only ill-conditioned, solve Linear(I - A) for Q y"

    def source(self, y: Array) -> Array:
        return y if self.q is None else product(self.q, y)

    def residual(self, x: Array, y: Array) -> tuple[Array, Array]:
        r = self.source(y) - (x - product(self.matrix, x) if x.any() else x)
        return r, column_norms(r)

    @cached_property
    def rows_scale(self) -> RowScale:
        if not self.sparse:
            return RowScale.of(self.summary.peaks)
        return RowScale.of(row_peaks(self.matrix - sparse.eye_array(self.columns)))

    def magnitudes(self, x: Array, y: Array) -> Array:
        return absolute_product(self.matrix, x) + np.abs(x) + np.abs(self.source(y))

    def doubled_residual(self, x: Array, y: Array) -> Array:
        # x - A x is nearly Q y, so adding that afterwards loses nothing.
        return self.source(y) - doubled_residual(self.matrix, x, x)
