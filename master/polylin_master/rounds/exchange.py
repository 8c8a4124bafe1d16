"""Following one solve's driver, and having the rounds that it asks for run."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from polylin_common.errors import LimitExceeded, Overloaded
from polylin_master.cluster.calibration import awake
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.link import Link
from polylin_master.cluster.pace import HUNG_ROUNDS
from polylin_master.gate import Admission
from polylin_master.rounds.batching import Batcher
from polylin_master.rounds.deployment import Deployment
from polylin_master.rounds.machine import tolerable_amplification
from polylin_master.rounds.round import (
    Blame,
    Call,
    Draw,
    Pause,
    Round,
    Rounds,
    T,
    Unfinished,
    Unverified,
)
from polylin_master.rounds.runner import Overdue, RoundResult, RoundRunner
from polylin_master.threads import INLINE_BYTES, compute

MAX_TRACED_ROUNDS = 2000
# A driver gets memory that it could do without only if this share stays free for other calls.
SPARE_SHARE = 1 / 4


class Exchange:
    """An exchange stands between one solve's driver and a deployment, and does what it yields."""

    def __init__(
        self,
        deployment: Deployment,
        batcher: Batcher,
        cluster: Cluster,
        rtol: float,
        admitted: Admission,
        base: int,
        trace: list[list[float]] | None = None,
    ) -> None:
        """`admitted` takes turns with other solves, and needs `base` bytes beside what its driver
        draws. `trace` collects each round's reply times.
        """
        self._deployment, self._batcher, self._metrics = deployment, batcher, cluster.metrics
        self._admitted, self._base, self._reserved = admitted, base, admitted.memory.nbytes
        self._trace = trace
        # True once the driver has been refused memory because other calls had it.
        self.crowded = False
        self._runner = RoundRunner(deployment, cluster, tolerable_amplification(rtol), admitted)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._batcher.leave(self._runner)
        self._runner.close()

    async def drive(
        self,
        driver: Rounds[T],
        deadline: Callable[[], float],
        work: Callable[[], int] = lambda: INLINE_BYTES,
    ) -> T:
        """Run a driver to its end. `work` is called each time that the driver is to go on, and
        tells about how many bytes it will then read."""
        result: Any = None
        while True:
            await self._admitted.turn()
            step, returned = await compute(work(), partial(_resume, driver, result))
            if step is None:
                return returned
            if isinstance(step, Pause):
                result = isinstance(step, Draw) and await self._draw(step)
            elif isinstance(step, Blame):
                result = self._blame(step)
            else:
                try:
                    result = (await self._run(step, deadline())).values
                except Unverified as cause:
                    result = cause

    def _blame(self, blame: Blame) -> bool:
        """Return whether the driver should repeat its call."""
        if blame.replies:
            self._metrics.audits.inc()
        ruling = self._runner.suspects.rule(blame.replies)
        self._runner.enforce(ruling)
        return ruling.repeat

    async def _draw(self, step: Draw) -> bool:
        """Reserve the memory that the driver is about to use. Return False if it may not."""
        memory, nbytes = self._admitted.memory, max(self._base + step.nbytes, self._reserved)
        account = memory.account
        # This gives back the basis of the cycle before.
        memory.resize(min(memory.nbytes, nbytes))
        if step.optional:
            others, room = account.used - account.kept - memory.nbytes, account.limit - account.kept
            spare = nbytes == memory.nbytes or others + nbytes <= (1 - SPARE_SHARE) * room
            granted = spare and memory.try_grow(nbytes)
            self.crowded |= others > 0 and not granted
            return granted
        try:
            await self._admitted.reserve(nbytes, "the basis")
        except (LimitExceeded, Overloaded) as refusal:
            self.crowded |= isinstance(refusal, Overloaded)
            return False
        return True

    async def _run(self, round: Round, deadline: float) -> RoundResult:
        start = time.monotonic()
        try:
            if isinstance(round, Call) and round.by_column:
                result = await self._run_divided(round, deadline)
            else:
                result = await self._batcher.run(self._runner, round, deadline)
        except Overdue as overdue:
            if await self._is_only_long(round, overdue.silent, time.monotonic() - start):
                raise Unfinished(
                    "the workers had not ended their round; raise the timeout"
                ) from None
            raise
        if self._trace is not None and len(self._trace) < MAX_TRACED_ROUNDS:
            self._trace.append(result.reply_seconds)
        return result

    async def _is_only_long(self, round: Round, silent: list[Link], seconds: float) -> bool:
        """Return whether the silent workers are still at work, and neither missing nor frozen."""
        expected = self._deployment.expected_seconds(round.operation.columns, round.steps)
        plausible = (
            isinstance(round, Call) and round.by_column
        ) or seconds < HUNG_ROUNDS * expected
        if not (plausible and silent) or self._deployment.placement.shortfall:
            return False
        return len(await awake(silent)) == len(silent)

    async def _run_divided(self, call: Call, deadline: float) -> RoundResult:
        """Give each copy that can work beside the others some of the columns."""
        pieces = call.divided(self._deployment.copies)
        runners = [self._runner.sibling(self._runner.suspects) for _ in pieces]
        tasks = [
            asyncio.create_task(runner.run(piece, deadline, crowded=len(pieces) > 1))
            for runner, piece in zip(runners, pieces, strict=True)
        ]
        try:
            results = await asyncio.gather(*tasks)
        finally:
            for runner, task in zip(runners, tasks, strict=True):
                task.cancel()
                # This also stops a worker that was overtaken by its stand-in.
                runner.close()
        if len(results) == 1:
            return results[0]
        replies = [reply for result in results for reply in result.values]
        return RoundResult(replies, np.fmin.reduce([r.reply_seconds for r in results]).tolist())


def _resume(driver: Rounds[Any], result: object) -> tuple[Round | Blame | Pause | None, Any]:
    """Return what the driver yields next, or else None and what it returns."""
    try:
        step = driver.throw(result) if isinstance(result, Unverified) else driver.send(result)
    except StopIteration as stop:
        return None, stop.value
    return step, None
