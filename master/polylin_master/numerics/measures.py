"""Norms and checks that hold at any scale and on matrices too large to copy."""

from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import CHUNK_BYTES, Array
from polylin_common.errors import InvalidInput
from polylin_master.numerics.cores import each_panel

# If rows have fewer entries than this on average, `maximum.at` is faster than `maximum.reduceat`.
SHORT_ROW = 6


def column_norms(x: Array) -> Array:
    """The 2-norm of each column, even where its square would overflow or vanish."""
    if x.shape[1] == 1 and 1e-280 < (square := float(np.vdot(x, x).real)) < 1e280:
        return np.array([square**0.5])
    norms = np.sqrt(np.einsum("ij,ij->j", x.conj(), x).real)
    if ((norms > 1e-140) & (norms < 1e140)).all() or not (norms.any() or x.any()):
        return norms
    sizes = np.abs(x)
    peaks = sizes.max(axis=0)
    return peaks * np.linalg.norm(sizes / np.where(peaks == 0, 1, peaks), axis=0)


def held_bytes(*matrices: Any) -> int:
    """Return the memory that these arrays and CSR matrices take. None takes none.

    Nor does a mapped file, since the kernel can drop its pages.
    """
    total = 0
    for matrix in matrices:
        if sparse.issparse(matrix):
            total += held_bytes(matrix.data, matrix.indices, matrix.indptr)
        elif (owner := matrix) is not None:
            while isinstance(owner.base, np.ndarray):
                owner = owner.base
            total += owner.nbytes if owner.base is None else 0
    return total


def within_pattern(new: Any, old: Any) -> bool:
    """Whether a matrix has nonzeros only where another has them, a dense one having them all."""
    if isinstance(new, np.ndarray) or isinstance(old, np.ndarray):
        return isinstance(new, np.ndarray) and isinstance(old, np.ndarray)
    same = np.array_equal(new.indptr, old.indptr) and np.array_equal(new.indices, old.indices)
    return bool(same and old.data.all()) or not ((new != 0) > (old != 0)).nnz


def require_finite(name: str, matrix: Any) -> None:
    """Refuse NaN and infinity, naming the first such entry."""
    if isinstance(matrix, np.ndarray):
        if matrix.nbytes <= CHUNK_BYTES and np.isfinite(matrix).all():
            return
        flawed = each_panel(matrix, lambda rows: None if np.isfinite(matrix[rows]).all() else rows)
        if not (rows := next(filter(None, flawed), None)):
            return
        row, column = np.argwhere(~np.isfinite(matrix[rows]))[0] + (rows.start, 0)
    elif np.isfinite(matrix.data).all():
        return
    else:
        row, column = locate(matrix, ~np.isfinite(matrix.data))
    index = f"{row}" if matrix.shape[1] == 1 else f"{row}, {column}"
    raise InvalidInput(f"{name}[{index}] is {matrix[row, column]}; every entry must be finite")


def locate(matrix: Any, marked: Array) -> tuple[int, int]:
    """The row and column of the first marked nonzero of a CSR matrix."""
    first = int(marked.argmax())
    return int(np.searchsorted(matrix.indptr, first, "right")) - 1, int(matrix.indices[first])


def row_peaks(matrix: Any) -> Array:
    """The largest size of an entry in each row."""
    if isinstance(matrix, np.ndarray):
        return np.concatenate(each_panel(matrix, lambda rows: np.abs(matrix[rows]).max(axis=1)))
    matrix = sparse.csr_array(matrix)
    return largest_in_rows(np.abs(matrix.data), matrix.indptr)


def largest_in_rows(sizes: Array, indptr: Array) -> Array:
    """Return the largest of each row's `sizes`, which are in CSR order. An empty row has 0."""
    largest, lengths = np.zeros(len(indptr) - 1), np.diff(indptr)
    if len(sizes) < SHORT_ROW * len(lengths):
        np.maximum.at(largest, np.repeat(np.arange(len(lengths)), lengths), sizes)
    else:
        largest[lengths > 0] = np.maximum.reduceat(sizes, indptr[:-1][lengths > 0])
    return largest


def absolute_product(matrix: Any, x: Array) -> Array:
    """|matrix| |x|."""
    if not isinstance(matrix, np.ndarray):
        # SciPy's `abs` would sort the matrix in place, and copy its indices.
        sizes = type(matrix)((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        return sizes @ np.abs(x)
    return np.vstack(each_panel(matrix, lambda rows: np.abs(matrix[rows]) @ np.abs(x)))
