"""M x = y."""

from functools import cached_property

import numpy as np

from polylin_common.arrays import Array
from polylin_master.numerics import column_norms
from polylin_master.problems.base import Problem

RECTANGULAR = "; for the best fit, use LeastSquares or `polylin lstsq`"


class Linear(Problem):
    """The true residual is y - M x, relative to y."""

    @cached_property
    def transposed(self) -> "Linear":
        matrix = self.matrix.T
        return Linear(self.options, {"matrix": matrix.tocsr() if self.sparse else matrix})

    def residual(self, x: Array, y: Array) -> tuple[Array, Array]:
        if not (x[0].any() or x.any()):
            return y, column_norms(y)
        r = self.matrix @ x
        return np.subtract(y, r, out=r), column_norms(r)
