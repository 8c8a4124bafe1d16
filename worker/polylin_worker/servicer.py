"""The `polylin.v1.Worker` service."""

import asyncio
import logging
import secrets
import time
from typing import Any

import grpc
import numpy as np
import xxhash
from prometheus_client import CollectorRegistry, Gauge

from polylin_common import machine
from polylin_common.arrays import Assembler, message_data, read_specs
from polylin_common.errors import DamagedSystem, InvalidInput, PolyLinError
from polylin_common.metrics import tally
from polylin_common.rpc import reports_errors
from polylin_common.schemes import KERNELS
from polylin_common.units import format_bytes
from polylin_proto.v1 import worker_pb2 as pb
from polylin_worker.session import MissingShard, Session, Task
from polylin_worker.shards import HeldShard, ShardMemory

log = logging.getLogger(__name__)

# A task that reads less than this is done before a hop to a thread and back would be.
INLINE_BYTES = 4 << 20
# Large enough to leave a core's caches, as real shards do.
PROBE_SHAPE = (2048, 3072)


class WorkerServicer:
    def __init__(
        self, memory: int, threads: int, max_vector_bytes: int, registry: CollectorRegistry
    ) -> None:
        self.memory = ShardMemory(memory)
        self._threads = threads
        self._max_vector_bytes = max_vector_bytes
        self._id = secrets.token_hex(8)
        self._probing = asyncio.Lock()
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
        )

    async def Probe(self, request: pb.ProbeRequest, context: Any) -> pb.ProbeResponse:
        if not request.measure_compute:
            return pb.ProbeResponse()
        async with self._probing:
            return pb.ProbeResponse(compute_rate=await asyncio.to_thread(_compute_rate))

    @reports_errors
    async def LoadShard(self, requests: Any, context: Any) -> pb.LoadShardResponse:
        first = message = await context.read()
        if first is grpc.aio.EOF or not 0 < len(first.shard) <= 128 or first.kernel not in KERNELS:
            raise InvalidInput("a shard starts with its name and a known kernel")
        specs = read_specs(first.arrays)
        nbytes = sum(spec.nbytes for spec in specs)
        self.memory.held.pop(first.shard, None)
        with self.memory.reserve(nbytes):
            assembler, digest, checksum = Assembler(specs), xxhash.xxh3_64(), None
            while message is not grpc.aio.EOF:
                data = message.data
                digest.update(data)
                assembler.feed(data)
                checksum = message.checksum if message.HasField("checksum") else None
                message = await context.read()
            arrays = assembler.arrays()
            if checksum != digest.intdigest():
                raise DamagedSystem("the shard does not match its checksum")
            kernel = await asyncio.to_thread(KERNELS[first.kernel], arrays)
        self.memory.held[first.shard] = HeldShard(kernel, nbytes)
        log.info("holds shard %r (%s)", first.shard, format_bytes(nbytes))
        return pb.LoadShardResponse()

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
        while (message := await context.read()) is not grpc.aio.EOF:
            if message.finished:
                session.forget(message.finished)
            # Data with no round is the rest of one that was refused.
            if message.round:
                await self._answer(session, message, context)

    async def _answer(self, session: Session, message: pb.RoundsRequest, context: Any) -> None:
        round_id, data = message.round, message.data
        try:
            task = _task(message.task) if message.HasField("task") else None
            solve, shard = session.admit(message.solve, task)
        except PolyLinError as error:
            session.forget([message.solve])
            missing = isinstance(error, MissingShard)
            await context.write(
                pb.RoundsResponse(round=round_id, error=str(error), missing_shard=missing)
            )
            return
        specs = solve.task.specs
        if len(specs) == 1 and len(data) == specs[0].nbytes:
            arrays = {"x": specs[0].view(data)}
        else:
            assembler = Assembler(specs)
            assembler.feed(data)
            while not assembler.complete and (message := await context.read()) is not grpc.aio.EOF:
                assembler.feed(message.data)
            arrays = assembler.arrays()

        if shard.nbytes * len(solve.task.weights) * specs[0].shape[1] < INLINE_BYTES:
            x, seconds = session.run(solve, shard, arrays)
        else:
            x, seconds = await asyncio.to_thread(session.run, solve, shard, arrays)
        self._rounds.inc()
        self._busy.inc(seconds)
        response = pb.RoundsResponse(round=round_id, rows=len(x), compute_seconds=seconds)
        for data in message_data([x]):
            response.data = data
            await context.write(response)
            response.Clear()


def _task(message: pb.Task) -> Task:
    specs = read_specs(message.arrays)
    return Task(message.shard, tuple(message.weights), specs, message.use_source)


def _compute_rate() -> float:
    """Bytes of matrix multiplied per second, at best."""
    matrix, x = np.ones(PROBE_SHAPE), np.ones(PROBE_SHAPE[1])
    times = []
    for _ in range(3):
        start = time.perf_counter()
        matrix @ x
        times.append(time.perf_counter() - start)
    return matrix.nbytes / min(times)
