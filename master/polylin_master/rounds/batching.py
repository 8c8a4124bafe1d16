"""The queue in which solves that wait on one plan come to share rounds, as columns.

A plan has a few lanes, each for one round at a time. A round that finds a lane free runs at once.
The others wait, and those that ask the same of the workers then go together as a batch. Each solve
keeps its own driver, and so its own tolerance and verdict; it may join or leave at any round. If
anything goes wrong in a shared round, the solves that it concerns repeat it alone.

Here a solve is known by its `RoundRunner`.
"""

import asyncio
import logging
import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from polylin_common.errors import PolyLinError
from polylin_common.schemes.base import RightHandSide
from polylin_master.rounds.round import Call, PlanChanged, Round, Unverified
from polylin_master.rounds.runner import RoundResult, RoundRunner

log = logging.getLogger(__name__)

# Wider rounds gain little, and the master must copy them.
MAX_COLUMNS, MAX_BYTES = 128, 32 << 20
# A round with more of its own would hold a batch up, and a lane too, so it takes neither.
WIDE_COLUMNS, WIDE_BYTES = 32, MAX_BYTES // 2
# SciPy's sparse products take three times as long for two columns as for one, and then grow slowly.
FEWEST_TO_SHARE_SPARSE = 8
# A lane waits this share of its last round for that round's solves to ask for their next.
LINGER, MAX_LINGER_SECONDS = 0.25, 0.1
# Workers on the master's own cores lose nothing by waiting while it answers a batch's clients, and
# a wider round costs less for each column. So after a batch of at least so many solves, the lane
# waits until as many have asked again, for at most so many times the length of its last round.
CROWD, CROWD_LINGER = 8, 2.0
# A round may be stuck for want of workers that the next can do without. So nobody waits for a lane
# for more than this many rounds, or seconds if that is longer.
QUEUE_TIMEOUT_ROUNDS, QUEUE_TIMEOUT_SECONDS = 4, 1.0


class QueuedRound:
    """One solve's round, from when it has to wait until it has its turn."""

    def __init__(self, solve: RoundRunner, round: Round, last_batch: "Batch | None") -> None:
        self.solve, self.round, self.since = solve, round, asyncio.get_running_loop().time()
        # Workers keep the first half of some calls, under the id of the batch or solve that asked.
        self.continues = isinstance(round, Call) and bool(round.prepared)
        # Rounds of one kind can be joined.
        self.kind = (
            round.operation.name,
            round.operation.parameters,
            round.x is None,
            round.source and round.source.name,
            (last_batch or solve) if self.continues else None,
        )
        # Set when the wait is over. If there is then no result, the solve runs the round itself.
        self.ready = asyncio.Event()
        self.result: RoundResult | None = None


class Batch:
    """A group of solves that share rounds. While it lasts, workers keep its joined source."""

    def __init__(self, solves: set[RoundRunner]) -> None:
        self.solves = solves
        self.runner = min(solves, key=lambda solve: solve.max_amplification).sibling()
        # The task and the width of its latest round.
        self.task: asyncio.Task[None]
        self.columns = 0
        self._sources: list[RightHandSide] = []
        self._joined_source: RightHandSide | None = None

    async def run(self, members: list[QueuedRound]) -> None:
        """Run the rounds as one, and give each its columns of the result if they passed."""
        try:
            joined = self._join([each.round for each in members])
            result = await self.runner.run(joined, None, solves=len(members))
        except Exception as error:
            # Whichever solve the cause belongs to meets it again, alone, and reports it.
            expected = isinstance(error, PolyLinError | PlanChanged | Unverified)
            return log.info("a shared round failed: %r", error, exc_info=not expected)
        own = slice(0, 0)
        for each in members:
            own = slice(own.stop, own.stop + each.round.operation.columns)
            if result.passed is None or result.passed[own].all():
                each.result = _columns_of(result, own)

    def _join(self, rounds: list[Round]) -> Round:
        first, sources = rounds[0], [each.source for each in rounds if each.source]
        if sources and sources != self._sources:
            values = np.hstack([source.values for source in sources])
            self._sources, self._joined_source = sources, RightHandSide(sources[0].name, values)
        xs = [each.x for each in rounds if each.x is not None]
        joined = replace(
            first, x=np.hstack(xs) if xs else None, source=self._joined_source if sources else None
        )
        if isinstance(joined, Call):
            return replace(joined, operation=replace(first.operation, columns=self.columns))
        return joined


