"""LAPACK's routines, called so that other threads can run meanwhile.

SciPy's wrappers for these keep the interpreter's lock, which would silence the master's event loop
for as long as they take. So they are called through the pointers that SciPy exports for Cython.
Its wrappers for LU and QR do release the lock, and are used as they are.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack

from polylin_common.arrays import Array


def cholesky(a: Array) -> bool:
    """Overwrite the lower triangle of `a` with its factor. Return False if it is not definite.

    `a` must be stored by columns.
    """
    assert a.flags.f_contiguous
    return call("potrf", a, b"L", len(a), a, len(a))


def pivoted_cholesky(a: Array, smallest: float) -> tuple[Array, Array, int]:
    """Return an upper factor, its order of the columns, and how many pivots pass `smallest`."""
    r, size = np.array(a, order="F"), len(a)
    pivots, rank, work = np.empty(size, np.intc), np.zeros(1, np.intc), np.empty(2 * size)
    call("pstrf", r, b"U", size, r, size, pivots, rank, float(smallest), work)
    # LAPACK accepts any first pivot that is positive, and counts from 1.
    return r, pivots - 1, int(rank[0]) if abs(r[0, 0]) ** 2 > smallest else 0


def solve_triangular(a: Array, b: Array, lower: bool = False, adjoint: bool = False) -> Array:
    """Return T^-1 b or T^-H b, where T is the upper or the lower triangle of `a`."""
    dtype, form = np.result_type(a, b, float), b"C" if adjoint else b"N"
    if not (adjoint or a.flags.f_contiguous):
        # A matrix that is stored by rows is its transpose stored by columns, which saves a copy.
        a, lower, form = a.T, not lower, b"T"
    a, x, size = np.asfortranarray(a, dtype), np.array(b, dtype, order="F"), len(a)
    shape = b"L" if lower else b"U", form, b"N"
    if x.size and not call("trtrs", a, *shape, size, x.size // size, a, size, x, size):
        raise np.linalg.LinAlgError("the triangle has a zero on its diagonal")
    return x


def call(name: str, a: Array, *arguments: Any) -> bool:
    """Run the routine for the type of `a`, and return whether it succeeded."""
    assert a.dtype in (np.float64, np.complex128)
    status = np.zeros(1, np.intc)
    held = [np.array(v, np.intc if isinstance(v, int) else None, copy=None) for v in arguments]
    routine = _routine(("z" if a.dtype.kind == "c" else "d") + name)
    routine(*(ctypes.c_void_p(v.ctypes.data) for v in (*held, status)))
    return not status[0]


@functools.cache
def _routine(name: str) -> Any:
    capsule = cython_lapack.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None)(_capsule_pointer(capsule, _capsule_name(capsule)))


_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
