"""Algebraic multigrid, for matrices whose factors are too large, as they are in three dimensions.

Each copy holds a whole hierarchy and runs the Krylov method itself. A round is a bounded number of
cycles, usually enough for the solve.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput, LimitExceeded
from polylin_common.kernels.multigrid import MAX_CYCLES, MultigridKernel
from polylin_common.operators import Operator
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes.base import Copies, Layout, Scheme, Shape, Shard, Source
from polylin_common.schemes.kernel import Operation
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction
from polylin_master.methods.base import Forecast
from polylin_master.methods.jacobi import invertible_diagonal
from polylin_master.methods.local_solves import LocalSolves, plan_of_copies
from polylin_master.numerics import column_norms, is_hermitian, row_peaks
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import require_memory
from polylin_master.rounds.round import Call, Reply, Rounds

# On fewer unknowns than this, `auto` finds nothing for multigrid to save.
SMALLEST = 10_000
# What a hierarchy takes when multigrid suits the matrix, for each nonzero of that: the seconds to
# build it, the entries that it keeps, and one cycle's cost as bytes of dense matrix.
SECONDS_PER_NONZERO, ENTRIES_PER_NONZERO, CYCLE_WORK = 1.2e-6, 5, 150
EXPECTED_CYCLES = 12
# The workers aim this far inside the tolerance.
MARGIN = 0.9


class Multigrid(LocalSolves):
    name = "multigrid"
    kernel = MultigridKernel.name

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        # An isolated node of a graph leaves an empty row, which the cycles pass over.
        empty = problem.sparse and abs(problem.matrix).sum(axis=1) == 0
        invertible_diagonal(problem.matrix, "multigrid", empty)
        if not problem.sparse:
            require_memory("a sparse copy of the matrix", 4 * problem.matrix.nbytes, memory)
        if _nonzeros(problem) >= 1 << 31:
            raise LimitExceeded("multigrid takes at most 2,147,483,647 nonzeros")
        if is_hermitian(Operator(problem.matrix)):
            return {"hermitian": np.ones(1, int)}
        # Coarsening and GMRES would both overlook light rows.
        left = np.ldexp(1.0, -np.frexp(row_peaks(problem.matrix))[1])
        return {"hermitian": np.zeros(1, int), "left": left}

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        self._left = derived["left"][:, None] if "left" in derived else None

    def _scaled(self, values: Any) -> Any:
        """With the rows as the workers have them."""
        return values if self._left is None else self._left * values

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, known: Self | None
    ) -> Forecast | None:
        memory = resources.limits.memory
        if not problem.sparse or problem.rows < SMALLEST:
            return None
        method = known or cls.build(problem, memory)
        seconds = 1 + SECONDS_PER_NONZERO * problem.matrix.nnz
        return Forecast(seconds, method.workload(memory), lambda: method, steps=EXPECTED_CYCLES)

    def constrain(self, options: PlanOptions, named_by_user: bool = True) -> PlanOptions:
        if (options.parts or 1) > 1:
            raise InvalidInput("a multigrid hierarchy is one part; 'direct' can be split")
        return super().constrain(options, named_by_user)

    def workload(self, memory: int) -> Workload:
        size, item, nonzeros = (
            self.problem.rows,
            self.problem.dtype.itemsize,
            _nonzeros(self.problem),
        )

        def layouts(options: PlanOptions, workers: int, stragglers: int) -> Iterator[Layout]:
            kept = ENTRIES_PER_NONZERO * nonzeros * (item + 4)
            work = EXPECTED_CYCLES * CYCLE_WORK * nonzeros * item / 8
            yield Layout(plan_of_copies(options, 1, stragglers, kept), 1, work, 2 * size * item)

        return Workload(Shape(size, item), lambda depth: 1, 1, layouts, at_best=0.65)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return _Whole(plan, self._scaled(self.problem.matrix), int(self._derived["hermitian"][0]))

    def correct(
        self, job: Job, scheme: Scheme, residual: Array, columns: Array
    ) -> Rounds[Correction]:
        sizes, most = job.measured[columns], min(MAX_CYCLES, job.steps_left)
        reductions = np.clip(np.nan_to_num(MARGIN * job.tolerance[columns] / sizes), 1e-14, MARGIN)
        operation = Operation("cycles", (most, *reductions.tolist()), len(columns), True)
        call = Call(operation, [len(residual) + 2], None, Source("b", self._scaled(residual)))
        (reply,) = yield from job.run(call)
        job.iterations += int(np.clip(np.nan_to_num(reply.values[-2].real.max()), 1, most))
        return Correction(reply.values[:-2], partial(self._wrong, residual, reply))

    def _wrong(self, y: Array, reply: Reply) -> list[Reply]:
        """An x may be poor through no fault of the worker's, but then it says so itself."""
        x, claimed = reply.values[:-2], reply.values[-1].real * column_norms(self._scaled(y))
        found = column_norms(self._scaled(self.problem.residual(x, y)[0]))
        rounding = 1e-13 * column_norms(self._scaled(self.problem.magnitudes(x, y))) + 1e-280
        honest = np.isfinite(reply.values).all() and not (found > 1.01 * claimed + rounding).any()
        return [] if honest else [reply]


class _Whole(Copies):
    def __init__(self, plan: Plan, matrix: Any, hermitian: int) -> None:
        super().__init__(plan)
        self._matrix, self._hermitian = matrix, hermitian

    def shard(self, slot: int) -> Shard:
        matrix = sparse.csr_array(self._matrix)
        arrays = {"sizes": np.array([matrix.shape[0], self._hermitian], np.int64)}
        # PyAMG has no 64-bit indices.
        arrays |= {name: getattr(matrix, name).astype(np.int32) for name in ("indices", "indptr")}
        return Shard.of(MultigridKernel.name, arrays | {"data": matrix.data})


def _nonzeros(problem: Problem) -> int:
    return problem.matrix.nnz if problem.sparse else int(np.count_nonzero(problem.matrix))
