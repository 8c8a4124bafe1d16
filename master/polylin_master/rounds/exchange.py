"""Following one solve's driver, and having the rounds that it asks for run."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import LimitExceeded, Overloaded
from polylin_master.cluster.calibration import awake
from polylin_master.cluster.cluster import Cluster
from polylin_master.gate import Admission
from polylin_master.rounds.batching import Seat
from polylin_master.rounds.deployment import Deployment
from polylin_master.rounds.line import Line
from polylin_master.rounds.poll import HUNG_ROUNDS, Overdue
from polylin_master.rounds.quorum import tolerable_amplification
from polylin_master.rounds.round import (
    Blame,
    Call,
    Draw,
    Pause,
    Reply,
    Round,
    Rounds,
    Unfinished,
    Unverified,
)
from polylin_master.threads import INLINE_BYTES, compute

MAX_TRACED_ROUNDS = 2000
# A driver gets memory that it could do without only if this share stays free for other calls.
SPARE_SHARE = 1 / 4

T = TypeVar("T")


class Exchange:
    def __init__(
        self,
        deployment: Deployment,
        cluster: Cluster,
        rtol: float,
        admitted: Admission | None = None,
        base: int = 0,
        trace: list[list[float]] | None = None,
    ) -> None:
        """`admitted` takes turns with other solves, and needs `base` bytes beside what its driver
        draws. `trace` collects each round's reply times.
        """
        self._deployment, self._admitted, self._trace = deployment, admitted, trace
        self._base = base
        self._reserved = admitted.memory.nbytes if admitted else 0
        # Whether other calls had memory that the driver asked for.
        self.crowded = False
        alone = (lambda: admitted.alone) if admitted else bool
        self._line = Line(deployment, cluster, tolerable_amplification(rtol), alone=alone)
        self._batcher, self._seat = deployment.batcher, Seat(self._line)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._batcher.leave(self._seat)
        self._line.close()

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
            if self._admitted:
                await self._admitted.turn()
            step = await compute(work(), partial(_resume, driver, result))
            if isinstance(step, tuple):
                return step[0]
            if isinstance(step, Pause):
                result = None
                if isinstance(step, Draw):
                    await self._draw(step)
            elif isinstance(step, Blame):
                result = self._line.suspects.blame(step)
            else:
                try:
                    result = await self._run(step, deadline())
                except Unverified as cause:
                    result = cause

    async def _draw(self, step: Draw) -> None:
        if not self._admitted:
            return
        hold, nbytes = self._admitted.memory, max(self._base + step.nbytes, self._reserved)
        account = hold.account
        # This gives back the basis of the cycle before.
        hold.resize(min(hold.nbytes, nbytes))
        others, room = account.used - account.kept - hold.nbytes, account.limit - account.kept
        try:
            if not step.optional:
                return await self._admitted.reserve(nbytes, "the basis")
            spare = nbytes == hold.nbytes or others + nbytes <= (1 - SPARE_SHARE) * room
            if spare and hold.try_grow(nbytes):
                return
            self.crowded |= others > 0
        except (LimitExceeded, Overloaded) as refusal:
            self.crowded |= isinstance(refusal, Overloaded)
        step.refused()

    async def _run(self, round: Round, deadline: float) -> Array | list[Reply]:
        result: Array | list[Reply]
        divided, start = isinstance(round, Call) and round.by_column, time.monotonic()
        try:
            if isinstance(round, Call) and divided:
                result, seconds = await self._divided(round, deadline)
            else:
                result, seconds = await self._batcher.run(self._seat, round, deadline)
        except Overdue as overdue:
            expected = self._line.expected(round.operation.columns, round.steps)
            long = divided or time.monotonic() - start < HUNG_ROUNDS * expected
            if not long or self._deployment.placement.shortfall:
                raise
            if not overdue.silent or len(await awake(overdue.silent)) < len(overdue.silent):
                raise
            raise Unfinished("the workers had not ended their round; raise the timeout") from None
        if self._trace is not None and len(self._trace) < MAX_TRACED_ROUNDS:
            self._trace.append(seconds)
        return result

    async def _divided(self, call: Call, deadline: float) -> tuple[list[Reply], list[float]]:
        """Give each copy that can work beside the others some of the columns."""
        pieces = call.divided(self._line.copies)
        lines = [self._line.branch(self._line.suspects) for _ in pieces]
        tasks = [
            asyncio.create_task(line.run(piece, deadline, crowded=len(pieces) > 1))
            for line, piece in zip(lines, pieces, strict=True)
        ]
        try:
            replies = [reply for each in await asyncio.gather(*tasks) for reply in each]
        finally:
            for line, task in zip(lines, tasks, strict=True):
                task.cancel()
                task.add_done_callback(partial(_close, line))
        times = [line.poll.seconds for line in lines if line.poll]
        return replies, times[0] if len(times) == 1 else np.fmin.reduce(times).tolist()


def _close(line: Line, task: asyncio.Task[Any]) -> None:
    """This also stops a worker that was overtaken by its stand-in."""
    line.close()
    if not task.cancelled():
        task.exception()


def _resume(driver: Rounds[Any], result: object) -> Round | Blame | Pause | tuple[Any]:
    """What the driver yields next, or in a tuple what it returns."""
    try:
        return driver.throw(result) if isinstance(result, Unverified) else driver.send(result)
    except StopIteration as stop:
        return (stop.value,)
