"""Estimating the error of any x in O(N), for the methods that factor.

The error is M^-1 r. For a few Gaussian columns S, the method solves M^T W = S once. Then W^T r is
S^T times the error, whose length tells that of the error. With 8 columns, it is over ten times too
small once in ten million solves.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_master.numerics.cores import over_panels
from polylin_master.numerics.gaussians import fixed_gaussians
from polylin_master.numerics.measures import column_norms, row_peaks
from polylin_master.verdict.base import EPS

COLUMNS = 8
# If rounding the matrix's entries may move x by this share, x has no error worth estimating.
MOST_SENSITIVITY = 0.02


def targets(size: int) -> Array:
    """S, scaled so that the length of S^T e is about that of e."""
    return fixed_gaussians(6, size, COLUMNS, COLUMNS**-0.5)


class ErrorGauge:
    """An estimator of the error of any x, from its residual and the W described above."""

    def __init__(self, matrix: Any, w: Array, singular: bool, accurate: bool = False) -> None:
        """If the matrix is numerically `singular`, W tells nothing unless it is `accurate`.

        That means that refinement on the user's own matrix has stopped changing it.
        """
        self._accurate = accurate
        self.rows = np.ascontiguousarray(w.T)
        reach = column_norms(self.rows)
        # No residual of length 1 shows more than this.
        self.gain = float(column_norms(reach[:, None])[0])
        # In these units, the squares below do not overflow.
        unit = float((reach * row_peaks(matrix)).max()) or 1.0
        reach /= unit
        # A residual's rounding errors are independent, so their effects on x add in squares.
        if isinstance(matrix, np.ndarray):

            def add(pieces: Iterator[slice]) -> Any:
                return sum((np.abs(reach[p, None] * matrix[p]) ** 2).sum(axis=0) for p in pieces)

            squares = np.sum(over_panels(matrix, add), axis=0)
        else:
            entries = np.repeat(reach, np.diff(matrix.indptr))
            entries *= np.abs(matrix.data) if matrix.dtype.kind == "c" else matrix.data
            entries *= entries
            squared = type(matrix)((entries, matrix.indices, matrix.indptr), matrix.shape)
            squares = squared.T @ np.ones(matrix.shape[0])
        self._exposure = unit * np.sqrt(squares)[:, None]
        self.singular = singular or not np.isfinite(self._exposure).all()
        # The relative error that rounding hides in a typical x.
        self.noise = EPS * float(column_norms(self._exposure)[0]) / len(self._exposure) ** 0.5

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self._exposure.nbytes

    def is_blind(self, x: Array) -> Array:
        """Return, for each column of x, whether its error cannot be estimated.

        A matrix may be past the limit for singularity, and still determine x: a stiff smoother
        does. One that is singular but for rounding gives an x which that rounding decides.
        """
        if not (self.singular and self._accurate):
            return np.full(x.shape[1], self.singular)
        return ~(self.hidden(x) < MOST_SENSITIVITY * column_norms(x))

    def seen(self, r: Array) -> Array:
        """The length of the error that this residual shows."""
        return column_norms(self.rows @ r)

    def hidden(self, x: Array) -> Array:
        """The length of the error that the rounding of a float64 residual may hide."""
        return EPS / 2 * column_norms(self._exposure * x)
