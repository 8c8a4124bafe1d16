"""The link to one worker, from its first answer to the end of its stream of rounds.

It has three connections, since on a slow link whatever follows a shard may queue for minutes. One
carries shards, and one rounds. The third carries next to nothing, and decides whether it is alive.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable
from typing import Any, NamedTuple

import grpc
import numpy as np

from polylin_common.arrays import (
    CHUNK_BYTES,
    Array,
    Assembler,
    announce,
)
from polylin_common.errors import InvalidInput, ShardRefused, Unavailable
from polylin_common.frames import frames, reader
from polylin_common.rpc import error_from
from polylin_master.cluster.outbox import Outbox, Request
from polylin_master.cluster.pace import Pace, overdue
from polylin_master.cluster.shard_messages import ShardMessages
from polylin_master.metrics import Metrics
from polylin_proto.v1 import worker_pb2 as pb
from polylin_proto.v1.worker_pb2_grpc import WorkerStub

log = logging.getLogger(__name__)

# What the aio API raises, one way or another, once a peer is gone.
BROKEN = (grpc.RpcError, asyncio.InvalidStateError, grpc.aio.UsageError, grpc.aio.InternalError)
HEARTBEAT_SECONDS = 2.0
# gRPC's threads answer pings even for a process that is deadlocked, but not calls.
DEADLOCK_SECONDS = 60.0


class Channels(NamedTuple):
    """The three connections to one worker."""

    control: Any
    rounds: Any
    shards: Any


class Link:
    """The master's end of its connections to one worker, and what it knows of that worker."""

    def __init__(
        self,
        address: str,
        channels: Channels,
        metadata: Any,
        hello: pb.DescribeResponse,
        metrics: Metrics,
        changed: Callable[[], None],
        require_lead: Callable[[], None],
    ) -> None:
        """`require_lead` returns only if this master has not been replaced."""
        self.address = address
        self.worker_id, self.host = hello.worker_id, hello.host
        self.memory, self.threads = hello.memory, max(1, hello.threads)
        # An older worker does not say, and by default gives shards three quarters.
        self.total_memory = hello.total_memory or hello.memory * 4 // 3
        # How many workers like this one its host can run at full speed.
        self.capacity = max(1, hello.cores // self.threads)
        self.shards = set(hello.shards)
        # Empty for a release that had only the kernels for steps.
        self.kernels = frozenset(hello.kernels)
        # True if it can take the data of a shard in any order.
        self.any_order = hello.any_order
        self.open = True
        self.since = time.monotonic()
        # How often its address has lately been lost.
        self.losses = 0
        self.pace = Pace()
        # Why the worker is set aside, and until when.
        self.fault, self.fault_until = "", 0.0
        # Once it has been told to stop: when it said so, and for how long it would serve on.
        self.notice_at: float | None = None
        self.notice_seconds = 0.0
        self._metadata, self._metrics, self._changed = metadata, metrics, changed
        self._require_lead = require_lead
        # What each heartbeat tells the worker. A change is sent at once.
        self._standing, self._standing_changed = pb.ProbeRequest(), asyncio.Event()
        self._stub, self._bulk = WorkerStub(channels.control), WorkerStub(channels.shards)
        # These take messages that are serialized already.
        self._load_shard = channels.shards.stream_unary(
            "/polylin.v1.Worker/LoadShard", None, pb.LoadShardResponse.FromString
        )
        self._rounds = channels.rounds.stream_stream(
            "/polylin.v1.Worker/Rounds", None, reader(pb.RoundsResponse)
        )
        self._outbox = Outbox()
        self._wake = asyncio.Event()
        self._dropping: set[asyncio.Task[None]] = set()

    @property
    def usable(self) -> bool:
        return self.open and not self.fault

    @property
    def leaving(self) -> bool:
        return self.notice_at is not None

    @property
    def behind(self) -> bool:
        return self._outbox.abandoned > 0

    @property
    def load(self) -> int:
        """The tasks that it has yet to answer."""
        return self._outbox.load

    @property
    def slow(self) -> bool:
        return self.pace.slow(time.monotonic(), self._owed())

    @property
    def stuck(self) -> bool:
        return overdue(time.monotonic(), self._owed())

    def _owed(self) -> list[tuple[float, float]]:
        return [(request.sent_at, request.late_after) for request in self._outbox.in_flight()]

    @property
    def flapping(self) -> bool:
        """Whether it comes and goes too often to be worth a shard. Staying up clears that."""
        return self.losses > 2 and time.monotonic() < self.since + 2 ** min(self.losses - 2, 6)

    def runs(self, kernel: str) -> bool:
        """The kernels for steps have no name here, as every release has them."""
        return not kernel or kernel in self.kernels

    def accuse(self, kind: str, evidence: str) -> None:
        """Set the worker aside. The pool decides for how long."""
        self._metrics.replies["rejected"].inc()
        if not self.fault:
            self.fault = evidence
            self._metrics.faults[kind].inc()
            log.warning("worker %s is set aside: %s", self.address, evidence)
            self._changed()

    def tell(self, in_use: bool, may_leave: bool) -> None:
        """Let the worker know where it stands; `worker.proto` explains the two."""
        # A worker that was once in use stays so, and need not hear of each new shard.
        in_use = in_use or self._standing.in_use
        if (in_use, may_leave) != (self._standing.in_use, self._standing.may_leave):
            self._standing = pb.ProbeRequest(in_use=in_use, may_leave=may_leave)
            self._standing_changed.set()

    def submit(self, request: Request) -> None:
        """Queue a task. This never waits: a frozen peer blocks only its own writer."""
        self._outbox.submit(request)
        self._wake.set()

    def abandon(self, request: Request) -> None:
        self._outbox.abandon(request)

    def finish(self, solve: int) -> None:
        """Let the worker forget a solve's source. The news rides on the next task or `tick`."""
        self._outbox.finish(solve)
        if self._outbox.owes(solve):
            # The worker may be able to stop, so this cannot wait.
            self._wake.set()

    def tick(self) -> None:
        self._wake.set()

    async def run(self) -> str:
        """Carry rounds until the stream ends, and say why it did."""
        call = self._rounds(metadata=self._metadata)
        # One permanent reader and one writer: concurrent writes corrupt a stream, and
        # cancelling a read cancels it.
        tasks = [*map(asyncio.create_task, (self._read(call), self._write(call), self._beat()))]
        notice = asyncio.create_task(self._await_notice())
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self.open = False
            notice.cancel()
            call.cancel()
            for task in tasks:
                task.cancel()
            ends = await asyncio.gather(*tasks, return_exceptions=True)
            self._outbox = Outbox()
        for end in ends:
            if isinstance(end, grpc.aio.AioRpcError):
                return end.details() or ""
            if isinstance(end, Exception) and not isinstance(end, BROKEN):
                log.error("the link to %s failed", self.address, exc_info=end)
        return "its stream ended"

    async def _beat(self) -> None:
        """This also tells the worker that its master lives."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_SECONDS):
                    await self._standing_changed.wait()
            self._standing_changed.clear()
            await self._stub.Probe(
                self._standing, metadata=self._metadata, timeout=DEADLOCK_SECONDS
            )

    async def _await_notice(self) -> None:
        # A worker of an earlier release refuses the call, and gives no notice.
        with contextlib.suppress(*BROKEN):
            notice = await self._stub.AwaitNotice(pb.AwaitNoticeRequest(), metadata=self._metadata)
            self.notice_at = time.monotonic()
            self.notice_seconds = notice.seconds if notice.seconds > 0 else 0.0
            log.info("worker %s will stop within %.0f s", self.address, self.notice_seconds)
            self._changed()

    async def _write(self, call: Any) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            self._require_lead()
            while taken := self._outbox.take():
                await self._send(call, *taken)
            if finished := self._outbox.take_finished():
                await call.write(pb.RoundsRequest(finished=finished).SerializeToString())

    async def _send(self, call: Any, request: Request, with_task: bool, with_source: bool) -> None:
        request.sent_at, task, metrics = time.monotonic(), request.task, self._metrics
        x = request.x
        if x is None and task.source and not self.kernels:
            # Such a worker must be sent x, which is as long as b.
            x = np.zeros(task.source.values.shape, task.expected.dtype)
        arrays = task.arrays(x, with_source)
        message = pb.RoundsRequest(round=request.round, solve=task.solve)
        if with_task:
            message.finished.extend(self._outbox.take_finished())
            told, operation = message.task, task.operation
            told.shard, told.use_source = task.shard, operation.uses_source
            told.operation, told.columns = operation.name, operation.columns
            told.weights.extend(operation.parameters)
            told.arrays.extend(announce(arrays))
        metrics.requests.inc()
        for name, array in arrays.items():
            (metrics.round_bytes["sent"] if name == "x" else metrics.rhs_bytes).inc(array.nbytes)
        for data in frames(message, [*arrays.values()]):
            await call.write(data)

    async def _read(self, call: Any) -> None:
        # The reply that is arriving in several messages, if one is.
        request: Request | None = None
        assembler = Assembler([])
        while (received := await call.read()) is not grpc.aio.EOF:
            message, data = received
            self._metrics.round_bytes["received"].inc(len(data))
            try:
                if message.round:
                    if request:
                        assembler.finish()
                    request = self._open_reply(message)
                    if request and len(data) == request.task.expected.nbytes:
                        self._deliver(request, request.task.expected.read(data))
                        request = None
                    elif request:
                        assembler = Assembler([request.task.expected])
                if request:
                    assembler.feed(data)
                    if assembler.complete:
                        self._deliver(request, assembler.arrays()["x"])
                        request, assembler = None, Assembler([])
                    elif request.task.expected.nbytes <= CHUNK_BYTES:
                        # So small a reply comes whole, and this one is short.
                        assembler.finish()
            except InvalidInput as error:
                request, assembler = None, Assembler([])
                self.accuse("shape", f"it sent a malformed reply ({error})")

    def _open_reply(self, reply: pb.RoundsResponse) -> Request | None:
        error = reply.error
        request = self._outbox.answered(reply.round, refused=bool(error))
        if request is None:
            return None
        if self._outbox.waiting:
            self._wake.set()
        rows = request.task.expected.shape[0]
        if not error:
            if reply.rows != rows:
                raise InvalidInput(f"{reply.rows} rows in place of {rows}")
            if 0 <= (seconds := reply.compute_seconds) < 1e6:
                self._metrics.compute_seconds.observe(seconds)
            return request
        if reply.missing_shard:
            self.shards.discard(request.task.shard)
            self._changed()
        if reply.missing_shard or reply.again:
            request.void = True
        else:
            request.error = f"worker {self.address} says: {error[:300]}"
        if request.notify:
            request.notify(request)
        return None

    def _deliver(self, request: Request, reply: Array) -> None:
        now = time.monotonic()
        request.latency = request.reply_seconds[request.task.slot] = now - request.sent_at
        if request.notify:
            request.reply = reply
            request.notify(request)
        else:
            self._metrics.replies["late"].inc()
            self.pace.late_replies += 1
            self.pace.observe(request.latency, request.late_after, now)

    async def send_shard(
        self,
        name: str,
        shard: ShardMessages,
        data: AsyncIterable[list[bytes]],
        moved: Callable[[float], Awaitable[None]],
    ) -> tuple[int, int]:
        """Stream a shard, whose messages of `data` are made as they are needed.

        Return what the worker keeps, and the most that it took. `moved` hears the share that has
        been sent, which is 1 once the worker has it all.
        """
        if self._dropping:
            await asyncio.wait(self._dropping)
        if not self.open:
            raise Unavailable("it was lost before the shard could be sent")
        self._require_lead()
        call, sent = self._load_shard(metadata=self._metadata), 0
        try:
            # A failed write says little; the status that follows mostly has the cause.
            with contextlib.suppress(*BROKEN):
                async for messages in data:
                    for message in messages:
                        await call.write(message)
                        await moved(sent / (shard.total + 1))
                    before, sent = sent, shard.packed
                    self._metrics.shard_bytes.inc(sent - before)
                    await moved(sent / (shard.total + 1))
                await call.done_writing()
                await moved(1.0)
            response = await call
        except grpc.RpcError as failure:
            raise error_from(failure, f"worker {self.address}") from None
        finally:
            call.cancel()
        if response.refusal:
            raise ShardRefused(response.refusal[:300], response.nbytes)
        self.shards.add(name)
        return response.nbytes, response.peak_bytes

    def drop(self, names: Iterable[str]) -> None:
        """Free shards in the background, ahead of any later `send_shard`."""

        async def send() -> None:
            self._require_lead()
            # If this fails so does the link, and its successor reports the shards again.
            with contextlib.suppress(*BROKEN):
                await self._stub.DropShards(message, metadata=self._metadata)

        message = pb.DropShardsRequest(shards=names)
        self.shards.difference_update(message.shards)
        if message.shards and self.open:
            task = asyncio.create_task(send())
            self._dropping.add(task)
            task.add_done_callback(self._dropping.discard)

    async def probe(self, request: pb.ProbeRequest) -> pb.ProbeResponse:
        stub = self._bulk if request.ballast else self._stub
        return await stub.Probe(request, metadata=self._metadata)
