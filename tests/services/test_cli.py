import json
import os
import pty
import signal
import subprocess

import numpy as np
import pytest
from scipy import io

from polylin import gallery
from tests.stack import POLYLIN, clean_environment, closed_port, eventually, metric, run_cli


@pytest.fixture
def cli(env, tmp_path):
    """Runs a command against the shared cluster, checks its exit code, and returns the run."""
    io.mmwrite(tmp_path / "m.mtx", gallery.poisson(5))

    def run(line, code=0):
        done = run_cli(*line.split(), env=env, cwd=tmp_path)
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


def test_solve_on_its_own_cluster(cli, tmp_path):
    done = cli(
        "solve m.mtx --local 3 --scheme polylin --depth 2 -o x.npy --plot p.png --error-bound 1e-6"
    )
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), np.ones(25), atol=1e-6)
    assert "y = M 1" in done.stderr
    assert "any 1 of 3 workers" in done.stdout
    assert "2-norm of A is 0.866" in done.stdout
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_mrpolylin_is_iterations_and_rounds(cli, cluster):
    facts = json.loads(cli("solve m.mtx --scheme polylin --iterations 24 --rounds 6 --json").stdout)
    assert (facts["iterations"], facts["rounds"], facts["plan"]["depth"]) == (24, 6, 4)
    assert not [info for info in cluster.systems() if info.name.startswith("temporary")]


def test_a_failed_solve_exits_1_and_does_not_overwrite_the_answer(cli, tmp_path):
    done = cli("solve m.mtx --driver stationary --max-iterations 3 -o x.npy --json", code=1)
    assert json.loads(done.stdout)["outcome"] == "iteration_limit"
    assert not (tmp_path / "x.npy").exists()
    assert np.load(tmp_path / "x.unconverged.npy").shape == (25,)


def test_a_systems_life(cli, tmp_path):
    np.savetxt(tmp_path / "y.txt", gallery.poisson(5) @ np.arange(25.0))
    cli("preprocess m.mtx --name [red]grid --scheme replicated")
    assert "depth 3" in cli("replan [red]grid --scheme polylin --depth 3").stdout
    assert "[red]grid" in cli("status").stdout
    facts = json.loads(cli("solve --system [red]grid --rhs y.txt --json").stdout)
    np.testing.assert_allclose(facts["x"], np.arange(25), atol=1e-5)
    cli("drop [red]grid")
    assert "no system '[red]grid'" in cli("drop [red]grid", code=2).stderr


def test_lstsq_prints_coefficients_by_name(cli, tmp_path):
    (tmp_path / "t.csv").write_text("id;[b]hours;score\na;0;1\nb;1;2\nc;2;2\n")
    lines = cli("lstsq t.csv --target score --ignore id --intercept").stdout.splitlines()
    assert [line.split() for line in lines[-2:]] == [
        ["intercept", "1.166666667"],
        ["[b]hours", "0.5"],
    ]


def test_pagerank_keeps_names_as_text(cli, tmp_path):
    (tmp_path / "e.txt").write_text("=cmd() [blink]b\n")
    assert "[blink]b  0.649122" in cli("pagerank e.txt -o r.csv").stdout
    header, _, second = (tmp_path / "r.csv").read_text().splitlines()
    assert header == "node,rank"
    assert not second.strip('"').startswith("=")
    top = json.loads(cli("pagerank e.txt --personalize [blink]b --top 1 --json").stdout)["top"]
    assert top == [{"node": "[blink]b", "rank": pytest.approx(1)}]


def test_a_negative_edge_weight_is_refused_by_its_line(cli, data):
    path = data / "graphs/soc-sign-bitcoinalpha.csv"
    line = next(n for n, row in enumerate(path.read_text().splitlines(), 1) if ",-" in row)
    assert str(line) in cli(f"pagerank {path} --weight 3", code=2).stderr


def test_plan_for_the_papers_cluster_and_for_a_live_one(cli):
    done = run_cli("plan", "--size", 168000, "--workers", 160, "--scheme", "polylin", "--depth", 2)
    row = next(line.split() for line in done.stdout.splitlines() if "chosen" in line)
    assert row[:11] == [
        "polylin",
        "2",
        "splits",
        "80",
        "159",
        "160",
        "5.64",
        "GB",
        "12",
        "32.3",
        "MB",
    ]
    assert "Why: " in cli("plan m.mtx").stdout


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("solve missing.mtx", 2, "missing.mtx"),
        ("solve m.mtx --rhs short.npy", 2, "has 3 rows"),
        ("solve m.mtx --rhs nan.npy", 2, "nan"),
        ("solve m.mtx -o x.xls", 2, "x.xls"),
        ("solve m.mtx --splits 4,4", 2, "needs 32 workers"),
        ("solve m.mtx --rounds 2", 2, "--iterations"),
        ("solve --system nothing --rhs short.npy", 2, "no system 'nothing'"),
        ("solve m.mtx --rhs nan.npy --master {closed}", 3, "cannot reach the master"),
        ("health {closed}", 3, "cannot reach"),
        ("worker --listen {taken}", 2, "cannot listen"),
        ("master --workers a:b:c", 2, "not an address"),
    ],
)
def test_a_mistake_gives_one_clear_line(cli, cluster, tmp_path, line, code, cause):
    np.save(tmp_path / "short.npy", np.ones(3))
    np.save(tmp_path / "nan.npy", np.full(25, np.nan))
    (message,) = cli(
        line.format(closed=closed_port(), taken=cluster.address), code
    ).stderr.splitlines()
    assert message.startswith("error: ")
    assert cause in message


def test_a_terminal_shows_progress_and_ctrl_c_stops_the_work(cluster, env):
    screen, terminal = pty.openpty()
    command = [*POLYLIN, "solve", "gallery:poisson:5", "--iterations", "1000000000"]
    environment = clean_environment(TERM="xterm", **env)
    with subprocess.Popen(command, stderr=terminal, env=environment) as process:
        os.close(terminal)
        try:
            shown = b""
            while b", step " not in shown:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()
            os.close(screen)
    eventually(lambda: metric(cluster.metrics_address, "polylin_solves_running") == 0)
    assert metric(cluster.metrics_address, "polylin_solves_total", outcome="cancelled") >= 1
    assert not [info for info in cluster.systems() if info.name.startswith("temporary")]


def test_the_demo_shows_both_schemes_with_small_errors():
    done = run_cli("demo", "--size", 64, "--workers", 4, "--freeze", 0.2)
    rows = [
        line.split() for line in done.stdout.splitlines() if line.startswith(("baseline", "Poly"))
    ]
    assert [row[:3] for row in rows] == [
        ["baseline", "1", "24"],
        ["PolyLin", "1", "24"],
        ["PolyLin", "2", "12"],
    ]
    assert max(float(row[-1]) for row in rows) < 1e-12
