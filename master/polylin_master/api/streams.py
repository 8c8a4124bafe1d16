"""Reading from callers and writing to them. None can stall a call for longer than it said."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from typing import Any

import grpc

from polylin_common.arrays import CHUNK_BYTES, Array, ArraySpec, Assembler
from polylin_common.errors import InvalidInput, Unavailable
from polylin_common.frames import Frame
from polylin_common.records import Progress
from polylin_common.wire import to_message
from polylin_master.api import inline
from polylin_proto.v1 import solver_pb2 as pb

PROGRESS_SECONDS = 0.1
# A caller may send nothing for as long as its timeout, within these seconds.
SILENCE_RANGE = (1.0, 120.0)
# A result may be read after the timeout, but with no pause longer than this.
READING_SECONDS = 5.0


class Caller:
    """The far end of one streaming call."""

    def __init__(self, context: Any) -> None:
        self._context, self._now = context, asyncio.get_running_loop().time
        # The longest that a whole chunk has taken to arrive, or would have.
        self._chunk_seconds = 0.0

    async def _read(self, silence: float) -> Any:
        # Only whole messages are seen, and on a slow link one may take longer than the timeout.
        silence = min(max(silence, SILENCE_RANGE[0], 4 * self._chunk_seconds), SILENCE_RANGE[1])
        start = self._now()
        try:
            async with asyncio.timeout(silence):
                message = await self._context.read()
        except TimeoutError:
            raise InvalidInput(f"the caller sent nothing for {silence:.0f} s") from None
        if message is not grpc.aio.EOF:
            share = max(len(message.data) / CHUNK_BYTES, 1 / 16)
            self._chunk_seconds = max(self._chunk_seconds, (self._now() - start) / share)
        return message

    async def first(self) -> Frame:
        if (message := await self._read(SILENCE_RANGE[1])) is grpc.aio.EOF:
            raise InvalidInput("the request stream is empty")
        return message

    async def following(self) -> Frame | None:
        """Return the next request on a call that was kept open, or None if the caller is done."""
        message, self._chunk_seconds = await self._read(SILENCE_RANGE[1]), 0.0
        return None if message is grpc.aio.EOF else message

    async def data(self, start: memoryview, timeout: float) -> AsyncIterator[bytes | memoryview]:
        yield start
        while (more := await self._read(timeout)) is not grpc.aio.EOF:
            if inline.matrices_in(more.message):
                raise InvalidInput("a matrix given as numbers must be whole in the first message")
            yield more.data

    async def collect(
        self, specs: Sequence[ArraySpec], start: memoryview, deadline: float
    ) -> dict[str, Array]:
        assembler = Assembler(specs)
        assembler.feed(start)
        while not assembler.complete:
            if self._now() > deadline + SILENCE_RANGE[0]:
                raise Unavailable("the timeout passed while y was being sent")
            if (message := await self._read(deadline - self._now())) is grpc.aio.EOF:
                break
            assembler.feed(message.data)
        return assembler.arrays()

    async def write(self, messages: Iterable[bytes], deadline: float) -> None:
        try:
            for message in messages:
                async with asyncio.timeout_at(max(deadline, self._now() + READING_SECONDS)):
                    await self._context.write(message)
        except TimeoutError:
            raise Unavailable(
                "the timeout passed, and the caller had not read its result"
            ) from None

    @contextlib.asynccontextmanager
    async def told(self, progress: Callable[[], Progress] | None) -> AsyncIterator[None]:
        """Report while the block runs. For a short one, that costs only a timer."""
        if progress is None:
            yield
            return
        over = asyncio.Event()
        reporters: list[asyncio.Task[None]] = []

        async def report() -> None:
            while not over.is_set():
                message = pb.SolveStreamResponse(progress=to_message(pb.Progress, progress()))
                await self._context.write(message.SerializeToString())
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
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(reporter, READING_SECONDS)


async def replay(chunks: Iterator[bytes]) -> AsyncIterator[bytes]:
    for chunk in chunks:
        yield chunk


async def has_bytes(chunks: AsyncIterator[bytes | memoryview]) -> bool:
    """Read a stream to its end, or up to its first byte."""
    async for chunk in chunks:
        if chunk:
            return True
    return False
