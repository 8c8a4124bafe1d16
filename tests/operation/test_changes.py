"""Changing a plan never destroys it: on tight workers, on lost ones, or beside other changes."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import polylin
from polylin import Iteration, Linear, gallery
from tests.reference import true_residual
from tests.services.test_faults import about
from tests.stack import eventually

# Its factors keep about 43 MB, and take about 160 MB to compute.
GRID = gallery.poisson(250)
TIGHT = ("--total-memory", "190MB")
MESH = gallery.poisson(20)


def solves(system, matrix, **options):
    y = np.ones(matrix.shape[0])
    result = system.solve(y, timeout=60, **options)
    assert true_residual(matrix.T if options.get("trans") else matrix, result.x, y) <= 1e-8
    return result


def tight_cluster(stack, *flags, method="direct"):
    workers = stack.workers(2, *TIGHT)
    master = stack.master(workers, *flags)
    client = stack.connect(master)
    client.wait_for_workers(2)
    return client, master, workers, client.preprocess(Linear(GRID, method), solves=10_000)


def add_dense(client, megabytes):
    size = int((megabytes * 1e6 / 8) ** 0.5)
    problem = Iteration(np.full((size, size), 0.5 / size))
    return client.preprocess(problem, parts=1, depth=1, iterations=1)


def all_ready(client):
    return all(info.state == "ready" for info in client.systems())


def restart(client, worker):
    worker.kill()
    eventually(lambda: about(client, worker).state == "unreachable")
    worker.restart()


@pytest.mark.parametrize("method", ["direct", "auto"])
def test_an_update_takes_the_room_of_the_old_factors_while_solves_wait(stack, method):
    _, _, _, system = tight_cluster(stack, method=method)
    before, done, y = system.plan, threading.Event(), np.ones(GRID.shape[0])

    def keep_solving():
        while not done.is_set():
            x = system.solve(y, timeout=60).x
            assert min(true_residual(each * GRID, x, y) for each in (1, 2)) <= 1e-8

    with ThreadPoolExecutor() as threads:
        solving = threads.submit(keep_solving)
        try:
            system.update(2 * GRID)
        finally:
            done.set()
        solving.result()
    assert system.plan == before and solves(system, 2 * GRID).method == "direct"


def test_an_update_with_no_room_even_then_leaves_the_old_values(stack):
    client, _, _, system = tight_cluster(stack)
    add_dense(client, 63)
    with pytest.raises(polylin.PlanRefused, match=r"does not fit|room for"):
        system.update(2 * GRID)
    assert all_ready(client)
    solves(system, GRID)


def test_an_update_that_fails_after_the_old_factors_have_gone_brings_them_back(stack):
    client, _, _, system = tight_cluster(stack)
    singular = GRID.tolil()
    singular[0], singular[1] = 0, 0
    singular[:2, :2] = 1
    with pytest.raises(polylin.InvalidInput, match="singular"):
        system.update(singular)
    solves(system, GRID)
    eventually(lambda: all_ready(client))


@pytest.mark.parametrize("flags", [("--replan-after", 0.5), ("--no-replan",)], ids=str)
def test_factors_return_to_restarted_workers_before_a_smaller_shard(stack, flags):
    client, master, workers, system = tight_cluster(stack, *flags)
    add_dense(client, 50)
    for worker in workers:
        restart(client, worker)
        solves(system, GRID)
        eventually(lambda: all_ready(client))
    assert f"{system.name!r} is planned again" not in master.log.read_text()


def test_a_repair_keeps_a_copy_that_it_could_not_make_again(stack):
    client, _, workers, system = tight_cluster(stack, "--replan-after", 0.5)
    add_dense(client, 50)
    workers[0].kill()
    assert "no better plan" in eventually(lambda: system.describe().detail)
    assert system.info.redundancy == 0
    solves(system, GRID)


def test_a_smaller_shard_steps_aside_while_factors_are_made(stack):
    client, master, workers, system = tight_cluster(stack, "--no-replan")
    dense = add_dense(client, 50)
    master.kill()
    (folder,) = (p.parent for p in stack.state.glob("systems/*/direct_left.npy"))
    hidden = folder.rename(stack.folder / "hidden")
    master.restart()
    eventually(lambda: [len(each.shards) for each in client.workers()] == [1, 1])
    eventually(lambda: all(each.metric("polylin_worker_shards") == 1 for each in workers))
    master.kill()
    hidden.rename(folder)
    master.restart()
    solves(system, GRID)
    eventually(lambda: system.describe().state == dense.describe().state == "ready")


def test_factors_go_to_the_workers_that_can_make_them(stack):
    *large, small = stack.workers(2) + stack.workers(1, "--total-memory", "90MB")
    client = stack.connect(stack.master([*large, small]))
    client.wait_for_workers(3)
    for _ in range(2):
        system = client.preprocess(Linear(GRID, "direct"))
        assert system.info.state == "ready" and solves(system, GRID)
    assert not about(client, small).shards


def test_a_worker_that_cannot_make_its_part_is_planned_without(stack):
    *large, small = stack.workers(3) + stack.workers(1, "--total-memory", "50MB")
    client = stack.connect(stack.master([*large, small]))
    client.wait_for_workers(4)
    system = client.preprocess(Linear(GRID, "direct"), scheme="replicated")
    assert system.info.state == "ready" and solves(system, GRID)
    assert not about(client, small).shards


@pytest.mark.parametrize("stragglers", [1, None])
@pytest.mark.parametrize("method", ["direct", "jacobi"])
def test_changes_tolerate_a_lost_worker_and_keep_its_slot(stack, method, stragglers):
    client, _, workers = stack.cluster(2, "--no-replan")
    system = client.preprocess(Linear(MESH, method), stragglers=stragglers)
    workers[0].kill()
    eventually(lambda: system.describe().state == "degraded")
    wider = MESH + gallery.convection(20) @ gallery.convection(20) / 100
    for matrix in (2 * MESH, wider):
        system.update(matrix, timeout=40)
        assert (system.info.state, system.plan.stragglers) == ("degraded", 1)
        solves(system, matrix)
        solves(system, matrix, trans="T")
    workers[0].restart()
    eventually(lambda: system.describe().redundancy == 1)


def test_updates_in_a_loop_do_not_starve_a_repair(stack):
    client, master, workers = stack.cluster(4, "--replan-after", 1)
    system = client.preprocess(Linear(MESH, "jacobi"), scheme="polylin", depth=1)
    workers[0].kill()

    def updated_and_repaired():
        system.update(2 * MESH)
        return system.info.state == "ready" and master.metric("polylin_replans_total")

    assert eventually(updated_and_repaired) == 1
    assert (system.plan.workers, system.plan.stragglers) == (3, 1)


def test_changes_to_one_system_take_turns(stack):
    client, _, workers = stack.cluster(2, misbehaving=True)
    system = client.preprocess(Linear(MESH, "jacobi"), name="s", depth=1)
    for worker in workers:
        worker.behave("deaf")
    with ThreadPoolExecutor() as threads:
        replanning = threads.submit(client.system("s").replan, depth=3)
        eventually(lambda: all(w.shard_bytes > system.plan.shard_bytes for w in client.workers()))
        updating = threads.submit(system.update, 2 * MESH)
        eventually(lambda: list(stack.state.glob("incoming/*/matrix.data.npy")))
        with pytest.raises(polylin.Unavailable, match="another call changed system 's'"):
            stack.connect(stack.services[-1], retry=False).system("s").replan(timeout=0.2)
        for worker in workers:
            worker.behave("honest")
        assert replanning.result().depth == 3
        updating.result()
    assert system.plan.depth == 3
    solves(system, 2 * MESH)


def test_a_system_that_is_dropped_while_it_is_planned_is_unknown(stack):
    client, _, (worker,) = stack.cluster(1, misbehaving=True)
    system = client.preprocess(Linear(MESH, "jacobi"), depth=1)
    worker.behave("deaf")
    with ThreadPoolExecutor() as threads:
        replanning = threads.submit(system.replan, depth=3)
        eventually(lambda: client.workers()[0].shard_bytes > system.plan.shard_bytes)
        system.drop()
        worker.behave("honest")
        assert isinstance(replanning.exception(), polylin.UnknownSystem)


def test_many_transposed_solves_share_one_transpose(stack):
    client, master, _ = stack.cluster(1, "--memory", "200MB")
    matrix, y = gallery.convection(250), np.ones(250**2)
    system = client.preprocess(Linear(matrix, "direct"))
    master.measure()
    for each in [system.submit(y, trans="T") for _ in range(40)]:
        assert true_residual(matrix.T, each.result().x, y) <= 1e-8
    report = master.activity()
    assert report["peak"] < report["reserved"] + (6 << 20)
    eventually(lambda: master.activity()["kept"] > 0.8 * master.activity()["held"])


def test_an_extra_plan_that_loses_a_worker_during_its_trial_is_made_afresh(stack):
    workers = stack.workers(4, "--memory", "46MB")
    master = stack.master(workers, "--replan-after", "1")
    client, line = stack.connect(master), gallery.poisson(300_000, 1)
    client.wait_for_workers(4)
    system, y = client.preprocess(line, solves=1, workers=2), np.ones(300_000)
    system.solve(y, iterations=3)

    def holds_only_steps(worker):
        return (shards := about(client, worker).shards) and all("steps" in s for s in shards)

    eventually(lambda: any(map(holds_only_steps, workers)))
    with ThreadPoolExecutor() as threads:
        # Jacobi cannot solve this, so its trial lasts for a third of the timeout.
        stationary = threads.submit(system.solve, y, driver="stationary", timeout=15)
        eventually(lambda: master.activity()["threads"])
        next(filter(holds_only_steps, workers)).kill()
        with pytest.raises(polylin.PolyLinError):
            stationary.result(60)
    assert system.solve(y).method == "direct"


def test_an_update_that_has_no_room_to_factor_says_what_auto_took_instead(stack):
    client, _, _, system = tight_cluster(stack, method="auto")
    add_dense(client, 63)
    with pytest.warns(UserWarning, match="cost the system its factors.*direct is ruled out"):
        system.update(2 * GRID)
    solves(system, 2 * GRID)
