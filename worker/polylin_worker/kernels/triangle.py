"""Sparse triangular solves, for any number of columns at once.

SciPy's product of a sparse matrix with a vector visits the columns or rows in order, and adds into
its output. With a strictly lower triangle, and one array as both input and output, that is forward
substitution. It is about twice as fast as SuperLU's own solve, and it releases the interpreter's
lock. The functions are private to SciPy, so every kernel tries a solve before it serves.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.operators import accumulate

# A transposed solve turns this many entries round at a time, which then stay in the cache.
REVERSED_ENTRIES = 1 << 16


@dataclass(frozen=True)
class Triangle:
    """A square, strictly lower triangular matrix T, stored by columns ("csc") or by rows ("csr").

    An upper triangle is kept with its rows and columns reversed, and is given reversed vectors.
    Every vector must be a C-contiguous matrix of the triangle's dtype.
    """

    indptr: Array
    indices: Array
    data: Array
    form: str = "csc"

    @classmethod
    def of(cls, matrix: Any, reverse: bool = False) -> "Triangle":
        """From a CSC or CSR matrix that is strictly lower, or with `reverse` strictly upper."""
        indptr, indices, data = matrix.indptr, matrix.indices, matrix.data
        if reverse:
            indptr, indices = indptr[-1] - indptr[::-1], len(indptr) - 2 - indices[::-1]
            data = data[::-1].copy()
        return cls(indptr, indices, data, matrix.format)

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.data.nbytes

    def add_product(self, x: Array, out: Array) -> None:
        """out += T x."""
        accumulate(self.form, len(x), self.indptr, self.indices, self.data, x, out)

    def solve(self, x: Array) -> None:
        """Overwrite x with the solution of (I - T) u = x."""
        if len(self.data):
            self.add_product(x, x)

    def solve_transposed(self, x: Array) -> None:
        """The same for the transpose, which needs the entries from last to first."""
        size, backwards = len(x), x[::-1].copy()
        marks = np.searchsorted(self.indptr, np.arange(0, len(self.data), REVERSED_ENTRIES))
        stop = size
        for start in np.unique(marks)[::-1].tolist():
            entries = slice(self.indptr[start], self.indptr[stop])
            indptr = self.indptr[stop] - self.indptr[start : stop + 1][::-1]
            indices, data = size - 1 - self.indices[entries][::-1], self.data[entries][::-1].copy()
            some = backwards[size - stop : size - start]
            if self.form == "csc":
                accumulate("csr", size, indptr, indices, data, backwards, some)
            else:
                accumulate("csc", len(some), indptr, indices, data, some, backwards)
            stop = start
        x[:] = backwards[::-1]
