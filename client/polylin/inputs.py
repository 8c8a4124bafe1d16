"""Turning what users pass into arrays that can be sent."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import InvalidInput
from polylin_common.matrices import to_arrays
from polylin_common.operators import panels


def numbers(name: str, value: Any) -> Array:
    """An array of numbers in whatever dtype it has, so that a mapped file is not copied."""
    if np.ma.is_masked(value):
        raise InvalidInput(f"{name} has masked entries; fill them first")
    try:
        array = value.toarray() if sparse.issparse(value) else np.asarray(value)
    except ValueError:
        raise InvalidInput(f"the rows of {name} differ in length") from None
    if array.dtype.kind not in "biufc":
        raise InvalidInput(f"{name} must hold numbers, not {type(value).__name__} of {array.dtype}")
    return array


def columns(name: str, value: Any) -> Array:
    """A vector or several, as a float64 or complex128 matrix."""
    array = numbers(name, value)
    if array.ndim not in (1, 2):
        raise InvalidInput(f"{name} must have the shape (N,) or (N, k), not {array.shape}")
    array = np.asarray(array, complex if array.dtype.kind == "c" else float)
    return array[:, None] if array.ndim == 1 else array


class MatrixUpload:
    """Matrices on their way to the master. A dense one is converted a panel at a time."""

    def __init__(self, matrices: Mapping[str, Any]) -> None:
        checked = {name: _matrix(name, value) for name, value in matrices.items()}
        self._dtype = np.dtype(complex if any(map(np.iscomplexobj, checked.values())) else float)
        self._arrays = to_arrays(checked)
        self.specs = [
            ArraySpec(name, self._dtype_of(name).name, array.shape)
            for name, array in self._arrays.items()
        ]

    def _dtype_of(self, name: str) -> np.dtype[Any]:
        return self._dtype if name.partition(".")[2] in ("", "data") else self._arrays[name].dtype

    def panels(self) -> Iterator[Array]:
        for name, array in self._arrays.items():
            dtype = self._dtype_of(name)
            for rows in panels(len(array), array[:1].size * dtype.itemsize):
                yield np.ascontiguousarray(array[rows], dtype)


def _matrix(name: str, value: Any) -> Any:
    label = "Q" if name == "q" else "the matrix"
    matrix: Any = value if sparse.issparse(value) else numbers(label, value)
    if name == "q" and matrix.ndim == 1:
        matrix = sparse.diags_array(columns(label, matrix)[:, 0])
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InvalidInput(f"{label} must have rows and columns, not the shape {matrix.shape}")
    if not sparse.issparse(matrix):
        return matrix
    if not matrix.dtype.isnative:
        # SciPy can hold such values, but do nothing with them.
        matrix = copy.copy(matrix)
        matrix.data = matrix.data.astype(matrix.dtype.newbyteorder("="))
    return sparse.csr_array(matrix)
