"""Running rounds on the workers, one at a time, under one id by which they remember the source."""

import asyncio
import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from polylin_common.arrays import Array, ArraySpec
from polylin_common.schemes.base import Decoder, Scheme, StepScheme
from polylin_common.work import interruptible
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.link import Link
from polylin_master.cluster.outbox import Task
from polylin_master.planning.cost import copies_at_once, hedging_pays, round_cost
from polylin_master.rounds.poll import Poll
from polylin_master.rounds.round import Blame, Call, Reply, Round, Steps, Unverified
from polylin_master.rounds.suspects import Suspects, accuse
from polylin_master.threads import compute

if TYPE_CHECKING:
    from polylin_master.rounds.deployment import Deployment

# After the timeout, the driver gets this long, or a few rounds, to hand back its last iterate.
GRACE_SECONDS = 0.5
# However long those are, it gets no more than this share of the timeout, within these seconds.
GRACE_SHARE, GRACE_RANGE = 0.25, (1.0, 25.0)
# SciPy's sparse products take three times as long for two columns as for one, and then grow slowly.
FEWEST_TO_SHARE_SPARSE = 8
# Rounds at once on each copy. More would save a solve little, and probes can overstate the latency.
MOST_UNDER_WAY = 4
_SHALLOWER = "plan the system again with a smaller depth, or with the scheme 'replicated'"
ROUNDING_GREW = f"a round failed its check, as its steps magnify rounding errors; {_SHALLOWER}"
TOO_LARGE = "a round's numbers are too near overflow to be checked; scale y down"
MOST_DISAGREE = (
    "a round failed its check, and most replies differ from the master's own, so either those "
    f"workers are faulty or the steps magnify rounding errors; for the second, {_SHALLOWER}"
)

_ids = itertools.count(1)


class PartlyChecked(Exception):
    """Only some columns of a shared round passed its check, so the fault may be their own."""

    def __init__(self, x: Array, passed: Array) -> None:
        self.x, self.passed = x, passed


