"""The `polylin.v1.Worker` service."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Coroutine, Iterable
from functools import partial
from typing import Any

import grpc
import xxhash
from prometheus_client import CollectorRegistry, Gauge

from polylin_common import machine
from polylin_common.arrays import Array, Assembler, read_specs
from polylin_common.errors import DamagedSystem, InvalidInput, PolyLinError, ShardRefused
from polylin_common.frames import Frame, frames
from polylin_common.helpers import interruptible
from polylin_common.kernels import KERNELS, installed
from polylin_common.metrics import tally
from polylin_common.rpc import reports_errors
from polylin_common.schemes.kernel import Operation
from polylin_common.units import format_bytes
from polylin_proto.v1 import worker_pb2 as pb
from polylin_worker import probes
from polylin_worker.session import MissingShard, Session, Solve, Task
from polylin_worker.shards import HeldShard, ShardMemory

log = logging.getLogger(__name__)

# A task that reads less than this takes a millisecond or two, and a thread would add half as much.
INLINE_BYTES = 16 << 20


class WorkerServicer:
    def __init__(
        self, memory: int, threads: int, max_vector_bytes: int, registry: CollectorRegistry
    ) -> None:
        self.memory = ShardMemory(memory)
        self._threads = threads
        self._max_vector_bytes = max_vector_bytes
        self._id = secrets.token_hex(8)
        self._probing = asyncio.Lock()
        # Lengthy tasks take turns among themselves.
        self._lengthy = asyncio.Lock()
        for name, text, read in (
            ("shards", "Shards held", lambda: len(self.memory.held)),
            ("shard_bytes", "Size of the shards held", lambda: self.memory.used),
            ("memory_limit_bytes", "Room for shards", lambda: memory),
        ):
            Gauge(f"polylin_worker_{name}", text, registry=registry).set_function(read)
        self._rounds = tally(registry, "polylin_worker_rounds_total", "Tasks answered")
        self._busy = tally(registry, "polylin_worker_busy_seconds_total", "Time computing")

    async def Describe(self, request: pb.DescribeRequest, context: Any) -> pb.DescribeResponse:
        return pb.DescribeResponse(
            worker_id=self._id,
            host=machine.host_id(),
            cores=machine.cores(),
            threads=self._threads,
            memory=self.memory.limit,
            shards=list(self.memory.held),
            kernels=installed(),
        )

    async def Probe(self, request: pb.ProbeRequest, context: Any) -> pb.ProbeResponse:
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
    async def LoadShard(self, requests: Any, context: Any) -> pb.LoadShardResponse:
        frame = await context.read()
        first = pb.LoadShardRequest() if frame is grpc.aio.EOF else frame.message
        if not 0 < len(first.shard) <= 128 or first.kernel not in KERNELS:
            raise InvalidInput("a shard starts with its name and a known kernel")
        specs = read_specs(first.arrays)
        sent = sum(spec.nbytes for spec in specs)
        self.memory.held.pop(first.shard, None)
        try:
            with self.memory.reserve(sent):
                arrays = await _receive_shard(Assembler(specs), frame, context)
                kernel = await interruptible(partial(KERNELS[first.kernel], arrays))
            nbytes = kernel.nbytes or sent
            # Other shards that are arriving may have been cancelled, and are checked in their turn.
            room = self.memory.unused
            if kernel.nbytes and first.HasField("max_bytes"):
                room = min(room, first.max_bytes)
            if nbytes > room:
                sizes = f"{format_bytes(nbytes)}, and there is room for {format_bytes(room)}"
                raise ShardRefused(f"the shard proved to need {sizes}", nbytes)
        except ShardRefused as refusal:
            log.warning("refused shard %r: %s", first.shard, refusal)
            return pb.LoadShardResponse(nbytes=refusal.nbytes, refusal=str(refusal))
        self.memory.held[first.shard] = HeldShard(kernel, nbytes)
        log.info("holds shard %r (%s)", first.shard, format_bytes(nbytes))
        return pb.LoadShardResponse(nbytes=nbytes)

    async def DropShards(
        self, request: pb.DropShardsRequest, context: Any
    ) -> pb.DropShardsResponse:
        for name in request.shards:
            if self.memory.held.pop(name, None):
                log.info("dropped shard %r", name)
        return pb.DropShardsResponse()

    @reports_errors
    async def Rounds(self, requests: Any, context: Any) -> None:
        session = Session(self.memory, self._max_vector_bytes)
        stream = Stream(context)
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
            session.close()
            for task in stream.background:
                task.cancel()

    async def _answer(self, session: Session, frame: Frame, stream: "Stream") -> None:
        message, data = frame
        try:
            task = _task(message.task) if message.HasField("task") else None
            solve, shard = session.admit(message.solve, task)
        except PolyLinError as error:
            session.forget([message.solve])
            await stream.refuse(message.round, error)
            return
        specs = solve.task.specs
        if len(specs) == 1 and len(data) == specs[0].nbytes:
            arrays = {specs[0].name: specs[0].read(data)}
        else:
            assembler = Assembler(specs)
            assembler.feed(data)
            while not assembler.complete and (more := await stream.read()) is not grpc.aio.EOF:
                assembler.feed(more.data)
            arrays = assembler.arrays()

        run, operation = partial(session.run, solve, shard, arrays), solve.task.operation
        if shard.kernel.lengthy:
            stream.start(self._in_turn(message.round, solve, run, stream))
        elif shard.nbytes * max(1, len(operation.parameters)) * operation.columns < INLINE_BYTES:
            await self._reply(message.round, *run(), stream)
        else:
            await self._reply(message.round, *await asyncio.to_thread(run), stream)

    async def _in_turn(
        self, round_id: int, solve: Solve, run: Callable[[], tuple[Array, float]], stream: "Stream"
    ) -> None:
        try:
            async with self._lengthy:
                reply = await asyncio.to_thread(run) if solve.wanted else None
        except Exception as error:
            # The master must hear of every task, or it would stop sending any.
            log.exception("a task failed")
            await stream.refuse(round_id, PolyLinError(f"its task failed with {error!r}"))
        else:
            if reply and solve.wanted:
                await self._reply(round_id, *reply, stream)
            else:
                await stream.refuse(round_id, PolyLinError("the solve was finished first"))

    async def _reply(self, round_id: int, x: Array, seconds: float, stream: "Stream") -> None:
        self._rounds.inc()
        self._busy.inc(seconds)
        response = pb.RoundsResponse(round=round_id, rows=len(x), compute_seconds=seconds)
        await stream.write(frames(response, [x]))


class Stream:
    """One Rounds call, on which the messages of two replies must not mingle."""

    def __init__(self, context: Any) -> None:
        self.read, self._write = context.read, context.write
        self._writing = asyncio.Lock()
        self.background: set[asyncio.Task[None]] = set()

    async def write(self, messages: Iterable[bytes]) -> None:
        async with self._writing:
            for message in messages:
                await self._write(message)

    async def refuse(self, round_id: int, error: PolyLinError) -> None:
        missing = isinstance(error, MissingShard)
        response = pb.RoundsResponse(round=round_id, error=str(error), missing_shard=missing)
        await self.write([response.SerializeToString()])

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self.background.add(task)
        task.add_done_callback(self.background.discard)


async def _receive_shard(assembler: Assembler, frame: Any, context: Any) -> dict[str, Array]:
    digest, checksum = xxhash.xxh3_64(), None
    while frame is not grpc.aio.EOF:
        message, data = frame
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
