"""y - M x as if in twice the precision, since `longdouble` is not longer everywhere.

Each product is split into its rounded value and its error. In each row, the values are then cut at
one common binary place, so that their leading parts add up without any rounding.
"""

from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.operators import panels

# Clears the last 27 bits of a float64. Two such numbers multiply exactly.
_LEADING = np.int64(-1 << 27)
# Rows are taken in runs of about this size, whose temporaries stay in the cache.
RUN_BYTES = 1 << 17
# About how many ordinary products it is worth, for each column.
DOUBLED_COST = 30


def doubled_residual(matrix: Any, x: Array, y: Array) -> Array:
    """Where anything overflows, the entry is not finite."""
    r, conjugates = np.empty_like(y), np.ascontiguousarray(x.T.conj())
    for run in panels(len(y), 8 * matrix.size // len(y), RUN_BYTES):
        rows = _Rows(matrix[run])
        for k, column in enumerate(conjugates):
            factors = column[rows.columns]
            r[run, k] = rows.subtract_from(y[run, k].real, factors)
            if r.dtype.kind == "c":
                r.imag[run, k] = rows.subtract_from(y[run, k].imag, 1j * factors)
    return r


class _Rows:
    """A run of rows. A complex entry counts as two real ones."""

    def __init__(self, piece: Any) -> None:
        self._dense = isinstance(piece, np.ndarray)
        self._values = np.ascontiguousarray(piece if self._dense else piece.data).view(float)
        self._halves, self._count = _halves(self._values), piece.shape[0]
        self.columns = slice(None) if self._dense else piece.indices
        # Spreads one number for each row over that row's entries.
        self._rows: Any = np.s_[:, None]
        if not self._dense:
            counts = np.diff(piece.indptr) * (piece.dtype.itemsize // 8)
            self._rows = np.repeat(np.arange(self._count), counts)

    def _sums(self, terms: Array) -> Array:
        return terms.sum(axis=1) if self._dense else np.bincount(self._rows, terms, self._count)

    def subtract_from(self, b: Array, factors: Array) -> Array:
        """b less the sum of each row's products."""
        sums, factors = self._sums, factors.view(float)
        (a1, a2), (x1, x2), products = self._halves, _halves(factors), self._values * factors
        errors = (a1 * x1 - products) + a1 * x2 + a2 * x1 + a2 * x2
        ceiling = np.ldexp(2.0, np.frexp(sums(np.abs(products)) + np.abs(b))[1])
        spread = ceiling[self._rows]
        leading, b_leading = (spread + products) - spread, (ceiling + b) - ceiling
        return (b_leading - sums(leading)) + ((b - b_leading) - sums(products - leading + errors))


def _halves(values: Array) -> tuple[Array, Array]:
    leading = (values.view(np.int64) & _LEADING).view(float)
    return leading, values - leading
