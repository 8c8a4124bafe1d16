"""The `polylin.v1.Worker` service."""

import asyncio
import logging
import secrets
from collections.abc import Callable
from functools import partial
from typing import Any

import grpc
import xxhash
from prometheus_client import CollectorRegistry, Gauge

from polylin_common import machine
from polylin_common.account import Account, Reservation
from polylin_common.arrays import Array, SeekingAssembler, read_specs
from polylin_common.errors import DamagedSystem, InvalidInput, PolyLinError, ShardRefused
from polylin_common.frames import Frame, frames
from polylin_common.kernels import Operation
from polylin_common.metrics import tally
from polylin_common.rpc import reports_errors
from polylin_common.units import format_bytes
from polylin_common.work import Interrupted, interruptible
from polylin_proto.v1 import worker_pb2 as pb
from polylin_worker import probes
from polylin_worker.kernels import KERNELS, installed
from polylin_worker.owner import Owner
from polylin_worker.session import Again, Session, Solve, Task
from polylin_worker.shards import HeldShard, ShardMemory
from polylin_worker.standing import Standing
from polylin_worker.stream import Stream
from polylin_worker.turns import Turns

log = logging.getLogger(__name__)

# A task that reads less than this takes a millisecond or two, and a thread would add half as much.
INLINE_BYTES = 16 << 20
# From this share of the account, freed memory must not linger in the heap.
NEARLY_FULL = 0.9
FINISHED = "the solve was finished first"


