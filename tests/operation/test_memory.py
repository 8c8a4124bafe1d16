"""The account of memory, in the master and in a worker."""

import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
from scipy import sparse

import polylin
from polylin import Iteration, LeastSquares, Linear, PageRank, gallery
from polylin_common.arrays import announce
from polylin_common.frames import frames
from polylin_proto.v1 import solver_pb2 as pb
from tests.reference import plain_steps, relative_error, true_residual
from tests.stack import Stack, eventually, frozen

A, MESH = gallery.contraction(90), gallery.poisson(120)
SKEW = sparse.csr_array(MESH + sparse.diags_array([1.0, 0.7], offsets=[0, 1], shape=MESH.shape))
TALL = np.random.default_rng(0).standard_normal((20_000, 20))
# gRPC's messages, and Python's own objects.
SLACK = 6 << 20


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("measured")) as stack:
        yield stack.cluster(4)


@pytest.mark.parametrize(
    ("problem", "plan", "columns", "options"),
    [
        (Linear(MESH, "jacobi"), {"depth": 4}, 32, {"max_iterations": 20}),
        (Linear(SKEW, "jacobi"), {}, 32, {"driver": "stationary", "max_iterations": 8}),
        (Linear(SKEW, "direct"), {"parts": 2}, 32, {"rtol": 1e-20}),
        (Linear(SKEW, "multigrid"), {}, 16, {}),
        (Linear(gallery.dense(900), "inverse"), {}, 512, {}),
        (Iteration(gallery.contraction(900)), {"splits": (2, 1)}, 512, {"iterations": 8}),
        (PageRank(gallery.graph(20_000, 60_000), method="sweeps"), {}, 24, {}),
        (LeastSquares(TALL, method="inverse"), {}, 24, {}),
    ],
    ids=["cg", "stationary", "direct", "multigrid", "inverse", "coded", "sweeps", "fit"],
)
def test_a_solve_takes_no_more_than_it_reserved(measured, problem, plan, columns, options):
    client, master, workers = measured
    with client.preprocess(problem, **plan) as system:
        y = np.random.default_rng(0).random((system.info.rows, columns))
        for each in (y[:, 0], y):
            for service in (master, *workers):
                service.measure()
            if "max_iterations" in options or "rtol" in options:
                with pytest.raises(polylin.NotConverged, match=r"iteration limit|stagnated"):
                    system.solve(each, **options)
            else:
                system.solve(each, **options)
        reports = [service.activity() for service in (master, *workers)]
    assert y.nbytes < reports[0]["peak"] and reports[0]["reserved"] < 30 * y.nbytes
    assert all(report["peak"] < report["reserved"] + SLACK for report in reports)


def test_solves_leave_nothing_to_the_collector(measured):
    client, master, workers = measured
    y = np.ones((90, 2000))
    with client.preprocess(Iteration(A), scheme="polylin", depth=2) as system:
        for service in (master, *workers):
            service.measure()
        for _ in range(30):
            system.solve(y, iterations=4)
        eventually(lambda: all(s.activity()["held"] < 2 * y.nbytes for s in (master, *workers)))


def test_the_vectors_of_preprocess_are_counted(stack):
    client, master, _ = stack.cluster(1, "--memory", "50MB")
    master.measure()
    with pytest.raises(polylin.LimitExceeded, match=r"needs \d+ MB .* 50 MB \(--memory\)"):
        client.preprocess(PageRank(gallery.graph(2_000_000, 100), method="power"))
    assert master.activity()["peak"] < 50e6


def test_solves_wait_for_memory_and_one_that_never_fits_is_refused(stack):
    client, master, _ = stack.cluster(2, "--memory", "30MB")
    system, y = client.preprocess(Linear(SKEW, "jacobi")), np.ones((MESH.shape[0], 3))
    with pytest.raises(polylin.LimitExceeded, match=r"this solve needs \d+ MB .*--memory"):
        system.solve(np.ones((len(y), 40)))
    master.measure()
    with ThreadPoolExecutor(8) as threads:
        results = list(threads.map(system.solve, [y] * 8))
    assert all(true_residual(SKEW, result.x, y) <= 1e-8 for result in results)
    assert master.activity()["reserved"] <= 30e6


def test_solves_that_wait_for_workers_keep_neither_the_repair_nor_others_from_memory(stack):
    client, master, workers = stack.cluster(3, "--memory", "30MB", "--replan-after", 5)
    broken, y = client.preprocess(Iteration(A), scheme="baseline"), np.ones((90, 1000))
    healthy = client.preprocess(Iteration(A), parts=1, stragglers=2, depth=1)
    with ThreadPoolExecutor(8) as threads:
        with frozen(workers[0].pid):
            solves = [threads.submit(broken.solve, y, iterations=2, timeout=60) for _ in range(8)]
            eventually(lambda: master.metric("polylin_solves_queued"))
            workers[0].kill()
        assert healthy.solve(np.hstack([y, y]), iterations=2).rounds == 2
        assert not master.metric("polylin_replans_total")
        expected = plain_steps(A, 0 * y, y, [1, 1])
        assert all(relative_error(solve.result().x, expected) < 1e-12 for solve in solves)


