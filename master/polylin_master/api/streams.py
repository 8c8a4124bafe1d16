"""Reading from callers and writing to them. None can stall a call for longer than it said."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from typing import Any

import grpc

from polylin_common.arrays import Array, ArraySpec, Assembler
from polylin_common.errors import InvalidInput, Unavailable
from polylin_common.frames import Frame
from polylin_common.records import Progress
from polylin_common.wire import to_message
from polylin_proto.v1 import solver_pb2 as pb

PROGRESS_SECONDS = 0.1
# A caller may send nothing for as long as its timeout, within these seconds.
SILENCE_RANGE = (1.0, 120.0)
# A result may be read after the timeout, but with no pause longer than this.
READING_SECONDS = 5.0


async def _read(context: Any, silence: float) -> Any:
    silence = min(max(silence, SILENCE_RANGE[0]), SILENCE_RANGE[1])
    try:
        async with asyncio.timeout(silence):
            return await context.read()
    except TimeoutError:
        raise InvalidInput(f"the caller sent nothing for {silence:.0f} s") from None


async def first(context: Any) -> Frame:
    if (message := await _read(context, SILENCE_RANGE[1])) is grpc.aio.EOF:
        raise InvalidInput("the request stream is empty")
    return message


async def data(
    start: memoryview, context: Any, timeout: float
) -> AsyncIterator[bytes | memoryview]:
    yield start
    while (more := await _read(context, timeout)) is not grpc.aio.EOF:
        yield more.data


async def replay(chunks: Iterator[bytes]) -> AsyncIterator[bytes]:
    for chunk in chunks:
        yield chunk


async def collect(
    specs: Sequence[ArraySpec], start: memoryview, context: Any, deadline: float
) -> dict[str, Array]:
    assembler, loop = Assembler(specs), asyncio.get_running_loop()
    assembler.feed(start)
    while not assembler.complete:
        if loop.time() > deadline + SILENCE_RANGE[0]:
            raise Unavailable("the timeout passed while y was being sent")
        if (message := await _read(context, deadline - loop.time())) is grpc.aio.EOF:
            break
        assembler.feed(message.data)
    return assembler.arrays()


async def write(messages: Iterable[bytes], context: Any, deadline: float) -> None:
    loop = asyncio.get_running_loop()
    try:
        for message in messages:
            async with asyncio.timeout_at(max(deadline, loop.time() + READING_SECONDS)):
                await context.write(message)
    except TimeoutError:
        raise Unavailable("the timeout passed, and the caller had not read its result") from None


@contextlib.asynccontextmanager
async def progress_reported(
    progress: Callable[[], Progress] | None, context: Any
) -> AsyncIterator[None]:
    """Report while the block runs. For a short one, that costs only a timer."""
    if progress is None:
        yield
        return
    over = asyncio.Event()
    reporters: list[asyncio.Task[None]] = []

    async def report() -> None:
        while not over.is_set():
            message = pb.SolveStreamResponse(progress=to_message(pb.Progress, progress()))
            await context.write(message.SerializeToString())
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
