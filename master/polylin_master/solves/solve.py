"""One Solve call: the driver asks for rounds, and the exchange runs them."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import InvalidInput, NotEnoughWorkers, Overloaded, Unavailable
from polylin_common.records import Progress, Report, SolveOptions
from polylin_master.drivers import Job, judge
from polylin_master.drivers.trial import with_undetermined
from polylin_master.gate import Admission
from polylin_master.limits import Limits
from polylin_master.numerics.doubled import DOUBLED_COST
from polylin_master.numerics.measures import require_finite
from polylin_master.planning.cost import round_cost
from polylin_master.problems import Problem
from polylin_master.rounds.exchange import Exchange
from polylin_master.rounds.round import PlanChanged, Rounds
from polylin_master.solves.memory import working_bytes
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.extras import plan_for, restore_shards
from polylin_master.systems.live_plan import LivePlan
from polylin_master.systems.system import Need, System
from polylin_master.threads import compute
from polylin_master.verdict import sketch

# The exact residual is kept wherever it costs under this share of the solve.
EXACT_SHARE = 0.1


@dataclass(frozen=True)
class Solution:
    """What a solve returns: its report, x, and the arrays that tell how it went."""

    report: Report
    x: Array
    history: Array
    reply_seconds: Array


def check_vectors(
    problem: Problem, specs: Sequence[ArraySpec], limits: Limits, transposed: bool = False
) -> int:
    """Refuse y and x0 by their announced shapes, before any room is made for them.

    Return the number of columns, in the system's own dtype.
    """
    of_y, of_x = problem.rows, problem.columns
    if transposed:
        problem.require_transposable()
        of_y, of_x = of_x, of_y
    shapes = {spec.name: spec.shape for spec in specs}
    if problem.default_y is not None and len(shapes.get("x0", (0, 1))) == 2:
        shapes.setdefault("y", (of_y, shapes.get("x0", (0, 1))[1]))
    if "y" not in shapes or shapes.keys() - {"y", "x0"}:
        raise InvalidInput("a solve takes the array y, and perhaps x0")
    if any(len(spec.shape) != 2 or "int" in spec.dtype for spec in specs):
        raise InvalidInput("y and x0 must be float64 or complex128, with one column per solution")
    rows, columns = shapes["y"]
    if not columns:
        raise InvalidInput(f"y is {rows} x 0: it has no columns, so there is nothing to solve")
    if rows != of_y:
        raise InvalidInput(f"y is {rows} x {columns}, and this system needs {of_y} rows")
    if shapes.get("x0", expected := (of_x, columns)) != expected:
        raise InvalidInput(f"x0 has the shape {shapes['x0']}, and must have {expected}")
    limits.require("max_rhs", "the number of right-hand sides", columns)
    item = 16 if problem.dtype.kind == "c" or any("complex" in s.dtype for s in specs) else 8
    limits.require("max_vector_bytes", "y or x", item * columns * max(of_y, of_x))
    return columns * item // problem.dtype.itemsize


def admit_vectors(
    problem: Problem, arrays: Mapping[str, Array]
) -> tuple[Array, Array | None, bool]:
    """y and x0 in the system's own dtype, and whether complex columns were split to get there."""
    if "y" not in arrays:
        columns = arrays["x0"].shape[1] if "x0" in arrays else 1
        arrays = {**arrays, "y": np.full((problem.rows, columns), problem.default_y)}
    for name, array in arrays.items():
        require_finite(name, array)
    problem.check(arrays["y"])
    dtype = np.result_type(problem.dtype, *arrays.values())
    # A real system solves for the real and imaginary parts as two right-hand sides.
    cast = {n: np.ascontiguousarray(v, dtype).view(problem.dtype) for n, v in arrays.items()}
    if dtype != problem.dtype:
        try:
            problem.check(cast["y"])
        except InvalidInput:
            raise InvalidInput("x0 must be real for this problem") from None
    return cast["y"], cast.get("x0"), dtype != problem.dtype


