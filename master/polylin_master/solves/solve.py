"""One Solve call: the driver asks for rounds, and the exchange runs them."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import InvalidInput, Unavailable
from polylin_common.records import Progress, Report, SolveOptions
from polylin_master.drivers import Job, judge
from polylin_master.gate import Gate
from polylin_master.limits import Limits
from polylin_master.metrics import Metrics
from polylin_master.numerics import require_finite
from polylin_master.problems import Problem
from polylin_master.rounds.exchange import Exchange
from polylin_master.rounds.poll import PlanChanged
from polylin_master.rounds.round import Blame, Round, Rounds
from polylin_master.systems.catalog import Catalog, Opened
from polylin_master.threads import compute


@dataclass(frozen=True)
class Solution:
    report: Report
    x: Array
    history: Array
    reply_seconds: Array


def check_vectors(problem: Problem, specs: Sequence[ArraySpec], limits: Limits) -> None:
    """Refuse y and x0 by their announced shapes, before any room is made for them."""
    shapes = {spec.name: spec.shape for spec in specs}
    if "y" not in shapes or shapes.keys() - {"y", "x0"}:
        raise InvalidInput("a solve takes the array y, and perhaps x0")
    if any(len(spec.shape) != 2 or "int" in spec.dtype for spec in specs):
        raise InvalidInput("y and x0 must be float64 or complex128, with one column per solution")
    rows, columns = shapes["y"]
    if rows != problem.rows or not columns:
        raise InvalidInput(f"y is {rows} x {columns}, and this system needs {problem.rows} rows")
    if shapes.get("x0", expected := (problem.columns, columns)) != expected:
        raise InvalidInput(f"x0 has the shape {shapes['x0']}, and must have {expected}")
    limits.require("max_rhs", "the number of right-hand sides", columns)
    item = 16 if problem.dtype.kind == "c" or any("complex" in s.dtype for s in specs) else 8
    limits.require("max_vector_bytes", "y or x", item * columns * max(rows, problem.columns))


def admit_vectors(
    problem: Problem, arrays: Mapping[str, Array]
) -> tuple[Array, Array | None, bool]:
    """y and x0 in the system's own dtype, and whether complex columns were split to get there."""
    for name, array in arrays.items():
        require_finite(name, array)
    problem.check(arrays["y"])
    dtype = np.result_type(problem.dtype, *arrays.values())
    # A real system solves for the real and imaginary parts as two right-hand sides.
    cast = {n: np.ascontiguousarray(v, dtype).view(problem.dtype) for n, v in arrays.items()}
    if dtype != problem.dtype:
        problem.check(cast["y"])
    return cast["y"], cast.get("x0"), dtype != problem.dtype


class RunningSolve:
    def __init__(
        self,
        catalog: Catalog,
        gate: Gate,
        metrics: Metrics,
        name: str,
        options: SolveOptions,
        deadline: float,
    ) -> None:
        self._catalog, self._gate, self._metrics = catalog, gate, metrics
        self._name, self._options = name, options
        self._start = time.monotonic()
        self.deadline = deadline
        self._job: Job | None = None
        self._opened: Opened | None = None
        self._trace: list[list[float]] = []

    def progress(self) -> Progress:
        job = self._job
        if job is None or self._opened is None:
            return Progress()
        waiting = self._opened.deployment.placement.shortfall
        return Progress(job.rounds, job.iterations, next(reversed(job.history), None), waiting)

    async def run(self, opened: Opened, arrays: Mapping[str, Array]) -> Solution:
        method, options = opened.method, self._options
        nbytes = sum(array.nbytes for array in arrays.values())
        y, x0, split = await compute(nbytes, partial(admit_vectors, method.problem, arrays))
        if split:
            options = replace(options, atol=options.atol / np.sqrt(2))
        # Judging an iterate reads the whole matrix; plain steps touch only vectors.
        matrix = method.problem.matrix
        if options.iterations is None or method.problem.options.kind != "iteration":
            heavy = nbytes + matrix.size * matrix.dtype.itemsize * y.shape[1]
        else:
            heavy = nbytes
        job = self._job = await compute(heavy, partial(Job, method, y, x0, options))
        while True:
            try:
                report = await self._drive(opened, job, nbytes, heavy)
                break
            except PlanChanged:
                opened = await self._catalog.open(self._name, self.deadline)
                if opened.method is not method:
                    raise Unavailable(f"system {self._name!r} was replaced mid-solve") from None
                self._trace.clear()
        x = np.ascontiguousarray(await compute(nbytes, partial(method.answer, job.z)))
        if split:
            x = x.view(complex)
            if report.residuals:
                norms, reference = (
                    np.hypot(v[::2], v[1::2]) for v in (job.measured, job.reference)
                )
                relative = norms / np.where(reference > 0, reference, 1)
                report = replace(report, residuals=tuple(relative.tolist()))
        report = replace(report, seconds=time.monotonic() - self._start)
        times = np.array(self._trace, float).reshape(-1, opened.record.plan.workers)
        return Solution(report, x, np.array(job.history, float), times)

    async def _drive(self, opened: Opened, job: Job, light: int, heavy: int) -> Report:
        self._opened, deployment = opened, opened.deployment
        scheme = deployment.placement.scheme
        driver = judge(job, await compute(heavy, partial(opened.method.drive, job, scheme)))
        exchange = Exchange(
            deployment,
            self._catalog.cluster,
            job.options.rtol,
            alone=lambda: self._gate.running == 1,
            trace=self._trace if job.options.trace else None,
        )
        loop = asyncio.get_running_loop()
        try:
            step = await compute(heavy, partial(_resume, driver, None))
            while not isinstance(step, Report):
                result = await exchange.run(step, self.deadline)
                job.out_of_time = loop.time() >= self.deadline
                # GMRES also reads its basis, which grows by a vector each round.
                basis = light * job.rounds * (job.driver == "gmres")
                work = light if job.options.iterations is not None else heavy + basis
                step = await compute(work, partial(_resume, driver, result))
            return step
        finally:
            exchange.close()


def _resume(driver: Rounds[Report], result: object) -> Round | Blame | Report:
    try:
        return next(driver) if result is None else driver.send(result)
    except StopIteration as stop:
        return stop.value