class Line:
    def __init__(
        self,
        deployment: "Deployment",
        cluster: Cluster,
        last_resort: float,
        suspects: Suspects | None = None,
        alone: Callable[[], bool] = lambda: False,
    ) -> None:
        """`alone` tells that the master runs no other solve. `Poll` explains `last_resort`."""
        self._deployment, self._cluster, self._metrics = deployment, cluster, cluster.metrics
        self._placement = deployment.placement
        self._scheme = deployment.placement.scheme
        self.last_resort, self._alone = last_resort, alone
        self.suspects = Suspects(cluster, self._scheme) if suspects is None else suspects
        self._model = cluster.model
        self._hedging = cluster.hedging and hedging_pays(self._model, deployment.layout)
        # How many rounds can each have a copy of every part to themselves.
        self.copies = copies_at_once(self._model, deployment.layout) if cluster.hedging else 1
        self._tasks: dict[int, Task] = {}
        self._id = next(_ids)
        self._used: set[Link] = set()
        self._born = asyncio.get_running_loop().time()
        # Of the round that runs, or else of the last.
        self.poll: Poll | None = None

    def branch(self, suspects: Suspects | None = None) -> "Line":
        line = Line(self._deployment, self._cluster, self.last_resort, suspects)
        line._born = self._born
        return line

    def close(self) -> None:
        for link in self._used:
            link.finish(self._id)
        self._tasks.clear()

    @property
    def lanes(self) -> int:
        """How many rounds it takes to keep the workers busy, as some are only under way."""
        cost = round_cost(self._model, self._deployment.layout, self._deployment.layout.fewest)
        return self.copies * min(int(cost.total / (cost.total - cost.beta1)), MOST_UNDER_WAY)

    @property
    def shares(self) -> bool:
        """Whether enough solves are running to gain from sharing rounds."""
        deployment = self._deployment
        if deployment.users > 1 and self._placement.shortfall:
            return False
        return not deployment.sparse or deployment.users >= FEWEST_TO_SHARE_SPARSE

    def expected(self, columns: int, steps: int | None = None) -> float:
        """About how long a round takes, erring on the long side."""
        deployment, layout = self._deployment, self._deployment.layout
        measured = deployment.measured_seconds * max(1.0, columns / deployment.measured_columns)
        return measured or round_cost(self._model, layout, layout.fewest, steps, columns).total

    def patience(self, deadline: float, columns: int) -> float:
        """Until when to wait for a round."""
        most = min(max(GRACE_SHARE * (deadline - self._born), GRACE_RANGE[0]), GRACE_RANGE[1])
        grace = min(GRACE_SECONDS + 3 * self.expected(columns), most)
        return max(deadline, asyncio.get_running_loop().time()) + grace

    async def run(
        self, round: Round, deadline: float | None, solves: int = 1, crowded: bool = False
    ) -> Array | list[Reply]:
        """The round is for so many `solves`. `crowded` tells that others run beside it."""
        task_for = partial(self._task, round)
        expected = self.expected(round.operation.columns, round.steps)
        poll = self.poll = Poll(
            self._placement, round, task_for, self.last_resort, self.suspects, expected
        )
        start = time.monotonic()
        try:
            async with asyncio.timeout_at(
                deadline and self.patience(deadline, round.operation.columns)
            ):
                self._hedge(round, poll, crowded or self._deployment.users > 1)
                result = None
                while result is None:
                    decoder = await poll.decoder()
                    result = await self._result(round, poll, decoder, solves > 1)
            self._account(round, poll, decoder, time.monotonic() - start)
            self._metrics.batch_solves.observe(solves)
            self._metrics.iterations.inc(round.steps * solves)
            return result
        except TimeoutError:
            raise poll.stuck() from None
        finally:
            self._used |= poll.links
            poll.close()

    def _hedge(self, round: Round, poll: Poll, crowded: bool) -> None:
        hedge, kind, sharing = self._deployment.hedge, _kind(round), crowded and self.copies > 1
        if not (self._hedging or sharing):
            return
        if isinstance(round, Call) and round.prepared and (wait := hedge.wait(kind)):
            poll.begin_with(round.prepared, wait * (1 + sharing))
        elif sharing:
            self._take_idlest(round, poll)
        elif first := hedge.first_wave(kind):
            serving = self._placement.serving
            behind = {slot for slot, link in serving.items() if link.behind}
            fit = serving.keys() - behind >= set(first[0])
            if wave := first[0] if fit else self._without(behind, round):
                poll.begin_with(wave, first[1])

    def _take_idlest(self, round: Round, poll: Poll) -> None:
        """Ask one copy of each part at first, and leave the others to other rounds."""
        serving, layout, wave = self._placement.serving, self._deployment.layout, list[int]()
        for slot in sorted(serving, key=lambda slot: (serving[slot].behind, serving[slot].load)):
            if self._scheme.adds(slot, wave):
                wave.append(slot)
        if not (wait := self._deployment.hedge.wait(_kind(round))):
            columns = round.operation.columns
            wait = 2 * columns * round_cost(self._model, layout, len(wave), round.steps).total
        queued = max((serving[slot].load for slot in wave), default=0)
        poll.begin_with(wave, wait * (1.5 + queued))

    def _without(self, slots: set[int], round: Round) -> tuple[int, ...]:
        """Other slots that can decode the round, if there are such."""
        others = frozenset(self._placement.serving.keys() - slots)
        if self._scheme.redundancy(others, round.steps) < 0:
            return ()
        return self._scheme.decoder(others, round.steps).slots

    def _task(self, round: Round, slot: int) -> Task:
        """The same object as in the last round if nothing changed, so that it is not sent again."""
        task, wanted = self._tasks.get(slot), (round.operation, round.source, round.x is not None)
        if task is None or (task.operation, task.source, task.has_x) != wanted:
            shape = (round.reply_rows(self._scheme, slot), round.operation.columns)
            task = self._tasks[slot] = Task(
                self._id,
                slot,
                self._placement.shard_name(slot),
                *wanted,
                ArraySpec("x", self._deployment.dtype.name, shape),
                partial(_arrays, self._scheme),
            )
        return task

    async def _result(
        self, round: Round, poll: Poll, decoder: Decoder, shared: bool
    ) -> Array | list[Reply] | None:
        """None if a reply was wrong, which is then thrown out."""
        replies = {slot: poll.quorum.replies[slot] for slot in decoder.slots}
        if isinstance(round, Call):
            return [Reply(values, slot, poll.asked[slot][0]) for slot, values in replies.items()]
        check, scheme = self._deployment.check, self._scheme
        assert check and isinstance(scheme, StepScheme)
        projection = check.known(round.weights) or await interruptible(
            partial(check.project, round.weights)
        )

        def decode() -> tuple[Array, Array]:
            x = decoder.decode(replies)
            return x, check.passing(projection, round, x, decoder.amplification)

        start = time.monotonic()
        x, passed = await compute(sum(reply.nbytes for reply in replies.values()), decode)
        self._metrics.decode_seconds.observe(time.monotonic() - start)
        if passed.all():
            if self.suspects:
                self.suspects.blame(Blame([]))
            return x
        if shared and passed.any():
            raise PartlyChecked(x, passed)
        faults = await interruptible(partial(check.audit, projection, scheme, round, replies))
        wrong = [Reply(replies[slot], slot, poll.discard(slot)) for slot in faults]
        most = 2 * list(faults.values()).count("wrong_value") > len(replies)
        if most and scheme.plan.workers > 1:
            # When most disagree with the master, only better replies from others convict them.
            if self.suspects.blame(Blame(wrong), round.steps):
                return None
            raise Unverified(MOST_DISAGREE)
        self._metrics.audits.inc()
        for reply in wrong:
            accuse(reply)
        if wrong:
            return None
        if not (shared or np.isfinite(x).all()):
            # The workers overflowed as the master would, and every driver looks for that.
            return x
        raise Unverified(TOO_LARGE if np.abs(x).max() > 1e300 else ROUNDING_GREW)

    def _account(self, round: Round, poll: Poll, decoder: Decoder, seconds: float) -> None:
        metrics, deployment, now = self._metrics, self._deployment, time.monotonic()
        for slot, (link, request) in poll.asked.items():
            if request.reply is not None:
                link.pace.observe(request.latency, request.late_after, now)
                metrics.replies["used" if slot in decoder.slots else "late"].inc()
        metrics.rounds[self._scheme.plan.scheme].inc()
        metrics.round_seconds.observe(seconds)
        metrics.amplification.observe(decoder.amplification)
        if self._hedging or self.copies > 1:
            # One that was overdue, and merely beat its stand-in, is not asked first again.
            tardy = poll.overdue.intersection(decoder.slots)
            wave = (tardy and self._without(poll.overdue, round)) or decoder.slots
            deployment.hedge.learn(_kind(round), wave, seconds)
        columns = round.operation.columns
        cost = round_cost(self._model, deployment.layout, len(poll.asked), round.steps, columns)
        weight = 0.1 if deployment.measured_seconds else 1.0
        deployment.predicted_seconds += weight * (cost.total - deployment.predicted_seconds)
        deployment.measured_seconds += weight * (seconds - deployment.measured_seconds)
        deployment.measured_columns += weight * (columns - deployment.measured_columns)
        # The work of other rounds is only an estimate, so they say little about the machines.
        if isinstance(round, Steps) and columns == 1 and self._alone():
            self._model = self._cluster.calibration.observe(self._model, cost, seconds)


def _kind(round: Round) -> tuple[object, ...]:
    """Rounds of one kind take about as long as each other."""
    return round.operation.name, round.steps, int(4 * math.log2(round.operation.columns))


def _arrays(scheme: Scheme, task: Task, x: Array | None, with_source: bool) -> dict[str, Array]:
    steps = len(task.operation.parameters)
    arrays = {} if x is None else {"x": scheme.x_for(task.slot, x, steps)}
    if with_source and task.source:
        arrays[task.source.name] = scheme.source_for(task.slot, task.source)
    return arrays
