"""Matrices and vectors that arrive as plain numbers, as JSON clients send them."""

from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.companions import COMPANIONS
from polylin_common.errors import InvalidInput
from polylin_master.limits import Limits
from polylin_proto.v1 import solver_pb2 as pb


def matrices_in(request: Any) -> dict[str, pb.Matrix]:
    """Return the matrices that a PreprocessRequest has as numbers, by the names of their arrays."""
    fields = {"matrix": "matrix", "q": "q"} | {name: c.field for name, c in COMPANIONS.items()}
    given = {field.name: value for field, value in request.ListFields()}
    found = {name: given[field] for name, field in fields.items() if field in given}
    return {
        name: each
        if isinstance(each, pb.Matrix)
        else pb.Matrix(rows=len(each), columns=1, values=each)
        for name, each in found.items()
    }


def read_matrix(name: str, message: pb.Matrix, limits: Limits) -> Any:
    shape, values = (message.rows, message.columns), np.array(message.values, float)
    if not min(shape):
        raise InvalidInput(f"{name} needs its numbers of rows and columns")
    limits.require("max_vector_bytes", f"one vector for {name}", 8 * max(shape))
    if not message.row_indices and not message.column_indices:
        if len(values) != shape[0] * shape[1]:
            raise InvalidInput(f"{name} is {shape[0]} x {shape[1]}, and has {len(values)} values")
        return values.reshape(shape)
    indices = (message.row_indices, message.column_indices)
    for axis, given, size in zip(("row", "column"), indices, shape, strict=True):
        if len(given) != len(values):
            raise InvalidInput(f"{name} has {len(values)} values and {len(given)} {axis} indices")
        if max(given) >= size:
            raise InvalidInput(f"{name} has the {axis} index {max(given)}; the last is {size - 1}")
    return sparse.csr_array((values, tuple(np.array(i, np.int64) for i in indices)), shape)


def read_vectors(request: pb.SolveRequest) -> dict[str, Array]:
    columns = request.columns or 1
    vectors = ({"y": request.y} if request.y else {}) | ({"x0": request.x0} if request.x0 else {})
    for name, values in vectors.items():
        if len(values) % columns:
            raise InvalidInput(f"the {len(values)} values of {name} do not fill {columns} columns")
    return {name: np.array(v, float).reshape(-1, columns) for name, v in vectors.items()}
