"""SciPy's BLAS and LAPACK, called in place on blocks of a larger matrix.

The wrappers in `scipy.linalg.blas` copy any block that is not contiguous, and keep the
interpreter's lock, so the worker could serve nobody meanwhile. SciPy also publishes the routines
themselves, for Cython, and these are called here.
"""

import ctypes
import functools
from typing import Any

import numpy as np

from polylin_common.arrays import Array

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# Both serve as real or as complex numbers, since a real routine reads only the first half.
_ONE, _MINUS_ONE = (ctypes.c_double * 2)(1, 0), (ctypes.c_double * 2)(-1, 0)


def cholesky(a: Array) -> bool:
    """Overwrite the lower triangle of `a` with its factor. Return False if it is not definite."""
    failure = ctypes.c_int64()
    _call("potrf", a, b"L", len(a), a, ctypes.byref(failure))
    return not failure.value


def solve_triangular(side: str, form: str, triangle: Array, b: Array) -> None:
    """Overwrite b with T^-1 b if `side` is "L", or with b T^-1 if it is "R".

    `form` has BLAS's three letters for T: L or U, then N or C for its adjoint, then N or U for a
    unit diagonal.
    """
    _call("trsm", b, *(letter.encode() for letter in side + form), *b.shape, _ONE, triangle, b)


def multiply_by_unit_lower(b: Array, triangle: Array) -> None:
    """Overwrite b with b T, where T is the lower part of `triangle` with ones on its diagonal."""
    _call("trmm", b, b"R", b"L", b"N", b"U", *b.shape, _ONE, triangle, b)


def subtract_product(c: Array, a: Array, b: Array) -> None:
    """c -= a b."""
    _call("gemm", c, b"N", b"N", *c.shape, len(b), _MINUS_ONE, a, b, _ONE, c)


def subtract_square(c: Array, a: Array) -> None:
    """c -= a a^H, in the lower triangle alone."""
    name = "herk" if c.dtype.kind == "c" else "syrk"
    _call(name, c, b"L", b"N", *a.shape, _MINUS_ONE, a, _ONE, c)


def _call(name: str, output: Array, *arguments: Any) -> None:
    """Call the routine for the type of `output`. A matrix stands for its address and its stride."""
    if not output.size:
        return
    passed: list[Any] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            assert each.dtype == output.dtype and each.strides[0] == each.itemsize
            passed.append(ctypes.c_void_p(each.ctypes.data))
            each = max(len(each), each.strides[1] // each.itemsize)
        # On a little-endian machine, these suit a BLAS with integers of either width.
        passed.append(ctypes.byref(ctypes.c_int64(each)) if isinstance(each, int) else each)
    _routine(("z" if output.dtype.kind == "c" else "d") + name)(*passed)


@functools.cache
def _routine(name: str) -> Any:
    from scipy.linalg import cython_blas, cython_lapack

    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    return ctypes.CFUNCTYPE(None)(_address_of(capsule, _name_of(capsule)))
