"""What the clients do with queues, finalizers, misspelt names and narrow or absent terminals."""

import os
import pty
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import polylin
from polylin import Linear, connection, gallery
from tests.stack import POLYLIN, clean_environment, eventually, run_cli


def test_a_timeout_runs_from_submit_and_systems_do_not_hold_each_other_up(stack, monkeypatch):
    monkeypatch.setattr(connection, "MOST_SUBMITTED", 2)
    client, _, workers = stack.cluster(2, "--no-replan")
    stuck = client.preprocess(np.eye(2), scheme="baseline", workers=2)
    workers[0].kill()
    eventually(lambda: stuck.describe().state == "unavailable")
    healthy = client.preprocess(2 * np.eye(2))
    waiting = [stuck.submit([1, 1]) for _ in range(3)]
    hurried = stuck.submit([1, 1], timeout=0.2)
    assert healthy.submit([2, 2]).result(60).x == pytest.approx(1)
    assert "waited behind others" in str(hurried.exception(60))
    assert isinstance(healthy.submit([2, 2], timeout=-1).exception(60), polylin.InvalidInput)
    workers[0].restart()
    assert all(each.result(60).converged for each in waiting)


OWNERS = """
import gc, threading, numpy as np, polylin

class Owner:
    def __init__(self, name):
        self.system, self.cycle = cluster.preprocess(np.eye(2), name=name), self

    def __del__(self):
        self.system.drop()

gc.disable()
cluster = polylin.connect()
owners = [Owner(f"owned-{n}") for n in range(2)]
"""
COLLECTED = """
# A callback runs in the thread that serves all of gRPC's calls, as the collector may.
done, route = threading.Event(), cluster._connection._route
watch = route.methods[False]["watch"](b"")
del owners[0]
watch.add_done_callback(lambda _: (gc.collect(), done.set()))
watch.cancel()
assert done.wait(30)
del owners[0]
gc.collect()
"""


@pytest.mark.parametrize("ending", [COLLECTED, ""], ids=["collected", "at exit"])
def test_a_system_can_be_dropped_by_a_finalizer(cluster, env, ending):
    command, environment = [sys.executable, "-c", OWNERS + ending], clean_environment(**env)
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=90)
    assert (done.returncode, done.stderr) == (0, "")
    assert not [info for info in cluster.systems() if info.name.startswith("owned")]


def test_idle_systems_are_shown_and_dropped(stack):
    client, master, _ = stack.cluster(1)

    def drop(*flags):
        return run_cli("drop", *flags, "--master", master.address)

    forgotten, named = client.preprocess(np.eye(2)), client.preprocess(np.eye(2), name="kept")
    with client.preprocess(np.eye(2)) as leased:
        start = time.monotonic()
        named.solve([1, 1])
        assert named.describe().idle_seconds <= time.monotonic() - start
        assert forgotten.describe().idle_seconds > named.info.idle_seconds
        assert "idle" in run_cli("status", "--master", master.address).stdout
        assert "no system" in drop("--idle", "1h").stdout
        assert drop("--idle", "0", "--unnamed").stdout == f"dropped {forgotten.name}\n"
        assert drop("--idle", "0s").stdout == "dropped kept\n"
        assert [info.name for info in client.systems()] == [leased.name]
    assert drop().returncode == drop("--idle", "soon").returncode == 2


def test_a_misspelt_name_gets_the_nearest_ones(stack):
    client, _, _ = stack.cluster(1)
    for name in (*"abcdefghi", "turbine"):
        client.preprocess(np.eye(1), name=name)
    with pytest.raises(polylin.UnknownSystem, match=r"has 'turbine', .* and 2 with less similar"):
        client.system("trubine")


def test_an_operator_is_told_that_entries_are_needed(cluster):
    with pytest.raises(polylin.InvalidInput, match=r"need its entries.*M\[i:j\]"):
        cluster.preprocess(aslinearoperator(np.eye(3)))


def test_off_a_terminal_progress_is_plain_text(cluster, capfd):
    with cluster.preprocess(np.eye(3), progress=True) as system:
        system.solve(np.ones(3), progress=True)
    drawn = capfd.readouterr().err
    assert "uploading" in drawn and "solving" in drawn and not {"\x1b", "\r"} & set(drawn)


def test_multigrid_is_not_said_to_factor(stack):
    client, _, (worker,) = stack.cluster(1, misbehaving=True)
    stages = []

    def told(stage, share):
        stages.append(stage)
        if stage in ("factoring", "setting up"):
            worker.behave("honest")

    worker.behave("deaf")
    client.preprocess(Linear(gallery.poisson(10), "multigrid"), progress=told)
    assert "setting up" in stages and "factoring" not in stages


def test_help_gives_switches_no_type():
    assert "bool" not in run_cli("lstsq", "--help").stdout.lower()


def test_status_keeps_each_row_on_one_line_of_a_narrow_terminal(cluster, env):
    with cluster.preprocess(gallery.dense(300), scheme="polylin", depth=2) as system:
        ours, theirs = pty.openpty()
        environment = clean_environment(**env, COLUMNS="80")
        with subprocess.Popen([*POLYLIN, "status"], stdout=theirs, env=environment):
            os.close(theirs)
            output = b""
            with pytest.raises(OSError):
                while True:
                    output += os.read(ours, 1 << 16)
        os.close(ours)
    lines = output.decode().splitlines()
    row = next(n for n, line in enumerate(lines) if line.startswith(f"{system.name} "))
    assert "300 x 300" in lines[row] and len(lines[row]) <= 80
    assert lines[row + 1] == f"    {system.plan}"
