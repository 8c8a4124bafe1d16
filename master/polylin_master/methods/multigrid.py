"""Algebraic multigrid, for matrices whose factors are too large, as they are in three dimensions.

Each copy holds a whole hierarchy and runs the Krylov method itself. A round is a bounded number of
cycles, usually enough for the solve.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.errors import LimitExceeded
from polylin_common.kernels import MAX_CYCLES, Operation
from polylin_common.schemes.base import RightHandSide, Scheme, Shard
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction, refinement
from polylin_master.drivers.solver import Solver
from polylin_master.methods.base import Forecast
from polylin_master.methods.jacobi import invertible_diagonal
from polylin_master.methods.whole import WholeSolves, beside
from polylin_master.numerics.measures import column_norms, row_peaks
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import require_memory
from polylin_master.rounds.round import Call, Reply, Rounds

# On fewer unknowns than this, `auto` finds nothing for multigrid to save.
SMALLEST = 10_000
# The process in which a worker runs PyAMG takes this much before it has any matrix.
HELPER_BYTES = 120 << 20
# The workers aim this far inside the tolerance.
MARGIN = 0.9


class Costs(NamedTuple):
    """What a hierarchy takes when multigrid suits the matrix."""

    # For each nonzero of the matrix: the seconds to build it, the entries that it keeps, and the
    # cost of one cycle as bytes of dense matrix.
    seconds: float
    entries: float
    work: float
    # For one solve.
    cycles: int


# A matrix that comes with a near null space has longer rows, and needs more cycles.
PLAIN, WITH_MODES = Costs(1.2e-6, 5, 150, 12), Costs(5e-7, 1.5, 90, 45)


class Multigrid(WholeSolves):
    """The method `multigrid`: the master only scales the rows, and refines."""

    name = "multigrid"
    kernel = "multigrid"

    @classmethod
    def kernel_for(cls, problem: Problem) -> str:
        return cls.kernel if problem.modes is None else "multigrid-modes"

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        # An isolated node of a graph leaves an empty row, which the cycles pass over.
        empty = False
        if problem.sparse and not problem.matrix.diagonal().all():
            empty = abs(problem.matrix).sum(axis=1) == 0
        invertible_diagonal(problem, "multigrid", empty)
        if not problem.sparse:
            require_memory("a sparse copy of the matrix", 4 * problem.matrix.nbytes, memory)
        if _nonzeros(problem) >= 1 << 31:
            raise LimitExceeded("multigrid takes at most 2,147,483,647 nonzeros")
        if problem.hermitian:
            return {"hermitian": np.ones(1, int)}
        # Coarsening and GMRES would both overlook light rows.
        left = np.ldexp(1.0, -np.frexp(row_peaks(problem.matrix))[1])
        return {"hermitian": np.zeros(1, int), "left": left}

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        self._left = derived["left"][:, None] if "left" in derived else None
        self._costs = PLAIN if self.problem.modes is None else WITH_MODES

    def _scaled(self, values: Any) -> Any:
        """With the rows as the workers have them."""
        return values if self._left is None else self._left * values

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        if not problem.sparse or problem.rows < SMALLEST:
            return None
        method = built()
        seconds = 1 + method._costs.seconds * problem.matrix.nnz
        return Forecast(seconds, method.workload(0), steps=method._costs.cycles)

    def workload(self, memory: int) -> Workload:
        item, nonzeros = self.problem.dtype.itemsize, _nonzeros(self.problem)
        entries, rows = self._costs.entries * nonzeros, self.problem.rows
        if self.problem.modes is not None:
            # Add the maps between levels, and the coarse matrices, which have a block per node.
            modes = self.problem.modes.shape[1]
            entries += modes * rows * (6 + 20 * modes * rows / nonzeros)
        kept = entries * (item + 4)
        work = self._costs.cycles * self._costs.work * nonzeros * item / 8
        return self.workload_of(kept, HELPER_BYTES + 3 * kept, work, 0.65)

    def shard(self) -> Shard:
        matrix = sparse.csr_array(self._scaled(self.problem.matrix))
        arrays = {"sizes": np.array([matrix.shape[0], self._derived["hermitian"][0]], np.int64)}
        # PyAMG has no 64-bit indices.
        arrays |= {name: getattr(matrix, name).astype(np.int32) for name in ("indices", "indptr")}
        if (modes := self.problem.modes) is not None:
            # After an update, the matrix may be real where they are not, or the reverse. Each has
            # a largest entry of 1 from here on, so its real part is not zero.
            modes = modes / modes[np.abs(modes).argmax(axis=0), np.arange(modes.shape[1])]
            arrays["modes"] = modes.astype(complex) if matrix.dtype.kind == "c" else modes.real
        return Shard.of(self.kernel_for(self.problem), arrays | {"data": matrix.data})

    def solver(self, scheme: Scheme) -> Solver:
        return Solver(self.problem, partial(refinement, self.name, self._correct))

    def _correct(self, job: Job, residual: Array, columns: Array) -> Rounds[Correction]:
        sizes, most = job.measured[columns], min(MAX_CYCLES, job.steps_left)
        reductions = np.clip(np.nan_to_num(MARGIN * job.tolerance[columns] / sizes), 1e-14, MARGIN)
        operation = Operation("cycles", (most, *reductions.tolist()), len(columns), True)
        source = RightHandSide("b", self._scaled(residual))
        replies = yield from job.run(
            Call(operation, [len(residual) + 2], None, source, by_column=True)
        )
        values = beside(replies)
        job.iterations += int(np.clip(np.nan_to_num(values[-2].real.max()), 1, most))
        return Correction(values[:-2], partial(self._wrong, residual, replies))

    def _wrong(self, y: Array, replies: list[Reply]) -> list[Reply]:
        """An x may be poor through no fault of the worker's, but then it says so itself."""
        values = beside(replies)
        x, claimed = values[:-2], values[-1].real * column_norms(self._scaled(y))
        found = column_norms(self._scaled(self.problem.residual(x, y)[0]))
        rounding = 1e-13 * column_norms(self._scaled(self.problem.magnitudes(x, y))) + 1e-280
        wrong = ~np.isfinite(values).all(axis=0) | (found > 1.01 * claimed + rounding)
        return self.authors_of(wrong, replies)


def _nonzeros(problem: Problem) -> int:
    return problem.matrix.nnz if problem.sparse else int(np.count_nonzero(problem.matrix))
