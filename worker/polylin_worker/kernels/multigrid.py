"""The worker's half of the method `multigrid`: it builds a hierarchy, and solves by itself.

The one operation is "cycles". Its parameters are the most cycles to spend on a column, and then
the share of each column's residual that may remain. Below x, the reply has two more rows: the
cycles that each column took, and the share that the worker found to remain.
"""

from collections.abc import Mapping

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.helpers import in_helper
from polylin_common.kernels import MAX_CYCLES, Operation
from polylin_worker.kernels.base import Kernel, block, integers, require_goals, square_csr
from polylin_worker.kernels.hierarchy import coarsen, csr_bytes


class MultigridKernel(Kernel):
    name = "multigrid"
    lengthy = True

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        size, hermitian = integers(arrays, "sizes", 2)
        self._matrix = square_csr(arrays, size)
        modes = block(arrays, "modes", size) if "modes" in arrays else None
        self._hierarchy = in_helper(coarsen, self._matrix, bool(hermitian), modes)
        self.dtype = self._matrix.dtype
        self.nbytes = self._hierarchy.nbytes + csr_bytes(self._matrix)

    def inputs(self, operation: Operation) -> Mapping[str, int]:
        require_goals(operation, "cycles", MAX_CYCLES, "a hierarchy", "a reduction")
        if not all(0 <= reduction <= 1 for reduction in operation.parameters[1:]):
            raise InvalidInput("a reduction must be from 0 to 1")
        return {"x": 0, "b": self._matrix.shape[0]}

    def working_bytes(self, operation: Operation) -> int:
        krylov = 0 if self._hierarchy.hermitian else 2 * int(operation.parameters[0])
        return (3 * operation.columns + 16 + krylov) * self._matrix.shape[0] * self.dtype.itemsize

    def run(self, operation: Operation, x: Array | None, prepared: Array) -> Array:
        from scipy.linalg import norm

        most, *reductions = operation.parameters
        reply = np.zeros((len(prepared) + 2, operation.columns), self.dtype)
        for column, reduction in enumerate(reductions):
            b = np.ascontiguousarray(prepared[:, column])
            found, cycles = self._hierarchy.solve(self._matrix, b, reduction, int(most))
            sizes = [norm(v, check_finite=False) for v in (b - self._matrix @ found, b)]
            if not np.isfinite(sizes[0]):
                # An honest reply is always finite, so a breakdown is reported as no progress.
                found, sizes = np.zeros_like(b), [1.0, 1.0]
            reply[:-2, column], reply[-2:, column] = found, (cycles, sizes[0] / (sizes[1] or 1))
        return reply


class ModesKernel(MultigridKernel):
    """The same, for a shard with a near null space. An older worker would ignore that array."""

    name = "multigrid-modes"
