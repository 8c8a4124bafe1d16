"""Systems that end with their client."""

import os
import signal
import subprocess

import pytest

import polylin
from polylin import Iteration
from tests.services.test_faults import A, solves_exactly
from tests.stack import POLYLIN, clean_environment, eventually


def names(client):
    return [info.name for info in client.systems()]


def test_the_block_ends_its_own_system_and_no_other(cluster):
    with pytest.raises(ZeroDivisionError), cluster.preprocess(Iteration(A)) as system:
        with system:
            assert system.describe().leased
        solves_exactly(system)
        raise ZeroDivisionError
    assert system.name not in names(cluster)
    with cluster.preprocess(Iteration(A), name="taken over") as first:
        successor = cluster.preprocess(Iteration(A), name="taken over", replace=True)
        first.describe()
    assert not successor.describe().leased
    successor.drop()
    with pytest.raises(polylin.UnknownSystem), successor:
        pass


def test_the_system_of_a_command_lapses_however_the_command_ends(stack):
    client, master, _ = stack.cluster(1)
    command = [*POLYLIN, "solve", "gallery:dense:20", "--iterations", "1000000000", "--depth", "1"]
    commands = {
        number: stack.enter_context(
            subprocess.Popen([*command, "--master", master.address], env=clean_environment())
        )
        for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGKILL)
    }
    try:
        eventually(lambda: master.metric("polylin_solves_running") == 3)
    finally:
        for number, process in commands.items():
            os.kill(process.pid, number)
    eventually(lambda: not names(client) and not list(stack.state.glob("*/*")), 20)


def test_after_a_restart_a_lease_lasts_only_if_its_client_does(stack):
    client, master, _ = stack.cluster(1)
    client.preprocess(Iteration(A), name="for good")
    leaving = stack.connect(master)
    with client.preprocess(Iteration(A), name="held") as held:
        leaving.preprocess(Iteration(A), name="left").__enter__()
        master.kill()
        leaving.close()
        master.restart()
        eventually(lambda: "left" not in names(client), 30)
        solves_exactly(held)
    assert names(client) == ["for good"]
