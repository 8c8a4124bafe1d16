"""A second master that takes over when the first is killed, frozen or cut off."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import psutil
import pytest

import polylin
from polylin import Iteration, Linear, connection, gallery
from polylin_proto.v1 import worker_pb2
from polylin_proto.v1.worker_pb2_grpc import WorkerStub
from tests.operation.test_upgrade import LAST, PROGRAM, released  # noqa: F401
from tests.reference import true_residual
from tests.services.test_access import issue, tls_flags
from tests.services.test_faults import A, solves_exactly
from tests.stack import POLYLIN, clean_environment, closed_port, eventually, frozen, run_cli
from tests.throttle import hang_up, owned

MESH, Y = gallery.convection(30), np.ones(900)
SOON = ("--standby", "--takeover-after", 3)


def leads(master):
    return bool(master.metric("polylin_master_leading"))


def solves(system, matrix=MESH):
    assert true_residual(matrix, system.solve(Y, timeout=60).x, Y) <= 1e-8


def shard_events(workers):
    """Return how often the workers have made a shard, and how often they have dropped one."""
    text = "".join(worker.log.read_text() for worker in workers)
    return text.count("holds shard"), text.count("dropped shard")


def stored_files(stack):
    return {path: path.read_bytes() for path in stack.state.glob("systems/*/*")}


@pytest.fixture
def impatient(monkeypatch):
    """Clients give a silent master up after 3 s, in place of 17."""
    monkeypatch.setattr(connection, "PATIENCE_SECONDS", 1)


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_systems_leases_joined_workers_and_solves_carry_over(stack, tls):
    files = issue(stack.folder, "ours")
    serve = tls_flags(files) if tls else []
    dial = [*tls_flags(files, "--worker-tls-"), "--worker-tls-name", "localhost"] if tls else []
    join = ["--join-tls-ca", files["ca"], "--join-tls-name", "localhost"] if tls else []
    access = {"tls_name": "localhost"} | {f"tls_{k}": v for k, v in files.items()} if tls else {}
    listed = stack.workers(2, *serve)
    first, second = (stack.master(listed, "--standby", *serve, *dial) for _ in range(2))
    joined = stack.workers(2, "--join", f"{second.address},{first.address}", *serve, *join)
    client = stack.connect(second, first, **access)
    client.wait_for_workers(4)
    factored = client.preprocess(Linear(MESH, "direct"), parts=2)
    with client.preprocess(Iteration(A), depth=1) as leased:
        before = shard_events(listed + joined)
        for term, (leader, standby) in enumerate([(first, second), (second, first)], 2):
            assert leads(leader) and not leads(standby)
            struck = threading.Event()

            def strike(progress, leader=leader, struck=struck):
                if progress.rounds and not struck.is_set():
                    struck.set()
                    leader.kill()

            x = leased.solve(np.ones(60), iterations=600, progress=strike).x
            assert struck.is_set() and true_residual(np.eye(60) - A, x, np.ones(60)) < 1e-9
            solves(factored)
            client.wait_for_workers(4)
            assert standby.metric("polylin_master_term") == term
            assert standby.metric("polylin_shard_bytes_total") == 0
            leader.restart()
        assert shard_events(listed + joined) == before


def test_a_frozen_leader_is_replaced_and_wakes_only_to_exit(stack, impatient):
    first = stack.master([], *SOON)
    second = stack.master([], *SOON)
    workers = stack.workers(3, "--join", f"{first.address},{second.address}")
    client = stack.connect(first, second)
    client.wait_for_workers(3)
    system = client.preprocess(Linear(MESH, "direct"), name="kept")
    # This one knows only the old leader, and its calls wait in that master's socket.
    stranded = stack.connect(first, retry=False)
    with client.preprocess(Iteration(A)) as leased, ThreadPoolExecutor() as threads:
        made = shard_events(workers)
        with frozen(first.pid):
            solves(system)
            assert leads(second) and shard_events(workers) == made
            client.preprocess(Iteration(A), name="new")
            calls = [
                threads.submit(stranded.drop, "kept"),
                threads.submit(stranded.preprocess, Iteration(A), name="late"),
            ]
            events, files = shard_events(workers), stored_files(stack)
            rounds = sum(worker.metric("polylin_worker_rounds_total") for worker in workers)
        assert first.process.wait(30) == 3 and "has taken over" in first.log.read_text()
        assert all(isinstance(call.exception(), polylin.Unavailable) for call in calls)
        assert (shard_events(workers), stored_files(stack)) == (events, files)
        assert sum(worker.metric("polylin_worker_rounds_total") for worker in workers) == rounds
        solves_exactly(leased)
    assert [info.name for info in client.systems()] == ["kept", "new"]


def test_a_lock_that_lapses_under_a_busy_leader_loses_no_update(stack):
    workers = stack.workers(2)
    masters = [stack.master(workers, "--standby") for _ in range(2)]
    system = stack.connect(*masters).preprocess(Linear(MESH, "direct"))
    for scale in range(2, 6):
        leader = next(filter(leads, masters))
        # To the standby, a lock file that is gone is like a lock that has lapsed.
        threading.Timer(0.01 * scale, (stack.state / "lock").unlink).start()
        while leader.process.poll() is None:
            system.update(scale * MESH)
            solves(system, scale * MESH)
        assert leader.process.returncode == 3
        leader.restart()
    assert len(list(stack.state.glob("systems/*"))) == 1


class Wire(contextlib.ExitStack):
    """A way to one service, which can be cut for one process alone."""

    def __init__(self, worker):
        super().__init__()
        self._target = ("127.0.0.1", int(worker.address.split(":")[1]))
        self._listener = owned(self, socket.create_server(("127.0.0.1", 0)))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._ends, self.cut_for = [], None
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, master):
        self.cut_for = master
        for end in self._ends:
            hang_up(end)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, (_, port) = self._listener.accept()
                with contextlib.suppress(psutil.Error):
                    theirs = (
                        psutil.Process(self.cut_for.pid).net_connections() if self.cut_for else []
                    )
                    if any(each.laddr.port == port for each in theirs):
                        near.close()
                        continue
                far = socket.create_connection(self._target)
                self._ends += [owned(self, near), owned(self, far)]
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=self._pump, args=pair, daemon=True).start()

    @staticmethod
    def _pump(source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                target.sendall(data)
        hang_up(target)


def test_a_leader_that_is_cut_off_from_everyone_is_replaced_and_ends_no_lease(stack):
    workers = stack.workers(2)
    wires = [stack.enter_context(Wire(worker)) for worker in workers]
    # Longer than a lease would otherwise outlast its client's connection.
    first, second = (stack.master(wires, "--standby", "--takeover-after", 6) for _ in range(2))
    wires.append(stack.enter_context(Wire(first)))
    with stack.connect(wires[-1], second).preprocess(Linear(MESH, "direct")) as leased:
        made = shard_events(workers)
        for wire in wires[:-1]:
            wire.cut(first)
        wires[-1].cut(psutil.Process())
        solves(leased)
        assert shard_events(workers) == made
    assert first.process.wait(30) == 3
    assert "cut off from its workers" in second.log.read_text()


LOSING_ITS_DISK = """
import errno, os, runpy, signal

