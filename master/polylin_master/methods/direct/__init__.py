"""Sparse LU in parts: workers factor the interiors, and the master the interface between them."""

from collections.abc import Iterator
from typing import Self

from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.cached import cached_property
from polylin_common.errors import ShardRefused
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes.base import Layout, Scheme, Shape
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction
from polylin_master.methods.base import Forecast
from polylin_master.methods.direct import ordering
from polylin_master.methods.direct.fill import Fill
from polylin_master.methods.direct.parts import Parts
from polylin_master.methods.direct.probe import probe
from polylin_master.methods.local_solves import Factored, plan_of_copies
from polylin_master.numerics.measures import within_pattern
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import require_memory, require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.refusals import Unsuitable
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.gauge import targets

# Seconds of set-up: METIS and the copies, for each entry of the matrix and each row, and then
# SuperLU, for each entry of the factors and each operation.
SECONDS_PER_NONZERO, SECONDS_PER_ROW = 1e-6, 1e-6
SECONDS_PER_ENTRY, SECONDS_PER_FLOP = 1e-7, 2e-10
# A solve's cost for each entry of the factors and each row, as bytes of dense matrix.
ENTRY_WORK, ROW_WORK = 18, 150
# The largest part, over the mean.
IMBALANCE = 1.1
# On five-point grids, the factors are about this share of their estimate.
AT_BEST = 0.65


class Direct(Factored):
    name = "direct"
    kernel = "factors"
    # The gauge estimates the length of this, transposed, times the error; by default of all of it.
    watched: Array | None = None
    _transposed = False

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        require_square(problem.matrix, RECTANGULAR)
        if not problem.sparse:
            require_memory("a sparse copy of the matrix", 8 * problem.matrix.nbytes, memory)
        return ordering.analyse(sparse.csr_array(problem.matrix))

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, known: Self | None
    ) -> Forecast | None:
        memory = resources.limits.memory
        if not problem.sparse:
            return None
        method = known or cls.build(problem, memory)
        whole, complexity = Fill.of(method._derived["levels"], 1), (problem.dtype.itemsize / 8) ** 2
        seconds = SECONDS_PER_NONZERO * problem.matrix.nnz + SECONDS_PER_ROW * problem.rows
        seconds += SECONDS_PER_ENTRY * whole.entries + SECONDS_PER_FLOP * whole.flops * complexity
        return Forecast(seconds, method.workload(memory), lambda: method, factors=True)

    def updated(self, problem: Problem, memory: int) -> tuple[Self, bool]:
        same = problem.sparse and within_pattern(problem.matrix, self.problem.matrix)
        if same and (derived := ordering.reanalyse(problem.matrix, self._derived)):
            return type(self)(problem, derived), True
        return self.build(problem, memory), False

    def workload(self, memory: int) -> Workload:
        size, item = self.problem.rows, self.problem.dtype.itemsize

        def layouts(options: PlanOptions, workers: int, stragglers: int) -> Iterator[Layout]:
            most = max(1, min(workers // (stragglers + 1), size))
            for parts in [options.parts] if options.parts else range(most, 0, -1):
                fill, rows = Fill.of(self._derived["levels"], parts), size / parts
                # The master holds the Schur complement, and every piece of it.
                needed = (fill.interface**2 + parts * fill.touched**2) * item
                if options.parts:
                    require_memory(f"the interface between {parts} parts", needed, memory)
                elif needed > memory:
                    continue
                kept = fill.entries * (item + 4) + fill.touched**2 * item + rows * (72 + item)
                kept *= IMBALANCE if parts > 1 else 1
                stages = 2 if fill.interface else 1
                yield Layout(
                    plan_of_copies(options, parts, stragglers, kept),
                    parts,
                    (fill.entries * ENTRY_WORK + rows * ROW_WORK) * item / 8 / stages,
                    int(2 * (rows + fill.touched) * item / stages),
                    stages,
                    fill.interface**2 * item,
                )

        return Workload(Shape(size, item), lambda depth: 1, 1, layouts, AT_BEST)

    def arrange(self, plan: Plan) -> Stored:
        return ordering.arrange(sparse.csr_array(self.problem.matrix), self._derived, plan.parts)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        fill = int(Fill.of(self._derived["levels"], plan.parts).entries)
        matrix = sparse.csr_array(self.problem.matrix)
        return Parts(plan, matrix, {**self._derived, **arranged}, fill)

    def set_up(self, scheme: Scheme) -> Rounds[None]:
        assert isinstance(scheme, Parts)
        yield from scheme.set_up()
        yield from self._probe(scheme)

    def prepare(self, scheme: Scheme) -> Rounds[None]:
        assert isinstance(scheme, Parts)
        if self.gauge is None:
            yield from self._probe(scheme)

    def _probe(self, scheme: Parts) -> Rounds[None]:
        left, right = self._derived["left"], self._derived["right"]
        scales = (right, left) if self._transposed else (left, right)
        matrix = sparse.csr_array(self.problem.matrix)
        watched = targets(self.problem.columns) if self.watched is None else self.watched
        self.adopt((yield from probe(scheme, matrix, scales, self._transposed, watched)))

    @cached_property
    def transposed(self) -> Self:
        twin = self.twin()
        twin._transposed = True
        return twin

    def correct(
        self, job: Job, scheme: Scheme, residual: Array, columns: Array
    ) -> Rounds[Correction]:
        assert isinstance(scheme, Parts)
        return job.counting(scheme.solve(residual, self._transposed))

    def trial(self, scheme: Scheme, steps: int | None) -> Rounds[None]:
        assert isinstance(scheme, Parts)
        if steps:
            self.require_regular()
        try:
            if steps or scheme.interface:
                yield from super().trial(scheme, 8)
        except Unsuitable:
            if not scheme.interface:
                raise
            # The matrix itself may be sound, and fewer parts have other interiors.
            raise ShardRefused("the interior of a part is nearly singular") from None
