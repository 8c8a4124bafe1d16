"""Equilibration, and the condition number that remains after it."""

from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator, panels
from polylin_master.numerics import column_norms

# A matrix whose equilibrated condition number is above this is numerically singular.
SINGULAR_CONDITION = 0.1 / np.finfo(float).eps
MAX_PASSES = 30


def equilibrate(matrix: Any) -> tuple[Array, Array]:
    """Row and column factors that bring every row's and column's largest entry near 1.

    This is Ruiz's iteration. The factors are powers of two, so applying them rounds nothing.
    """
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(MAX_PASSES):
        peaks = _peaks(matrix, rows, columns)
        for name, peak in zip(("row", "column"), peaks, strict=True):
            if not peak.all():
                empty = f"{name} {peak.argmin()} (counting from 0) is empty"
                raise InvalidInput(f"the matrix is singular, since {empty}")
        if all(peak.min() > 0.7 and peak.max() < 1.4 for peak in peaks):
            break
        rows, columns = rows / np.sqrt(peaks[0]), columns / np.sqrt(peaks[1])
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))


def _peaks(matrix: Any, rows: Array, columns: Array) -> tuple[Array, Array]:
    row_peaks, column_peaks = np.zeros(len(rows)), np.zeros(len(columns))
    if isinstance(matrix, np.ndarray):
        for piece in panels(len(matrix), matrix[0].nbytes):
            sizes = np.abs(matrix[piece]) * rows[piece, None] * columns
            row_peaks[piece] = sizes.max(axis=1)
            np.maximum(column_peaks, sizes.max(axis=0), out=column_peaks)
    elif matrix.nnz:
        counts = np.diff(matrix.indptr)
        sizes = np.abs(matrix.data) * np.repeat(rows, counts) * columns[matrix.indices]
        row_peaks[counts > 0] = np.maximum.reduceat(sizes, matrix.indptr[:-1][counts > 0])
        np.maximum.at(column_peaks, matrix.indices, sizes)
    return row_peaks, column_peaks


def probes(rows: Array, dtype: np.dtype[Any]) -> Array:
    """Right-hand sides that are Gaussian once equilibrated, for `condition`."""
    return (np.random.default_rng(4).standard_normal((len(rows), 2)) / rows[:, None]).astype(dtype)


def condition(matrix: Any, rows: Array, columns: Array, solutions: Array) -> float:
    """An estimate for the equilibrated matrix, from the solutions for its `probes`.

    The length of such a solution is about the Frobenius norm of the inverse, which near
    singularity is its 2-norm.
    """
    scaled = Operator(matrix, 0.0, rows, columns)
    v = np.random.default_rng(5).standard_normal((len(columns), 1))
    for _ in range(3):
        v = scaled.transposed_dot(scaled.dot(v / column_norms(v)).conj()).conj()
    found = float(np.sqrt(column_norms(v)[0]) * column_norms(solutions / columns[:, None]).max())
    return found if np.isfinite(found) else np.inf
