"""Which workers a master has: those that join, are far away, or belong to another."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

import polylin
from polylin import Iteration, connection, gallery
from polylin_proto.v1 import solver_pb2 as pb
from polylin_proto.v1.solver_pb2_grpc import SolverStub
from tests.services.test_faults import A, solves_exactly
from tests.stack import AUDITED, closed_port, eventually, frozen, run_cli
from tests.throttle import SlowLink

TOKENS = {"POLYLIN_TOKEN": "clients", "POLYLIN_WORKER_TOKEN": "workers"}


def test_a_worker_joins_returns_to_a_new_master_and_is_forgotten(stack):
    master = stack.master([], "--replan-after", 0.5, env=TOKENS)
    client = stack.connect(master, token="clients")
    workers = stack.workers(2, "--join", master.address, env={"POLYLIN_TOKEN": "workers"})
    client.wait_for_workers(2)
    system = client.preprocess(Iteration(A))
    master.restart()
    solves_exactly(system)
    client.wait_for_workers(2)
    workers[0].kill()
    eventually(lambda: "unreachable" in [worker.state for worker in client.workers()])
    eventually(lambda: [worker.address for worker in client.workers()] == [workers[1].address])
    solves_exactly(system)


def test_joining_needs_the_workers_token_and_reaches_only_the_caller(stack):
    master = stack.master([], env=TOKENS)
    client = stack.connect(master, token="clients")
    done = run_cli("worker", "--join", master.address, "--listen", "127.0.0.1:0", env=TOKENS)
    assert done.returncode and "token" in done.stderr and not client.workers()

    (bystander,) = stack.workers(1, env={"POLYLIN_TOKEN": "workers"})
    stub = SolverStub(stack.enter_context(grpc.insecure_channel(master.address)))
    metadata = [("authorization", "Bearer workers")]
    request = pb.JoinRequest(port=int(bystander.address.split(":")[1]), worker_id="another")
    call = stub.Join(request, metadata=metadata)
    assert any("some other worker" in news.detail for news in itertools.islice(call, 2))
    assert [worker.state for worker in client.workers()] == ["unreachable"]
    call.cancel()
    with pytest.raises(grpc.RpcError, match="token"):
        stub.ListSystems(pb.ListSystemsRequest(), metadata=metadata)


def test_a_worker_that_joins_serves_no_other_master(stack):
    (worker,) = stack.workers(1, "--join", closed_port())
    client = stack.connect(stack.master([worker]))
    eventually(lambda: any("only the master that it joins" in w.detail for w in client.workers()))


def test_a_worker_that_cannot_be_dialled_hears_why(stack):
    master = stack.master([])
    (worker,) = stack.workers(1, "--join", master.address, listen="127.0.0.2:0")
    eventually(lambda: "cannot reach worker 127.0.0.1" in worker.log.read_text())


def test_a_second_master_is_refused_while_the_first_lives(stack):
    client, master, workers = stack.cluster(2)
    system = client.preprocess(Iteration(A))
    addresses = ",".join(worker.address for worker in workers)
    second = stack.connect(stack._start([*AUDITED, "master", "--workers", addresses]).ready())
    eventually(lambda: ["another master" in each.detail for each in second.workers()] == [True] * 2)
    solves_exactly(system)
    assert not any("dropped" in worker.log.read_text() for worker in workers)
    master.kill()
    solves_exactly(second.preprocess(Iteration(A)))


def test_a_slow_link_is_neither_a_dead_worker_nor_a_dead_master(stack):
    to_workers, to_master = (stack.enter_context(SlowLink(bits)) for bits in (2e6, 1.1e6))
    master = stack.master([to_workers.to(worker.address) for worker in stack.workers(4)])
    near, problem = stack.connect(master), Iteration(gallery.contraction(600))
    near.wait_for_workers(4)
    small = near.preprocess(Iteration(A), scheme="baseline")
    with (
        ThreadPoolExecutor() as threads,
        polylin.connect(to_master.to(master.address), retry=False) as far,
    ):
        # Twenty seconds of upload, against a patience of seventeen. No plan can follow it.
        upload = threads.submit(
            far.preprocess, problem, scheme="baseline", timeout=3, max_shard_bytes=1
        )
        # Twelve seconds of shards, against a patience of seven and a timeout of three.
        shipping = threads.submit(near.preprocess, problem, scheme="baseline", timeout=3)
        eventually(lambda: master.metric("polylin_shard_bytes_total") > 2e6)
        solves_exactly(small, 2)
        assert not shipping.done()
        system = shipping.result()
        assert isinstance(upload.exception(), polylin.PlanRefused)
    assert system.info.state == "ready" and system.solve(np.ones(600), iterations=2).rounds == 2
    assert "is lost" not in master.log.read_text()


def test_a_master_that_freezes_under_a_large_call_is_still_given_up(stack, monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE_SECONDS", 1)
    _, master, _ = stack.cluster(1)
    system = stack.connect(master, retry=False).preprocess(Iteration(A))
    system.solve(np.ones((60, 3000)), iterations=1)
    with frozen(master.pid), pytest.raises(polylin.Unavailable, match="cannot reach"):
        system.solve(np.ones((60, 3000)), timeout=100)