class Batcher:
    """A batcher is one plan's queue. It decides when each round runs, and with which others."""

    def __init__(self) -> None:
        self._queue: dict[RoundRunner, QueuedRound] = {}
        # Each of these solves and batches has a lane.
        self._running: set[RoundRunner | Batch] = set()
        # The batch of each solve whose latest round was shared.
        self._batches: dict[RoundRunner, Batch] = {}
        # Solves that have had a result, and have neither asked for more nor ended.
        self._expected: set[RoundRunner] = set()
        # After a crowded batch, how many more rounds are worth waiting for, of any solves.
        self._returning = 0
        self._linger_until = self._round_seconds = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def _more_are_coming(self) -> bool:
        return bool(self._expected) or self._returning > 0

    async def run(self, solve: RoundRunner, round: Round, deadline: float) -> RoundResult:
        """Run a solve's round, alone or in a batch. The solve must `leave` when it ends."""
        self._expected.discard(solve)
        self._returning -= 1
        loop = asyncio.get_running_loop()
        if _may_share(solve, round):
            lingering = self._more_are_coming and loop.time() < self._linger_until
            must_wait = self._queue or lingering or len(self._running) >= solve.plan.lanes
            if must_wait and (result := await self._wait(solve, round, deadline)):
                return result
            self._running.add(solve)
        self._leave_batch(solve)
        start = loop.time()
        try:
            return await solve.run(round, deadline)
        finally:
            if solve in self._running:
                self._free_lane(solve, [solve], start)

    def leave(self, solve: RoundRunner) -> None:
        """Forget a solve that has ended, even if it was cancelled while it waited."""
        self._queue.pop(solve, None)
        self._running.discard(solve)
        self._expected.discard(solve)
        self._leave_batch(solve)
        self._dispatch()

    async def _wait(self, solve: RoundRunner, round: Round, deadline: float) -> RoundResult | None:
        """Return the solve's share of a batch's result, or None if it must run the round itself."""
        queued = self._queue[solve] = QueuedRound(solve, round, self._batches.get(solve))
        # Behind other rounds, and with more to come, this one changes nothing about when to start.
        if len(self._queue) == 1 or not self._more_are_coming:
            self._dispatch()
        # A solve whose time is up waits no longer for a lane, and only briefly for its batch.
        if not await _is_set_by(queued.ready, deadline) and not self._queue.pop(solve, None):
            batch = self._batches[solve]
            if not await _is_set_by(queued.ready, solve.give_up_at(deadline, batch.columns)):
                try:
                    raise batch.runner.overdue()
                finally:
                    self.leave(solve)
        return queued.result

    def _dispatch(self) -> None:
        """Start the rounds that can start, and set the timer for when another could."""
        if self._timer:
            self._timer.cancel()
        while self._queue:
            first, loop = next(iter(self._queue.values())), asyncio.get_running_loop()
            free = first.solve.plan.lanes - len(self._running)
            timeout = max(QUEUE_TIMEOUT_ROUNDS * self._round_seconds, QUEUE_TIMEOUT_SECONDS)
            due = first.since + timeout
            if free > 0:
                due = min(due, self._linger_until) if self._more_are_coming else first.since
            if loop.time() < due:
                self._timer = loop.call_at(due, self._dispatch)
                return
            self._start(self._take(first, max(1, free)))

    def _take(self, first: QueuedRound, lanes: int) -> list[QueuedRound]:
        """Remove and return the rounds for one of so many free lanes."""
        alike = [each for each in self._queue.values() if each.kind == first.kind]
        if not first.continues:
            alike = alike[: math.ceil(len(alike) / lanes)]
        taken, columns, nbytes = [], 0, 0
        for each in alike:
            columns += each.round.operation.columns
            nbytes += _nbytes(each.round)
            if each is first or (columns <= MAX_COLUMNS and nbytes <= MAX_BYTES):
                taken.append(self._queue.pop(each.solve))
        # A steady order keeps the joined source the same from round to round.
        return sorted(taken, key=lambda each: each.solve.id)

    def _start(self, members: list[QueuedRound]) -> None:
        solves, first = {each.solve for each in members}, members[0]
        if len(members) == 1:
            self._running.add(first.solve)
            return first.ready.set()
        batch = self._batches.get(first.solve)
        if not batch or batch.solves != solves:
            batch = Batch(solves)
            for solve in solves:
                self._leave_batch(solve)
                self._batches[solve] = batch
        self._running.add(batch)
        batch.columns = sum(each.round.operation.columns for each in members)
        batch.task = asyncio.create_task(self._run_batch(batch, members))

    async def _run_batch(self, batch: Batch, members: list[QueuedRound]) -> None:
        start = asyncio.get_running_loop().time()
        try:
            await batch.run(members)
        finally:
            for each in members:
                each.ready.set()
            self._free_lane(batch, batch.solves, start)

    def _free_lane(
        self, holder: RoundRunner | Batch, solves: Collection[RoundRunner], start: float
    ) -> None:
        now = asyncio.get_running_loop().time()
        self._running.discard(holder)
        self._expected.update(solves)
        self._round_seconds = now - start
        crowd = len(solves) >= CROWD and next(iter(solves)).plan.on_masters_cores
        self._returning = len(solves) if crowd else 0
        linger = (CROWD_LINGER if crowd else LINGER) * self._round_seconds
        self._linger_until = now + min(linger, MAX_LINGER_SECONDS)
        self._dispatch()

    def _leave_batch(self, solve: RoundRunner) -> None:
        """The last solve to leave a batch ends it, and any round that it is running."""
        if batch := self._batches.pop(solve, None):
            batch.solves.remove(solve)
            if not batch.solves:
                batch.task.cancel()
                batch.runner.close()
                self._running.discard(batch)


