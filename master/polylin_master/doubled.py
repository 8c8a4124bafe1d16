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
RUN_BYTES = 1 << 18


def doubled_residual(matrix: Any, x: Array, y: Array) -> Array:
    """Where anything overflows, the entry is not finite."""
    r = np.empty_like(y)
    for run in panels(len(y), 8 * matrix.size // len(y), RUN_BYTES):
        piece = matrix[run]
        if isinstance(piece, np.ndarray):
            values, counts = piece.ravel(), np.full(len(piece), piece.shape[1])
            columns = np.tile(np.arange(piece.shape[1]), len(piece))
        else:
            values, columns, counts = piece.data, piece.indices, np.diff(piece.indptr)
        rows = np.repeat(np.arange(len(counts)), counts * (values.itemsize // 8))
        for k in range(y.shape[1]):
            b, factors = y[run, k], x[columns, k].conj()
            r[run, k] = _subtract(b.real, values.view(float), factors.view(float), rows)
            if r.dtype.kind == "c":
                turned = (1j * factors).view(float)
                r.imag[run, k] = _subtract(b.imag, values.view(float), turned, rows)
    return r


def _subtract(b: Array, left: Array, right: Array, rows: Array) -> Array:
    """b less the sum of each row's products."""

    def sums(terms: Array) -> Array:
        return np.bincount(rows, terms, len(b))

    (a1, a2), (x1, x2), products = _halves(left), _halves(right), left * right
    errors = (a1 * x1 - products) + a1 * x2 + a2 * x1 + a2 * x2
    ceiling = np.ldexp(2.0, np.frexp(sums(np.abs(products)) + np.abs(b))[1])
    leading, b_leading = (ceiling[rows] + products) - ceiling[rows], (ceiling + b) - ceiling
    return (b_leading - sums(leading)) + ((b - b_leading) - sums(products - leading + errors))


def _halves(values: Array) -> tuple[Array, Array]:
    leading = (values.view(np.int64) & _LEADING).view(float)
    return leading, values - leading
