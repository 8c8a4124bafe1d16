"""Running one solve's rounds on the workers."""

import asyncio
import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from polylin_common.arrays import Array, ArraySpec
from polylin_common.schemes.base import Decoder, Scheme, StepScheme
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.link import Link
from polylin_master.cluster.outbox import Task
from polylin_master.planning.cost import hedging_pays, round_cost
from polylin_master.rounds.deployment import Deployment
from polylin_master.rounds.poll import Poll
from polylin_master.rounds.quorum import tolerable_amplification
from polylin_master.rounds.round import Blame, Call, Reply, Round, Rounds, Steps, Unverified
from polylin_master.threads import INLINE_BYTES, compute, in_turn

MAX_TRACED_ROUNDS = 2000
# After the timeout, the driver gets this long, or a few rounds, to hand back its last iterate.
GRACE_SECONDS = 0.5
_SHALLOWER = "plan the system again with a smaller depth, or with the scheme 'replicated'"
ROUNDING_GREW = f"a round failed its check, as its steps magnify rounding errors; {_SHALLOWER}"
MOST_DISAGREE = (
    "a round failed its check, and most replies differ from the master's own, so either those "
    f"workers are faulty or the steps magnify rounding errors; for the second, {_SHALLOWER}"
)

T = TypeVar("T")

_ids = itertools.count(1)