def _may_share(solve: RoundRunner, round: Round) -> bool:
    """Return whether the round can be joined with others, and is likely to gain from it."""
    plan, placement = solve.plan, solve.plan.placement
    has_empty_slots = len(placement.serving) < plan.layout.plan.workers
    return (
        (not isinstance(round, Call) or round.joinable)
        and round.operation.columns <= WIDE_COLUMNS
        and _nbytes(round) <= WIDE_BYTES
        and (not plan.sparse or plan.users >= FEWEST_TO_SHARE_SPARSE)
        and not solve.suspects.workers
        and not (plan.users > 1 and has_empty_slots and placement.shortfall)
    )


def _nbytes(round: Round) -> int:
    x_bytes = 0 if round.x is None else round.x.nbytes
    return x_bytes + (round.source.values.nbytes if round.source else 0)


def _columns_of(result: RoundResult, own: slice) -> RoundResult:
    """Return a copy of some columns, so that no solve keeps the whole batch's arrays alive."""
    if isinstance(result.values, list):
        replies = [replace(each, values=each.values[:, own].copy()) for each in result.values]
        return RoundResult(replies, result.reply_seconds)
    return RoundResult(result.values[:, own].copy(), result.reply_seconds)


async def _is_set_by(event: asyncio.Event, deadline: float) -> bool:
    try:
        async with asyncio.timeout_at(deadline):
            return await event.wait()
    except TimeoutError:
        return event.is_set()
