"""The asyncio shell of the state machine: it has the links, the clock and the metrics."""

import asyncio
import itertools
import math
import time
from dataclasses import dataclass
from functools import partial

from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import NotEnoughWorkers
from polylin_common.schemes.base import StepScheme
from polylin_common.work import interruptible
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.link import Link
from polylin_master.cluster.outbox import Request, Task
from polylin_master.cluster.pace import Lateness
from polylin_master.gate import Admission
from polylin_master.rounds import machine
from polylin_master.rounds.deployment import Deployment
from polylin_master.rounds.round import Reply, Round, Steps
from polylin_master.rounds.suspects import Ruling, Suspects
from polylin_master.threads import compute

# After the timeout, the driver gets this long, or a few rounds, to hand back its last iterate.
GRACE_SECONDS = 0.5
# However long those are, it gets no more than this share of the timeout, within these seconds.
GRACE_SHARE, MIN_GRACE_LIMIT, MAX_GRACE_LIMIT = 0.25, 1.0, 25.0

# Workers know runners and requests by these numbers.
_ids = itertools.count(1)


class Overdue(NotEnoughWorkers):
    """A round has outlasted the timeout, and the `silent` workers had not answered."""

    def __init__(self, message: str, silent: list[Link]) -> None:
        super().__init__(message)
        self.silent = silent


@dataclass
class RoundResult:
    """What one round gave, as in `machine.Done`, with each slot's time to reply."""

    values: Array | list[Reply]
    # A late reply is still entered after the round is over. Until then its entry is NaN.
    reply_seconds: list[float]
    passed: Array | None = None


