"""Containers fail in the middle of a solve, and its answer is still right."""

import time

import numpy as np
import pytest

import polylin
from tests.deploy.engine import docker, eventually

SIZE, STEPS = 120, 3000
Y = np.random.default_rng(1).standard_normal(SIZE)


@pytest.fixture
def rotation():
    """An iteration that never settles, so that one wrong or missing round shows in the answer."""
    return np.linalg.qr(np.random.default_rng(0).standard_normal((SIZE, SIZE)))[0]


def register(cluster, rotation, scheme="polylin", stragglers=1):
    plan = {"scheme": scheme, "depth": 2, "stragglers": stragglers}
    return cluster.preprocess(polylin.Iteration(rotation), name="rotation", **plan)


def slot_holders(stack, cluster):
    containers = stack.workers()
    return [containers[worker.address] for worker in cluster.workers() if worker.shards]


def solve_through(fault, system, rotation):
    """Cause the fault once rounds are under way, and check the answer."""
    struck = []

    def strike(progress):
        if progress.rounds and not struck:
            fault()
            struck.append(time.monotonic() - started)

    started = time.monotonic()
    result = system.solve(Y, iterations=STEPS, timeout=120, progress=strike)
    # The master's own clock: the client's would run on while the fault is being caused.
    assert struck and struck[0] < result.seconds, "the solve ended before the fault"
    assert_right(result, rotation)


def assert_right(result, rotation):
    expected = np.zeros(SIZE)
    for _ in range(STEPS):
        expected = rotation @ expected + Y
    assert np.linalg.norm(result.x - expected) <= 1e-8 * np.linalg.norm(expected)


def await_slots(system, count):
    def check():
        assert system.describe().filled_slots == count

    eventually(check)


@pytest.mark.parametrize("scheme", ["polylin", "replicated"])
def test_killed_workers(stack, cluster, rotation, scheme):
    system = register(cluster, rotation, scheme, stragglers=2)
    victims = slot_holders(stack, cluster)[:2]
    solve_through(lambda: docker("kill", *victims), system, rotation)
    docker("start", *victims)
    await_slots(system, system.plan.workers)


def test_a_paused_worker(stack, cluster, rotation):
    system = register(cluster, rotation)
    victim = slot_holders(stack, cluster)[0]
    try:
        solve_through(lambda: docker("pause", victim), system, rotation)
        await_slots(system, 7)
    finally:
        docker("unpause", victim)
    await_slots(system, 8)


def test_a_disconnected_worker(stack, cluster, rotation):
    system = register(cluster, rotation)
    link = (stack.network, slot_holders(stack, cluster)[0])
    try:
        solve_through(lambda: docker("network", "disconnect", *link), system, rotation)
        await_slots(system, 7)
    finally:
        docker("network", "connect", "--alias=worker", *link)
    await_slots(system, 8)


def test_a_solve_waits_when_too_many_workers_are_lost(stack, cluster, rotation):
    system = register(cluster, rotation)
    victims = slot_holders(stack, cluster)[:4]

    def outage():
        docker("kill", *victims)
        await_slots(system, 4)
        assert system.describe().redundancy < 0
        docker("start", *victims)

    solve_through(outage, system, rotation)


def test_a_killed_master(stack, cluster, rotation):
    system = register(cluster, rotation)
    [master] = stack.containers("master")
    restarted = []

    def restart(progress):
        if progress.rounds and not restarted:
            docker("kill", master)
            restarted.append(docker("start", master))

    assert_right(system.solve(Y, iterations=STEPS, timeout=120, progress=restart), rotation)
    # Only a solve that the client repeated on the new master is in that master's count.
    stack.await_query('polylin_solves_total{outcome="completed"}', [1])
