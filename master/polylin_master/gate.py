"""Admission: how many calls run at once, and how many may wait."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from polylin_common.errors import Overloaded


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
