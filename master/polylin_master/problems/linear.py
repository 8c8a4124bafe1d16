"""M x = y."""

from functools import partial

import numpy as np

from polylin_common.arrays import Array
from polylin_common.cached import cached_property
from polylin_common.errors import InvalidInput
from polylin_common.on_disk import on_disk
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
)
from polylin_master.problems.summary import trial_solution

RECTANGULAR = "; for the best fit, use LeastSquares or `polylin lstsq`"
# Each makes every coarse level larger. An elastic body has 6.
MOST_MODES = 32


class Linear(Problem):
    """A linear system. The true residual is y - M x, relative to y."""

    @classmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        if (modes := stored.get("modes")) is None:
            return {}
        (rows, columns), unknowns = modes.shape, stored["matrix"].shape[1]
        if rows != unknowns:
            advice = "leave out the rows of unknowns that were removed from the matrix"
            if columns == unknowns:
                advice = "transpose it"
            elif columns in (2, 3) and rows < unknowns:
                advice = "if those are coordinates, give their `rigid_body_modes`"
            raise InvalidInput(
                f"the near null space has {rows} rows, and needs one for each of the {unknowns} "
                f"unknowns; {advice}"
            )
        if columns > MOST_MODES:
            raise InvalidInput(
                f"the near null space has {columns} columns, and may have at most {MOST_MODES}"
            )
        if not (nonzero := modes.any(axis=0)).all():
            raise InvalidInput(
                f"column {nonzero.argmin()} (counting from 0) of the near null space is zero"
            )
        return {}

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        super().__init__(options, stored)
        self.equations = None if self.sparse else Operator(self.matrix)
        self.modes = stored.get("modes")

    def advice(self, singular: bool) -> str:
        if singular or self.rows != self.columns:
            cause = "the matrix is numerically singular, and " if singular else ""
            return f"{cause}y seems to be outside the range of the matrix{RECTANGULAR}"
        other = "'direct'" if self.sparse else "'inverse'"
        if self.sparse and self.modes is None and self.hermitian:
            other += ", or for elasticity 'multigrid' with a near_null_space"
        return (
            "the matrix may be too ill-conditioned for this method, so try the method "
            f"{other}; or it may be singular{RECTANGULAR}"
        )

    def test_case(self) -> KnownCase:
        if on_disk(self.matrix):
            x, y = self.summary.x, np.array(self.summary.y)
        else:
            x = trial_solution(self.columns).astype(self.dtype)
            y = self.matrix @ x
        # A wide matrix has many solutions, as its user knows.
        error = (
            partial(relative_errors, x)
            if self.rows >= self.columns
            else lambda found: np.zeros(found.shape)
        )
        return KnownCase(y, error)

    def require_transposable(self) -> None:
        pass

    def transposed(self) -> "Linear":
        matrix = self.matrix.T
        modes = None if self.modes is None else self.modes.conj()
        stored = {"matrix": matrix.tocsr() if self.sparse else matrix, "modes": modes}
        return Linear(self.options, stored)

    def residual(self, x: Array, y: Array) -> tuple[Array, Array]:
        if not (x[0].any() or x.any()):
            return y, column_norms(y)
        r = product(self.matrix, x)
        return np.subtract(y, r, out=r), column_norms(r)

    @cached_property
    def rows_scale(self) -> RowScale:
        return RowScale.of(self.summary.peaks if on_disk(self.matrix) else row_peaks(self.matrix))

    def magnitudes(self, x: Array, y: Array) -> Array:
        return absolute_product(self.matrix, x) + np.abs(y)

    def doubled_residual(self, x: Array, y: Array) -> Array:
        return doubled_residual(self.matrix, x, y)
