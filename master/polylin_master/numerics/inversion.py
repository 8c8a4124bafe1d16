"""Inverting a dense matrix in place, in half the time if it is Hermitian positive definite.

`scipy.linalg.inv` would hold the interpreter's lock throughout, and NumPy's takes a third more
arithmetic and three more copies. So LAPACK is called through the pointers that SciPy exports.
"""

import ctypes
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack

from polylin_common.arrays import Array
from polylin_common.blas_threads import safe_threads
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
            done = all(_call(name, a, b"U", size, a, size) for name in ("potrf", "potri"))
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
        done = _call("getrf", a, size, size, a, size, pivots)
    done = done and _call("getri", a, size, a, size, pivots, work, len(work))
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


def _call(name: str, a: Array, *arguments: Any) -> bool:
    """Run the routine for the type of `a`, and tell whether it succeeded."""
    capsule = cython_lapack.__pyx_capi__[("z" if a.dtype.kind == "c" else "d") + name]
    address = _capsule_pointer(capsule, _capsule_name(capsule))
    status = np.zeros(1, np.intc)
    held = [np.array(v, np.intc if isinstance(v, int) else None, copy=None) for v in arguments]
    ctypes.CFUNCTYPE(None)(address)(*(ctypes.c_void_p(v.ctypes.data) for v in (*held, status)))
    return not status[0]


_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
