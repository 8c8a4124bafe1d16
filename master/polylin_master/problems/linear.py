"""M x = y."""

import numpy as np

from polylin_common.arrays import Array
from polylin_master.numerics import column_norms
from polylin_master.problems.base import Problem

RECTANGULAR = "; for the best fit, use LeastSquares or `polylin lstsq`"


class Linear(Problem):
    """The true residual is y - M x, relative to y."""

    def residual(self, x: Array, y: Array) -> tuple[Array, Array]:
        if not (x[0].any() or x.any()):
            return y, column_norms(y)
        r = self.matrix @ x
        return np.subtract(y, r, out=r), column_norms(r)
