"""The shell around the state machine, on links that answer when the test says so."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest

from polylin import gallery
from polylin_common.operators import Operator
from polylin_common.records import CostModel, Plan
from polylin_common.schemes.base import Layout, Matrices
from polylin_common.schemes.replicated import ReplicatedScheme
from polylin_master.cluster.pace import Pace
from polylin_master.cluster.placement import Placement
from polylin_master.metrics import Metrics
from polylin_master.rounds import runner as runner_module
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.deployment import Deployment
from polylin_master.rounds.round import PlanChanged, Steps
from polylin_master.rounds.runner import Overdue, RoundRunner

A, X = gallery.contraction(8), np.ones((8, 1))


class FakeLink:
    load, behind = 0, False

    def __init__(self, slot):
        self.address, self.shards, self.pace = f"worker{slot}", {f"plan/{slot}"}, Pace()
        self.usable, self.faults, self.finished = True, [], []
        self.requests, self.abandoned = asyncio.Queue(), []
        self.submit, self.finish = self.requests.put_nowait, self.finished.append
        self.abandon = self.abandoned.append

    def accuse(self, kind, evidence):
        self.usable = False
        self.faults.append(kind)

    async def answer(self, **outcome):
        request = await self.requests.get()
        for name, value in outcome.items():
            setattr(request, name, value)
        request.notify(request)
        return request


class Bench:
    """One part with two copies, and a runner whose first round has begun."""

    def __init__(self, timeout=60):
        plan, matrices = Plan("replicated", 1, 2, 1, (), 1), Matrices(Operator(A))
        self.placement = Placement("label", "plan", ReplicatedScheme(plan, matrices), None, None)
        self.links = [FakeLink(0), FakeLink(1)]
        self.placement.serving, self.placement.evicted = dict(enumerate(self.links)), False
        self.cluster = SimpleNamespace(
            model=CostModel(2), hedging=False, metrics=Metrics(), reconcile=self.placement.notify
        )
        self.cluster.pool = SimpleNamespace(usable=[])
        layout = Layout(plan, 1, A.nbytes, X.nbytes)
        self.plan = Deployment(self.placement, layout, RoundCheck(matrices), A.dtype, False, 1)
        self.runner = RoundRunner(self.plan, self.cluster, 1e4)
        self.begin(timeout)

    def begin(self, timeout=60):
        deadline = asyncio.get_running_loop().time() + timeout
        self.round = asyncio.create_task(self.runner.run(Steps(X, None, (1.0,)), deadline))


def run(scenario):
    asyncio.run(asyncio.wait_for(scenario(), 30))


def test_rounds_repeat_one_task_and_leave_nothing_behind():
    async def scenario():
        bench, tasks = Bench(), []
        for _ in range(2):
            tasks.append((await bench.links[0].answer(reply=A @ X)).task)
            assert np.array_equal((await bench.round).values, A @ X)
            assert not bench.placement.watchers
            bench.begin()
        assert tasks[0] is tasks[1]
        assert len(bench.links[1].abandoned) == 2
        assert bench.cluster.metrics.replies["used"].value == 2
        bench.round.cancel()
        bench.runner.close()
        assert [link.finished for link in bench.links] == [[bench.runner.id]] * 2

    run(scenario)


@pytest.mark.parametrize(("error", "fault"), [(1.0, "wrong_value"), (np.nan, "not_finite")])
def test_a_liar_is_set_aside_and_the_other_copy_is_used(error, fault):
    async def scenario():
        bench = Bench()
        await bench.links[1].answer(reply=A @ X + error)
        await bench.links[0].answer(reply=A @ X)
        assert np.array_equal((await bench.round).values, A @ X)
        assert [link.faults for link in bench.links] == [[], [fault]]
        assert bench.cluster.metrics.audits.value == 1

    run(scenario)


def test_a_void_request_is_sent_again_and_a_spare_is_asked_once_it_has_the_slot():
    async def scenario():
        bench, spare = Bench(), FakeLink(0)
        await bench.links[0].answer(void=True)
        again = await bench.links[0].requests.get()
        bench.placement.serving[0] = spare
        bench.placement.notify()
        await spare.answer(reply=A @ X)
        assert again in bench.links[0].abandoned
        assert np.array_equal((await bench.round).values, A @ X)

    run(scenario)


def test_eviction_ends_a_round():
    async def scenario():
        bench = Bench()
        await bench.links[0].requests.get()
        bench.placement.evict()
        with pytest.raises(PlanChanged):
            await bench.round

    run(scenario)


def test_the_timeout_names_the_silent_workers(monkeypatch):
    async def scenario():
        with pytest.raises(Overdue, match=r"0 of 2 workers replied.*from worker0, worker1"):
            await Bench(timeout=0).round

    monkeypatch.setattr(runner_module, "MAX_GRACE_LIMIT", 0)
    run(scenario)


def test_the_forecast_follows_the_cluster():
    async def scenario():
        bench = Bench()
        bench.round.cancel()
        bench.cluster.hedging = True
        for cores in (1, 2):
            bench.cluster.model = CostModel(2, cores=cores)
            assert bench.runner.sibling().plan.copies == cores

    run(scenario)