def broken(*arguments, **options):
    raise OSError(errno.EIO, "Input/output error")

def lose(*_):
    os.utime = os.stat = os.listdir = os.scandir = broken

signal.signal(signal.SIGUSR2, lose)
runpy.run_module("polylin", run_name="__main__")
"""


def test_a_leader_that_loses_its_disk_stops_so_that_clients_find_the_standby(stack):
    workers = stack.workers(1)
    flags = ["--workers", workers[0].address, "--state-dir", stack.state]
    first = stack._start([sys.executable, "-c", LOSING_ITS_DISK, "master", *flags]).ready()
    second = stack.master(workers, *SOON)
    with stack.connect(first, second).preprocess(MESH) as leased:
        touched = set()
        eventually(
            lambda: (
                touched.update(p.stat().st_mtime for p in stack.state.glob("standby"))
                or len(touched) > 3
            )
        )
        os.kill(first.pid, signal.SIGUSR2)
        assert first.process.wait(30) == 3 and "no sign of life" in first.log.read_text()
        solves(leased)


def test_a_leader_whose_workers_have_died_is_not_replaced(stack):
    workers = stack.workers(1)
    first, second = (stack.master(workers, "--standby", "--takeover-after", 2) for _ in range(2))
    system = stack.connect(first, second).preprocess(MESH)
    workers[0].kill()
    with pytest.raises(polylin.NotEnoughWorkers):
        system.solve(Y, timeout=5)
    workers[0].restart()
    solves(system)
    assert leads(first) and not leads(second)


def test_a_worker_obeys_the_latest_term_and_ends_the_calls_of_earlier_ones(stack):
    (worker,) = stack.workers(1)
    stub = WorkerStub(stack.enter_context(grpc.insecure_channel(worker.address)))

    def caller(name, term):
        return {"metadata": [("polylin-master", name), ("polylin-term", term)], "timeout": 60}

    def refusal(name, term):
        with pytest.raises(grpc.RpcError) as caught:
            stub.DropShards(worker_pb2.DropShardsRequest(), **caller(name, term))
        return caught.value.details()

    over = threading.Event()
    stack.callback(over.set)

    def rounds(name, term):
        def requests():
            yield worker_pb2.RoundsRequest(round=1)
            over.wait()

        replies = stub.Rounds(requests(), **caller(name, term))
        assert next(replies).error
        return replies

    old = rounds("old", "here/4")
    assert "another master" in refusal("stranger", "elsewhere/9")
    assert "taken over" in refusal("older", "here/3")

    def accepts(name, term):
        with contextlib.suppress(grpc.RpcError):
            return stub.Describe(worker_pb2.DescribeRequest(), **caller(name, term))

    stub.Probe(worker_pb2.ProbeRequest(), **caller("old", "here/4"))
    assert "another master" in refusal("new", "here/5")
    eventually(lambda: accepts("new", "here/5"))
    new = rounds("new", "here/5")
    with pytest.raises(grpc.RpcError, match="taken over"):
        next(old)
    new.cancel()
    eventually(lambda: accepts("restored", "here/2"))
    assert "taken over" in refusal("old", "here/4")


def test_a_master_on_a_copy_of_the_directory_gets_no_worker(stack):
    client, _, workers = stack.cluster(1)
    system = client.preprocess(MESH)
    stack.state = shutil.copytree(stack.state, stack.folder / "copy")
    copy = stack.connect(master := stack.master(workers))
    eventually(lambda: any("another master" in each.detail for each in copy.workers()))
    solves(system)
    master.kill()


def test_a_standby_never_leads_an_empty_folder_that_has_taken_the_directorys_place(stack):
    workers = stack.workers(1)
    first, second = (stack.master(workers, "--standby") for _ in range(2))
    system = stack.connect(first, second).preprocess(MESH)
    away = stack.state.rename(stack.folder / "away")
    stack.state.mkdir()
    first.kill()
    eventually(lambda: "has lost its systems" in second.log.read_text())
    assert not leads(second)
    shutil.rmtree(stack.state)
    away.rename(stack.state)
    solves(system)
    assert shard_events(workers) == (1, 0)


@pytest.mark.parametrize("released", [LAST], indirect=True)
def test_the_slots_of_a_worker_that_is_slow_to_come_over_are_kept(stack, released, impatient):  # noqa: F811
    old, new = stack._start([*POLYLIN, "worker"], env=released).ready(), stack.workers(1)
    first = stack.master([old], "--standby")
    second = stack.master([old, *new], "--standby", "--takeover-after", 2)
    system = stack.connect(first, second).preprocess(Linear(MESH, "direct"))
    with frozen(first.pid):
        solves(system)
    assert first.process.wait(30) == 3 and shard_events([old, *new]) == (1, 0)


def test_a_standby_is_healthy_takes_no_calls_and_stops_cleanly(stack):
    stack.master([])
    standby = stack.master([], "--standby", "--health", probes := closed_port())
    assert run_cli("health", probes).returncode == 0
    with pytest.raises(polylin.Unavailable, match="refused"):
        stack.connect(standby, retry=False)
    standby.process.terminate()
    assert standby.process.wait(30) == 0


def test_a_standby_that_could_never_lead_says_so_at_once(stack):
    leader = stack.master([])
    flags = ("master", "--standby", "--metrics", "off")
    for more, cause in (
        ((), "--state-dir"),
        (("--state-dir", stack.state, "--listen", leader.address), "port is taken"),
        (("--state-dir", stack.state, "--workers", "a:b"), "not an address"),
    ):
        done = run_cli(*flags, *more)
        assert (done.returncode, cause in done.stderr) == (2, True)


@pytest.mark.parametrize("released", [LAST], indirect=True)
def test_an_upgrade_by_takeover_keeps_old_workers_and_clients(stack, released):  # noqa: F811
    workers = [stack._start([*POLYLIN, "worker"], env=released).ready() for _ in range(2)]
    # This leaves a pulse, which says nothing of the master that follows.
    stack.master(workers).kill()
    addresses = ",".join(worker.address for worker in workers)
    command = [*POLYLIN, "master", "--workers", addresses, "--state-dir", stack.state]
    old = stack._start(command, env=released).ready()
    standby = stack.master(workers, "--standby", "--takeover-after", 1)
    client = stack.connect(old, standby)
    system = client.preprocess(Linear(MESH, "direct"))
    made = shard_events(workers)
    # Nothing could keep such a master from writing when it wakes.
    with frozen(old.pid), pytest.raises(polylin.Unavailable):
        stack.connect(standby, timeout=3)
    os.kill(old.pid, signal.SIGTERM)
    solves(system)
    assert leads(standby) and shard_events(workers) == made
    system.drop()
    command = [sys.executable, "-c", PROGRAM, standby.address]
    subprocess.run(command, env=clean_environment(**released), check=True, timeout=120)
