"""The batcher, with runners whose rounds end when the test says so."""

import asyncio
import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from polylin_common.errors import NotEnoughWorkers
from polylin_master.rounds import batching
from polylin_master.rounds.batching import Batcher
from polylin_master.rounds.round import Steps, Unverified
from polylin_master.rounds.runner import RoundResult


class Runner:
    """A round doubles x. One with a negative column fails its check in that column."""

    suspects, max_amplification = SimpleNamespace(workers={}), 1.0

    def __init__(self, plan):
        self.plan, self.id = plan, next(plan.ids)
        plan.runners.add(self)

    def sibling(self):
        return Runner(self.plan)

    def close(self):
        self.plan.runners.remove(self)

    def give_up_at(self, deadline, columns):
        return deadline

    def overdue(self):
        return NotEnoughWorkers("stuck")

    async def run(self, round, deadline, solves=1):
        self.plan.rounds.append(round.x[0].tolist())
        self.plan.began.set()
        await self.plan.open.wait()
        if (passed := round.x[0] >= 0).all():
            return RoundResult(2 * round.x, [])
        if solves > 1:
            return RoundResult(2 * round.x, [], passed)
        raise Unverified("bad")


class Plan:
    sparse, users, on_masters_cores = False, 1, False
    placement = SimpleNamespace(serving={0: "worker"})
    layout = SimpleNamespace(plan=SimpleNamespace(workers=1))

    def __init__(self, lanes=1):
        self.lanes, self.batcher, self.rounds = lanes, Batcher(), []
        self.open, self.began = asyncio.Event(), asyncio.Event()
        self.ids, self.runners = itertools.count(), set()

    async def solve(self, value, weights=(1.0,), timeout=60, rounds=1):
        runner, deadline = Runner(self), asyncio.get_running_loop().time() + timeout
        try:
            x = np.full((3, 1), float(value))
            for _ in range(rounds):
                x = (await self.batcher.run(runner, Steps(x, None, weights), deadline)).values
            return x[0, 0]
        finally:
            self.batcher.leave(runner)
            runner.close()

    async def begin(self, *solves):
        tasks = [asyncio.create_task(solve) for solve in solves]
        await settled()
        return tasks

    async def finish(self, tasks):
        self.open.set()
        results = await asyncio.gather(*tasks, return_exceptions=True)
        await settled()
        batcher = self.batcher
        assert not (self.runners or batcher._running or batcher._expected or batcher._batches)
        return results


async def settled():
    for _ in range(10):
        await asyncio.sleep(0)


@pytest.fixture(autouse=True)
def endless_waits(monkeypatch):
    """Nothing here may depend on a wait running out."""
    for name in ("QUEUE_TIMEOUT_SECONDS", "LINGER", "MAX_LINGER_SECONDS"):
        monkeypatch.setattr(batching, name, 1e9)


def scenario(test):
    return lambda: asyncio.run(asyncio.wait_for(test(), 30))


@scenario
async def test_the_first_solve_starts_at_once_and_the_rest_go_together():
    plan = Plan()
    tasks = await plan.begin(*map(plan.solve, (1, 2, 3, 4)), plan.solve(5, weights=(0.5,)))
    assert plan.rounds == [[1]]
    assert await plan.finish(tasks) == [2, 4, 6, 8, 10]
    assert plan.rounds == [[1], [2, 3, 4], [5]]


@scenario
async def test_solves_fall_into_step_and_the_lane_waits_for_none_that_has_asked():
    plan = Plan()
    tasks = await plan.begin(plan.solve(1, rounds=4), plan.solve(3, rounds=3), plan.solve(5))
    assert await plan.finish(tasks) == [16, 24, 10]
    assert plan.rounds == [[1], [2, 3, 5], [4, 6], [8, 12]]


@scenario
async def test_a_solve_times_out_of_a_shared_round_and_the_others_stay():
    plan = Plan()
    tasks = await plan.begin(plan.solve(1), plan.solve(2), plan.solve(3, timeout=1))
    tasks[0].cancel()
    await asyncio.wait(tasks[2:])
    _, kept, late = await plan.finish(tasks)
    assert kept == 4 and isinstance(late, NotEnoughWorkers) and plan.rounds == [[1], [2, 3]]


@scenario
async def test_free_lanes_are_used_before_anyone_waits():
    plan = Plan(lanes=2)
    tasks = await plan.begin(*map(plan.solve, (1, 2, 3)))
    assert plan.rounds == [[1], [2]]
    assert await plan.finish(tasks) == [2, 4, 6]


@scenario
async def test_a_round_is_bounded_in_width():
    plan = Plan()
    tasks = await plan.begin(*map(plan.solve, range(200)))
    assert await plan.finish(tasks) == list(range(0, 400, 2))
    assert list(map(len, plan.rounds)) == [1, 128, 71]


@scenario
async def test_only_the_column_that_failed_its_check_is_repeated():
    plan = Plan()
    results = await plan.finish(await plan.begin(*map(plan.solve, (1, 2, -3, 4))))
    assert isinstance(results.pop(2), Unverified) and results == [2, 4, 8]
    assert plan.rounds == [[1], [2, -3, 4], [-3]]


@scenario
async def test_a_solve_whose_time_is_up_does_not_wait_for_a_lane():
    plan = Plan()
    tasks = await plan.begin(plan.solve(1), plan.solve(2), plan.solve(3, timeout=0))
    while len(plan.rounds) < 2:
        plan.began.clear()
        await plan.began.wait()
    assert plan.rounds == [[1], [3]]
    assert await plan.finish(tasks) == [2, 4, 6]


@pytest.mark.parametrize("ticks", range(8))
@pytest.mark.parametrize("victims", [[0], [1], [1, 2], [1, 2, 3]])
def test_solves_may_be_cancelled_at_any_moment(victims, ticks):
    async def run():
        plan = Plan()
        tasks = await plan.begin(*map(plan.solve, range(4)))
        plan.open.set()
        for _ in range(ticks):
            await asyncio.sleep(0)
        for victim in victims:
            tasks[victim].cancel()
        results = await plan.finish(tasks)
        assert all(results[i] == 2 * i for i in range(4) if i not in victims)

    asyncio.run(run())


@scenario
async def test_on_the_masters_cores_a_crowd_is_waited_for_again():
    plan = Plan()
    plan.on_masters_cores = True
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batching, "CROWD_LINGER", 1e9)
        await plan.finish(await plan.begin(*map(plan.solve, range(9))))
        early = await plan.begin(*map(plan.solve, range(7)))
        assert list(map(len, plan.rounds)) == [1, 8]
        await plan.finish([*early, *await plan.begin(plan.solve(7))])
    assert list(map(len, plan.rounds)) == [1, 8, 8]
