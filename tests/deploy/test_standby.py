"""The Compose profile with a second master."""

import pytest

import polylin
from tests.deploy.engine import docker, inspect
from tests.deploy.test_compose import assert_solves
from tests.deploy.test_monitoring import await_alert

MESH = polylin.gallery.poisson(60)


def await_leader(stack, leader, standby=None):
    stack.await_query(f'polylin_master_leading{{host="{leader}"}}', [1])
    stack.await_query("count(polylin_master_leading)", [2 if standby else 1])


@pytest.fixture
def system(stack):
    """A factored system, from a client that knows both masters."""
    stack.compose("--profile", "standby", "up", "--detach", "--no-recreate")
    try:
        await_leader(stack, "master", "standby")
        with (
            polylin.connect(f"{stack.address},{stack.standby_address}") as cluster,
            cluster.preprocess(polylin.Linear(MESH, "direct"), name="mesh") as leased,
        ):
            yield leased
    finally:
        stack.compose("--profile", "standby", "rm", "--stop", "--force", "standby")


def test_the_standby_takes_over_from_a_killed_master(stack, system):
    stack.await_query('count(count_over_time(polylin_master_leading{host="standby"}[5m]) > 6)', [1])
    docker("kill", *stack.containers("master"))
    assert_solves(system, MESH)
    await_leader(stack, "standby")
    stack.await_query("polylin_shard_bytes_total", [0])
    await_alert(stack, "PolyLinNoStandby")
    stack.compose("start", "master")
    await_leader(stack, "standby", "master")
    stack.await_query('ALERTS{alertname="PolyLinNoStandby"}', [])
    assert "mesh" in stack.compose("run", "--rm", "client", "status")


def test_a_master_that_is_cut_off_from_everyone_gives_way(stack, system):
    [master] = stack.containers("master")
    restarts = inspect(master)["RestartCount"]
    docker("network", "disconnect", stack.network, master)
    try:
        assert_solves(system, MESH)
        await_leader(stack, "standby")
        assert inspect(master)["RestartCount"] == restarts + 1
    finally:
        docker("network", "connect", "--alias=master", "--alias=masters", stack.network, master)
    assert_solves(system, MESH)
    stack.await_query("polylin_shard_bytes_total", [0])
