"""No call holds the others up: not one that waits, stalls, is wide, or was given up."""

import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
from scipy import sparse

import polylin
from polylin import Iteration, gallery
from polylin_common.arrays import announce
from polylin_proto.v1 import solver_pb2 as pb
from polylin_proto.v1.solver_pb2_grpc import SolverStub
from tests.services.test_faults import A, Y, holders, solves_exactly
from tests.stack import eventually


def stub_of(stack, master):
    return SolverStub(stack.enter_context(grpc.insecure_channel(master.address)))


def test_solves_that_wait_for_workers_hold_no_place(stack):
    client, master, workers = stack.cluster(2, "--max-solves", 2, "--max-queue", 14)
    healthy = client.preprocess(Iteration(A), workers=1, name="healthy")
    (other,) = set(workers) - set(holders(client, workers))
    broken = client.preprocess(Iteration(A), scheme="baseline", name="broken")
    other.kill()
    eventually(lambda: broken.describe().state == "unavailable")
    impatient, waiting = stack.connect(master, retry=False), set()
    with ThreadPoolExecutor(16) as threads:
        solves = [
            threads.submit(solves_exactly, broken, progress=lambda _, i=i: waiting.add(i))
            for i in range(16)
        ]
        eventually(lambda: len(waiting) == 16)
        solves_exactly(impatient.system(healthy.name), timeout=20)
        with pytest.raises(polylin.Overloaded, match="'broken' has 16 solves"):
            impatient.system("broken").solve(Y)
        other.restart()
        assert all(solve.result() for solve in solves)


def test_a_long_solve_shares_the_only_place(stack):
    client, master, _ = stack.cluster(1, "--max-solves", 1)
    system = client.preprocess(Iteration(A), name="s", depth=1)
    request = pb.SolveRequest(system="s", y=Y, options={"iterations": 10**9})
    endless = stub_of(stack, master).Solve.future(request)
    eventually(lambda: master.metric("polylin_solves_running"))
    solves_exactly(system, timeout=20)
    assert endless.cancel()


def test_a_wide_deep_round_lets_small_solves_by_and_stops_at_its_timeout(stack):
    client, _, (worker,) = stack.cluster(1)
    wide = client.preprocess(Iteration(gallery.contraction(1500)), scheme="replicated", depth=256)
    y = np.ones((1500, 1000))
    expected = wide.solve(y[:, 0], iterations=8).x
    with ThreadPoolExecutor() as threads:
        solve = threads.submit(wide.solve, y, iterations=256, timeout=2)
        eventually(lambda: worker.activity()["threads"])
        assert wide.solve(y[:, 0], iterations=8).x == pytest.approx(expected)
        assert worker.activity()["threads"]
        with pytest.raises(polylin.NotConverged, match="ran out of time"):
            solve.result()
    eventually(lambda: not worker.activity()["threads"])
    assert worker.metric("polylin_worker_rounds_total") == 2


def test_a_search_for_plans_stops_with_its_caller(stack):
    master = stack.master([])
    request = pb.ComparePlansRequest(
        size=168_000, plan={"iterations": 256}, cluster={"workers": 2000, "memory": 1000}
    )
    calls = [stub_of(stack, master).ComparePlans.future(request) for _ in range(2)]
    eventually(lambda: len(master.activity()["threads"]) == 2)
    assert all(call.cancel() for call in calls)
    # It takes thousands of checkpoints, and a report takes the time of a few.
    assert not all(master.activity()["threads"] for _ in range(20))


def test_a_prediction_stops_with_its_caller_and_its_norms_are_kept(stack):
    client, master, _ = stack.cluster(1, "--max-solves", 1)
    size = 150_000
    chain = sparse.diags_array([0.45, 0.45], offsets=[-1, 1], shape=(size, size))
    system, y = client.preprocess(Iteration(chain), name="s", depth=1), np.ones((size, 1))
    request = pb.PredictIterationsRequest(
        system="s", error=1e-6, arrays=announce({"y": y}), data=y.tobytes()
    )
    for _ in range(5):
        call = stub_of(stack, master).PredictIterations.future(iter([request]))
        assert len(eventually(lambda: master.activity()["threads"])) == 1
        assert call.cancel()
    eventually(lambda: not master.activity()["threads"], 5)
    system = client.preprocess(Iteration(chain.tocsr()[:2000, :2000]), depth=1)
    peaks = []
    for _ in range(2):
        master.measure()
        assert system.predict_iterations(y[:2000], error=1e-6).contraction == pytest.approx(0.9)
        peaks.append(master.activity()["peak"])
    assert peaks[1] < peaks[0] / 2


def test_stalled_uploads_hold_no_place_and_end_at_their_timeout(stack):
    client, master, _ = stack.cluster(1)
    system, over = client.preprocess(Iteration(A)), threading.Event()
    stack.callback(over.set)

    def stalled(timeout):
        yield pb.PreprocessRequest(arrays=announce({"matrix": A}), timeout=timeout)
        over.wait()

    stub = stub_of(stack, master)
    calls = [stub.Preprocess.future(stalled(timeout)) for timeout in (1, 100, 100)]
    assert "sent nothing for 1 s" in calls[0].exception().details()
    system.replan(timeout=20)
    assert all(call.cancel() for call in calls[1:])
