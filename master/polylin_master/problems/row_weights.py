"""The weights of a fit's rows, and the sums and means that they define."""

from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array

ALL = slice(None)
# Beside a row that is so much heavier, the others' residuals are within any usual tolerance.
DOMINANT = 1e12


class RowWeights:
    """Row weights multiply each row's squared error. So each row is scaled by its weight's root.

    Without any weights, the methods return what they are given, and copy nothing.
    """

    def __init__(self, rows: int, weights: Array | None = None) -> None:
        """`weights` is one column."""
        self._weights = weights
        self._roots = None if weights is None else np.sqrt(weights)
        self.total = rows if weights is None else float(weights.sum())
        # Selects the rows that count, and `first` is the index of the first of those.
        self.counted = ALL if weights is None or weights.all() else weights[:, 0] > 0
        self.first = 0 if weights is None else int(np.argmax(weights > 0))
        self.count = rows if weights is None else int(np.count_nonzero(weights))
        self._rows = rows

    @property
    def nbytes(self) -> int:
        return 0 if self._roots is None else self._roots.nbytes + self._rows

    @property
    def roots(self) -> Array:
        """A column of ones, with its rows scaled."""
        return np.ones((self._rows, 1)) if self._roots is None else self._roots

    def is_dominated(self, by_rows: int) -> bool:
        """Return True if at most so many rows outweigh all the others beyond comparison."""
        if self._weights is None:
            return False
        rising = np.sort(self._weights[self._weights > 0])
        return bool((rising[1:] > DOMINANT * np.cumsum(rising)[:-1])[-by_rows:].any())

    def evened(self) -> "RowWeights":
        """Return the weights with which all rows that count do so equally."""
        return self if self._weights is None else RowWeights(self._rows, np.sign(self._weights))

    def scaled(self, values: Any, rows: slice = ALL) -> Any:
        """Return these rows of a dense or CSR matrix, each times the root of its weight."""
        if self._roots is None:
            return values
        if sparse.issparse(values):
            return sparse.csr_array(values.multiply(self._roots[rows]))
        return self._roots[rows] * values

    def weighted(self, values: Array, rows: slice = ALL) -> Array:
        """Return these rows, each times its weight."""
        return values if self._weights is None else self._weights[rows] * values

    def sum(self, values: Any, rows: slice = ALL) -> Array:
        """Return the weighted sum of these rows of a dense or sparse matrix."""
        return values.sum(axis=0) if self._weights is None else self._weights[rows, 0] @ values

    def mean(self, values: Array) -> Array:
        return self.sum(values) / self.total

    def mean_of_scaled(self, values: Array) -> Array:
        """Return the mean that rows had before they were `scaled`."""
        if self._roots is None:
            return values.mean(axis=0)
        return self._roots[:, 0] @ values / self.total
