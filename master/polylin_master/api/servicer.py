"""The `polylin.v1.Solver` service. Protobuf types go no further than this."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from polylin_common.account import Reservation
from polylin_common.arrays import (
    CHUNK_BYTES,
    Array,
    announce,
    chunks,
    raw_bytes,
    read_specs,
)
from polylin_common.errors import (
    DiskFull,
    InvalidInput,
    Overloaded,
    PolyLinError,
    StorageError,
    Unavailable,
)
from polylin_common.frames import Frame, frame, frames
from polylin_common.matrices import to_arrays
from polylin_common.records import (
    DEFAULT_TIMEOUT,
    Comparison,
    CostModel,
    PlanOptions,
    Prediction,
    ProblemOptions,
    Report,
    SolveOptions,
    require_timeout,
)
from polylin_common.rpc import LOOPBACK_HOSTS, caller_host, reports_errors
from polylin_common.schemes.base import Shape
from polylin_common.wire import from_message, to_message
from polylin_common.work import interruptible
from polylin_master import drivers
from polylin_master.api import inline, streams
from polylin_master.gate import Admission, Gate
from polylin_master.metrics import Metrics
from polylin_master.planning import planner, preprocess_time
from polylin_master.solves.error_bound import predict_iterations
from polylin_master.solves.memory import working_bytes
from polylin_master.solves.solve import RunningSolve, Solution, admit_vectors, check_vectors
from polylin_master.systems import changes
from polylin_master.systems.builder import predict
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.extras import stepping_method
from polylin_master.systems.preprocess import Upload, preprocess
from polylin_master.systems.system import System
from polylin_proto.v1 import solver_pb2 as pb

log = logging.getLogger(__name__)

# The steps of the paper's experiment, for a described matrix that has no spectrum to go by.
DESCRIBED_ITERATIONS = 24


class SolverServicer:
    """The master's RPCs. Each turns its messages into records, and hands the work on."""

    def __init__(self, catalog: Catalog, solves: Gate, metrics: Metrics) -> None:
        self._catalog, self._solves, self._metrics = catalog, solves, metrics
        self._limits = limits = catalog.limits
        self._preparations = Gate(
            "Preprocess calls", limits.max_preprocess, limits.max_queue, catalog.account
        )
        metrics.gauge("solves_running", "Solves in progress", lambda: solves.working)
        metrics.gauge("solves_queued", "Solves waiting for their turn", lambda: len(solves.queued))

    @reports_errors
    async def Preprocess(self, requests: Any, context: Any) -> pb.PreprocessResponse:
        start = time.monotonic()
        caller = streams.Caller(context)
        first, first_data = await caller.first()
        specs, data = read_specs(first.arrays), caller.data(first_data, _timeout(first))
        if given := inline.matrices_in(first):
            if specs or await streams.has_bytes(data):
                raise InvalidInput("send the matrix either as numbers or as arrays, not both")
            matrices = {n: inline.read_matrix(n, each, self._limits) for n, each in given.items()}
            arrays = to_arrays(matrices)
            specs, data = read_specs(announce(arrays)), streams.replay(chunks(arrays.values()))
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
            first.leased,
            first.update,
        )
        result = await preprocess(self._catalog, self._preparations, upload)
        if isinstance(result, Comparison):
            return pb.PreprocessResponse(comparison=to_message(pb.Comparison, result))
        self._metrics.preprocess_seconds.observe(time.monotonic() - start)
        return pb.PreprocessResponse(system=to_message(pb.SystemInfo, result))

    async def DescribePreprocess(
        self, request: pb.DescribePreprocessRequest, context: Any
    ) -> pb.DescribePreprocessResponse:
        stages = self._catalog.stages.get(request.request_id)
        stage, share = stages.now if stages else ("", None)
        return pb.DescribePreprocessResponse(stage=stage, share=share)

    @reports_errors
    async def Solve(self, request: pb.SolveRequest, context: Any) -> pb.SolveResponse:
        with self._failures_counted():
            options, deadline = _solve_options(request)
            system = await self._catalog.open(request.system, deadline, to_solve=True)
            if system.problem.dtype.kind == "c":
                raise InvalidInput("a complex system needs SolveStream")
            arrays = inline.read_vectors(request)
            with self._admit(system, deadline) as admitted:
                solve = RunningSolve(self._catalog, system, options, admitted)
                await solve.reserve_memory(read_specs(announce(arrays)))
                solution = await solve.run(arrays)
        response = pb.SolveResponse(report=self._report(request.system, solution.report))
        values = response.x if solution.report.succeeded else response.last_iterate
        values.extend(solution.x.ravel().tolist())
        return response

    @reports_errors
    async def SolveStream(self, requests: Any, context: Any) -> None:
        with self._failures_counted():
            caller = streams.Caller(context)
            request: Frame | None = await caller.first()
        while request:
            await self._answer(caller, *request)
            keep_open, request = request.message.keep_open, None
            if keep_open:
                request = await caller.following()

    async def _answer(
        self, caller: streams.Caller, first: pb.SolveStreamRequest, data: memoryview
    ) -> None:
        """Solve one request of a stream, and write the reply."""
        with Reservation(self._catalog.account) as result:
            with self._failures_counted():
                options, deadline = _solve_options(first)
                system = await self._catalog.open(first.system, deadline, to_solve=True)
                with self._admit(system, deadline) as admitted:
                    solution = await self._solve(system, options, admitted, first, data, caller)
                    result.resize(solution.x.nbytes)
            arrays = {name: getattr(solution, name) for name in ("x", "history", "reply_seconds")}
            response = pb.SolveStreamResponse(
                report=self._report(first.system, solution.report),
                arrays=announce(arrays),
                single_reply=first.single_reply,
                kept_open=first.keep_open,
            )
            messages: Iterable[bytes] = frames(response, [*arrays.values()])
            if first.single_reply:
                result.resize(3 * solution.x.nbytes)
                messages = [frame(response, [raw_bytes(array) for array in arrays.values()])]
            await caller.write(messages, deadline)

    async def _solve(
        self,
        system: System,
        options: SolveOptions,
        admitted: Admission,
        first: pb.SolveStreamRequest,
        data: memoryview,
        caller: streams.Caller,
    ) -> Solution:
        solve = RunningSolve(self._catalog, system, options, admitted)
        specs = read_specs(first.arrays)
        async with caller.told(None if first.single_reply else solve.progress):
            await solve.reserve_memory(specs)
            return await solve.run(await caller.collect(specs, data, admitted.deadline))

    @reports_errors
    async def PredictIterations(self, requests: Any, context: Any) -> pb.PredictIterationsResponse:
        caller = streams.Caller(context)
        (first, data), deadline = await caller.first(), _deadline()
        system = await self._catalog.open(first.system, deadline)
        problem, specs = system.problem, read_specs(first.arrays)
        columns = check_vectors(problem, specs, self._limits)

        def bound(arrays: dict[str, Array]) -> Prediction:
            y, x0, split = admit_vectors(problem, arrays)
            method, error = stepping_method(self._catalog, system), first.error
            return predict_iterations(
                method, y, x0, error / 2**0.5 if split else error, system.norms
            )

        with self._admit(system, deadline) as admitted:
            vectors = working_bytes(
                problem, system.opened.plan.deployment.layout, SolveOptions(iterations=1), columns
            )
            await admitted.reserve(vectors + system.nbytes // 2, "this prediction")
            arrays = await caller.collect(specs, data, deadline)
            await admitted.turn()
            prediction = await interruptible(
                partial(bound, arrays), admitted.memory, admitted.seconds_left
            )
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
        with self._preparations.admit(deadline) as admitted:
            if request.system:
                system = await catalog.open(request.system, deadline)
                wishes = changes.wishes_for(system, None if options == PlanOptions() else options)
                resources = await catalog.resources(deadline, system.placements, described)
                compare = partial(
                    predict, system.problem, replace(wishes, options=options), resources
                )
            else:
                shape = Shape(request.size, hermitian=request.symmetric)
                workload = planner.Workload(shape, rounds=lambda depth: 1)
                resources = await catalog.resources(deadline, described=described)
                compare = partial(resources.compare, workload, options, others=True)
            await admitted.turn()
            comparison = await interruptible(compare, admitted.memory, admitted.seconds_left)
            if not request.system:
                # A master that cannot write can still compare plans.
                with contextlib.suppress(DiskFull, StorageError):
                    disk = await asyncio.to_thread(lambda: catalog.store.rates)
                    plan, memory = comparison.candidates[0].plan, catalog.limits.memory
                    stages = preprocess_time.stages(shape, plan, comparison.model, disk, memory)
                    comparison = replace(comparison, preprocess=stages)
        return pb.ComparePlansResponse(comparison=to_message(pb.Comparison, comparison))

    @reports_errors
    async def Replan(self, request: pb.ReplanRequest, context: Any) -> pb.ReplanResponse:
        deadline = _deadline(request)
        options = self._plan_options(request.plan) if request.HasField("plan") else None
        catalog, name = self._catalog, request.system
        await catalog.open(name, deadline)
        with self._preparations.admit(deadline, urgent=True) as admitted:
            async with catalog.changing_system(name, admitted):
                # An update that was ahead of this call has made a new system.
                system = await catalog.open(name, deadline)
                before, wishes = system.opened.record.promised, changes.wishes_for(system, options)
                builder = await changes.replanner(catalog, system, admitted)
                await changes.replan(builder, await builder.listed(wishes), wishes.options)
        info = await catalog.ready(name, deadline)
        response = pb.ReplanResponse(system=to_message(pb.SystemInfo, info))
        intended = options and (options.stragglers is not None or options.scheme == "baseline")
        if info.plan.stragglers < before and not intended:
            response.warning = (
                f"system {info.name!r} could lose {before} of its workers, and can now lose "
                f"{info.plan.stragglers}"
            )
            if options:
                response.warning += (
                    "; new options replace all the old ones, so give stragglers again"
                )
        return response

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
        await self._catalog.drop(request.system, request.id)
        return pb.DropSystemResponse()

    @reports_errors
    async def ListWorkers(self, request: Any, context: Any) -> pb.ListWorkersResponse:
        cluster = self._catalog.cluster
        return pb.ListWorkersResponse(
            workers=[to_message(pb.WorkerInfo, worker) for worker in cluster.workers()],
            model=to_message(pb.CostModel, cluster.model) if cluster.pool.usable else None,
        )

    @reports_errors
    async def Lease(self, request: pb.LeaseRequest, context: Any) -> None:
        catalog, name = self._catalog, request.system
        # An update makes a new system with the same tenancy, and the old must not be kept here.
        tenancy = catalog.find(name, request.id).tenancy

        def gone() -> bool:
            return name not in catalog.systems or catalog.systems[name].tenancy is not tenancy

        with catalog.holding(tenancy):
            await catalog.lease(name, catalog.find(name).id)
            await context.write(pb.LeaseResponse())
            await catalog.cluster.until(gone, None)

    @reports_errors
    async def Join(self, request: pb.JoinRequest, context: Any) -> None:
        if not 0 < request.port < 1 << 16 or not 0 < len(request.worker_id) <= 128:
            raise InvalidInput("a worker joins with its port and its id")
        cluster, told = self._catalog.cluster, None
        # The caller can have no host dialled but its own, which over loopback has two addresses.
        host = caller_host(context)
        if host in LOOPBACK_HOSTS and request.loopback_host in LOOPBACK_HOSTS:
            host = request.loopback_host
        with cluster.pool.joined(host, request.port, request.worker_id) as member:
            while await cluster.until(lambda: member.detail != told, None):  # noqa: B023
                told = member.detail
                await context.write(pb.JoinResponse(detail=told, master=cluster.pool.name))

    @contextlib.contextmanager
    def _admit(self, system: System, deadline: float) -> Iterator[Admission]:
        # Calls that wait for workers are in no queue, and must not pile up without end.
        if system.calls >= self._solves.capacity:
            raise Overloaded(
                f"system {system.name!r} has {system.calls} solves running or waiting, which "
                "fills the queue (--max-queue); try again later"
            )
        with self._catalog.using(system), self._solves.admit(deadline) as admitted:
            try:
                yield admitted
            except BaseException:
                self._catalog.needs_gc |= admitted.memory.nbytes > CHUNK_BYTES
                raise

    def _plan_options(self, message: pb.PlanOptions) -> PlanOptions:
        return planner.check_options(from_message(PlanOptions, message), self._limits.max_depth)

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


def _solve_options(request: pb.SolveRequest | pb.SolveStreamRequest) -> tuple[SolveOptions, float]:
    """Return the checked options, and the deadline."""
    options = from_message(SolveOptions, request.options)
    drivers.check_options(options)
    return options, _deadline(request.options)


def _timeout(message: Any) -> float:
    timeout = message.timeout if message and message.HasField("timeout") else DEFAULT_TIMEOUT
    require_timeout(timeout)
    return timeout


def _deadline(message: Any = None) -> float:
    return asyncio.get_running_loop().time() + _timeout(message)


def _described(request: Any) -> CostModel | None:
    return from_message(CostModel, request.cluster) if request.HasField("cluster") else None
