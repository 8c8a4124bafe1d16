"""Overlapping parts, for sparse systems whose interface the master could not factor.

Each copy factors one part, widened by a few layers. The master holds no dense matrix: it only runs
GMRES on the values along the borders. The method is known as restricted additive Schwarz.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.records import DEFAULT_SOLVES, Plan, PlanOptions
from polylin_common.schemes.base import Layout, Scheme, Shape
from polylin_master.drivers.gmres import SHORTEST_CYCLE
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction, refinement
from polylin_master.drivers.solver import Solver
from polylin_master.methods.base import Forecast
from polylin_master.methods.copies import CopiesMethod, plan_of_copies
from polylin_master.methods.direct import Direct, costs, peeling
from polylin_master.methods.direct.fill import Fill
from polylin_master.methods.schwarz import overlaps
from polylin_master.methods.schwarz.borders import BorderSolver
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.rounds.round import Rounds

# The rounds of a solve in 4 parts, for a matrix that looks definite and for any other. They grow
# with the cube root of the parts.
DEFINITE_ROUNDS, OTHER_ROUNDS = 30, 70
# With no interface to fill in, a part has this share of the entries of one of its size in `direct`.
FILL_SHARE = 0.85
# The factors may be as small as this share of their estimate.
AT_BEST = 0.6
# On fewer unknowns than this, the interface of `direct` fits any master.
SMALLEST = 10_000


class Schwarz(CopiesMethod):
    """The method `schwarz`. It analyses the matrix as `direct` does; `borders.py` shows a solve."""

    name = "schwarz"
    kernel = "overlap"

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        return Direct.derive(problem, memory)

    @classmethod
    def rederive(cls, problem: Problem, memory: int, earlier: Self) -> Stored | None:
        # The overlaps depend on where the diagonal is zero.
        if not np.array_equal(problem.diagonal == 0, earlier.problem.diagonal == 0):
            return None
        return Direct.rederive(problem, memory, Direct(earlier.problem, earlier.derived))

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        if not problem.sparse or problem.rows < SMALLEST:
            return None
        try:
            method = built()
        except InvalidInput:
            # `direct` has given the reason.
            return None
        if "levels" not in method.derived:
            return None
        parts = max(2, len(resources.workers) // 2)
        fill, widening = method._predicted_part(parts)
        seconds = widening * costs.ordering_seconds(problem)
        seconds += parts * method._kernel_for(parts).seconds(fill, problem.dtype.itemsize)
        return Forecast(seconds, method.workload(0))

    def _predicted_part(self, parts: int) -> tuple[Fill, float]:
        """Return the likely factors of one widened part, and its size over that of the part."""
        own, size = peeling.predicted_fill(self._derived, parts), self.problem.rows / parts
        widening = min(1 + overlaps.LAYERS * own.touched / size, overlaps.MOST_WIDENING, parts)
        widened = peeling.predicted_fill(self._derived, parts / widening)
        return replace(widened, touched=own.touched, entries=FILL_SHARE * widened.entries), widening

    def _kernel_for(self, parts: int) -> costs.KernelCosts:
        fill, widening = self._predicted_part(parts)
        return costs.kernel_for(self.problem, fill, widening / parts)

    def workload(self, memory: int) -> Workload:
        size, item = self.problem.rows, self.problem.dtype.itemsize
        rounds = DEFINITE_ROUNDS if self.problem.looks_definite else OTHER_ROUNDS

        def layouts(options: PlanOptions, workers: int, stragglers: int) -> Iterator[Layout]:
            most = max(1, min(workers // (stragglers + 1), size))
            for parts in [options.parts] if options.parts else range(most, 0, -1):
                fill, widening = self._predicted_part(parts)
                kernel, rows = self._kernel_for(parts), widening * size / parts
                kept = costs.IMBALANCE * (kernel.kept_bytes(fill, item) + rows * (72 + item))
                matrix_bytes = 2 * self.problem.matrix.size * (item + 4) * rows / size
                # One part is only `direct` without its estimate of the error, so it is priced last.
                stages = round(rounds * ((parts / 4) ** (1 / 3) if parts > 1 else 3))
                border = fill.touched * item
                yield Layout(
                    plan_of_copies(options, parts, stragglers, kept),
                    parts,
                    costs.solve_work(fill, rows, item),
                    int(2 * border),
                    stages,
                    # Each round of GMRES reads its basis four times.
                    2 * stages**2 * parts * border,
                    peak_bytes=kernel.peak_bytes(fill, item) + matrix_bytes,
                )

        return Workload(Shape(size, item), lambda depth: 1, 1, layouts, AT_BEST)

    def arrange(self, plan: Plan, earlier: Stored | None, solves: int = DEFAULT_SOLVES) -> Stored:
        return earlier or overlaps.arrange(self.problem.csr(), self._derived, plan.parts)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        fill, derived = self._predicted_part(plan.parts)[0], {**self._derived, **arranged}
        by_fronts = self._kernel_for(plan.parts) is not costs.SUPERLU
        return overlaps.Overlaps(plan, self.problem.csr(), derived, int(fill.entries), by_fronts)

    @property
    def shares_transpose(self) -> bool:
        return True

    def solver(self, scheme: Scheme) -> Rounds[Solver]:
        assert isinstance(scheme, overlaps.Overlaps)
        solver = yield from self._solver(scheme, transposed=False)
        return replace(solver, transposed=partial(self._solver, scheme, transposed=True))

    def _solver(self, scheme: overlaps.Overlaps, transposed: bool) -> Rounds[Solver]:
        borders = yield from BorderSolver.set_up(scheme, transposed)
        left, right = self._derived["left"][:, None], self._derived["right"][:, None]
        # The row of the user's matrix that is each row of the scheme's.
        rows = self._derived.get("match", slice(None))

        def correct(job: Job, residual: Array, columns: Array) -> Rounds[Correction]:
            job.driver = "gmres"
            y = right * residual if transposed else (left * residual)[rows]
            found = yield from borders.solve(job, y, columns)
            if not transposed:
                return replace(found, values=right * found.values)
            x = np.empty_like(y)
            x[rows] = left[rows] * found.values
            return replace(found, values=x)

        problem = self.problem.transposed() if transposed else self.problem
        return Solver(
            problem,
            partial(refinement, self.name, correct),
            basis_bytes=(SHORTEST_CYCLE + 1) * len(scheme.border) * problem.dtype.itemsize,
            setup_bytes=borders.nbytes,
        )
