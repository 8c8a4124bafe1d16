"""One round's requests: whom to ask and when, until the replies in hand can be decoded."""

import asyncio
import itertools
import math
import time
from collections.abc import Callable, Collection
from functools import partial

from polylin_common.errors import NotEnoughWorkers, Unavailable
from polylin_common.schemes.base import Decoder
from polylin_master.cluster.link import Link
from polylin_master.cluster.outbox import Request, Task
from polylin_master.cluster.pace import lateness_limit
from polylin_master.cluster.placement import Placement
from polylin_master.rounds.quorum import Quorum
from polylin_master.rounds.round import Round

# With no other reply to go by, a worker is late after so many times the expected, and seconds.
HUNG_ROUNDS, HUNG_SECONDS = 20, 10.0

_ids = itertools.count(1)


class PlanChanged(Exception):
    """The system was planned again or dropped, or its plan evicted, in the middle of a solve."""


class Overdue(NotEnoughWorkers):
    """A round has outlasted the timeout."""

    def __init__(self, message: str, silent: list[Link]) -> None:
        super().__init__(message)
        self.silent = silent


class Poll:
    def __init__(
        self,
        placement: Placement,
        round: Round,
        task_for: Callable[[int], Task],
        last_resort: float,
        shunned: Collection[Link],
        expected: float,
    ) -> None:
        """`last_resort` is the amplification to accept when no further reply can come.

        `expected` is about how long the round should take.
        """
        self._hung_after = HUNG_ROUNDS * expected
        self._placement, self._round = placement, round
        self._task_for, self._last_resort, self._shunned = task_for, last_resort, shunned
        self.quorum = Quorum(placement.scheme, round.steps)
        self.asked: dict[int, tuple[Link, Request]] = {}
        # Every worker that was asked, even if it has since lost its slot.
        self.links: set[Link] = set()
        # Each slot's time to reply. A late reply is still entered after the round is over.
        self.seconds = [math.nan] * placement.scheme.plan.workers
        # Slots of the first wave that had not replied when the others were asked.
        self.overdue: set[int] = set()
        self._wave: set[int] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._late_after = 0.0
        self._wake = asyncio.Event()
        placement.watchers.add(self._wake)

    def close(self) -> None:
        """Afterwards it holds no vector, and nothing that its requests point to."""
        self._placement.watchers.discard(self._wake)
        if self._timer:
            self._timer.cancel()
        for link, request in self.asked.values():
            self._abandon(link, request)
        self.asked.clear()
        self.quorum.replies.clear()
        del self._round, self._task_for

    def _abandon(self, link: Link, request: Request) -> None:
        link.abandon(request)
        request.notify = partial(_time, self.seconds)

    def begin_with(self, wave: Collection[int], wait: float) -> None:
        """Ask only these slots at first, and the others once `wait` seconds have passed."""

        def widen() -> None:
            self.overdue = self._wave - self.quorum.replies.keys()
            self._wave.clear()
            self._wake.set()

        if self._shunned:
            return
        self._wave = set(wave)
        self._timer = asyncio.get_running_loop().call_later(wait, widen)

    async def decoder(self) -> Decoder:
        """This waits for as long as workers are missing; cancel it to give up."""
        while True:
            if self._placement.evicted:
                raise PlanChanged
            self._wake.clear()
            self._ask()
            if decoder := self.quorum.decoder():
                return decoder
            if self._pending() or (self._placement.transfers and not self._wave):
                await self._wake.wait()
            elif self._wave:
                self._wave.clear()
            elif decoder := self._last_chance():
                return decoder
            else:
                await self._wake.wait()

    def discard(self, slot: int) -> Link:
        """Throw a wrong reply out, and return its author."""
        del self.quorum.replies[slot]
        self._wave.clear()
        return self.asked[slot][0]

    def stuck(self) -> Overdue:
        """The error for a round that outlasted the timeout."""
        plan = self._placement.scheme.plan
        answered = sum(request.reply is not None for _, request in self.asked.values())
        silent = ", ".join(link.address for link in self._pending()[:8])
        cause = self._placement.shortfall or (
            f"{answered} of {plan.workers} workers replied, and a round needs {plan.threshold}"
            + (f"; nothing came from {silent}" if silent else "")
        )
        return Overdue(f"the timeout passed: {cause}", self._pending())

    def _ask(self) -> None:
        """Give a request to each slot that could help, and whose present worker has none."""
        serving, replies = self._placement.serving, self.quorum.replies
        for slot, (link, request) in list(self.asked.items()):
            if slot not in replies and (
                request.void or serving.get(slot) is not link or not link.usable
            ):
                self._abandon(link, request)
                del self.asked[slot]
                if time.monotonic() > request.sent_at + request.late_after:
                    # The expectation may have been wrong, and every stand-in just as late.
                    self._hung_after = 2 * request.late_after
                # Its stand-in should not have to wait until it is overdue.
                self._wave.clear()
        for slot in self._wave or serving:
            worker = serving.get(slot)
            if slot in self.asked or not worker or not self._placement.scheme.adds(slot, replies):
                continue
            task = self._task_for(slot)
            if worker.usable and task.shard in worker.shards and worker not in self._shunned:
                request = Request(task, next(_ids), self._round.x, self._answered)
                hung_after = max(self._hung_after * (1 + worker.load), HUNG_SECONDS)
                request.late_after = self._late_after or hung_after
                self.asked[slot] = (worker, request)
                self.links.add(worker)
                worker.submit(request)

    def _answered(self, request: Request) -> None:
        slot, quorum = request.task.slot, self.quorum
        _time(self.seconds, request)
        if request.void:
            self._wake.set()
            return
        if request.reply is not None:
            quorum.add(slot, request.reply)
        if not self._late_after and 2 * len(quorum.replies) >= quorum.fewest:
            self._late_after = lateness_limit(request.latency)
            for _, other in self.asked.values():
                other.late_after = self._late_after
        if len(quorum.replies) >= quorum.fewest or not self._pending():
            self._wake.set()

    def _pending(self) -> list[Link]:
        return [link for link, r in self.asked.values() if r.reply is None and not r.error]

    def _last_chance(self) -> Decoder | None:
        """What can be done when no further reply can come. None means to wait for workers."""
        if decoder := self.quorum.best():
            if decoder.amplification <= self._last_resort:
                return decoder
            raise NotEnoughWorkers(
                f"the {len(decoder.slots)} workers that remain would magnify rounding errors "
                f"{decoder.amplification:.0e} times, too much for this tolerance; bring workers "
                "back, loosen rtol, or plan the system again"
            )
        for _, request in self.asked.values():
            if request.error:
                raise Unavailable(request.error)
        return None


def _time(seconds: list[float], request: Request) -> None:
    if request.latency:
        seconds[request.task.slot] = request.latency
