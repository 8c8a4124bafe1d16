"""The connection to one worker, from its first answer to the end of its stream of rounds."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import grpc
import xxhash

from polylin_common.arrays import (
    CHUNK_BYTES,
    Array,
    Assembler,
    announce,
    chunk_pieces,
    data_message,
    message_data,
)
from polylin_common.errors import InvalidInput
from polylin_common.rpc import error_from
from polylin_common.schemes.base import Shard
from polylin_master.cluster.outbox import Outbox, Ticket
from polylin_master.cluster.pace import Pace
from polylin_master.metrics import Metrics
from polylin_proto.v1 import worker_pb2 as pb
from polylin_proto.v1.worker_pb2_grpc import WorkerStub

log = logging.getLogger(__name__)

# What the aio API raises, one way or another, once a peer is gone.
BROKEN = (grpc.RpcError, asyncio.InvalidStateError, grpc.aio.UsageError, grpc.aio.InternalError)


class Link:
    def __init__(
        self,
        address: str,
        channel: Any,
        metadata: Any,
        hello: pb.DescribeResponse,
        metrics: Metrics,
        changed: Callable[[], None],
    ) -> None:
        self.address = address
        self.worker_id, self.host = hello.worker_id, hello.host
        self.memory = hello.memory
        # How many workers like this one its host can run at full speed.
        self.seats = max(1, hello.cores // max(1, hello.threads))
        self.shards = set(hello.shards)
        self.open = True
        self.pace = Pace()
        # Why the worker is set aside, and until when.
        self.fault, self.fault_until = "", 0.0
        self._metadata, self._metrics, self._changed = metadata, metrics, changed
        self._stub = WorkerStub(channel)
        # This takes messages that are serialized already.
        self._load_shard = channel.stream_unary("/polylin.v1.Worker/LoadShard")
        self._outbox = Outbox()
        self._wake = asyncio.Event()
        self._dropping: set[asyncio.Task[None]] = set()

    @property
    def usable(self) -> bool:
        return self.open and not self.fault

    @property
    def behind(self) -> bool:
        return self._outbox.abandoned > 0

    @property
    def slow(self) -> bool:
        owed = [(ticket.sent_at, ticket.par) for ticket in self._outbox.in_flight()]
        return self.pace.slow(time.monotonic(), owed)

    def accuse(self, kind: str, evidence: str) -> None:
        """Set the worker aside. The pool decides for how long."""
        self._metrics.replies["rejected"].inc()
        if not self.fault:
            self.fault = evidence
            self._metrics.faults[kind].inc()
            log.warning("worker %s is set aside: %s", self.address, evidence)
            self._changed()

    def submit(self, ticket: Ticket) -> None:
        """Queue a task. This never waits: a frozen peer blocks only its own writer."""
        self._outbox.submit(ticket)
        self._wake.set()

    def abandon(self, ticket: Ticket) -> None:
        self._outbox.abandon(ticket)

    def finish(self, solve: int) -> None:
        """Let the worker forget a solve's source. The news rides on the next task or `tick`."""
        self._outbox.finish(solve)

    def tick(self) -> None:
        self._wake.set()

    async def run(self) -> str:
        """Carry rounds until the stream ends, and say why it did."""
        call = self._stub.Rounds(metadata=self._metadata)
        # One permanent reader and one writer: concurrent writes corrupt a stream, and
        # cancelling a read cancels it.
        tasks = [asyncio.create_task(self._read(call)), asyncio.create_task(self._write(call))]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self.open = False
            call.cancel()
            for task in tasks:
                task.cancel()
            ends = await asyncio.gather(*tasks, return_exceptions=True)
        for end in ends:
            if isinstance(end, grpc.aio.AioRpcError):
                return end.details() or ""
            if isinstance(end, Exception) and not isinstance(end, BROKEN):
                log.error("the link to %s failed", self.address, exc_info=end)
        return "its stream ended"

    async def _write(self, call: Any) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            while taken := self._outbox.take():
                await self._send(call, *taken)
            if finished := self._outbox.take_finished():
                await call.write(pb.RoundsRequest(finished=finished))

    async def _send(self, call: Any, ticket: Ticket, with_order: bool, with_source: bool) -> None:
        ticket.sent_at, order, metrics = time.monotonic(), ticket.order, self._metrics
        arrays = order.arrays(order, ticket.x, with_source)
        request = pb.RoundsRequest(round=ticket.round, solve=order.solve)
        if with_order:
            request.finished.extend(self._outbox.take_finished())
            task = request.task
            task.shard, task.use_source = order.shard, order.source is not None
            task.weights.extend(order.weights)
            task.arrays.extend(announce(arrays))
        metrics.requests.inc()
        for name, array in arrays.items():
            (metrics.round_bytes["sent"] if name == "x" else metrics.rhs_bytes).inc(array.nbytes)
        for data in message_data(list(arrays.values())):
            request.data = data
            await call.write(request)
            request.Clear()

    async def _read(self, call: Any) -> None:
        # The reply that is arriving in several messages, if one is.
        ticket: Ticket | None = None
        assembler = Assembler([])
        while (message := await call.read()) is not grpc.aio.EOF:
            data = message.data
            self._metrics.round_bytes["received"].inc(len(data))
            try:
                if message.round:
                    if ticket:
                        assembler.finish()
                    ticket = self._open_reply(message)
                    if ticket and len(data) == ticket.order.expected.nbytes:
                        self._deliver(ticket, ticket.order.expected.view(data))
                        ticket = None
                    elif ticket:
                        assembler = Assembler([ticket.order.expected])
                if ticket:
                    assembler.feed(data)
                    if assembler.complete:
                        self._deliver(ticket, assembler.arrays()["x"])
                        ticket = None
                    elif ticket.order.expected.nbytes <= CHUNK_BYTES:
                        # So small a reply comes whole, and this one is short.
                        assembler.finish()
            except InvalidInput as error:
                ticket = None
                self.accuse("shape", f"it sent a malformed reply ({error})")

    def _open_reply(self, reply: pb.RoundsResponse) -> Ticket | None:
        error = reply.error
        ticket = self._outbox.answered(reply.round, refused=bool(error))
        if ticket is None:
            return None
        if self._outbox.waiting:
            self._wake.set()
        rows = ticket.order.expected.shape[0]
        if error and reply.missing_shard:
            ticket.void = True
            self.shards.discard(ticket.order.shard)
            self._changed()
        elif error:
            ticket.error = f"worker {self.address} says: {error[:300]}"
            ticket.notify(ticket)
        elif reply.rows != rows:
            raise InvalidInput(f"{reply.rows} rows in place of {rows}")
        else:
            if 0 <= (seconds := reply.compute_seconds) < 1e6:
                self._metrics.compute_seconds.observe(seconds)
            return ticket
        return None

    def _deliver(self, ticket: Ticket, reply: Array) -> None:
        now = time.monotonic()
        ticket.latency = now - ticket.sent_at
        if ticket.abandoned:
            self._metrics.replies["late"].inc()
            self.pace.late_replies += 1
            self.pace.observe(ticket.latency, ticket.par, now)
        else:
            ticket.reply = reply
        ticket.notify(ticket)

    async def load(self, name: str, encode: Callable[[], Shard], moved: Callable[[], None]) -> None:
        """Encode a shard and stream it, one chunk at a time. `moved` hears of each."""
        if self._dropping:
            await asyncio.wait(self._dropping)
        messages = _shard_messages(name, encode)
        call = self._load_shard(metadata=self._metadata)
        try:
            # A failed write says little; the status that follows has the cause.
            with contextlib.suppress(*BROKEN):
                while made := await asyncio.to_thread(next, messages, None):
                    await call.write(made[0])
                    self._metrics.shard_bytes.inc(made[1])
                    moved()
                await call.done_writing()
            await call
        except grpc.RpcError as failure:
            raise error_from(failure, f"worker {self.address}") from None
        finally:
            call.cancel()
        self.shards.add(name)

    def drop(self, names: Iterable[str]) -> None:
        """Free shards in the background, ahead of any later `load`."""

        async def send() -> None:
            # If this fails so does the link, and its successor reports the shards again.
            with contextlib.suppress(*BROKEN):
                await self._stub.DropShards(request, metadata=self._metadata)

        request = pb.DropShardsRequest(shards=names)
        self.shards.difference_update(request.shards)
        if request.shards and self.open:
            task = asyncio.create_task(send())
            self._dropping.add(task)
            task.add_done_callback(self._dropping.discard)

    async def probe(self, ballast: bytes = b"", compute: bool = False) -> float:
        """Make one call, and return the compute rate if that was asked for."""
        request = pb.ProbeRequest(ballast=ballast, measure_compute=compute)
        return (await self._stub.Probe(request, metadata=self._metadata)).compute_rate


def _shard_messages(name: str, encode: Callable[[], Shard]) -> Iterator[tuple[bytes, int]]:
    """Serialized LoadShardRequests, each with the size of its data."""
    shard = encode()
    arrays = [spec.to_message() for spec in shard.specs]
    yield pb.LoadShardRequest(shard=name, kernel=shard.kernel, arrays=arrays).SerializeToString(), 0
    digest = xxhash.xxh3_64()
    for pieces in chunk_pieces(shard.panels):
        for piece in pieces:
            digest.update(piece)
        yield data_message(pb.LoadShardRequest.DATA_FIELD_NUMBER, pieces), sum(map(len, pieces))
    yield pb.LoadShardRequest(checksum=digest.intdigest()).SerializeToString(), 0
