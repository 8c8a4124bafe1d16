"""The worker's half of the method `direct`: it factors one part, and solves with it.

The source is "b", or "t" for a solve with the transpose. It holds the part's own entries of y as
the user gave them, and `finish` replies with those of x. The interface stays equilibrated.

If the shard has an array "fronts", the master predicts heavy factors. They are then computed by
fronts, unless those prove unstable. Any others are SuperLU's, unless the part is too large for it.
"""

import functools
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common import machine
from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput, ShardRefused
from polylin_common.kernels import FACTORING_BYTES_PER_ENTRY, SMALL_FILL, Operation
from polylin_common.schemes.base import RightHandSide
from polylin_common.superlu_limits import superlu_can_factor
from polylin_common.work import draw, give_back
from polylin_worker.kernels.base import Kernel, integers, square_csr
from polylin_worker.kernels.fronts import factor_by_fronts
from polylin_worker.kernels.substitution import Factors
from polylin_worker.kernels.superlu import factor_by_superlu
from polylin_worker.kernels.triangle import Triangle

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Side:
    """Takes vectors between the master's order and units and those of the factors."""

    # Where each of the factors' rows, or columns, is in the master's vector, and the inverse.
    positions: Array
    inverse: Array
    scale: Array

    @classmethod
    def of(cls, arrays: Mapping[str, Array], name: str, order: Array) -> "_Side":
        positions, scale = arrays.get(f"{name}s"), arrays.get(f"{name}_scale")
        if positions is None or scale is None or not positions.shape == scale.shape == order.shape:
            raise InvalidInput(f"the shard needs the positions and the scale of its {name}s")
        if positions.dtype.kind != "i" or (np.sort(positions) != np.arange(len(order))).any():
            raise InvalidInput(f"the shard's {name}s are not a permutation")
        positions = positions[order].astype(np.intp)
        return cls(positions, np.argsort(positions), scale[order].real[:, None].astype(float))

    def inward(self, values: Array) -> Array:
        values = values.take(self.positions, axis=0, mode="clip")
        values *= self.scale
        return values

    def outward(self, values: Array) -> Array:
        """This overwrites `values`."""
        values *= self.scale
        return values.take(self.inverse, axis=0, mode="clip")


class FactorKernel(Kernel):
    """The factors of one part, and the two halves of a solve with them."""

    name = "factors"

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        interior, interface, fill = integers(arrays, "sizes", 3)
        matrix = square_csr(arrays, interior + interface)
        self.dtype = matrix.dtype
        self._factors = factor(matrix, interior, fill, by_fronts="fronts" in arrays)
        self._rows = _Side.of(arrays, "row", self._factors.rows)
        self._columns = _Side.of(arrays, "column", self._factors.columns)
        self._interior, self._interface = interior, interface
        self.nbytes = 1 + self._factors.nbytes + 2 * 24 * interior

    def inputs(self, operation: Operation) -> Mapping[str, int]:
        if operation.name not in ("piece", "reduce", "finish"):
            raise InvalidInput("the shard holds factors, which serve piece, reduce and finish")
        if operation.name == "piece" and operation.columns < self._interface:
            raise InvalidInput(f"the piece has {self._interface} columns")
        if operation.name != "piece" and not operation.uses_source:
            raise InvalidInput(f"{operation.name} needs a source")
        return {"x": self._interface, "b": self._interior, "t": self._interior}

    def working_bytes(self, operation: Operation) -> int:
        rows = self._interface + (0 if operation.name == "piece" else self._interior)
        return int(self.vector_copies * rows * operation.columns * self.dtype.itemsize)

    def prepare(self, source: RightHandSide) -> tuple[Array, bool]:
        transposed = source.name == "t"
        b = (self._columns if transposed else self._rows).inward(source.values)
        return self._factors.reduce(b, transposed), transposed

    def run(
        self,
        operation: Operation,
        x: Array | None,
        prepared: tuple[Array, bool],
    ) -> Array:
        if operation.name == "piece":
            # Every part replies with as many columns as the widest has.
            return np.pad(self._factors.piece, [(0, 0), (0, operation.columns - self._interface)])
        half, transposed = prepared
        if operation.name == "reduce":
            return -half[self._interior :]
        solution = self._factors.finish(half, x, transposed)
        return (self._rows if transposed else self._columns).outward(solution)


def factor(matrix: Any, interior: int, fill: int, by_fronts: bool) -> Factors:
    """Factor an equilibrated part, whose factors are predicted to have `fill` entries."""
    if not interior:
        size, order = matrix.shape[0], np.arange(0)
        nothing = Triangle(np.zeros(size + 1, np.int32), matrix.indices[:0], matrix.data[:0])
        piece = np.zeros((size, size), matrix.dtype)
        return Factors(nothing, nothing, np.ones((0, 1)), order, order, piece)
    doing = "factoring"
    # SuperLU is given the part with a diagonal for its interface.
    rows, nonzeros = matrix.shape[0], matrix.nnz + matrix.shape[0] - interior
    too_large = not superlu_can_factor(rows, nonzeros, fill, matrix.dtype.itemsize)
    if by_fronts or too_large:
        if factors := factor_by_fronts(matrix, interior):
            return factors
        if too_large:
            # The refusal has a size, so that the master tries smaller parts.
            raise ShardRefused(
                f"a part with {rows:,} rows and {nonzeros:,} nonzeros needs the pivoting of "
                "SuperLU, but is too large for its 32-bit sizes",
                max(fill, nonzeros) * FACTORING_BYTES_PER_ENTRY,
            )
        log.info("fronts proved unstable for a part of %d unknowns, so SuperLU is used", interior)
        give_back()
        doing = "factoring with more pivoting, which this matrix calls for,"
    small = fill < _small_fill()
    if small:
        draw(fill * FACTORING_BYTES_PER_ENTRY, doing)
    return factor_by_superlu(matrix, interior, small)


@functools.cache
def _small_fill() -> float:
    """Return the fill below which factoring is safe in the worker's own process."""
    return min(SMALL_FILL, machine.memory_limit() / (10 * FACTORING_BYTES_PER_ENTRY))
