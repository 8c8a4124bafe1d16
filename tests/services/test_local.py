import subprocess
import sys

import psutil
import pytest

import polylin
from tests.stack import clean_environment, eventually

NOTEBOOK = """
import asyncio, os, signal, sys, polylin

async def cell():
    cluster = polylin.local(workers=2)
    x = cluster.preprocess([[4, 1], [1, 3]]).solve([6, 7]).x
    os.kill(cluster.worker_pids[0], signal.SIGSTOP)
    print(round(x[1], 6), cluster.master_pid, *cluster.worker_pids, flush=True)
    sys.stdin.readline()

asyncio.run(cell())
"""


def running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("killed", [False, True])
def test_a_bare_script_with_an_event_loop_leaves_nothing_behind(tmp_path, killed):
    script, scratch = tmp_path / "script.py", tmp_path / "scratch"
    script.write_text(NOTEBOOK)
    scratch.mkdir()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = clean_environment(TMPDIR=str(scratch))
    with subprocess.Popen([sys.executable, script], text=True, env=environment, **pipes) as caller:
        answer, *pids = caller.stdout.readline().split()
        assert float(answer) == 2
        assert [running(int(pid)) for pid in pids] == [True] * 3
        if killed:
            caller.kill()
    eventually(lambda: not any(running(int(pid)) for pid in pids))
    assert not list(scratch.iterdir())


def test_a_local_cluster_lets_no_stranger_in(cluster):
    with pytest.raises(polylin.AccessDenied):
        polylin.connect(cluster.address, token="")


def test_one_worker_needs_no_straggler_and_a_state_directory_keeps_systems(tmp_path):
    with polylin.local(1, state_dir=tmp_path) as first:
        assert first.preprocess([[2]], name="kept").plan.stragglers == 0
    with pytest.raises(polylin.Unavailable, match="closed"):
        first.systems()
    with polylin.local(1, state_dir=tmp_path) as second:
        assert second.system("kept").solve([4]).x == pytest.approx([2])
