"""Factors for a singular matrix in which a pivot is exactly zero.

Rounding usually leaves a singular matrix with a tiny pivot, and refinement with such factors solves
any consistent system. Where the pivot is exactly zero, a tiny shift of the diagonal does the same.
Only `auto` comes here, and only after the plain factors have failed.
"""

from typing import Any, Self

import numpy as np
from scipy import sparse

from polylin_master.methods.direct import Direct, ordering
from polylin_master.methods.direct.graph import partners
from polylin_master.numerics.scaling import equilibrate
from polylin_master.problems import Problem, Stored

# In equilibrated units. It is well above rounding, and so small that refinement soon undoes it.
SHIFT = 1e-14


class ShiftedDirect(Direct):
    """The method `direct`, with the factors of the matrix plus its shift.

    Residuals still come from the matrix as it was given.
    """

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        shift = _shift_for(matrix := sparse.csr_array(problem.matrix))
        return {**ordering.analyse(matrix + shift), "shift": shift}

    @classmethod
    def rederive(cls, problem: Problem, memory: int, earlier: Self) -> Stored | None:
        shift = _shift_for(matrix := sparse.csr_array(problem.matrix))
        derived = ordering.reanalyse(matrix + shift, earlier.derived) if problem.sparse else None
        return derived and {**derived, "shift": shift}

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        if self.shift is None:
            # The system's earlier plan did without, but another ordering has other pivots.
            self.shift = _shift_for(sparse.csr_array(problem.matrix))


def _shift_for(matrix: Any) -> Any:
    """Return the matrix to add: `SHIFT` on each pivot, negative where that is not positive.

    With those signs it keeps a definite matrix definite, and a saddle point regular.
    """
    rows = columns = np.arange(matrix.shape[0])
    sizes = abs(matrix)
    in_rows, in_columns = sizes.sum(axis=1) > 0, sizes.sum(axis=0) > 0
    if 2 * np.count_nonzero(matrix.diagonal()) < in_rows.sum():
        # The rows are out of order, so the pivots are not on the diagonal.
        columns = partners(sizes > 0)
        columns[columns < 0] = np.setdiff1d(rows, columns)
    # An empty row or column has no scale of its own, so it takes that of the largest entry.
    filler = np.where(in_rows & in_columns[columns], 0, sizes.max() or 1.0)
    left, right = equilibrate(sizes + sparse.csr_array((filler, (rows, columns)), matrix.shape))
    signs = np.where(matrix[rows, columns].real > 0, 1, -1).astype(matrix.dtype)
    return sparse.csr_array((SHIFT * signs / left / right[columns], (rows, columns)), matrix.shape)
