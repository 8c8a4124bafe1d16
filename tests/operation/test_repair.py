"""A cluster that changes, and plans that follow it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from polylin import Iteration, Linear, gallery
from tests.reference import plain_steps, relative_error, true_residual
from tests.services.test_faults import CODED, A, Y, about, holders, solves_exactly
from tests.stack import eventually, frozen, run_cli

SOON = ("--replan-after", 0.5)
MESH = gallery.poisson(12)


def replans(master, **labels):
    return master.metric("polylin_replans_total", **labels)


def test_plans_shrink_within_what_was_fixed_and_waiting_solves_move_over(stack):
    client, master, workers = stack.cluster(5, *SOON)
    coded = client.preprocess(Iteration(A), workers=5, **CODED)
    direct = client.preprocess(Linear(MESH, "direct"), parts=2, name="direct")
    chosen = client.preprocess(gallery.dense(60), stragglers=1)
    chosen.solve(Y, iterations=3)
    for worker in workers[:3]:
        worker.kill()
    solves_exactly(coded, timeout=60)
    # The solve needs only one of the new plan's two shards.
    eventually(lambda: coded.describe().filled_slots == 2)
    assert (coded.describe().state, coded.plan.workers, coded.plan.depth) == ("ready", 2, 2)
    assert (coded.plan.scheme, coded.plan.stragglers) == ("polylin", 1)
    assert chosen.solve(Y, iterations=3, timeout=60).method == "jacobi"
    eventually(lambda: chosen.describe().redundancy == 1)
    assert chosen.solve(Y).method == "inverse"

    # Two parts cannot each have two copies now. They may have one, if nothing else is possible.
    eventually(lambda: direct.describe().detail and direct.info.redundancy == 0)
    assert direct.plan.parts == 2 and direct.solve(np.ones(144)).converged
    assert direct.info.detail in run_cli("status", "--master", master.address).stdout
    for worker in workers[:2]:
        worker.restart()
    eventually(lambda: direct.describe().redundancy == 1 and not direct.info.detail)
    master.restart()
    solves_exactly(coded)
    assert coded.describe().plan.depth == 2


def test_stragglers_that_were_asked_for_are_not_given_up_unasked(stack):
    client, _, workers = stack.cluster(3, *SOON)
    system = client.preprocess(Iteration(A), stragglers=2)
    workers[0].kill()
    assert "needs 3 workers" in eventually(lambda: system.describe().detail)
    assert system.plan.stragglers == 2


def test_a_degraded_system_still_gets_its_second_plans_and_better_ones_later(stack):
    client, _, workers = stack.cluster(2, *SOON)
    matrix = gallery.convection(12)
    system, y = client.preprocess(Linear(matrix, "jacobi"), stragglers=1, name="s"), np.ones(144)
    workers[0].kill()
    assert "1 worker:" in eventually(lambda: system.describe().detail)
    assert true_residual(matrix.T, system.solve(y, trans="T").x, y) <= 1e-8
    workers[0].restart()
    eventually(lambda: system.solve(y, trans="T") and len(about(client, workers[0]).shards) == 2)


def test_where_no_plan_is_allowed_the_workers_that_are_left_cover_every_part(stack):
    client, _, workers = stack.cluster(4, *SOON)
    system = client.preprocess(Linear(MESH, "direct"), parts=2, stragglers=1, name="s")
    for worker in [w for w in workers if about(client, w).shards in (("s/1",), ("s/3",))]:
        worker.kill()
    assert system.solve(np.ones(144), timeout=30).converged
    assert (system.describe().state, system.plan.workers) == ("degraded", 4)


def test_a_solve_that_waits_for_a_worker_outlasts_an_update_with_its_own_matrix(stack):
    client, _, workers = stack.cluster(2, "--no-replan")
    system = client.preprocess(Iteration(A), scheme="baseline")
    workers[0].kill()
    with ThreadPoolExecutor() as threads:
        heard = []
        waiting = threads.submit(solves_exactly, system, timeout=60, progress=heard.append)
        eventually(lambda: any(progress.waiting for progress in heard))
        system.update(A / 2)
        workers[0].restart()
        waiting.result()


def test_no_replan_turns_it_off_and_workers_is_a_maximum(stack):
    client, master, workers = stack.cluster(4, *SOON, "--no-replan")
    system = client.preprocess(Iteration(A), workers=4, stragglers=2, scheme="polylin", depth=1)
    workers[0].kill()
    eventually(lambda: system.describe().state == "degraded")
    assert "Repair.run" not in master.activity()["tasks"] and replans(master) == 0
    assert (system.replan().workers, system.plan.stragglers) == (3, 2)
    with pytest.warns(UserWarning, match="could lose 2 of its workers, and can now lose 1"):
        system.replan(workers=3, scheme="replicated")


def test_new_workers_are_used_where_they_pay(stack):
    _, *others = workers = stack.workers(4, misbehaving=True)
    for worker in workers:
        # So weak that computing is all that counts, and with a core each.
        worker.behave("weak")
    for worker in others:
        worker.kill()
    master = stack.master(workers, "--replan-after", 1)
    client, a, y = stack.connect(master), gallery.contraction(900), np.ones(900)
    divisible = client.preprocess(Iteration(a), scheme="baseline")
    whole = client.preprocess(Iteration(a), parts=1, stragglers=0)
    exposed = client.preprocess(Iteration(a), parts=1)
    with frozen(master.pid):
        for worker in others:
            worker.restart()
    eventually(lambda: divisible.describe().plan.workers == 4 and exposed.describe().redundancy)
    x = divisible.solve(y, iterations=3).x
    assert relative_error(x, plain_steps(a, 0 * y, y, [1] * 3)) < 1e-12
    assert whole.describe().plan.workers == 1
    eventually(lambda: replans(master, cause="growth") == 2)


def test_a_flapping_worker_causes_no_storm(stack):
    client, master, workers = stack.cluster(4, "--replan-after", 2)
    system = client.preprocess(Iteration(A), **CODED)
    sent = master.metric("polylin_shard_bytes_total")
    for _ in range(8):
        workers[0].restart()
        eventually(lambda: about(client, workers[0]).state == "alive")
        solves_exactly(system)
    assert "gets no shards" in about(client, workers[0]).detail
    eventually(lambda: system.describe().state == "ready")
    assert replans(master) == 1
    assert master.log.read_text().count(f"{workers[0].address} fills slot") <= 3
    assert master.metric("polylin_shard_bytes_total") < 4 * sent


def test_shards_move_to_make_room(stack):
    (tiny,), (large,) = stack.workers(1, "--memory", "100kB"), stack.workers(1, "--memory", "350kB")
    client = stack.connect(stack.master([tiny, large], "--no-replan"))
    big, small = (
        client.preprocess(Iteration(gallery.contraction(n)), workers=1) for n in (200, 100)
    )
    tiny.kill()
    large.kill()
    large.restart()
    eventually(lambda: big.describe().state == "ready")
    tiny.restart()
    eventually(lambda: small.describe().state == "ready")


def test_a_small_shard_gives_way_to_a_large_one(stack):
    tiny, first, second = (stack.workers(1, "--memory", f"{n}kB")[0] for n in (100, 350, 350))
    tiny.kill()
    client = stack.connect(stack.master([tiny, first, second], "--no-replan"))
    big = client.preprocess(Iteration(gallery.contraction(200)), workers=1)
    (holder,) = holders(client, [first, second])
    small = client.preprocess(Iteration(gallery.contraction(100)), workers=1)
    holder.kill()
    eventually(lambda: big.describe().state == "unavailable")
    tiny.restart()
    assert big.solve(np.ones(200), timeout=30).converged
    assert about(client, tiny).shards == (f"{small.name}/0",)


def test_a_worker_that_is_too_small_is_left_out(stack):
    workers = stack.workers(3, "--memory", "10MB") + stack.workers(1, "--memory", "50kB")
    client, matrix = stack.connect(stack.master(workers)), gallery.dense(400)
    system = client.preprocess(Linear(matrix, "inverse"))
    assert (system.plan.workers, system.plan.stragglers) == (3, 1)
    assert true_residual(matrix, system.solve(np.ones(400)).x, np.ones(400)) < 1e-8


def test_a_hung_worker_is_replaced_though_no_other_was_asked(stack):
    client, _, workers = stack.cluster(2, misbehaving=True)
    system = client.preprocess(Iteration(A), workers=1)
    (hung,) = holders(client, workers)
    hung.behave("hang")
    solves_exactly(system, timeout=45)
    assert hung not in holders(client, workers)


@pytest.mark.parametrize("change", ["replan", "replace"])
def test_the_old_plan_answers_until_the_new_one_is_ready(stack, change):
    client, master, workers = stack.cluster(2, misbehaving=True)
    system = client.preprocess(Iteration(A), name="s", depth=1)
    for worker in workers:
        worker.behave("deaf")
    changes = {
        "replan": lambda: client.system("s").replan(depth=2),
        "replace": lambda: client.preprocess(Iteration(A / 2), name="s", depth=2, replace=True),
    }
    with ThreadPoolExecutor() as threads:
        changing = threads.submit(changes[change])
        eventually(
            lambda: all(len(w.shards) == 1 < w.shard_bytes / A.nbytes for w in client.workers())
        )
        solves_exactly(system, timeout=20)
        # This one begins before the change and ends after it, with the matrix that it began with.
        for worker in workers:
            worker.behave("deaf and slow")
        spanning = threads.submit(solves_exactly, system, 30)
        eventually(lambda: master.metric("polylin_solves_running"))
        for worker in workers:
            worker.behave("slow")
        changing.result()
        assert not spanning.done()
        for worker in workers:
            worker.behave("honest")
        spanning.result()
    assert system.describe().plan.depth == 2
