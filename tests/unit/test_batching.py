"""The batcher, on a line whose rounds end when the test says so."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest

from polylin_common.errors import NotEnoughWorkers
from polylin_master.rounds import batching
from polylin_master.rounds.batching import Batcher, Seat
from polylin_master.rounds.line import PartlyChecked
from polylin_master.rounds.round import Steps, Unverified


class Line:
    """A round doubles x. One with a negative column fails its check in that column."""

    suspects, last_resort, shares = (), 1.0, True
    poll = SimpleNamespace(seconds=[], stuck=lambda: NotEnoughWorkers("stuck"))

    def __init__(self, lanes=1):
        self.lanes, self.batcher, self.rounds = lanes, Batcher(), []
        self.open, self.branches = asyncio.Event(), 0

    def branch(self):
        self.branches += 1
        return self

    def close(self):
        self.branches -= 1

    def patience(self, deadline, columns):
        return deadline + 0.01 * columns

    async def run(self, round, deadline, solves=1):
        self.rounds.append(round.x[0].tolist())
        await self.open.wait()
        if (passed := round.x[0] >= 0).all():
            return 2 * round.x
        raise PartlyChecked(2 * round.x, passed) if solves > 1 else Unverified("bad")

    async def solve(self, value, weights=(1.0,), timeout=60, rounds=1):
        seat, deadline = Seat(self), asyncio.get_running_loop().time() + timeout
        try:
            x = np.full((3, 1), float(value))
            for _ in range(rounds):
                x, _ = await self.batcher.run(seat, Steps(x, None, weights), deadline)
            return x[0, 0]
        finally:
            self.batcher.leave(seat)

    async def begin(self, *solves):
        tasks = [asyncio.create_task(solve) for solve in solves]
        await settled()
        return tasks

    async def finish(self, tasks):
        self.open.set()
        results = await asyncio.gather(*tasks, return_exceptions=True)
        await settled()
        assert self.branches == self.batcher._busy == len(self.batcher._expected) == 0
        return results


async def settled():
    for _ in range(10):
        await asyncio.sleep(0)


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """Nothing here may depend on a wait running out."""
    for name in ("PATIENCE_SECONDS", "LINGER", "MAX_LINGER_SECONDS"):
        monkeypatch.setattr(batching, name, 1e9)


def scenario(test):
    return lambda: asyncio.run(asyncio.wait_for(test(), 30))


@scenario
async def test_the_first_solve_starts_at_once_and_the_rest_go_together():
    line = Line()
    tasks = await line.begin(*map(line.solve, (1, 2, 3, 4)), line.solve(5, weights=(0.5,)))
    assert line.rounds == [[1]]
    assert await line.finish(tasks) == [2, 4, 6, 8, 10]
    assert line.rounds == [[1], [2, 3, 4], [5]]


@scenario
async def test_solves_fall_into_step_and_the_lane_waits_for_none_that_has_asked():
    line = Line()
    tasks = await line.begin(line.solve(1, rounds=4), line.solve(3, rounds=3), line.solve(5))
    assert await line.finish(tasks) == [16, 24, 10]
    assert line.rounds == [[1], [2, 3, 5], [4, 6], [8, 12]]


@scenario
async def test_a_solve_times_out_of_a_shared_round_and_the_others_stay():
    line = Line()
    tasks = await line.begin(line.solve(1), line.solve(2), line.solve(3, timeout=1))
    tasks[0].cancel()
    await asyncio.wait(tasks[2:])
    _, kept, late = await line.finish(tasks)
    assert kept == 4 and isinstance(late, NotEnoughWorkers) and line.rounds == [[1], [2, 3]]


@scenario
async def test_free_lanes_are_used_before_anyone_waits():
    line = Line(lanes=2)
    tasks = await line.begin(*map(line.solve, (1, 2, 3)))
    assert line.rounds == [[1], [2]]
    assert await line.finish(tasks) == [2, 4, 6]


@scenario
async def test_a_round_is_bounded_in_width():
    line = Line()
    tasks = await line.begin(*map(line.solve, range(200)))
    assert await line.finish(tasks) == list(range(0, 400, 2))
    assert list(map(len, line.rounds)) == [1, 128, 71]


@scenario
async def test_only_the_column_that_failed_its_check_is_repeated():
    line = Line()
    results = await line.finish(await line.begin(*map(line.solve, (1, 2, -3, 4))))
    assert isinstance(results.pop(2), Unverified) and results == [2, 4, 8]
    assert line.rounds == [[1], [2, -3, 4], [-3]]


@scenario
async def test_a_solve_whose_time_is_up_does_not_wait_for_a_lane():
    line = Line()
    tasks = await line.begin(line.solve(1), line.solve(2), line.solve(3, timeout=0))
    await asyncio.sleep(0.01)
    assert line.rounds == [[1], [3]]
    assert await line.finish(tasks) == [2, 4, 6]


@pytest.mark.parametrize("ticks", range(8))
@pytest.mark.parametrize("victims", [[0], [1], [1, 2], [1, 2, 3]])
def test_solves_may_be_cancelled_at_any_moment(victims, ticks):
    async def run():
        line = Line()
        tasks = await line.begin(*map(line.solve, range(4)))
        line.open.set()
        for _ in range(ticks):
            await asyncio.sleep(0)
        for victim in victims:
            tasks[victim].cancel()
        results = await line.finish(tasks)
        assert all(results[i] == 2 * i for i in range(4) if i not in victims)

    asyncio.run(run())
