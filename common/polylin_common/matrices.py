"""Matrices as named arrays, the form in which they are uploaded and stored.

A dense matrix is one array. A CSR matrix called m is m.shape, m.indptr, m.indices and m.data.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import checked_csr

CSR_PARTS = ("shape", "indptr", "indices", "data")


def to_arrays(matrices: Mapping[str, Any]) -> dict[str, Array]:
    arrays = {}
    for name, matrix in matrices.items():
        if not hasattr(matrix, "indptr"):
            arrays[name] = matrix
        else:
            parts = (np.array(matrix.shape, np.int64), matrix.indptr, matrix.indices, matrix.data)
            arrays |= {f"{name}.{key}": part for key, part in zip(CSR_PARTS, parts, strict=True)}
    return arrays


def from_arrays(arrays: Mapping[str, Array]) -> dict[str, Any]:
    matrices: dict[str, Any] = {name: array for name, array in arrays.items() if "." not in name}
    for name in {name.partition(".")[0] for name in arrays if "." in name}:
        shape, indptr, indices, data = (arrays[f"{name}.{key}"] for key in CSR_PARTS)
        if shape.shape != (2,) or shape.dtype.kind != "i" or shape.min() < 1:
            raise InvalidInput(f"{name}.shape must be two positive integers")
        matrices[name] = checked_csr(data, indices, indptr, (int(shape[0]), int(shape[1])))
        matrices[name].sum_duplicates()
    return matrices
