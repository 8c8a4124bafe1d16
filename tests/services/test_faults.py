"""Workers that die, freeze, dawdle and lie."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import polylin
from polylin import gallery
from polylin_common.security import Security
from polylin_master.cluster import pool
from polylin_master.metrics import Metrics
from tests.reference import plain_steps, relative_error
from tests.stack import closed_port, eventually, frozen

A, Y = gallery.contraction(60), np.ones(60)
CODED = {"scheme": "polylin", "depth": 2}


def solves_exactly(system, steps=12, **options):
    result = system.solve(Y, iterations=steps, **options)
    assert relative_error(result.x, plain_steps(A, 0 * Y, Y, [1] * steps)) < 1e-11
    return result


def about(client, worker):
    return next(info for info in client.workers() if info.address == worker.address)


def holders(client, workers):
    return [worker for worker in workers if about(client, worker).shards]


def test_the_master_may_start_first_and_preprocess_waits_for_workers(stack):
    address = closed_port()
    client = stack.connect(stack.master([address.replace("127.0.0.1", "localhost")]))
    with pytest.raises(polylin.NotEnoughWorkers, match="0 workers"):
        client.preprocess(polylin.Iteration(A), timeout=0.3)
    with ThreadPoolExecutor() as threads:
        pending = threads.submit(client.preprocess, polylin.Iteration(A))
        stack.workers(1, listen=address)
        solves_exactly(pending.result())


def test_a_name_is_looked_up_again_and_a_live_link_outlasts_its_record(stack, monkeypatch):
    (first,) = stack.workers(1)
    (second,) = stack.workers(1, listen=first.address.replace("127.0.0.1", "127.0.0.2"))
    records = {"127.0.0.1"}

    async def resolve(host):
        return set(records)

    async def scenario():
        found = pool.Pool(
            [f"workers:{first.address.split(':')[1]}"], Security(), Metrics(), 1, list
        )
        task = asyncio.create_task(found.run())

        async def expect(*workers):
            wanted = {worker.address for worker in workers}
            async with asyncio.timeout(30):
                while not {link.address for link in found.links} == found.members.keys() == wanted:
                    await asyncio.sleep(0.02)

        await expect(first)
        records.symmetric_difference_update({"127.0.0.1", "127.0.0.2"})
        await expect(first, second)
        first.kill()
        await expect(second)
        task.cancel()

    monkeypatch.setattr(pool, "_resolve", resolve)
    monkeypatch.setattr(pool, "LOOKUP_SECONDS", 0.05)
    asyncio.run(scenario())


def test_a_spare_then_a_restarted_worker_take_over_and_a_waiting_solve_goes_on(stack):
    client, master, workers = stack.cluster(5)
    system = client.preprocess(polylin.Iteration(A), workers=4, **CODED)
    first, second, third, _ = holders(client, workers)
    first.kill()
    solves_exactly(system)
    eventually(lambda: len(holders(client, workers)) == 4 and not about(client, first).shards)

    waiting = []

    def interfere(progress):
        if progress.rounds and not waiting:
            waiting.append(None)
            second.kill()
            third.kill()
        elif progress.waiting and len(waiting) == 1:
            waiting.append(progress.waiting)
            second.restart()

    result = solves_exactly(system, 2000, progress=interfere)
    assert "2 of 4 workers have their shard, and a round needs 3" in waiting[1]
    assert result.rounds == 1000
    assert master.metric("polylin_system_redundancy") == 0


def test_a_shrunken_cluster_says_what_it_lacks_and_can_be_planned_again(stack):
    client, _, workers = stack.cluster(4)
    system = client.preprocess(polylin.Iteration(A), **CODED)
    for worker in workers[:2]:
        worker.kill()
    with pytest.raises(polylin.NotEnoughWorkers, match=r"2 of 4 workers .* needs 3"):
        system.solve(Y, timeout=0.5)
    assert system.describe().state == "unavailable"
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(solves_exactly, system)
        assert (system.replan().workers, system.plan.threshold) == (2, 1)
        waiting.result()
    eventually(lambda: workers[2].metric("polylin_worker_shards") == 1)


def test_preprocess_survives_a_frozen_worker_which_later_gets_its_shard(stack):
    client, _, workers = stack.cluster(4)
    with frozen(workers[0].pid):
        system = client.preprocess(polylin.Iteration(A), **CODED)
        assert (system.info.state, system.info.filled_slots) == ("degraded", 3)
        solves_exactly(system)
        eventually(lambda: about(client, workers[0]).state == "unreachable")
    eventually(lambda: system.describe().state == "ready")


def test_workers_on_one_core_are_asked_sparingly_and_a_frozen_one_is_still_covered(stack):
    core = {min(os.sched_getaffinity(0))}
    workers = stack.workers(3, confine=lambda pid: os.sched_setaffinity(pid, core))
    master = stack.master(workers)
    a, y = gallery.contraction(2500), np.ones(2500)
    system = stack.connect(master).preprocess(polylin.Iteration(a), parts=1, depth=1, stragglers=2)
    expected = plain_steps(a, 0 * y, y, [1] * 40)
    assert relative_error(system.solve(y, iterations=40).x, expected) < 1e-12
    assert master.metric("polylin_round_requests_total") < 3 * 40
    for worker in workers:
        with frozen(worker.pid):
            assert relative_error(system.solve(y, iterations=40).x, expected) < 1e-12


def test_a_frozen_worker_builds_no_backlog(stack):
    client, _, workers = stack.cluster(4)
    system = client.preprocess(polylin.Iteration(A), **CODED)
    with frozen(workers[0].pid):
        for _ in range(20):
            solves_exactly(system)
    with frozen(workers[1].pid):
        solves_exactly(system, 2)
    assert workers[0].metric("polylin_worker_rounds_total") <= 3


def test_a_busy_worker_is_not_taken_for_dead(stack):
    client, master, (worker,) = stack.cluster(1, misbehaving=True)
    system, reports = client.preprocess(polylin.Iteration(A)), []

    def release(progress):
        # Reports come at most ten times a second, and a silent worker is lost within seven.
        reports.append(progress)
        if len(reports) == 90:
            worker.behave("honest")

    worker.behave("busy")
    solves_exactly(system, progress=release)
    assert len(reports) >= 90
    assert "is lost" not in master.log.read_text()


def test_a_worker_that_stays_slow_is_replaced_by_a_spare(stack):
    client, _, workers = stack.cluster(5, misbehaving=True)
    system = client.preprocess(polylin.Iteration(A), workers=4, **CODED)
    slow = holders(client, workers)[0]
    slow.behave("slow")
    eventually(lambda: solves_exactly(system) and slow not in holders(client, workers))
    assert about(client, slow).state == "slow"
    assert system.describe().state == "ready"


def test_a_hung_worker_that_the_round_needs_is_replaced_during_the_solve(stack):
    client, _, workers = stack.cluster(3, misbehaving=True)
    system = client.preprocess(polylin.Iteration(A), scheme="baseline", workers=2)
    holders(client, workers)[0].behave("busy")
    solves_exactly(system, timeout=40)


def test_late_and_repeated_replies_are_ignored(stack):
    client, master, workers = stack.cluster(3, misbehaving=True)
    system = client.preprocess(polylin.Iteration(A), stragglers=0, **CODED)
    workers[0].behave("echo")
    solves_exactly(system)
    assert master.metric("polylin_worker_faults_total") == 0


def test_each_kind_of_faulty_worker_is_found_set_aside_and_counted(stack):
    client, master, workers = stack.cluster(4, misbehaving=True)
    system = client.preprocess(polylin.Iteration(A), **CODED)
    # Neighbouring slots: without the opposite one, the liar's reply would have a weight of zero.
    liar, witness = sorted(workers, key=lambda worker: about(client, worker).shards)[:2]
    for mood, kind in {"nan": "not_finite", "shape": "shape", "lie": "wrong_value"}.items():
        liar.behave(mood)
        # With an honest worker held back, the liar's reply is sure to be among the first.
        with ThreadPoolExecutor() as threads, frozen(witness.pid):
            solve = threads.submit(solves_exactly, system)
            eventually(lambda: about(client, liar).state == "faulty")
        solve.result()
        assert master.metric("polylin_worker_faults_total", kind=kind) == 1
        assert [w.address for w in client.workers() if w.state == "faulty"] == [liar.address]
        solves_exactly(system)
        liar.behave("honest")
        liar.restart()
        eventually(lambda: about(client, liar).shards)
    liar.behave("corrupt")
    liar.restart()
    eventually(lambda: master.metric("polylin_worker_faults_total", kind="checksum") == 1)
    solves_exactly(system)


def test_with_no_redundancy_a_lie_is_a_wait_and_never_a_wrong_answer(stack):
    client, _, workers = stack.cluster(2, "--quarantine", 2, misbehaving=True)
    system = client.preprocess(polylin.Iteration(A), scheme="baseline")
    workers[0].behave("lie")
    with pytest.raises(polylin.NotEnoughWorkers, match="1 of 2"):
        system.solve(Y, iterations=4, timeout=0.3)
    workers[0].behave("honest")
    solves_exactly(system)


def test_a_liar_with_the_only_copy_is_replaced(stack):
    client, _, workers = stack.cluster(2, misbehaving=True)
    system = client.preprocess(polylin.Iteration(A), stragglers=0, workers=1)
    (liar,) = [worker for worker in workers if about(client, worker).shards]
    liar.behave("lie")
    solves_exactly(system)
    assert about(client, liar).state == "faulty"


def test_when_most_replies_disagree_the_problem_is_suspected(stack):
    client, master, workers = stack.cluster(2, misbehaving=True)
    system = client.preprocess(polylin.Iteration(A), scheme="baseline")
    for worker in workers:
        worker.behave("lie")
    with pytest.raises(polylin.NotConverged, match="most replies differ"):
        system.solve(Y, iterations=4)
    assert master.metric("polylin_worker_faults_total") == 0
