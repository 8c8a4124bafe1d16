"""The master's state directory, through crashes, damage and a full disk."""

import resource
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import numpy as np
import pytest
from scipy import sparse

import polylin
from polylin import gallery
from polylin_common.arrays import announce
from polylin_proto.v1 import solver_pb2 as pb
from polylin_proto.v1.solver_pb2_grpc import SolverStub
from tests.reference import true_residual
from tests.stack import eventually, run_cli

M, Y = gallery.dense(30), np.ones(30)


def solves(client, name, matrix=M):
    return true_residual(matrix, client.system(name).solve(Y).x, Y) <= 1e-8


def test_a_restart_sends_no_shard_again_and_frees_those_of_dropped_systems(stack):
    client, master, workers = stack.cluster(3)
    for name in ("kept", "dropped"):
        client.preprocess(M, name=name, scheme="polylin", depth=2)
    master.kill()
    (gone,) = (p for p in stack.state.glob("systems/*/*.json") if "dropped" in p.read_text())
    shutil.rmtree(gone.parent)
    with ThreadPoolExecutor() as threads:
        # The client outlasts the outage by itself.
        pending = threads.submit(solves, client, "kept")
        master.restart()
        assert pending.result()
    eventually(lambda: [worker.metric("polylin_worker_shards") for worker in workers] == [1] * 3)
    assert client.system("kept").info.state == "ready"
    assert master.metric("polylin_shard_bytes_total") == 0


def test_kill_9_at_random_moments_loses_nothing_acknowledged(stack):
    _, master, _ = stack.cluster(2)
    acknowledged, random = {}, np.random.default_rng(0)
    for _ in range(4):
        client = stack.connect(master, retry=False)
        client.preprocess(M)
        killer = threading.Timer(random.uniform(0.05, 0.4), master.process.kill)
        killer.start()
        with pytest.raises(polylin.Unavailable):
            for seed in random.integers(2**32, size=500):
                acknowledged[client.preprocess(gallery.dense(30, seed)).name] = seed
        master.restart()
    client = stack.connect(master)
    assert acknowledged
    assert all(solves(client, name, gallery.dense(30, seed)) for name, seed in acknowledged.items())
    assert all(client.system(info.name).info.state != "damaged" for info in client.systems())
    assert not list((stack.state / "incoming").iterdir())


@pytest.mark.parametrize("ending", ["cancel", "kill"])
def test_half_an_upload_leaves_nothing_and_stalls_nobody(stack, ending):
    client, master, _ = stack.cluster(1)
    client.preprocess(M, name="other")
    over = threading.Event()

    def requests():
        yield pb.PreprocessRequest(name="half", arrays=announce({"matrix": M}), data=bytes(80))
        over.wait(60)

    with grpc.insecure_channel(master.address) as channel:
        call = SolverStub(channel).Preprocess.future(requests())
        eventually(lambda: list((stack.state / "incoming").iterdir()))
        assert solves(client, "other")
        assert run_cli("health", master.address).returncode == 0
        call.cancel() if ending == "cancel" else master.restart()
        over.set()
    eventually(lambda: not list((stack.state / "incoming").iterdir()))
    assert [info.name for info in client.systems()] == ["other"]


def test_a_repeated_preprocess_returns_the_same_system(stack):
    client, master, _ = stack.cluster(1)
    request = pb.PreprocessRequest(matrix={"rows": 1, "columns": 1, "values": [2]}, request_id="a")
    with grpc.insecure_channel(master.address) as channel:
        names = {SolverStub(channel).Preprocess(iter([request])).system.name for _ in range(2)}
    assert len(names) == len(client.systems()) == 1


def test_a_damaged_system_harms_no_other_and_can_be_replaced(stack):
    client, master, _ = stack.cluster(1)
    for name in ("array", "manifest", "whole"):
        client.preprocess(M, name=name)
    master.kill()
    for path in stack.state.glob("systems/*/manifest.json"):
        if '"name": "array"' in path.read_text():
            np.save(path.with_name("matrix.npy"), 2 * M)
        elif '"name": "manifest"' in path.read_text():
            path.write_text(path.read_text()[:-20])
    master.restart()
    assert solves(client, "whole")
    for name, file in (("array", "matrix.npy"), ("manifest", "manifest.json")):
        with pytest.raises(polylin.DamagedSystem, match=file):
            solves(client, name)
    client.preprocess(M, name="array", replace=True)
    client.drop("manifest")
    assert solves(client, "array")
    assert len(list(stack.state.glob("systems/*"))) == 2


def test_a_replaced_system_left_by_a_crash_goes_only_once_its_successor_proves_whole(stack):
    client, master, _ = stack.cluster(1)
    client.preprocess(2 * M, name="s")
    (old,) = stack.state.glob("systems/*")
    backup = shutil.copytree(old, stack.folder / "backup")
    client.preprocess(M, name="s", replace=True)
    (array,) = stack.state.glob("systems/*/matrix.npy")
    master.kill()
    shutil.copytree(backup, old)
    hidden = array.rename(stack.folder / "hidden")
    master.restart()
    assert client.system("s").info.state == "damaged"
    assert old.exists()
    hidden.rename(array)
    master.restart()
    assert solves(client, "s")
    eventually(lambda: not old.exists())