class RoundRunner:
    """A runner runs the rounds of one solve or batch, one at a time.

    It reports events to each round's `PendingRound`, and carries out the actions. Workers remember
    a task and its source under the runner's `id`, until it is closed.
    """

    def __init__(
        self,
        plan: Deployment,
        cluster: Cluster,
        max_amplification: float,
        admitted: Admission | None = None,
    ) -> None:
        """The rounds of an `admitted` solve correct the cost model, if no other solve runs."""
        self.plan, self._cluster, self._admitted = plan, cluster, admitted
        self._placement, self._scheme = plan.placement, plan.placement.scheme
        self.id, self.max_amplification = next(_ids), max_amplification
        self.suspects = Suspects(self._scheme)
        plan.forecast(cluster)
        self._loop = asyncio.get_running_loop()
        self._started_at = self._loop.time()
        # The last task of every worker that was asked.
        self._tasks: dict[Link, Task] = {}
        self._requests: dict[int, tuple[Link, Request]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._wakeup: asyncio.Future[None] | None = None

    def sibling(self, suspects: Suspects | None = None) -> "RoundRunner":
        """Return a runner like this one, for rounds that run beside its own."""
        runner = RoundRunner(self.plan, self._cluster, self.max_amplification)
        runner._started_at, runner.suspects = self._started_at, suspects or runner.suspects
        return runner

    def close(self) -> None:
        """Let the workers forget this runner, and stop any work that they are doing for it."""
        self._end_round()
        for link in self._tasks:
            link.finish(self.id)
        self._tasks.clear()

    async def run(
        self, round: Round, deadline: float | None, solves: int = 1, crowded: bool = False
    ) -> RoundResult:
        """Run a round for so many `solves`. `crowded` tells that other rounds run beside it."""
        plan, columns, start = self.plan, round.operation.columns, time.monotonic()
        spread, wave = plan.copies > 1 and (crowded or plan.users > 1), None
        if plan.hedges or spread:
            wave = plan.hedge.first_wave(round, spread, plan.column_seconds)
        # These three belong to this round alone.
        self._round = machine.PendingRound(
            self._scheme, round, self.suspects, self.max_amplification, wave, shared=solves > 1
        )
        self._lateness = Lateness(plan.expected_seconds(columns, round.steps))
        self._reply_seconds = [math.nan] * self._scheme.plan.workers
        self._placement.watchers.add(self._slots_changed)
        try:
            self._slots_changed()
            async with asyncio.timeout_at(deadline and self.give_up_at(deadline, columns)):
                done = await self._follow_actions(round)
            if done.passed is None:
                self._record(round, solves, time.monotonic() - start)
            return RoundResult(done.values, self._reply_seconds, done.passed)
        except TimeoutError:
            raise self.overdue() from None
        finally:
            self._end_round()
            # The runner outlives the round, and must not keep its vectors.
            del self._round

    def _slots_changed(self) -> None:
        """Tell the round who fills the slots now."""
        placement = self._placement
        workers = {
            slot: link
            for slot, link in placement.serving.items()
            if link.usable and placement.shard_name(slot) in link.shards
        }
        filling = bool(placement.transfers)
        self._round.slots_changed(machine.Slots(workers, filling, placement.evicted))
        self._wake()

    def enforce(self, ruling: Ruling) -> None:
        """Set the convicted workers aside, whether an audit or a driver found them out."""
        for reply in ruling.convicted:
            if reply.finite:
                reply.author.accuse("wrong_value", "it replied with wrong numbers")
            else:
                reply.author.accuse("not_finite", "it replied with NaN or infinity")
        if ruling.convicted:
            # No further task must be given to them.
            self._cluster.reconcile()

    def give_up_at(self, deadline: float, columns: int) -> float:
        """Return until when to wait for a round, which is a little past the solve's deadline."""
        share = GRACE_SHARE * (deadline - self._started_at)
        limit = min(max(share, MIN_GRACE_LIMIT), MAX_GRACE_LIMIT)
        grace = min(GRACE_SECONDS + 3 * self.plan.expected_seconds(columns), limit)
        return max(deadline, self._loop.time()) + grace

    def overdue(self) -> Overdue:
        """Return the error for whoever gives up on the running round."""
        plan, requests = self._scheme.plan, self._requests.values()
        answered = sum(request.reply is not None for _, request in requests)
        silent = [link for link, each in requests if each.reply is None and not each.error]
        cause = f"{answered} of {plan.workers} workers replied, and a round needs {plan.threshold}"
        if silent:
            cause += f"; nothing came from {', '.join(link.address for link in silent[:8])}"
        return Overdue(f"the timeout passed: {self._placement.shortfall or cause}", silent)

    async def _follow_actions(self, round: Round) -> machine.Done:
        while True:
            if not self._round.ready:
                self._wakeup = self._loop.create_future()
                await self._wakeup
            for action in self._round.take_actions():
                match action:
                    case machine.Ask():
                        self._ask(round, action.slot, action.worker)
                    case machine.Done():
                        return action
                    case machine.SetTimer():
                        self._timer = self._loop.call_later(action.seconds, self._timer_fired)
                    case machine.Check() | machine.Audit():
                        await self._examine(round, action)
                    case machine.Abandon():
                        self._lateness.allow_for(self._abandon(action.slot), time.monotonic())
                    case Ruling():
                        self.enforce(action)
                    case machine.Fail():
                        raise action.error(action.message)

    def _wake(self) -> None:
        if self._round.ready and self._wakeup and not self._wakeup.done():
            self._wakeup.set_result(None)

    def _timer_fired(self) -> None:
        self._round.timer_fired()
        self._wake()

    def _ask(self, round: Round, slot: int, link: Link) -> None:
        # While a worker's task stays the same object, it is not told it again.
        task = self._tasks.get(link)
        wanted = (slot, round.operation, round.source, round.x is not None)
        if task is None or (task.slot, task.operation, task.source, task.has_x) != wanted:
            shape = (round.reply_rows(self._scheme, slot), round.operation.columns)
            shard, reply = (
                self._placement.shard_name(slot),
                ArraySpec("x", self.plan.dtype_name, shape),
            )
            task = self._tasks[link] = Task(self.id, shard, *wanted, reply, self._scheme)
        request = Request(task, next(_ids), round.x, self._answered, self._reply_seconds)
        request.late_after = self._lateness.limit(link.load)
        self._requests[slot] = (link, request)
        link.submit(request)

    def _answered(self, request: Request) -> None:
        pending, slot = self._round, request.task.slot
        link, _ = self._requests[slot]
        if request.reply is not None:
            pending.replied(Reply(request.reply, slot, link))
            if not self._lateness.settled and 2 * len(pending.replies) >= pending.fewest:
                self._lateness.settle(request.latency, [r for _, r in self._requests.values()])
        elif request.void:
            pending.voided(slot)
            # The worker may have lost its shard.
            self._slots_changed()
        else:
            pending.refused(slot, request.error)
        self._wake()

    def _abandon(self, slot: int) -> Request:
        link, request = self._requests.pop(slot)
        link.abandon(request)
        return request

    def _end_round(self) -> None:
        self._placement.watchers.discard(self._slots_changed)
        if self._timer:
            self._timer.cancel()
        for slot in list(self._requests):
            self._abandon(slot)

    async def _examine(self, round: Round, action: machine.Check | machine.Audit) -> None:
        """Do the arithmetic of a check or an audit, off the event loop if it is long."""
        check, scheme, replies = self.plan.check, self._scheme, action.replies
        assert check and isinstance(round, Steps) and isinstance(scheme, StepScheme)
        if isinstance(action, machine.Audit):
            self._cluster.metrics.audits.inc()
            wrong_slots = await interruptible(partial(check.audit, scheme, round, replies))
            return self._round.audited(wrong_slots)
        decoder = self._round.decoder
        projection = check.known(round.weights) or await interruptible(
            partial(check.project, round.weights)
        )

        def decode() -> tuple[Array, Array]:
            x = decoder.decode(replies)
            return x, check.passing(projection, round, x, decoder.amplification)

        start = time.monotonic()
        x, passed = await compute(sum(reply.nbytes for reply in replies.values()), decode)
        self._cluster.metrics.decode_seconds.observe(time.monotonic() - start)
        self._round.checked(x, passed)

    def _record(self, round: Round, solves: int, seconds: float) -> None:
        """Enter a finished round in the metrics, and learn from it for the next."""
        metrics, plan, decoder = self._cluster.metrics, self.plan, self._round.decoder
        columns, now = round.operation.columns, time.monotonic()
        for slot, (link, request) in self._requests.items():
            if request.reply is not None:
                link.pace.observe(request.latency, request.late_after, now)
                metrics.replies["used" if slot in decoder.slots else "late"].inc()
        metrics.count_round(
            self._scheme.plan.scheme, round.steps, solves, seconds, decoder.amplification
        )
        if plan.hedges or plan.copies > 1:
            plan.hedge.learn(round, decoder.slots, self._round.overdue, seconds)
        cost = plan.observe(len(self._requests), round.steps, columns, seconds)
        # The work of other rounds is only an estimate, so they say little about the machines.
        if isinstance(round, Steps) and columns == 1 and self._admitted and self._admitted.alone:
            plan.model = self._cluster.calibration.observe(plan.model, cost, seconds)
