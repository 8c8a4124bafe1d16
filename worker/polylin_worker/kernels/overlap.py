"""The worker's half of the method `schwarz`: it solves with one widened part.

The shard is [K C; R Z], in the order of elimination: K is the part, C and R are its couplings to
its border, the unknowns just outside it, and Z is not used. Given b as the source and the border's
values as x, a round solves K u = b - C x. The operation "whole" replies with u, and "shared" with
those entries of u that are on the borders of other parts. A parameter of 1 asks for the transpose.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput, ShardRefused
from polylin_common.kernels import Operation
from polylin_worker.kernels.base import Kernel, integers, square_csr
from polylin_worker.kernels.factors import factor
from polylin_worker.kernels.hierarchy import csr_bytes


@dataclass(frozen=True)
class _Direction:
    """What a solve with K, or one with its transpose, needs beside the factors."""

    # For each equation of the factors, its place in b, and its coupling to the border.
    equations: Array
    coupling: Any
    # For each operation, the places of its reply's entries in the solution of the factors.
    replies: Mapping[str, Array]

    @classmethod
    def of(cls, equations: Array, unknowns: Array, coupling: Any, shared: Array) -> "_Direction":
        places = np.argsort(unknowns)
        return cls(equations, coupling[equations], {"whole": places, "shared": places[shared]})


class OverlapKernel(Kernel):
    """The factors of one widened part."""

    name = "overlap"

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._size, self._border, fill = size, border, _ = integers(arrays, "sizes", 3)
        matrix, shared = square_csr(arrays, size + border), arrays.get("shared")
        if shared is None or shared.ndim != 1 or shared.dtype.kind != "i":
            raise InvalidInput("the shard needs a list of its shared unknowns")
        if len(shared) and not 0 <= shared.min() <= shared.max() < size:
            raise InvalidInput("the shard's shared unknowns must be among its own")
        self.dtype = matrix.dtype
        try:
            self._factors = factors = factor(matrix[:size, :size], size, fill, "fronts" in arrays)
        except ShardRefused as refusal:
            # With a border, this is only a part of the user's matrix.
            cause = str(refusal).replace("the matrix", "a widened part" if border else "the matrix")
            raise ShardRefused(cause, refusal.nbytes) from None
        self._directions = (
            _Direction.of(factors.rows, factors.columns, matrix[:size, size:], shared),
            _Direction.of(factors.columns, factors.rows, matrix[size:, :size].T.tocsr(), shared),
        )
        self.nbytes = 1 + factors.nbytes
        self.nbytes += sum(16 * size + csr_bytes(each.coupling) for each in self._directions)

    def inputs(self, operation: Operation) -> Mapping[str, int]:
        if operation.name not in ("shared", "whole") or operation.parameters not in ((0,), (1,)):
            raise InvalidInput("the shard serves shared and whole, with a parameter of 0 or 1")
        return {"x": self._border, "b": self._size}

    def run(self, operation: Operation, x: Array | None, prepared: Array | None) -> Array:
        transposed = bool(operation.parameters[0])
        direction = self._directions[transposed]
        if x is None:
            b = np.zeros((self._size, operation.columns), self.dtype)
        else:
            b = direction.coupling @ -x
        if prepared is not None:
            b += prepared.take(direction.equations, axis=0)
        u = self._factors.finish(self._factors.reduce(b, transposed), None, transposed)
        return u[direction.replies[operation.name]]
