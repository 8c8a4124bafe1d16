"""What the master refuses, and how much it does at once. Each field is a flag of the same name."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from polylin_common import machine
from polylin_common.errors import LimitExceeded, Overloaded
from polylin_common.units import format_bytes


@dataclass(frozen=True)
class Limits:
    max_upload_bytes: int = 256 << 30
    # Of the y or the x of one solve, whichever is larger.
    max_vector_bytes: int = 1 << 30
    max_rhs: int = 4096
    max_depth: int = 256
    max_systems: int = 1024
    max_solves: int = 16
    max_preprocess: int = 2
    # Calls that may wait for one of those places; solves and Preprocess calls queue apart.
    max_queue: int = 64
    # For one Preprocess: an inverse, a normal matrix, or copies of a sparse matrix.
    memory: int = field(default_factory=lambda: machine.memory_limit() // 2)

    def require(self, name: str, what: str, value: int) -> None:
        limit = getattr(self, name)
        if value > limit:
            show = format_bytes if name.endswith(("bytes", "memory")) else str
            flag = "--" + name.replace("_", "-")
            raise LimitExceeded(
                f"{what} is {show(value)}, past the master's {show(limit)} ({flag})"
            )


class Gate:
    """Lets a number of calls run and a number wait, and turns the rest away."""

    def __init__(self, what: str, places: int, queue: int) -> None:
        self._what = what
        self._capacity = places + queue
        self._places = asyncio.Semaphore(places)
        self.running = 0
        self.queued = 0

    @contextlib.asynccontextmanager
    async def enter(self, deadline: float) -> AsyncIterator[None]:
        if self.running + self.queued >= self._capacity:
            raise Overloaded(
                f"the master is running {self.running} {self._what} with {self.queued} waiting, "
                "which fills its queue (--max-queue); try again later"
            )
        self.queued += 1
        try:
            async with asyncio.timeout_at(deadline):
                await self._places.acquire()
        except TimeoutError:
            raise Overloaded(f"the timeout passed behind other {self._what}") from None
        finally:
            self.queued -= 1
        self.running += 1
        try:
            yield
        finally:
            self.running -= 1
            self._places.release()
