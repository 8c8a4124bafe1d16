"""The `polylin.v1.Solver` service. Protobuf types go no further than this."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import grpc

from polylin_common.arrays import (
    Array,
    ArraySpec,
    Assembler,
    announce,
    chunks,
    raw_bytes,
    read_specs,
)
from polylin_common.errors import InvalidInput, Overloaded, PolyLinError, StorageError, Unavailable
from polylin_common.frames import Frame, frame, frames
from polylin_common.helpers import interruptible
from polylin_common.matrices import to_arrays
from polylin_common.records import (
    DEFAULT_TIMEOUT,
    Comparison,
    CostModel,
    PlanOptions,
    ProblemOptions,
    Report,
    SolveOptions,
)
from polylin_common.rpc import reports_errors
from polylin_common.schemes.base import Shape
from polylin_common.wire import from_message, to_message
from polylin_master import drivers
from polylin_master.api import inline
from polylin_master.gate import Gate
from polylin_master.metrics import Metrics
from polylin_master.planning import planner
from polylin_master.solves.error_bound import predict_iterations
from polylin_master.solves.solve import RunningSolve, admit_vectors, check_vectors
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.commission import predict
from polylin_master.systems.extras import stepping_method
from polylin_master.systems.preprocess import Upload, preprocess
from polylin_proto.v1 import solver_pb2 as pb

log = logging.getLogger(__name__)

PROGRESS_SECONDS = 0.1
# A caller that sends nothing for this long gives up its place.
SILENCE_SECONDS = 120.0
# The steps of the paper's experiment, for a described matrix that has no spectrum to go by.
DESCRIBED_ITERATIONS = 24


class SolverServicer:
    def __init__(self, catalog: Catalog, metrics: Metrics) -> None:
        self._catalog, self._metrics = catalog, metrics
        self._limits = limits = catalog.limits
        self._solves = solves = Gate("solves", limits.max_solves, limits.max_queue)
        self._preparations = Gate("Preprocess calls", limits.max_preprocess, limits.max_queue)
        metrics.gauge("solves_running", "Solves in progress", lambda: solves.running)
        metrics.gauge("solves_queued", "Solves waiting for a place", lambda: solves.queued)

    @reports_errors
    async def Preprocess(self, requests: Any, context: Any) -> pb.PreprocessResponse:
        start = time.monotonic()
        first, first_data = await _first(context)
        specs, data = read_specs(first.arrays), _data(first_data, context)
        if given := [name for name in ("matrix", "q") if first.HasField(name)]:
            if specs or first_data:
                raise InvalidInput("send the matrix either as numbers or as arrays, not both")
            matrices = {n: inline.read_matrix(n, getattr(first, n), self._limits) for n in given}
            arrays = to_arrays(matrices)
            specs, data = read_specs(announce(arrays)), _replay(chunks(arrays.values()))
        upload = Upload(
            first.name,
            from_message(ProblemOptions, first.problem),
            from_message(PlanOptions, first.plan),
            specs,
            data,
            _deadline(first),
            first.replace,
            first.request_id,
            first.dry_run,
            _described(first),
        )
        result = await preprocess(self._catalog, self._preparations, upload)
        if isinstance(result, Comparison):
            return pb.PreprocessResponse(comparison=to_message(pb.Comparison, result))
        self._metrics.preprocess_seconds.observe(time.monotonic() - start)
        return pb.PreprocessResponse(system=to_message(pb.SystemInfo, result))

    @reports_errors
    async def Solve(self, request: pb.SolveRequest, context: Any) -> pb.SolveResponse:
        with self._failures_counted():
            solve = self._new_solve(request)
            system = await self._catalog.open(request.system, solve.deadline)
            problem = await solve.problem_of(system)
            if problem.dtype.kind == "c":
                raise InvalidInput("a complex system needs SolveStream")
            arrays = inline.read_vectors(request)
            check_vectors(problem, read_specs(announce(arrays)), self._limits)
            async with self._solves.enter(solve.deadline):
                solution = await solve.run(system, arrays)
        response = pb.SolveResponse(report=self._report(request.system, solution.report))
        values = response.x if solution.report.succeeded else response.last_iterate
        values.extend(solution.x.ravel().tolist())
        return response

    @reports_errors
    async def SolveStream(self, requests: Any, context: Any) -> None:
        with self._failures_counted():
            first, data = await _first(context)
            solve = self._new_solve(first)
            system = await self._catalog.open(first.system, solve.deadline)
            specs = read_specs(first.arrays)
            check_vectors(await solve.problem_of(system), specs, self._limits)
            async with self._solves.enter(solve.deadline):
                arrays = await _collect(specs, data, context)
                async with _progress_reported(None if first.single_reply else solve, context):
                    solution = await solve.run(system, arrays)
        arrays = {name: getattr(solution, name) for name in ("x", "history", "reply_seconds")}
        report = self._report(first.system, solution.report)
        response = pb.SolveStreamResponse(report=report, arrays=announce(arrays))
        if first.single_reply:
            response.single_reply = True
            await context.write(frame(response, [raw_bytes(array) for array in arrays.values()]))
            return
        for message in frames(response, [*arrays.values()]):
            await context.write(message)

    @reports_errors
    async def PredictIterations(self, requests: Any, context: Any) -> pb.PredictIterationsResponse:
        (first, data), deadline = await _first(context), _deadline()
        system = await self._catalog.open(first.system, deadline)
        problem = system.problem
        specs = read_specs(first.arrays)
        check_vectors(problem, specs, self._limits)
        async with self._solves.enter(deadline):
            y, x0, split = admit_vectors(problem, await _collect(specs, data, context))
            error = first.error / 2**0.5 if split else first.error
            method = await asyncio.to_thread(stepping_method, self._catalog, system)
            prediction = await asyncio.to_thread(predict_iterations, method, y, x0, error)
        return to_message(pb.PredictIterationsResponse, prediction)

    @reports_errors
    async def ComparePlans(
        self, request: pb.ComparePlansRequest, context: Any
    ) -> pb.ComparePlansResponse:
        deadline = asyncio.get_running_loop().time() + 10
        if not request.system and not request.plan.HasField("iterations"):
            request.plan.iterations = DESCRIBED_ITERATIONS
        options = self._plan_options(request.plan)
        catalog, described = self._catalog, _described(request)
        if not (request.system or 1 <= request.size <= 1 << 28):
            raise InvalidInput("name a system, or give a size from 1 to 268,435,456")
        async with self._preparations.enter(deadline):
            if request.system:
                system = await catalog.open(request.system, deadline)
                given = None if options == PlanOptions() else options
                choice = await catalog.reconsider(system, given, deadline, described)
                compare = partial(predict, replace(choice, options=options))
            else:
                shape = Shape(request.size, hermitian=request.symmetric)
                workload = planner.Workload(shape, rounds=lambda depth: 1)
                resources = await catalog.resources(deadline, None, described)
                compare = partial(resources.compare, workload, options, others=True)
            comparison = await interruptible(compare)
        return pb.ComparePlansResponse(comparison=to_message(pb.Comparison, comparison))

    @reports_errors
    async def Replan(self, request: pb.ReplanRequest, context: Any) -> pb.ReplanResponse:
        deadline = _deadline(request)
        options = self._plan_options(request.plan) if request.HasField("plan") else None
        async with self._preparations.enter(deadline):
            await self._catalog.replan(request.system, options, deadline)
        info = await self._catalog.ready(request.system, deadline)
        return pb.ReplanResponse(system=to_message(pb.SystemInfo, info))

    @reports_errors
    async def ListSystems(self, request: Any, context: Any) -> pb.ListSystemsResponse:
        infos = [system.info() for _, system in sorted(self._catalog.systems.items())]
        return pb.ListSystemsResponse(systems=[to_message(pb.SystemInfo, i) for i in infos])

    @reports_errors
    async def DescribeSystem(
        self, request: pb.DescribeSystemRequest, context: Any
    ) -> pb.DescribeSystemResponse:
        if not self._catalog.find(request.system).damage:
            with contextlib.suppress(PolyLinError):
                await self._catalog.open(request.system, _deadline())
        info = self._catalog.find(request.system).info()
        return pb.DescribeSystemResponse(system=to_message(pb.SystemInfo, info))

    @reports_errors
    async def DropSystem(
        self, request: pb.DropSystemRequest, context: Any
    ) -> pb.DropSystemResponse:
        await self._catalog.drop(request.system)
        return pb.DropSystemResponse()

    @reports_errors
    async def ListWorkers(self, request: Any, context: Any) -> pb.ListWorkersResponse:
        cluster = self._catalog.cluster
        return pb.ListWorkersResponse(
            workers=[to_message(pb.WorkerInfo, worker) for worker in cluster.workers()],
            model=to_message(pb.CostModel, cluster.model) if cluster.pool.usable else None,
        )

    def _plan_options(self, message: pb.PlanOptions) -> PlanOptions:
        return planner.check_options(from_message(PlanOptions, message), self._limits.max_depth)

    def _new_solve(self, request: pb.SolveRequest | pb.SolveStreamRequest) -> RunningSolve:
        options = from_message(SolveOptions, request.options)
        drivers.check_options(options)
        deadline = _deadline(request.options)
        return RunningSolve(self._catalog, self._solves, request.system, options, deadline)

    def _report(self, name: str, report: Report) -> pb.Report:
        self._metrics.solves[report.outcome].inc()
        self._metrics.solve_seconds.observe(report.seconds)
        level = logging.DEBUG if report.succeeded else logging.INFO
        log.log(level, "solve on %r: %s", name, report.advice or report)
        return to_message(pb.Report, report)

    @contextlib.contextmanager
    def _failures_counted(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            kinds = (
                (asyncio.CancelledError, "cancelled"),
                (Overloaded, "overloaded"),
                (Unavailable, "unavailable"),
                (StorageError, "error"),
                (PolyLinError, "rejected"),
            )
            outcome = next((name for kind, name in kinds if isinstance(error, kind)), "error")
            self._metrics.solves[outcome].inc()
            if outcome == "unavailable":
                log.warning("a solve failed: %s", error)
            raise


@contextlib.asynccontextmanager
async def _progress_reported(solve: RunningSolve | None, context: Any) -> AsyncIterator[None]:
    """Report on the solve while the block runs. For a short one, that costs only a timer."""
    if solve is None:
        yield
        return
    over = asyncio.Event()
    reporters: list[asyncio.Task[None]] = []

    async def report() -> None:
        while not over.is_set():
            progress = to_message(pb.Progress, solve.progress())
            await context.write(pb.SolveStreamResponse(progress=progress).SerializeToString())
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(over.wait(), PROGRESS_SECONDS)

    timer = asyncio.get_running_loop().call_later(
        PROGRESS_SECONDS, lambda: reporters.append(asyncio.create_task(report()))
    )
    try:
        yield
    finally:
        timer.cancel()
        over.set()
        # A write must end before the next begins.
        for reporter in reporters:
            await asyncio.gather(reporter, return_exceptions=True)


def _deadline(message: Any = None) -> float:
    timeout = message.timeout if message and message.HasField("timeout") else DEFAULT_TIMEOUT
    if not 0 < timeout <= 1e9:
        raise InvalidInput(f"the timeout must be above 0 and at most 1e9 s, not {timeout}")
    return asyncio.get_running_loop().time() + timeout


def _described(request: Any) -> CostModel | None:
    return from_message(CostModel, request.cluster) if request.HasField("cluster") else None


async def _read(context: Any) -> Any:
    try:
        async with asyncio.timeout(SILENCE_SECONDS):
            return await context.read()
    except TimeoutError:
        raise InvalidInput(f"the caller sent nothing for {SILENCE_SECONDS:.0f} s") from None


async def _first(context: Any) -> Frame:
    if (message := await _read(context)) is grpc.aio.EOF:
        raise InvalidInput("the request stream is empty")
    return message


async def _data(first: memoryview, context: Any) -> AsyncIterator[bytes | memoryview]:
    yield first
    while (more := await _read(context)) is not grpc.aio.EOF:
        yield more.data


async def _replay(data: Iterator[bytes]) -> AsyncIterator[bytes]:
    for chunk in data:
        yield chunk


async def _collect(specs: Sequence[ArraySpec], first: memoryview, context: Any) -> dict[str, Array]:
    assembler = Assembler(specs)
    assembler.feed(first)
    while not assembler.complete and (message := await _read(context)) is not grpc.aio.EOF:
        assembler.feed(message.data)
    return assembler.arrays()
