"""Getting work off the event loop, and waiting for it."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, TypeVar

from polylin_common.errors import Unavailable
from polylin_common.work import interruptible

T = TypeVar("T")

# Work on less data than this takes a millisecond or two, and a thread would add half as much.
INLINE_BYTES = 16 << 20


async def compute(nbytes: int, function: Callable[[], T]) -> T:
    """Run a function that reads about `nbytes`, off the event loop if that takes any time."""
    return function() if nbytes < INLINE_BYTES else await interruptible(function)


async def to_the_end(work: Coroutine[Any, Any, T]) -> T:
    """Let cancellation wait for work that cannot stop halfway, so its lock or place stays held."""
    task = asyncio.create_task(work)
    try:
        return await asyncio.shield(task)
    finally:
        await asyncio.gather(task, return_exceptions=True)


@contextlib.asynccontextmanager
async def in_turn(lock: asyncio.Lock, deadline: float, doing: str) -> AsyncIterator[None]:
    """Hold the lock, unless another call keeps it past the deadline."""
    try:
        async with asyncio.timeout_at(deadline if deadline < math.inf else None):
            await lock.acquire()
    except TimeoutError:
        raise Unavailable(f"the timeout passed while {doing}") from None
    try:
        yield
    finally:
        lock.release()
