"""The worker's half of the schemes `replicated` and `baseline`: steps with some rows of A."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import FEW_COLUMNS, checked_csr, product
from polylin_common.schemes.base import RightHandSide, blend
from polylin_worker.kernels.base import StepKernel, block, integers


class RowKernel(StepKernel):
    name = "rows"

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        (self._offset,) = integers(arrays, "offset", 1)
        self._reach = reach = integers(arrays, "reach")
        self.depth = len(reach) - 1
        if not self.depth or reach != sorted(reach) or not 0 < reach[0] <= reach[1] - self._offset:
            raise InvalidInput("the shard's reach must grow from its own rows outwards")
        if self._offset and self.depth > 1:
            raise InvalidInput("a shard of depth above 1 must number its own rows first")
        if "a" in arrays:
            matrix = block(arrays, "a", reach[-2], reach[-1])
            self._steps: list[Any] = [matrix[:rows, :columns] for rows, columns in pairwise(reach)]
            if "hermitian" in arrays and reach[0] == reach[-1]:
                self._steps = [_Hermitian(matrix)] * self.depth
        elif {"data", "indices", "indptr"} <= arrays.keys():
            shape = (reach[-2], reach[-1])
            matrix = checked_csr(arrays["data"], arrays["indices"], arrays["indptr"], shape)
            self._steps = [_corner(matrix, rows, columns) for rows, columns in pairwise(reach)]
        else:
            raise InvalidInput("the shard has no matrix")
        self._q = block(arrays, "q", reach[-2]) if "q" in arrays else None
        self.dtype = np.result_type(matrix.dtype, arrays.get("q", float))

    def rows(self, name: str, steps: int) -> int | None:
        if name == "y":
            return None if self._q is None else self._q.shape[1]
        return self._reach[steps if name == "x" else -2]

    def prepare(self, source: RightHandSide) -> Array:
        return self._q @ source.values if source.name == "y" else source.values

    def advance(self, x: Array, prepared: Array | None, weights: Sequence[float]) -> Array:
        for matrix, weight in zip(self._steps[len(weights) - 1 :: -1], weights, strict=True):
            rows = matrix.shape[0]
            b = None if prepared is None else prepared[:rows]
            x = blend(weight, x[self._offset : self._offset + rows], product(matrix, x), b)
        return x


class _Hermitian:
    """A whole Hermitian matrix, of which a product with one vector reads only a triangle."""

    def __init__(self, matrix: Array) -> None:
        from scipy.linalg.blas import dsymv, zhemv

        self._matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype
        self._product = zhemv if matrix.dtype.kind == "c" else dsymv

    def __matmul__(self, x: Array) -> Array:
        if x.shape[1] > FEW_COLUMNS:
            return self._matrix @ x
        # BLAS reads columns, so it is given the transpose, which is the conjugate.
        return np.column_stack([self._product(1.0, self._matrix.T, v).conj() for v in x.conj().T])


def _corner(matrix: Any, rows: int, columns: int) -> Any:
    """The first rows of a CSR matrix, which must lie in its first columns, sharing its memory."""
    if (rows, columns) == matrix.shape:
        return matrix
    count = matrix.indptr[rows]
    if count and matrix.indices[:count].max() >= columns:
        raise InvalidInput("a row of the shard reaches further than its ring allows")
    # The constructor would copy views that are much shorter than their base.
    corner = type(matrix)((rows, columns), dtype=matrix.dtype)
    corner.data, corner.indices = matrix.data[:count], matrix.indices[:count]
    corner.indptr = matrix.indptr[: rows + 1]
    return corner