class Exchange:
    def __init__(
        self,
        deployment: Deployment,
        cluster: Cluster,
        rtol: float,
        alone: Callable[[], bool] = lambda: False,
        trace: list[list[float]] | None = None,
    ) -> None:
        """`alone` tells that no other solve runs. `trace` collects each round's reply times."""
        self._deployment, self._cluster, self._metrics = deployment, cluster, cluster.metrics
        self._placement = deployment.placement
        self._scheme = deployment.placement.scheme
        self._last_resort = tolerable_amplification(rtol)
        self._alone, self._trace = alone, trace
        self._model = cluster.model
        self._hedging = cluster.hedging and hedging_pays(self._model, deployment.layout)
        self._tasks: dict[int, Task] = {}
        self._solve = next(_ids)
        self._used: set[Link] = set()
        self._suspects: dict[Link, Reply] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for link in self._used:
            link.finish(self._solve)

    async def drive(
        self,
        driver: Rounds[T],
        deadline: Callable[[], float],
        work: Callable[[], int] = lambda: INLINE_BYTES,
    ) -> T:
        """Run a driver to its end. `work` is called each time that the driver is to go on, and
        tells about how many bytes it will then read."""
        deployment = self._deployment
        if not deployment.is_set_up:
            async with in_turn(deployment.setting_up, deadline(), "gathered the system's factors"):
                if not deployment.is_set_up:
                    trace, self._trace = self._trace, None
                    rounds = deployment.method.set_up(self._scheme)
                    await self._follow(rounds, deadline, lambda: INLINE_BYTES)
                    deployment.is_set_up, self._trace = True, trace
        return await self._follow(driver, deadline, work)

    async def _follow(
        self, driver: Rounds[T], deadline: Callable[[], float], work: Callable[[], int]
    ) -> T:
        result: Any = None
        while True:
            step = await compute(work(), partial(_resume, driver, result))
            if isinstance(step, tuple):
                return step[0]
            if isinstance(step, Blame):
                result = self._blame(step)
            else:
                try:
                    result = await self._run(step, deadline())
                except Unverified as cause:
                    result = cause

    async def _run(self, round: Round, deadline: float) -> Array | list[Reply]:
        poll = Poll(
            self._placement, round, partial(self._task, round), self._last_resort, self._suspects
        )
        if self._trace is not None and len(self._trace) < MAX_TRACED_ROUNDS:
            self._trace.append(poll.seconds)
        grace = GRACE_SECONDS + 3 * self._deployment.measured_seconds * round.operation.columns
        start = time.monotonic()
        try:
            async with asyncio.timeout_at(max(deadline, asyncio.get_running_loop().time()) + grace):
                self._hedge(round, poll)
                result = None
                while result is None:
                    decoder = await poll.decoder()
                    result = await self._result(round, poll, decoder)
            self._account(round, poll, decoder, time.monotonic() - start)
            return result
        except TimeoutError:
            raise poll.stuck() from None
        finally:
            poll.close()
            self._used.update(link for link, _ in poll.asked.values())

    def _blame(self, blame: Blame, steps: int = 1) -> bool:
        if blame.replies:
            self._metrics.audits.inc()
            self._suspects |= {reply.author: reply for reply in blame.replies}
            doubted = {reply.slot for reply in self._suspects.values()}
            others = frozenset(range(self._scheme.plan.workers)) - doubted
            if self._scheme.redundancy(others, steps) >= 0:
                return True
        else:
            for reply in self._suspects.values():
                _accuse(reply)
            # The next round must not be given to the accused.
            self._cluster.reconcile()
        self._suspects.clear()
        return False

    def _hedge(self, round: Round, poll: Poll) -> None:
        hedge, kind = self._deployment.hedge, _kind(round)
        if not self._hedging:
            return
        if isinstance(round, Call) and round.prepared and (wait := hedge.wait(kind)):
            poll.begin_with(round.prepared, wait)
        elif first := hedge.first_wave(kind):
            serving = self._placement.serving
            behind = {slot for slot, link in serving.items() if link.behind}
            fit = serving.keys() - behind >= set(first[0])
            if wave := first[0] if fit else self._without(behind, round):
                poll.begin_with(wave, first[1])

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
                self._solve,
                slot,
                self._placement.shard_name(slot),
                *wanted,
                ArraySpec("x", self._deployment.method.problem.dtype.name, shape),
                partial(_arrays, self._scheme),
            )
        return task

    async def _result(
        self, round: Round, poll: Poll, decoder: Decoder
    ) -> Array | list[Reply] | None:
        """None if a reply was wrong, which is then thrown out."""
        replies = {slot: poll.quorum.replies[slot] for slot in decoder.slots}
        if isinstance(round, Call):
            return [Reply(values, slot, poll.asked[slot][0]) for slot, values in replies.items()]
        check, scheme = self._deployment.check, self._scheme
        assert check and isinstance(scheme, StepScheme)
        projection = check.known(round.weights) or await asyncio.to_thread(
            check.project, round.weights
        )

        def decode() -> tuple[Array, bool]:
            x = decoder.decode(replies)
            return x, check.passes(projection, round, x, decoder.amplification)

        start = time.monotonic()
        x, passed = await compute(sum(reply.nbytes for reply in replies.values()), decode)
        self._metrics.decode_seconds.observe(time.monotonic() - start)
        if passed:
            if self._suspects:
                self._blame(Blame([]))
            return x
        faults = await asyncio.to_thread(check.audit, projection, scheme, round, replies)
        wrong = [Reply(replies[slot], slot, poll.discard(slot)) for slot in faults]
        most = 2 * list(faults.values()).count("wrong_value") > len(replies)
        if most and scheme.plan.workers > 1:
            # When most disagree with the master, only better replies from others convict them.
            if self._blame(Blame(wrong), round.steps):
                return None
            raise Unverified(MOST_DISAGREE)
        self._metrics.audits.inc()
        for reply in wrong:
            _accuse(reply)
        if wrong:
            return None
        if not np.isfinite(x).all():
            # The workers overflowed as the master would, and every driver looks for that.
            return x
        raise Unverified(ROUNDING_GREW)

    def _account(self, round: Round, poll: Poll, decoder: Decoder, seconds: float) -> None:
        metrics, deployment, now = self._metrics, self._deployment, time.monotonic()
        for slot, (link, request) in poll.asked.items():
            if request.reply is not None:
                link.pace.observe(request.latency, request.late_after, now)
                metrics.replies["used" if slot in decoder.slots else "late"].inc()
        metrics.rounds[self._scheme.plan.scheme].inc()
        metrics.iterations.inc(round.steps)
        metrics.round_seconds.observe(seconds)
        metrics.amplification.observe(decoder.amplification)
        if self._hedging:
            # One that was overdue, and merely beat its stand-in, is not asked first again.
            tardy = poll.overdue.intersection(decoder.slots)
            wave = (tardy and self._without(poll.overdue, round)) or decoder.slots
            deployment.hedge.learn(_kind(round), wave, seconds)
        columns = round.operation.columns
        cost = round_cost(self._model, deployment.layout, len(poll.asked), round.steps, columns)
        weight = 0.1 if deployment.measured_seconds else 1.0
        deployment.predicted_seconds += weight * (cost.total - deployment.predicted_seconds)
        deployment.measured_seconds += weight * (seconds - deployment.measured_seconds)
        # The work of other rounds is only an estimate, so they say little about the machines.
        if isinstance(round, Steps) and columns == 1 and self._alone():
            self._model = self._cluster.calibration.observe(self._model, cost, seconds)


def _resume(driver: Rounds[Any], result: object) -> Round | Blame | tuple[Any]:
    """What the driver yields next, or in a tuple what it returns."""
    try:
        return driver.throw(result) if isinstance(result, Unverified) else driver.send(result)
    except StopIteration as stop:
        return (stop.value,)


def _kind(round: Round) -> tuple[object, ...]:
    """Rounds of one kind take about as long as each other."""
    return round.operation.name, round.steps, round.operation.columns


def _accuse(reply: Reply) -> None:
    if np.isfinite(reply.values).all():
        reply.author.accuse("wrong_value", "it replied with wrong numbers")
    else:
        reply.author.accuse("not_finite", "it replied with NaN or infinity")


def _arrays(scheme: Scheme, task: Task, x: Array | None, with_source: bool) -> dict[str, Array]:
    steps = len(task.operation.parameters)
    arrays = {} if x is None else {"x": scheme.x_for(task.slot, x, steps)}
    if with_source and task.source:
        arrays[task.source.name] = scheme.source_for(task.slot, task.source)
    return arrays
