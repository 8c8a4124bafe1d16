"""Getting work off the event loop."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

# Work on less data than this takes a millisecond or two, and a thread would add half as much.
INLINE_BYTES = 16 << 20


async def compute(nbytes: int, function: Callable[[], T]) -> T:
    """Run a function that reads about `nbytes`, off the event loop if that takes any time."""
    return function() if nbytes < INLINE_BYTES else await asyncio.to_thread(function)


async def to_the_end(work: Coroutine[Any, Any, T]) -> T:
    """Let cancellation wait for work that cannot stop halfway, so its lock or place stays held."""
    task = asyncio.create_task(work)
    try:
        return await asyncio.shield(task)
    finally:
        await asyncio.gather(task, return_exceptions=True)
