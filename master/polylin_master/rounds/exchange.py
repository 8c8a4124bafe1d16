"""Following one solve's driver, and having the rounds that it asks for run."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import NotEnoughWorkers
from polylin_master.cluster.calibration import any_awake
from polylin_master.cluster.cluster import Cluster
from polylin_master.rounds.batching import Seat
from polylin_master.rounds.deployment import Deployment
from polylin_master.rounds.line import Line
from polylin_master.rounds.quorum import tolerable_amplification
from polylin_master.rounds.round import (
    Blame,
    Call,
    Pause,
    Reply,
    Round,
    Rounds,
    Unfinished,
    Unverified,
)
from polylin_master.threads import INLINE_BYTES, compute, in_turn

MAX_TRACED_ROUNDS = 2000

T = TypeVar("T")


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
        self._deployment, self._trace = deployment, trace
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
        deployment = self._deployment
        if not deployment.is_set_up:
            async with in_turn(deployment.setting_up, deadline(), "gathered the system's factors"):
                if not deployment.is_set_up:
                    trace, self._trace = self._trace, None
                    rounds = deployment.method.set_up(deployment.placement.scheme)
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
            if isinstance(step, Pause):
                result = None
            elif isinstance(step, Blame):
                result = self._line.suspects.blame(step)
            else:
                try:
                    result = await self._run(step, deadline())
                except Unverified as cause:
                    result = cause

    async def _run(self, round: Round, deadline: float) -> Array | list[Reply]:
        result: Array | list[Reply]
        if isinstance(round, Call) and round.by_column:
            result, seconds = await self._divided(round, deadline)
        else:
            result, seconds = await self._batcher.run(self._seat, round, deadline)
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
        except NotEnoughWorkers:
            placement = self._deployment.placement
            if placement.shortfall or not await any_awake([*placement.serving.values()]):
                raise
            raise Unfinished("the workers had not ended their round; raise the timeout") from None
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
