"""Sparse factors in parts: workers factor the interiors, and the master the interface."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.records import DEFAULT_SOLVES, Plan, PlanOptions
from polylin_common.schemes.base import Layout, Scheme, Shape
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import LOST_DIGITS, Correction, refinement
from polylin_master.drivers.solver import Findings, Solver
from polylin_master.drivers.trial import Demand
from polylin_master.methods.base import Forecast
from polylin_master.methods.copies import CopiesMethod, plan_of_copies
from polylin_master.methods.direct import costs, ordering, peeling
from polylin_master.methods.direct.parts import Interface, Parts
from polylin_master.methods.direct.probe import NEARLY_SINGULAR_INTERIOR, probe
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import require_memory, require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.gauge import targets

# The master holds the interface, its pieces, and its factors.
INTERFACE_COPIES = 3
# On five-point grids, the factors are about this share of their estimate.
AT_BEST = 0.65


class Direct(CopiesMethod):
    """The method `direct`. `parts.py` shows how one solve runs."""

    name = "direct"
    kernel = "factors"
    factors = True
    # Its factors solve a singular system too, if y is in the range.
    demand = Demand.RESIDUAL

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        require_square(problem.matrix, RECTANGULAR)
        if not problem.sparse:
            require_memory("a sparse copy of the matrix", 8 * problem.matrix.nbytes, memory)
        return problem.once(_analysed)

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        memory = resources.limits.memory
        if not problem.sparse:
            return None
        method = built()
        whole = method._fill_of(1)
        seconds = costs.ordering_seconds(problem) * peeling.ordering_cost(method.derived)
        seconds += method._kernel_for(1).seconds(whole, problem.dtype.itemsize)
        return Forecast(seconds, method.workload(memory))

    @classmethod
    def rederive(cls, problem: Problem, memory: int, earlier: Self) -> Stored | None:
        return ordering.reanalyse(problem.matrix, earlier.derived) if problem.sparse else None

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        # What is added to the matrix before it is factored, if anything is; see `shifted.py`.
        self.shift = derived.get("shift")
        # The predicted costs for a number of parts. The planner asks for them many times.
        self._fill_of = cache(partial(peeling.predicted_fill, derived))

    def _kernel_for(self, parts: int) -> costs.KernelCosts:
        # Fronts would fill in the empty triangle of what has been peeled off.
        if peeling.applies(self._derived, parts):
            return costs.SUPERLU
        return costs.kernel_for(self.problem, self._fill_of(parts), 1 / parts)

    def workload(self, memory: int) -> Workload:
        size, item = self.problem.rows, self.problem.dtype.itemsize
        matrix_bytes = self.problem.matrix.size * (item + 4) + 32 * size

        def layouts(options: PlanOptions, workers: int, stragglers: int) -> Iterator[Layout]:
            # A matrix that is peeled in any number of parts stays whole in the first.
            whole = peeling.applies(self._derived, 2)
            most = 1 if whole else max(1, min(workers // (stragglers + 1), size))
            for parts in [options.parts] if options.parts else range(most, 0, -1):
                fill = self._fill_of(parts)
                rows = size if whole else size / parts
                # The master holds the Schur complement, and every piece of it.
                needed = (fill.interface**2 + parts * fill.touched**2) * item
                if options.parts:
                    require_memory(f"the interface between {parts} parts", needed, memory)
                elif needed > memory:
                    continue
                kernel = self._kernel_for(parts)
                peak = kernel.peak_bytes(fill, item) + matrix_bytes / parts
                kept = kernel.kept_bytes(fill, item) + fill.touched**2 * item + rows * (72 + item)
                kept *= costs.IMBALANCE if parts > 1 else 1
                stages = 2 if fill.interface else 1
                yield Layout(
                    plan_of_copies(options, parts, stragglers, kept),
                    parts,
                    costs.solve_work(fill, rows, item) / stages,
                    int(2 * (rows + fill.touched) * item / stages),
                    stages,
                    fill.interface**2 * item,
                    peak_bytes=peak,
                    master_bytes=INTERFACE_COPIES * fill.interface**2 * item,
                )

        return Workload(Shape(size, item), lambda depth: 1, 1, layouts, AT_BEST)

    def arrange(self, plan: Plan, earlier: Stored | None, solves: int = DEFAULT_SOLVES) -> Stored:
        if earlier:
            order: Stored = {name: earlier[name] for name in ("unknowns", "bounds")}
        else:
            order = ordering.arrange(
                _plus(self.problem.matrix, self.shift), self._derived, plan.parts, solves
            )
        return order if self.shift is None else {**order, "shift": self.shift}

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        fill = self._fill_of(plan.parts)
        by_fronts = self._kernel_for(plan.parts) is not costs.SUPERLU
        matrix = _plus(self.problem.matrix, arranged.get("shift"))
        return Parts(plan, matrix, {**self._derived, **arranged}, int(fill.entries), by_fronts)

    @property
    def shares_transpose(self) -> bool:
        return True

    def solver(self, scheme: Scheme, watched: Array | None = None) -> Rounds[Solver]:
        """The gauge estimates the length of `watched`^T times the error, or else of all of it."""
        assert isinstance(scheme, Parts)
        interface = yield from scheme.factor_interface(self.problem.looks_definite)
        solver = yield from self._solver(scheme, interface, False, watched)
        transposed = partial(self._solver, scheme, interface, True, None)
        return replace(solver, transposed=transposed, setup_bytes=interface.nbytes)

    def _solver(
        self, parts: Parts, interface: Interface, transposed: bool, watched: Array | None
    ) -> Rounds[Solver]:
        problem = self.problem.transposed() if transposed else self.problem
        scales = self._derived["left"], self._derived["right"]
        shift = parts.shift.T if transposed and parts.shift is not None else parts.shift
        # The transposed solve is the slower one, and a symmetric matrix needs none.
        symmetric = problem.dtype.kind != "c" and shift is None and self.problem.hermitian
        gauge, proven = yield from probe(
            partial(parts.solve, interface, transposed=not (transposed or symmetric)),
            _plus(problem.matrix, shift),
            scales[::-1] if transposed else scales,
            targets(problem.columns) if watched is None else watched,
            in_parts=bool(parts.interface),
            shifted=shift is not None,
        )

        def correct(job: Job, residual: Array, columns: Array) -> Rounds[Correction]:
            return job.counting(parts.solve(interface, residual, transposed))

        return Solver(
            problem,
            partial(refinement, self.name, correct),
            Findings(gauge.singular),
            gauge=gauge,
            advice="" if gauge.singular else LOST_DIGITS,
            needs_trial=not proven,
            # The matrix itself may be sound, and fewer parts have other interiors.
            layout_fault=NEARLY_SINGULAR_INTERIOR if parts.interface else "",
        )


def _analysed(problem: Problem) -> Stored:
    return ordering.analyse(problem.csr())


def _plus(matrix: Any, shift: Any) -> Any:
    """Return the matrix that is factored, in CSR form."""
    return sparse.csr_array(matrix) if shift is None else sparse.csr_array(matrix) + shift