def test_a_full_disk_gives_a_clear_error_and_keeps_the_old_system(stack):
    def small_disk(pid):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))

    client = stack.connect(stack.master(stack.workers(1), confine=small_disk))
    client.preprocess(M, name="old")
    with pytest.raises(polylin.DiskFull, match="disk is full"):
        client.preprocess(gallery.dense(1000), name="old", replace=True)
    assert solves(client, "old")
    assert not list((stack.state / "incoming").iterdir())


def test_two_masters_cannot_share_a_directory_and_sigterm_is_clean(stack):
    client, master, (worker,) = stack.cluster(1)
    done = run_cli("master", "--listen", "127.0.0.1:0", "--state-dir", stack.state)
    assert (done.returncode, "another master" in done.stderr) == (2, True)
    system = stack.connect(master, retry=False).preprocess(M, name="kept")
    with pytest.raises(polylin.Unavailable):
        system.solve(Y, iterations=10**9, progress=lambda _: master.process.terminate())
    worker.process.terminate()
    assert (master.process.wait(30), worker.process.wait(30)) == (0, 0)
    master.restart()
    worker.restart()
    assert solves(client, "kept")


def test_a_directory_in_format_1_still_opens(stack):
    shutil.copytree(Path(__file__).with_name("state-format-1"), stack.state)
    client, _, _ = stack.cluster(4)
    answers = {
        **dict.fromkeys(["jacobi", "gauss-seidel", "gradient", "inverse"], ([6, 7], [1, 2])),
        "sparse": ([6, 7], [1, 2]),
        "complex": ([6j, 7j], [1, 2]),
        "iteration": ([1], [2, 4]),
        "least-squares": ([1, 2, 2], [7 / 6, 1 / 2]),
        "pagerank": ([1, 1], [20 / 57, 37 / 57]),
    }
    assert {info.name for info in client.systems()} == answers.keys()
    for name, (y, x) in answers.items():
        assert client.system(name).solve(y).x == pytest.approx(x)


def test_a_system_in_format_1_can_be_planned_again_and_transposed(stack):
    shutil.copytree(Path(__file__).with_name("state-format-1"), stack.state)
    client, master, _ = stack.cluster(4)
    client.system("sparse").replan(depth=2, stragglers=0)
    master.restart()
    system = client.system("sparse")
    assert (system.info.problem.method, system.info.plan.depth) == ("jacobi", 2)
    assert system.solve([6, 7], trans="T").x == pytest.approx([1, 2])


def test_a_directory_in_format_2_still_opens(stack):
    shutil.copytree(Path(__file__).with_name("state-format-2"), stack.state)
    client, _, _ = stack.cluster(4)
    grid, x = gallery.poisson(4), np.arange(16.0)
    stored = {
        "auto": ("direct", grid),
        "parts": ("direct", grid),
        "matched": ("direct", 1j * grid[::-1]),
        "multigrid": ("multigrid", grid),
        "inverse": ("inverse", grid),
        "coded": ("jacobi", grid),
    }
    assert {info.name for info in client.systems()} == stored.keys()
    for name, (method, matrix) in stored.items():
        result = client.system(name).solve(matrix @ x, rtol=1e-12)
        assert result.method == method and result.x == pytest.approx(x, abs=1e-9)
    assert client.system("parts").info.plan.parts == 2
    assert client.system("auto").solve(x, iterations=1).x == pytest.approx(x / grid.diagonal())


def in_format_3():
    """Each stored problem, with a y, the x for that, and words of its warning."""
    path = sparse.diags_array([-1, [1, 2, 2, 1], -1], offsets=[-1, 0, 1], shape=(4, 4), dtype=float)
    triangle, x = sparse.tril(gallery.poisson(3), format="csr")[::-1], np.arange(9.0)
    table = sparse.csr_array(np.c_[np.ones(4), np.eye(2)[[0, 0, 1, 1]]])
    return {
        "shifted": (sparse.diags_array([2.0, 0, 4]), [2, 0, 8], [1, 0, 2], "singular"),
        "peeled": (triangle, triangle @ x, x, ""),
        "normal": (polylin.LeastSquares(table, method="normal"), [2, 4, 6, 6], [3, 0, 3], ""),
        "poor trial": (polylin.Linear(path, "jacobi"), [1, -1, -1, 1], None, "in a trial"),
    }


@pytest.mark.filterwarnings("ignore::polylin.AccuracyWarning")
def test_a_directory_in_format_3_still_opens(stack):
    shutil.copytree(Path(__file__).with_name("state-format-3"), stack.state)
    client, _, _ = stack.cluster(2)
    assert {info.name for info in client.systems()} == in_format_3().keys()
    for name, (problem, y, x, warning) in in_format_3().items():
        result = client.system(name).solve(y)
        assert warning in result.warning and bool(warning) == bool(result.warning)
        if x is None:
            assert problem.M @ result.x == pytest.approx(y)
        else:
            assert result.x == pytest.approx(x, abs=1e-9)


def test_a_fit_with_its_own_constant_among_dependent_columns_reopens(stack):
    client, master, _ = stack.cluster(1)
    table, y = np.c_[np.full(9, 2.0), np.eye(3)[np.arange(9) % 3]], np.arange(9.0) ** 2
    system = client.preprocess(polylin.LeastSquares(table))
    master.restart()
    assert system.solve(y).x == pytest.approx(np.linalg.lstsq(table, y)[0])
