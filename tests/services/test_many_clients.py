"""Solves that share rounds, over real processes."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import polylin
from polylin import gallery
from polylin_common import machine
from tests.reference import plain_steps, relative_error, true_residual
from tests.stack import eventually, frozen

CLIENTS = 12
YS = np.random.default_rng(0).standard_normal((CLIENTS, 400))


def together(master, workers, calls, meanwhile=lambda: None):
    """Futures of calls that were all under way before any worker could reply."""
    with ThreadPoolExecutor(len(calls)) as threads, frozen(*(each.pid for each in workers)):
        futures = [threads.submit(call) for call in calls]
        eventually(lambda: master.metric("polylin_solves_running") == len(calls))
        meanwhile()
    return futures


def shared_rounds(master):
    alone = master.metric("polylin_batch_solves_bucket", le="1.0")
    return master.metric("polylin_batch_solves_count") - alone


def test_each_solve_keeps_its_own_tolerance_and_every_method_shares(stack):
    client, master, workers = stack.cluster(4)
    for matrix, method, plan in [
        (gallery.dense(400), "jacobi", {"scheme": "polylin", "depth": 2}),
        (gallery.dense(400), "inverse", {}),
        (gallery.kernel(400)[:], "low-rank", {}),
        (gallery.convection(20), "direct", {"parts": 2}),
    ]:
        system = client.preprocess(polylin.Linear(matrix, method), **plan)
        system.solve(YS[0])
        before, rtols = shared_rounds(master), np.geomspace(1e-3, 1e-9, CLIENTS)
        pairs = list(zip(YS, rtols, strict=True))
        calls = [partial(system.solve, y, rtol=rtol) for y, rtol in pairs]
        results = [future.result() for future in together(master, workers, calls)]
        for (y, rtol), result in zip(pairs, results, strict=True):
            assert true_residual(matrix, result.x, y) <= rtol
        assert shared_rounds(master) > before, method
        assert method != "jacobi" or results[0].rounds < results[-1].rounds


def test_an_overflow_a_timeout_and_a_cancellation_harm_no_other_solve(stack):
    client, master, workers = stack.cluster(4)
    a = gallery.contraction(400)
    system = client.preprocess(polylin.Iteration(a), scheme="polylin", depth=1)

    def leave(progress):
        if progress.rounds > 5:
            raise KeyboardInterrupt

    bad = [
        lambda: system.solve(np.full(400, 1.7e308), iterations=300),
        lambda: system.solve(YS[0], iterations=10**7, timeout=3),
        lambda: system.solve(YS[0], iterations=10**7, progress=leave),
    ]
    good = [partial(system.solve, y, iterations=300) for y in YS]
    overflow, late, cancelled, *futures = together(master, workers, bad + good)
    for y, future in zip(YS, futures, strict=True):
        assert relative_error(future.result().x, plain_steps(a, 0 * y, y, [1] * 300)) < 1e-11
    assert overflow.exception().result.outcome == "diverged"
    assert late.exception().result.outcome == "timeout"
    assert isinstance(cancelled.exception(), KeyboardInterrupt)
    assert shared_rounds(master) > 100
    assert master.metric("polylin_iterations_total") > 300 * CLIENTS
    assert {info.state for info in client.workers()} == {"alive"}


def test_an_overflow_does_not_excuse_the_failed_checks_of_others(stack):
    client, master, workers = stack.cluster(4)
    u, v = np.linalg.qr(YS[:2, :60].T)[0].T
    problem = polylin.Iteration(np.eye(60) / 2 + 1e7 * np.outer(u, v))
    system, ys = client.preprocess(problem, scheme="polylin", depth=4), [1.0] * 8 + [1e307] * 4
    calls = [partial(system.solve, np.full(60, y), iterations=4) for y in ys]
    for future in together(master, workers, calls)[:8]:
        assert future.exception().result.outcome == "unstable"


@pytest.mark.parametrize("method", ["jacobi", "direct"])
@pytest.mark.parametrize("fault", ["lie", "nan", "death"])
def test_a_faulty_worker_spoils_no_shared_round(stack, method, fault):
    client, master, workers = stack.cluster(4, "--no-hedge", misbehaving=True)
    matrix = gallery.convection(20)
    system = client.preprocess(polylin.Linear(matrix, method), parts=2)
    system.solve(YS[0])
    workers[0].behave("busy")
    harm = workers[0].kill if fault == "death" else partial(workers[0].behave, fault)
    ys = [*YS, *-YS]
    futures = together(master, workers[1:], [partial(system.solve, y) for y in ys], harm)
    for y, future in zip(ys, futures, strict=True):
        assert true_residual(matrix, future.result().x, y) <= 1e-8
    others = [info for info in client.workers() if info.address != workers[0].address]
    assert {info.state for info in others} == {"alive"} and shared_rounds(master)
    if fault != "death":
        eventually(lambda: system.solve(YS[0]) and master.metric("polylin_workers_faulty"))


def test_a_timeout_within_a_long_local_solve_blames_only_silent_workers(stack):
    client, _, workers = stack.cluster(2, misbehaving=True)
    system = client.preprocess(polylin.PageRank(gallery.graph(400, 3000), method="sweeps"))
    for worker in workers:
        worker.behave("busy")
    with pytest.raises(polylin.NotConverged, match="had not ended their round") as caught:
        system.solve(timeout=0.3)
    assert caught.value.result.outcome == "timeout" and 0 < caught.value.result.residual < 2
    with frozen(*(each.pid for each in workers)), pytest.raises(polylin.NotEnoughWorkers):
        system.solve(timeout=0.3)


def test_the_columns_of_a_ranking_are_divided_among_copies(stack):
    client, master, _ = stack.cluster(2)
    adjacency, y = gallery.graph(400, 3000), np.abs(YS.T)
    swept = client.preprocess(polylin.PageRank(adjacency, method="sweeps")).solve(y, rtol=1e-11)
    assert (swept.rounds, master.metric("polylin_rounds_total")) == (1, min(2, machine.cores()))
    power = client.preprocess(polylin.PageRank(adjacency, method="power")).solve(y, rtol=1e-11)
    assert abs(swept.x - power.x).sum(axis=0).max() < 2e-10