def test_solves_do_not_keep_the_plan_that_they_wait_for_from_memory(stack):
    client, _, _ = stack.cluster(1, "--memory", "30MB")
    system, y = client.preprocess(Linear(SKEW, "jacobi")), np.ones(SKEW.shape[0])
    with ThreadPoolExecutor(8) as threads:
        for result in threads.map(lambda _: system.solve(y, trans="T", timeout=30), range(8)):
            assert true_residual(SKEW.T, result.x, y) <= 1e-8


def test_preprocess_calls_that_fit_one_at_a_time_all_end(stack):
    client, _, _ = stack.cluster(1, "--memory", "30MB")
    problem = PageRank(gallery.graph(50_000, 50_000), method="power")
    with ThreadPoolExecutor(6) as threads:
        list(threads.map(lambda _: client.preprocess(problem, timeout=60).drop(), range(6)))


def test_idle_second_plans_make_way(stack):
    client, master, _ = stack.cluster(1, "--memory", "12MB")
    matrix, y = SKEW[:3000, :3000], np.ones(3000)
    systems = [client.preprocess(Linear(matrix, "jacobi")) for _ in range(14)]
    assert master.metric("polylin_systems_bytes") > 5e6
    master.measure()
    for system in systems:
        assert true_residual(matrix.T, system.solve(y, trans="T").x, y) <= 1e-8
    eventually(lambda: master.activity()["held"] < 6e6)
    assert len(client.workers()[0].shards) < 2 * len(systems)


def test_systems_leave_room_for_solves(stack):
    client, _, _ = stack.cluster(1, "--memory", "12MB")
    mesh, systems = gallery.poisson(40), []
    with pytest.raises(polylin.LimitExceeded, match=r"keep .*--memory"):
        for _ in range(200):
            systems.append(client.preprocess(Linear(mesh, "jacobi")))
    assert systems[0].solve(np.ones(1600)).converged
    systems[-1].drop()
    client.preprocess(Linear(gallery.poisson(30), "jacobi"))


def test_a_worker_refuses_vectors_past_its_memory_and_lets_the_others_take_turns(stack):
    (worker,) = stack.workers(1, "--total-memory", "20MB")
    system = stack.connect(stack.master([worker])).preprocess(Iteration(A), depth=2)
    worker.measure()
    with pytest.raises(polylin.Unavailable, match=r"needs \d+.* MB at this worker.*--total-memory"):
        system.solve(np.ones((90, 4096)) * 1j, iterations=2)
    ys = np.random.default_rng(0).standard_normal((6, 90, 3500))
    with ThreadPoolExecutor(6) as threads:
        results = list(threads.map(lambda y: system.solve(y, iterations=9), ys))
    for y, result in zip(ys, results, strict=True):
        assert relative_error(result.x, plain_steps(A, 0 * y, y, [1] * 9)) < 1e-12
    assert worker.activity()["peak"] < 20e6 + SLACK


def test_results_that_nobody_reads_are_counted_and_timed_out(stack):
    client, master, _ = stack.cluster(1)
    client.preprocess(Iteration(sparse.eye_array(1000) / 2), name="s")
    y = np.ones((1000, 2000))
    first = pb.SolveStreamRequest(
        system="s", arrays=announce({"y": y}), options={"iterations": 1, "timeout": 3}
    )
    channel = stack.enter_context(
        grpc.insecure_channel(master.address, [("grpc.http2.bdp_probe", 0)])
    )
    solve = channel.stream_stream("/polylin.v1.Solver/SolveStream")
    master.measure()
    calls = [solve(iter(list(frames(first, [y])))) for _ in range(3)]
    eventually(lambda: master.activity()["calls"] == 3 * y.nbytes)
    assert master.metric("polylin_solves_running") == 0
    eventually(lambda: master.activity()["calls"] == 0 and master.activity()["held"] < y.nbytes)
    for call in calls:
        with pytest.raises(grpc.RpcError):
            list(call)


def test_of_two_systems_for_the_same_room_one_is_refused_and_leaves_nothing(stack):
    client = stack.connect(stack.master(stack.workers(1, "--memory", "9MB")))
    matrix, together = gallery.contraction(1000), threading.Barrier(2)

    def register():
        together.wait()
        return client.preprocess(Iteration(matrix), timeout=30)

    with ThreadPoolExecutor(2) as threads:
        calls = [threads.submit(register) for _ in range(2)]
    won, lost = sorted(calls, key=lambda call: call.exception() is not None)
    assert isinstance(lost.exception(), polylin.PlanRefused)
    winner = won.result()
    assert [(info.name, info.state) for info in client.systems()] == [(winner.name, "ready")]
    assert len(list(stack.state.glob("*/*"))) == 1
