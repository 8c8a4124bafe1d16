"""One pass over a dense matrix, which encodes the shards of all the workers that wait for one.

The matrix is read strip by strip, and each strip gives every worker a piece. Workers take their
pieces in any order. So one may join at any strip, and one that falls behind only misses some. The
pass goes round again for whatever is missing.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from polylin_common.account import Account, Reservation
from polylin_common.arrays import CHUNK_BYTES
from polylin_common.schemes.base import Piece, Scheme, Strip

# The pass runs at most so many strips ahead of a worker.
QUEUED_STRIPS = 2
# It holds those, the one that is being sent, and the next before and after it is encoded. They are
# made so small that they take at most this share of the master's memory.
HELD_STRIPS, MEMORY_SHARE = QUEUED_STRIPS + 3, 1 / 4
# The pass waits at most so long for a worker that is behind most of the others. A worker earns
# that time back by keeping up, so one that is under twice as slow as they are misses nothing.
PATIENCE_SECONDS = 2.0


class Receiver:
    """One shard's place in the pass. Iterating gives its messages, a strip at a time.

    A strip that it has had already gives no messages, and only shows that the pass is moving.
    """

    def __init__(
        self,
        slot: int,
        strips: int,
        pack: Callable[[list[Piece]], list[bytes]],
        changed: asyncio.Event,
    ) -> None:
        self.slot, self.pack, self.missing = slot, pack, set(range(strips))
        self.patience = PATIENCE_SECONDS
        self._queue = deque[list[bytes] | Exception]()
        self._changed, self._filled = changed, asyncio.Event()

    @property
    def has_room(self) -> bool:
        return len(self._queue) < QUEUED_STRIPS

    @property
    def is_idle(self) -> bool:
        return not self._queue

    def put(self, messages: list[bytes] | Exception) -> None:
        self._queue.append(messages)
        self._filled.set()

    def __aiter__(self) -> "Receiver":
        return self

    async def __anext__(self) -> list[bytes]:
        if not (self._queue or self.missing):
            raise StopAsyncIteration
        while not self._queue:
            self._filled.clear()
            await self._filled.wait()
        messages = self._queue.popleft()
        self._changed.set()
        if isinstance(messages, Exception):
            raise messages
        return messages


class SharedPass:
    """The pass of one plan. It runs for as long as any receiver misses a strip."""

    def __init__(self, strips: Sequence[Strip], account: Account) -> None:
        self._strips, self._account = strips, account
        self._receivers: list[Receiver] = []
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @classmethod
    def of(cls, scheme: Scheme, account: Account) -> "SharedPass | None":
        """Return the scheme's pass if it has one, with strips that suit the master's memory."""
        plan = scheme.plan
        # At a depth over 1, a strip gives each worker rows and columns.
        pieces = HELD_STRIPS * plan.workers * min(plan.depth, 2)
        strips = scheme.strips(min(CHUNK_BYTES, int(MEMORY_SHARE * account.limit / pieces)))
        return cls(strips, account) if strips else None

    @contextlib.contextmanager
    def join(self, slot: int, pack: Callable[[list[Piece]], list[bytes]]) -> Iterator[Receiver]:
        """`pack` turns the slot's pieces into messages. It is called in another thread."""
        receiver = Receiver(slot, len(self._strips), pack, self._changed)
        self._receivers.append(receiver)
        self._changed.set()
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run())
        try:
            yield receiver
        finally:
            self._receivers.remove(receiver)
            self._changed.set()

    async def _run(self) -> None:
        strip = -1
        with Reservation(self._account) as memory:
            while wanting := [each for each in self._receivers if each.missing]:
                self._changed.clear()
                if not (ready := [each for each in wanting if each.has_room]):
                    await self._changed.wait()
                    continue
                start, strip = time.monotonic(), self._next_strip(strip, ready)
                takers, waited = await self._gather(strip)
                nbytes = await self._serve(strip, takers)
                # Calls that hold memory may be waiting for these shards, so this waits for none.
                memory.resize(max(memory.nbytes, HELD_STRIPS * nbytes))
                earned = time.monotonic() - start - waited
                for each in takers:
                    each.patience = min(PATIENCE_SECONDS, each.patience + earned)

    def _next_strip(self, last: int, ready: list[Receiver]) -> int:
        """Return the next one that a receiver with room misses, or that one worth a wait does."""
        wanting = [*ready, *(each for each in self._receivers if each.patience > 0)]
        count = len(self._strips)
        onward = ((last + step) % count for step in range(1, count + 1))
        return next(strip for strip in onward if any(strip in each.missing for each in wanting))

    async def _gather(self, strip: int) -> tuple[list[Receiver], float]:
        """Wait for those that miss a strip. Return those with room, and the wait for laggards."""
        waited = 0.0
        while True:
            self._changed.clear()
            wanting = [each for each in self._receivers if each.missing]
            ready = [each for each in wanting if each.has_room]
            late = [x for x in wanting if strip in x.missing and not x.has_room and x.patience > 0]
            if not late:
                return [each for each in ready if strip in each.missing], waited
            start = time.monotonic()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(each.patience for each in late)):
                    await self._changed.wait()
            # If most are behind and yet moving, the network sets the pace, and nobody is at fault.
            if len(ready) >= len(late) or not self._changed.is_set():
                waited += (seconds := time.monotonic() - start)
                for each in late:
                    each.patience -= seconds

    async def _serve(self, strip: int, takers: list[Receiver]) -> int:
        """Give the takers their pieces of a strip, and return the size of all those."""

        def encode() -> list[list[bytes]]:
            pieces = self._strips[strip]([each.slot for each in takers])
            return [each.pack(own) for each, own in zip(takers, pieces, strict=True)]

        try:
            made = await asyncio.to_thread(encode) if takers else []
        except Exception as error:
            for each in takers:
                each.missing.clear()
                each.put(error)
            return 0
        for each, messages in zip(takers, made, strict=True):
            each.missing.remove(strip)
            each.put(messages)
        for each in self._receivers:
            if each.missing and each.is_idle:
                each.put([])
        return sum(len(message) for messages in made for message in messages)
