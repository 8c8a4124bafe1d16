"""Workers that are told to stop, and serve on until their slots are covered."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

import polylin
from polylin import Iteration, Linear, gallery
from tests.operation.test_upgrade import released  # noqa: F401
from tests.reference import true_residual
from tests.services.test_faults import CODED, A, about, holders, solves_exactly
from tests.stack import POLYLIN, eventually

MESH, Y = gallery.convection(20), np.ones(400)
# Longer than any test, so a worker that exits has been let go.
DRAIN = ("--drain", 1000)
NEVER = ("--replan-after", 1000)


def is_ready(worker):
    with grpc.insecure_channel(worker.address) as channel:
        request = health_pb2.HealthCheckRequest(service="ready")
        reply = health_pb2_grpc.HealthStub(channel).Check(request, 30)
    return reply.status == reply.SERVING


def stop(*workers):
    for worker in workers:
        worker.process.terminate()


def has_left(worker, why="no plan needs it"):
    return worker.process.wait(60) == 0 and why in worker.log.read_text()


@contextlib.contextmanager
def always_decodable(client, *checks):
    """Solve throughout the block, and fail if any system is ever unable to."""
    over = threading.Event()

    def keep_solving():
        while not over.is_set():
            assert all(info.redundancy >= 0 for info in client.systems())
            for check in checks:
                check()

    with ThreadPoolExecutor() as threads:
        solving = threads.submit(keep_solving)
        try:
            yield
        finally:
            over.set()
        solving.result()


def solver(system, trans="N"):
    def solves():
        x = system.solve(Y, trans=trans, timeout=60).x
        assert true_residual(MESH.T if trans == "T" else MESH, x, Y) <= 1e-8

    return solves


def test_a_worker_hands_its_slots_to_its_replacement_with_no_new_plan(stack):
    master = stack.master([], *NEVER)
    workers = stack.workers(4, "--join", master.address, *DRAIN)
    client = stack.connect(master)
    client.wait_for_workers(4)
    coded = client.preprocess(Iteration(A), **CODED)
    direct = client.preprocess(Linear(MESH, "direct"), parts=2)
    with always_decodable(client, lambda: solves_exactly(coded), solver(direct, "T")):
        for worker in workers[:2]:
            stop(worker)
            eventually(lambda w=worker: "told to stop" in about(client, w).detail)
            assert not is_ready(worker) and master.metric("polylin_workers_leaving") == 1
            assert coded.describe().state == direct.describe().state == "ready"
            stack.workers(1, "--join", master.address, *DRAIN)
            assert has_left(worker)
    assert coded.describe().state == direct.describe().state == "ready"
    assert master.metric("polylin_replans_total") == 0


def test_plans_shrink_before_workers_leave_and_grow_back_under_another_master(stack):
    workers = stack.workers(6, *DRAIN)
    master = stack.master(workers, *NEVER)
    client = stack.connect(master)
    coded = client.preprocess(Iteration(A), workers=6, **CODED)
    direct = client.preprocess(Linear(MESH, "jacobi"), scheme="baseline", workers=6)
    assert coded.plan.workers == direct.plan.workers == 6
    with always_decodable(
        client, lambda: solves_exactly(coded), solver(direct), solver(direct, "T")
    ):
        stop(*workers[:4])
        assert all(map(has_left, workers[:4]))
    assert coded.describe().plan.workers == direct.describe().plan.workers == 2
    direct.update(MESH)
    master.kill()
    for worker in workers[:4]:
        worker.restart()
    stack.master(workers, "--replan-after", 1, listen=master.address)
    eventually(lambda: coded.describe().plan.workers == direct.describe().plan.workers == 6)
    solves_exactly(coded)


def test_a_plan_that_answers_is_not_evicted_while_a_replacement_may_come(stack):
    flags = ("--memory", "1.2MB", *DRAIN)
    master = stack.master([], *NEVER)
    workers = stack.workers(3, "--join", master.address, *flags)
    client, matrix, y = stack.connect(master), gallery.dense(500), np.ones(500)
    client.wait_for_workers(3)
    system = client.preprocess(Linear(matrix, "jacobi"), scheme="baseline", workers=3)
    assert system.plan.workers == 3
    with always_decodable(client, lambda: system.solve(y)):
        stop(workers[0])
        eventually(lambda: "no better plan" in system.describe().detail)
        stack.workers(1, "--join", master.address, *flags)
        assert has_left(workers[0])
    assert master.metric("polylin_replans_total") == 0


def test_a_worker_that_no_plan_needs_leaves_at_once_and_gets_no_new_plan(stack):
    workers = stack.workers(3, *DRAIN)
    client = stack.connect(stack.master(workers, "--no-replan"))
    system = client.preprocess(Iteration(A), workers=2, parts=1)
    needed, _ = holders(client, workers)
    (spare,) = (worker for worker in workers if not about(client, worker).shards)
    stop(spare)
    assert has_left(spare)
    stop(needed)
    eventually(lambda: "told to stop" in about(client, needed).detail)
    assert client.preprocess(Iteration(A)).plan.workers == 1
    system.drop()
    assert has_left(needed)


def test_a_worker_that_is_still_needed_stops_at_its_deadline_or_a_second_signal(stack):
    (hasty,), (patient,) = stack.workers(1, "--drain", 1), stack.workers(1, *DRAIN)
    client = stack.connect(stack.master([hasty, patient], "--no-replan"))
    system = client.preprocess(Iteration(A))
    stop(hasty, patient)
    assert has_left(hasty, "its time is up")
    solves_exactly(system)
    with pytest.raises(polylin.NotEnoughWorkers, match="told to stop"):
        client.preprocess(Iteration(A), timeout=0.1)
    stop(patient)
    assert patient.process.wait(30) == 0


def test_a_leaving_worker_outlasts_a_takeover_but_not_a_master_that_stays_away(stack):
    (worker,), (idle,) = stack.workers(1, *DRAIN), stack.workers(1, *DRAIN)
    stop(idle)
    assert has_left(idle, "it has no master")
    first, second = (stack.master([worker], "--standby") for _ in range(2))
    client = stack.connect(first, second)
    system = client.preprocess(Iteration(A))
    stop(worker)
    first.kill()
    solves_exactly(system)
    eventually(lambda: "told to stop" in about(client, worker).detail)
    second.kill()
    assert has_left(worker, "it has no master")


def test_a_worker_is_ready_only_once_it_has_its_shards(stack):
    client, master, workers = stack.cluster(2, *NEVER, misbehaving=True)
    system = client.preprocess(Iteration(A))
    eventually(lambda: all(map(is_ready, workers)))
    workers[0].behave("deaf")
    workers[0].restart()
    eventually(lambda: about(client, workers[0]).shard_bytes)
    solves_exactly(system)
    assert not is_ready(workers[0])
    workers[0].behave("honest")
    eventually(lambda: is_ready(workers[0]))
    assert system.describe().state == "ready"
    master.kill()
    assert all(map(is_ready, workers)) and not is_ready(stack.workers(1)[0])


def test_under_an_old_master_a_worker_gets_ready_and_does_not_linger(stack, released):  # noqa: F811
    (worker,) = stack.workers(1, *DRAIN)
    master = stack._start([*POLYLIN, "master", "--workers", worker.address], env=released).ready()
    solves_exactly(stack.connect(master).preprocess(Iteration(A)))
    eventually(lambda: is_ready(worker))
    stop(worker)
    assert has_left(worker, "takes no notice")