class WorkerServicer:
    def __init__(
        self,
        memory: int,
        total: int,
        threads: int,
        max_vector_bytes: int,
        registry: CollectorRegistry,
    ) -> None:
        """`memory` is the part of the `total` that shards may take."""
        crowded = partial(asyncio.get_running_loop().call_soon_threadsafe, self._make_room)
        self.account = account = Account(total, "this worker", "--total-memory", crowded)
        self.memory = ShardMemory(memory, account)
        self.id = secrets.token_hex(8)
        self._threads = threads
        self._max_vector_bytes = max_vector_bytes
        self.owner, self._turns = Owner(), Turns()
        self.standing = Standing(self.owner, self.memory)
        self._sessions: set[Session] = set()
        self._probing = asyncio.Lock()
        for name, text, read in (
            ("shards", "Shards held", lambda: len(self.memory.held)),
            ("shard_bytes", "Size of the shards held", lambda: self.memory.used),
            ("memory_limit_bytes", "Room for shards", lambda: memory),
            ("reserved_bytes", "Drawn on its account, shards included", lambda: account.used),
            ("reserved_limit_bytes", "The size of that account", lambda: total),
        ):
            Gauge(f"polylin_worker_{name}", text, registry=registry).set_function(read)
        self._rounds = tally(registry, "polylin_worker_rounds_total", "Tasks answered")
        self._busy = tally(registry, "polylin_worker_busy_seconds_total", "Time computing")

    @reports_errors
    async def Describe(self, request: pb.DescribeRequest, context: Any) -> pb.DescribeResponse:
        self.owner.admit(context)
        return pb.DescribeResponse(
            worker_id=self.id,
            host=machine.host_id(),
            cores=machine.cores(),
            threads=self._threads,
            memory=self.memory.limit,
            total_memory=self.account.limit,
            shards=list(self.memory.held),
            kernels=installed(),
            any_order=True,
        )

    @reports_errors
    async def Probe(self, request: pb.ProbeRequest, context: Any) -> pb.ProbeResponse:
        self.owner.admit(context)
        if request.in_use:
            self.standing.in_use.set()
        self.standing.may_leave |= request.may_leave
        response = pb.ProbeResponse()
        if request.measure_compute:
            async with self._probing:
                response.compute_rate = await asyncio.to_thread(probes.compute_rate)
            if (quota := machine.cpu_quota()) < machine.cores():
                response.cpu_quota = quota
        if request.spin_seconds > 0:
            async with self._probing:
                response.share = await asyncio.to_thread(probes.spin, min(request.spin_seconds, 1))
        return response

    @reports_errors
    async def AwaitNotice(self, request: Any, context: Any) -> pb.AwaitNoticeResponse:
        async with self.owner.long_call(context):
            return pb.AwaitNoticeResponse(seconds=await self.standing.notice())

    @reports_errors
    async def LoadShard(self, requests: Any, context: Any) -> pb.LoadShardResponse:
        async with self.owner.long_call(context):
            return await self._load_shard(context)

    async def _load_shard(self, context: Any) -> pb.LoadShardResponse:
        frame = await context.read()
        first = pb.LoadShardRequest() if frame is grpc.aio.EOF else frame.message
        if not 0 < len(first.shard) <= 128 or first.kernel not in KERNELS:
            raise InvalidInput("a shard starts with its name and a known kernel")
        specs = read_specs(first.arrays)
        sent = sum(spec.nbytes for spec in specs)
        self.memory.drop(first.shard)
        try:
            with self.memory.reserve(sent), Reservation(self.account) as hold:
                await hold.grow(sent, "the shard")
                arrays = await _receive_shard(SeekingAssembler(specs), frame, context)
                kernel = await interruptible(partial(KERNELS[first.kernel], arrays), hold)
                nbytes = kernel.nbytes or sent
                # Others that are arriving may have been cancelled, and are checked in their turn.
                room = self.memory.unused
                if kernel.nbytes and first.HasField("max_bytes"):
                    room = min(room, first.max_bytes)
                if nbytes > room:
                    sizes = f"{format_bytes(nbytes)}, and there is room for {format_bytes(room)}"
                    raise ShardRefused(f"the shard proved to need {sizes}", nbytes)
                self.memory.keep(first.shard, HeldShard(kernel, nbytes))
        except ShardRefused as refusal:
            log.warning("refused shard %r: %s", first.shard, refusal)
            return pb.LoadShardResponse(nbytes=refusal.nbytes, refusal=str(refusal))
        log.info("holds shard %r (%s)", first.shard, format_bytes(nbytes))
        return pb.LoadShardResponse(nbytes=nbytes, peak_bytes=hold.peak)

    @reports_errors
    async def DropShards(
        self, request: pb.DropShardsRequest, context: Any
    ) -> pb.DropShardsResponse:
        self.owner.admit(context, harmless=False)
        for name in filter(self.memory.drop, request.shards):
            log.info("dropped shard %r", name)
        return pb.DropShardsResponse()

    @reports_errors
    async def Rounds(self, requests: Any, context: Any) -> None:
        session, stream = Session(self.memory, self._max_vector_bytes), Stream(context)
        async with self.owner.stream(context):
            if self.owner.term is None:
                # A master of an earlier release never says that a worker is in use.
                self.standing.in_use.set()
            self._sessions.add(session)
            try:
                while (frame := await stream.read()) is not grpc.aio.EOF:
                    if frame.message.finished:
                        session.forget(frame.message.finished)
                    # Data with no round is the rest of one that was refused.
                    if frame.message.round:
                        await self._answer(session, frame, stream)
                # A peer that has only finished writing is still owed its replies.
                await asyncio.gather(*stream.background)
            finally:
                self._sessions.remove(session)
                session.close()
                for task in stream.background:
                    task.cancel()

    async def _answer(self, session: Session, frame: Frame, stream: Stream) -> None:
        """Only a small task is run here, so the stream is read on while the others run or wait."""
        message = frame.message
        try:
            task = _task(message.task) if message.HasField("task") else None
            solve, shard = session.admit(message.solve, task)
        except PolyLinError as error:
            session.forget([message.solve])
            await stream.refuse(message.round, error)
            return
        hold = session.redeem(message.solve)
        if not hold.try_grow(solve.working_bytes):
            hold.resize(0)
            stream.start(self._park(session, message, solve, stream))
            return
        solve.running, operation = True, solve.task.operation
        work = shard.nbytes * max(1, len(operation.parameters)) * operation.columns
        small = not shard.kernel.lengthy and max(work, hold.nbytes) < INLINE_BYTES
        try:
            run = partial(session.run, solve, shard, await stream.arrays(solve.task.specs, frame))
        except BaseException:
            hold.resize(0)
            raise
        if small:
            with hold:
                await self._reply(message.round, solve, *run(), stream)
        else:
            running = stream.start(self._in_turn(message.round, solve, run, stream))
            running.add_done_callback(lambda _: hold.resize(0))

    async def _park(self, session: Session, message: Any, solve: Solve, stream: Stream) -> None:
        """Wait for a task's memory without its data, and then ask for the task again."""
        round_id, solve_id, hold = message.round, message.solve, Reservation(self.account)
        solve.parked = waiting = asyncio.create_task(hold.grow(solve.working_bytes, "a round"))
        if not solve.wanted:
            waiting.cancel()
        try:
            await asyncio.wait([waiting])
        finally:
            session.promise(solve_id, hold)
        session.forget([solve_id])
        if waiting.cancelled():
            await stream.refuse(round_id, FINISHED)
        else:
            await stream.refuse(round_id, waiting.exception() or Again("it waited for memory"))

    async def _in_turn(
        self, round_id: int, solve: Solve, run: Callable[[], tuple[Array, float]], stream: Stream
    ) -> None:
        def pause() -> None:
            self._turns.share()
            if not solve.wanted:
                raise Interrupted

        if self.account.used > NEARLY_FULL * self.account.limit:
            machine.release_freed_buffers()
        try:
            reply = await interruptible(partial(self._turns.run, run), pause=pause)
        except Interrupted:
            await stream.refuse(round_id, FINISHED)
        except Exception as error:
            # The master must hear of every task, or it would stop sending any.
            log.exception("a task failed")
            await stream.refuse(round_id, f"its task failed with {error!r}")
        else:
            await self._reply(round_id, solve, *reply, stream)

    async def _reply(
        self, round_id: int, solve: Solve, x: Array, seconds: float, stream: Stream
    ) -> None:
        self._rounds.inc()
        self._busy.inc(seconds)
        solve.running = False
        if solve.wanted and solve.source[2]:
            solve.kept.resize(solve.kept_bytes)
            self._make_room()
        response = pb.RoundsResponse(round=round_id, rows=len(x), compute_seconds=seconds)
        await stream.write(frames(response, [x]))

    def _make_room(self) -> None:
        if self.account.queue:
            for session in self._sessions:
                session.evict()


async def _receive_shard(assembler: SeekingAssembler, frame: Any, context: Any) -> dict[str, Array]:
    digest, checksum = xxhash.xxh3_64(), None
    while frame is not grpc.aio.EOF:
        message, data = frame
        if message.HasField("offset"):
            digest.update(message.offset.to_bytes(8, "little"))
            assembler.seek(message.offset)
        digest.update(data)
        assembler.feed(data)
        checksum = message.checksum if message.HasField("checksum") else None
        frame = await context.read()
    arrays = assembler.arrays()
    if checksum != digest.intdigest():
        raise DamagedSystem("the shard does not match its checksum")
    return arrays


def _task(message: pb.Task) -> Task:
    specs = read_specs(message.arrays)
    columns = message.columns or (specs[0].shape[-1] if specs else 0)
    operation = Operation(message.operation, tuple(message.weights), columns, message.use_source)
    return Task(message.shard, operation, specs)