class RunningSolve:
    """One Solve call, from the check of its vectors to its solution."""

    def __init__(
        self, catalog: Catalog, system: System, options: SolveOptions, admitted: Admission
    ) -> None:
        self._catalog, self._system = catalog, system
        self._options, self._admitted = options, admitted
        self._start = time.monotonic()
        self.deadline = admitted.deadline
        self._job: Job | None = None
        # Of the plan that serves it, or until it has one, of the stored plan.
        self._deployment = system.opened.plan.deployment
        self._trace: list[list[float]] = []
        plain_steps = options.iterations is not None or options.driver == "stationary"
        self._need = Need(options.trans != "N", plain_steps)
        admitted.idle = self._lacks_workers

    def progress(self) -> Progress:
        job, waiting = self._job, self._deployment.placement.shortfall
        if job is None:
            return Progress(waiting=waiting)
        return Progress(job.rounds, job.iterations, next(reversed(job.history), None), waiting)

    async def reserve_memory(self, specs: Sequence[ArraySpec]) -> None:
        """Check the vectors that are announced, and wait for the memory to solve for them."""
        catalog, system, account = self._catalog, self._system, self._catalog.account
        columns = check_vectors(system.problem, specs, catalog.limits, self._need.transposed)
        nbytes = working_bytes(system.problem, self._deployment.layout, self._options, columns)
        account.require(nbytes, "this solve")

        def held_back() -> str:
            """A solve that could only wait for workers leaves half the memory to the others."""
            placement = system.opened.plan.placement
            spare = account.used - account.kept + nbytes <= (account.limit - account.kept) / 2
            return "" if spare or placement.evicted else placement.shortfall

        if held_back():
            self._admitted.step_aside()
            if not await catalog.cluster.until(lambda: not held_back(), self.deadline):
                raise NotEnoughWorkers(f"the timeout passed: {held_back()}")
        await self._reserve(system.opened.plan, columns)

    async def _reserve(self, plan: LivePlan, columns: int) -> int:
        """Reserve the solve's memory, and return that less the Krylov basis."""
        options, solver = self._options, plan.solver
        working = working_bytes(plan.method.problem, plan.deployment.layout, options, columns)
        basis = solver.basis_bytes if solver and not self._need.plain_steps else 0
        await self._admitted.reserve(working + basis, "this solve")
        return working

    async def run(self, arrays: Mapping[str, Array]) -> Solution:
        try:
            async with asyncio.timeout(None) as dismissal:
                self._admitted.dismiss = lambda: (
                    None if dismissal.expired() else dismissal.reschedule(0)
                )
                return await self._run(arrays)
        except TimeoutError:
            raise Overloaded(
                "the solve was waiting for workers, and others needed its memory (--memory)"
            ) from None
        finally:
            self._admitted.dismiss = None

    async def _run(self, arrays: Mapping[str, Array]) -> Solution:
        system, problem = self._system, self._system.problem
        nbytes = sum(array.nbytes for array in arrays.values())
        # M^H x = y is M^T conj(x) = conj(y).
        conjugated = self._options.trans == "H" and problem.dtype.kind == "c"
        if conjugated:
            arrays = {name: array.conj() for name, array in arrays.items()}
        y, x0, split = await compute(nbytes, partial(admit_vectors, problem, arrays))
        if split:
            self._options = replace(self._options, atol=self._options.atol / np.sqrt(2))
        while True:
            try:
                job, report = await self._drive(y, x0)
                break
            except PlanChanged:
                replaced = await self._catalog.open(system.name, self.deadline) is not system
                if replaced and system not in self._catalog.replaced:
                    raise Unavailable(f"system {system.name!r} was replaced mid-solve") from None
                if self._admitted.seconds_left < 0:
                    raise Unavailable("the timeout passed while the plan was changed") from None
                self._trace.clear()
                await asyncio.sleep(0)
        x = np.ascontiguousarray(job.solver.answer(job.z))
        if split:
            x = x.view(complex)
            if report.residuals:
                norms, reference = (
                    np.hypot(v[::2], v[1::2]) for v in (job.finding.plain, job.reference)
                )
                relative = norms / np.where(reference > 0, reference, 1)
                report = replace(report, residuals=tuple(relative.tolist()))
        report = replace(report, seconds=time.monotonic() - self._start, system_id=system.id)
        times = np.array(self._trace, float).reshape(-1, self._deployment.layout.plan.workers)
        return Solution(report, x.conj() if conjugated else x, np.array(job.history, float), times)

    async def _drive(self, y: Array, x0: Array | None) -> tuple[Job, Report]:
        """Run the job from where it stands, on the plan that serves it now."""
        catalog, system, options = self._catalog, self._system, self._options
        self._admitted.step_aside()
        to_tolerance, now = options.iterations is None, asyncio.get_running_loop().time
        plan = await plan_for(catalog, system, self._need, to_tolerance, self.deadline)
        solver, deployment = plan.solver, plan.deployment
        assert solver
        self._deployment = deployment
        base = await self._reserve(plan, y.shape[1])
        self._admitted.step_aside()
        if options.verify == "auto" and self._sketch_pays(solver.problem, plan):
            options = replace(options, verify="sketch")
        # Judging an iterate may read the whole matrix; plain steps touch only vectors.
        matrix = solver.problem.matrix
        judging = y.nbytes + matrix.size * matrix.dtype.itemsize * y.shape[1]
        if solver.gauge and solver.gauge.noise > options.rtol:
            judging *= DOUBLED_COST
        sketched = options.verify == "sketch" and to_tolerance and solver.has_sketches

        def driver() -> Rounds[tuple[Job, Report]]:
            job = self._job = self._job or Job(solver, y, x0, options)
            job.switch(solver)
            report = yield from judge(job, plan.findings)
            report = yield from with_undetermined(report, job, plan.findings)
            if report.outcome == "converged" and job.rounds:
                deployment.rounds += 0.3 * (job.rounds - deployment.rounds)
            return job, replace(report, method=plan.method.name)

        def work() -> int:
            job, reading = self._job, judging
            if sketched and (job is None or job.verdict.sketching):
                reading = sketch.VECTORS * y.nbytes
            reading += solver.round_work * y.shape[1]
            if job is None or not job.rounds:
                return reading
            job.out_of_time = now() >= self.deadline
            # GMRES also reads its basis, which grows by a vector each round.
            basis = y.nbytes * job.rounds if job.driver == "gmres" else 0
            return reading + basis if to_tolerance else y.nbytes

        await restore_shards(catalog, system, plan, self.deadline)
        trace = self._trace if options.trace else None
        with (
            plan.in_use(),
            Exchange(
                deployment, plan.batcher, catalog.cluster, options.rtol, self._admitted, base, trace
            ) as exchange,
        ):
            job, report = await exchange.drive(driver(), lambda: self.deadline, work)
        if report.outcome == "stagnated" and exchange.crowded:
            raise Overloaded(
                "GMRES stalled while other calls had the memory for its basis (--memory)"
            )
        return job, report

    def _sketch_pays(self, problem: Problem, plan: LivePlan) -> bool:
        deployment, layout, catalog = plan.deployment, plan.deployment.layout, self._catalog
        if not sketch.is_large(problem):
            return False
        if plan.method.factors:
            # One round reads no more than the exact residual would.
            return True
        model, nbytes = catalog.cluster.model, problem.matrix.nbytes
        # Solves that run together share their rounds, but each would read the matrix for itself.
        reading = (1 + deployment.users) * nbytes / model.compute_rate
        solving = deployment.rounds * round_cost(model, layout, layout.fewest).total
        return reading > EXACT_SHARE * solving or nbytes > catalog.limits.memory

    def _lacks_workers(self) -> bool:
        return self._deployment.placement.redundancy < 0
