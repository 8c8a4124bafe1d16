"""Inverting a dense matrix in place, in half the time if it is Hermitian positive definite.

`scipy.linalg.inv` would hold the interpreter's lock throughout, and NumPy's takes a third more
arithmetic and three more copies. So LAPACK is called directly.
"""

import numpy as np

from polylin_common.arrays import Array
from polylin_common.blas_threads import safe_threads
from polylin_master.numerics import lapack
from polylin_master.numerics.cores import each_panel

# Tiles of so many rows and columns are transposed within the cache.
TILE = 256


def scaled_inverse(matrix: Array, left: Array, right: Array) -> Array | None:
    """The inverse of diag(left) `matrix` diag(right); None if that is singular."""
    size, a = len(matrix), np.empty(matrix.shape, matrix.dtype)

    def fill(rows: slice) -> None:
        np.multiply(matrix[rows], left[rows, None], out=a[rows])
        a[rows] *= right

    each_panel(matrix, fill)
    # LAPACK reads columns, so it is inverting the transpose, and its upper triangle is our lower.
    if may_be_definite(a):
        with safe_threads(size):
            done = all(lapack.call(name, a, b"U", size, a, size) for name in ("potrf", "potri"))
        if done:
            for rows, columns in _lower_tiles(size):
                tile = a[rows, columns]
                if rows == columns:
                    tile[:] = np.tril(tile) + np.tril(tile, -1).conj().T
                else:
                    a[columns, rows] = tile.conj().T
            return a if _is_finite(a) else None
        each_panel(matrix, fill)
    pivots, work = np.empty(size, np.intc), np.empty(TILE * size, a.dtype)
    with safe_threads(size):
        done = lapack.call("getrf", a, size, size, a, size, pivots)
    done = done and lapack.call("getri", a, size, a, size, pivots, work, len(work))
    return a if done and _is_finite(a) else None


def may_be_definite(a: Array) -> bool:
    """Whether it has a positive diagonal, and is Hermitian to the rounding of that."""
    if not (a.diagonal().real > 0).all():
        return False
    root = np.sqrt(4 * np.finfo(float).eps * a.diagonal().real)
    return all(
        (
            abs(a[rows, columns] - a[columns, rows].conj().T) <= root[rows, None] * root[columns]
        ).all()
        for rows, columns in _lower_tiles(len(a))
    )


def _lower_tiles(size: int) -> list[tuple[slice, slice]]:
    runs = [slice(start, start + TILE) for start in range(0, size, TILE)]
    return [(rows, columns) for i, rows in enumerate(runs) for columns in runs[: i + 1]]


def _is_finite(a: Array) -> bool:
    return all(each_panel(a, lambda rows: np.isfinite(a[rows]).all()))
