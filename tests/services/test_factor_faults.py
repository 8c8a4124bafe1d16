"""Workers that hold factors or hierarchies, and freeze, die, lie or are told to stop."""

from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import psutil
import pytest
from scipy import sparse

import polylin
from polylin import Linear, gallery
from polylin_common.arrays import announce
from polylin_common.frames import frames
from polylin_common.matrices import to_arrays
from polylin_proto.v1 import solver_pb2 as pb
from tests.reference import true_residual
from tests.services.test_faults import about, holders
from tests.stack import eventually, frozen

MESH, Y = gallery.convection(30), np.cos(np.arange(900.0))
METHODS = pytest.mark.parametrize(
    ("method", "parts"), [("direct", 2), ("multigrid", 1), ("schwarz", 2)]
)
# Its factors are large but light, so SuperLU computes them, in a helper process.
STRIP = sparse.kronsum(gallery.poisson(16, 1), gallery.poisson(30_000, 1), "csr")


def solves(system):
    result = system.solve(Y)
    assert true_residual(MESH, result.x, Y) <= 1e-8
    return result


def busy_helper(worker):
    children = psutil.Process(worker.pid).children()
    return next((child for child in children if child.memory_info().rss > 120 << 20), None)


@METHODS
def test_frozen_and_dead_workers_and_a_restarted_master(stack, method, parts):
    client, master, workers = stack.cluster(2 * parts + 1)
    system = client.preprocess(Linear(MESH, method), parts=parts)
    rounds = solves(system).rounds if method == "schwarz" else parts
    for worker in holders(client, workers):
        with frozen(worker.pid):
            assert solves(system).rounds == rounds
    first, second, *_ = holders(client, workers)
    first.kill()
    solves(system)
    eventually(lambda: len(holders(client, workers)) == 2 * parts)
    master.restart()
    solves(system)
    assert system.describe().problem.method == method
    assert master.metric("polylin_shard_bytes_total") == 0
    second.restart()
    eventually(lambda: master.metric("polylin_shard_bytes_total") > 0)
    eventually(lambda: system.describe().state == "ready")
    assert master.metric("polylin_worker_faults_total") == 0


@METHODS
def test_a_liar_is_found_and_nobody_else(stack, method, parts):
    client, master, workers = stack.cluster(2 * parts, "--no-hedge", misbehaving=True)
    system = client.preprocess(Linear(MESH, method), parts=parts)
    liar, witness = (
        next(w for w in workers if f"{system.name}/{slot}" in about(client, w).shards)
        for slot in (0, parts)
    )
    liar.behave("lie")
    with ThreadPoolExecutor() as threads, frozen(witness.pid):
        solve = threads.submit(solves, system)
        eventually(lambda: master.metric("polylin_round_audits_total"))
        # Until the other copy has done better, the problem may be at fault.
        assert about(client, liar).state != "faulty"
    solve.result()
    assert about(client, liar).state == "faulty"
    assert master.metric("polylin_worker_faults_total") == 1


def test_no_awkward_input_sets_a_worker_aside_or_stops_it(stack):
    client, master, _ = stack.cluster(4)
    growing = sparse.eye_array(1000) - 2 * sparse.eye_array(1000, k=-1)
    with pytest.raises(polylin.NotConverged):
        client.preprocess(Linear(growing, "direct"), parts=1).solve(np.full(1000, 1e10))
    cycles = client.preprocess(Linear((1 + 1j) * MESH, "multigrid"))
    for _ in range(3):
        with pytest.raises(polylin.NotConverged, match="stagnated"):
            cycles.solve(np.full(900, 1e-312))
    skew = sparse.diags_array([-1, 1e-12, 1], offsets=[-1, 0, 1], shape=(900, 900))
    system = client.preprocess(Linear(skew, "direct"), scheme="replicated")
    assert true_residual(skew.T, system.solve(Y, trans="T").x, Y) <= 1e-8
    assert master.metric("polylin_worker_faults_total") == 0


def test_a_factoring_worker_serves_other_systems_and_stops_when_the_call_is_cancelled(stack):
    client, master, (worker,) = stack.cluster(1)
    system, arrays = client.preprocess(MESH), to_arrays({"matrix": STRIP})
    first = pb.PreprocessRequest(problem={"method": "direct"}, arrays=announce(arrays))
    with grpc.insecure_channel(master.address) as channel:
        upload = channel.stream_unary("/polylin.v1.Solver/Preprocess")
        call = upload.future(frames(first, arrays.values()))
        helper = eventually(lambda: busy_helper(worker))
        with frozen(helper.pid):
            solves(system)
        call.cancel()
    eventually(lambda: not helper.is_running())
    eventually(lambda: not list((stack.state / "incoming").iterdir()))
    assert [info.name for info in client.systems()] == [system.name]
    assert worker.metric("polylin_worker_shards") == 1


def test_fronts_let_other_systems_by_and_stop_when_the_call_is_cancelled(stack):
    client, master, (worker,) = stack.cluster(1)
    system, arrays = client.preprocess(MESH), to_arrays({"matrix": gallery.convection(60, 3)})
    first = pb.PreprocessRequest(problem={"method": "direct"}, arrays=announce(arrays))
    with grpc.insecure_channel(master.address) as channel:
        upload = channel.stream_unary("/polylin.v1.Solver/Preprocess")
        call = upload.future(frames(first, arrays.values()))
        eventually(lambda: worker.metric("polylin_worker_reserved_bytes") > 1e9)
        solves(system)
        assert not call.done() and not psutil.Process(worker.pid).children()
        call.cancel()
    eventually(lambda: worker.metric("polylin_worker_reserved_bytes") < 1e7)
    assert worker.metric("polylin_worker_shards") == 1
    assert worker.log.read_text().count("holds shard") == 1


def test_a_factorization_that_is_killed_twice_is_a_refusal_and_the_worker_lives(stack):
    client, _, (worker,) = stack.cluster(1)
    with ThreadPoolExecutor() as threads:
        pending = threads.submit(client.preprocess, Linear(STRIP, "direct"))
        for _ in range(2):
            (helper := eventually(lambda: busy_helper(worker))).kill()
            eventually(lambda helper=helper: not helper.is_running())
        with pytest.raises(polylin.PlanRefused, match="direct does not fit"):
            pending.result()
    solves(client.preprocess(MESH))


def test_a_factorization_that_is_killed_once_is_begun_again(stack):
    client, _, (worker,) = stack.cluster(1)
    matrix = STRIP
    with ThreadPoolExecutor() as threads:
        pending = threads.submit(client.preprocess, Linear(matrix, "direct"))
        eventually(lambda: busy_helper(worker)).kill()
    y = np.ones(matrix.shape[0])
    assert true_residual(matrix, pending.result().solve(y).x, y) <= 1e-8
