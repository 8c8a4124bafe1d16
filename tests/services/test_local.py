import importlib.util
import signal
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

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


SOLVING = """
import polylin
from polylin_common.helpers import in_helper

with polylin.local(1) as cluster:
    print(cluster.preprocess([[2]]).solve([6]).x[0].round(6), in_helper(abs, -4), flush=True)
assert not os.path.exists(f"/proc/{cluster.master_pid}")
"""


def solve_after(preamble, folder, python=sys.executable, **environment):
    """Run a few lines in a new interpreter, and then solve there on a local cluster."""
    command = [python, "-c", f"import os, sys\n{preamble}\n{SOLVING}"]
    output = subprocess.check_output(command, cwd=folder, env=clean_environment(**environment))
    assert output.split() == [b"3.0", b"4"]


def test_it_outlives_a_worker_although_the_caller_ignores_sigchld():
    usual = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        with polylin.local(2) as cluster:
            system = cluster.preprocess([[2]], stragglers=1)
            lost = psutil.Process(cluster.worker_pids[0])
            # A launcher that ignored the signal too would fail at its next look at the services.
            status = Path(f"/proc/{lost.ppid()}/status").read_text()
            ignored = int(status.partition("SigIgn:")[2].split()[0], 16)
            assert not ignored & (1 << (signal.SIGCHLD - 1))
            lost.kill()
            eventually(lambda: not lost.is_running())
            assert system.solve([6]).x == pytest.approx([3])
        assert not running(cluster.master_pid)
    finally:
        signal.signal(signal.SIGCHLD, usual)


@pytest.mark.parametrize(
    "preamble",
    [
        "os.chdir('/'); sys.path += [{site!r}, 404]",
        "os.chdir({site!r})",
        "sys.path.append('site'); import polylin; polylin.local; os.chdir('/')",
    ],
    ids=["absolute", "working folder", "relative"],
)
def test_it_starts_if_it_is_found_only_through_sys_path(tmp_path, preamble):
    venv.create(tmp_path / "bare", symlinks=True)
    (site := tmp_path / "site").mkdir()
    for part in ("", "_common", "_master", "_proto", "_worker"):
        package = Path(importlib.util.find_spec(f"polylin{part}").origin).parent
        (site / package.name).symlink_to(package)
    libraries = f"sys.path.append({sysconfig.get_path('purelib')!r})\n"
    python = tmp_path / "bare/bin/python"
    solve_after(libraries + preamble.format(site=str(site)), tmp_path, python, PYTHONPATH="")


def test_the_callers_own_files_do_not_replace_the_modules_of_the_services(tmp_path):
    (tmp_path / "prometheus_client.py").write_text("raise SystemExit('this is not the library')")
    solve_after("", tmp_path)
