"""The harness's own logic. Nothing here judges a speed."""

import os
import re
import socket
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from benchmarks import __main__ as command
from benchmarks import bench, jobs, report, results, streaks
from benchmarks.bench import Bench, Options
from benchmarks.checks import WrongAnswer, equals, right_hand_side, solves
from benchmarks.conditions import QUIET, SLOW, STALLS, kill
from benchmarks.contender import CannotFinish, InProcess, Missing
from benchmarks.peaks import Peaks
from benchmarks.peers import petsc_solvers, petsc_trials
from benchmarks.peers.grpc_relay import RawMessages
from benchmarks.problems import PROBLEMS
from benchmarks.processes import Children, first_line, own, python
from benchmarks.quotas import MOUNT, Quotas
from benchmarks.results import Row, Rows, Target
from polylin import gallery

ONES = np.ones(3)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(bench, "SETTLE", 0)
    monkeypatch.setattr(streaks, "SETTLE", 0)


def raising(error):
    def call():
        raise error

    return call


def test_the_proxy_delays_bytes_and_keeps_their_order():
    sent = np.random.default_rng(0).bytes(12 << 20)

    def echo():
        with server.accept()[0] as link:
            link.sendall(link.recv(len(sent), socket.MSG_WAITALL))

    with socket.create_server(("127.0.0.1", 0)) as server, Children() as children:
        threading.Thread(target=echo, daemon=True).start()
        proxy = children.start(python("benchmarks.proxy", 0.2, server.getsockname()[1]))
        with socket.create_connection(("127.0.0.1", int(first_line(proxy))), 60) as link:
            start = time.monotonic()
            link.sendall(sent)
            with link.makefile("rb") as stream:
                assert stream.read() == sent
            assert time.monotonic() - start >= 0.2


def test_a_condition_stops_its_victim_and_lets_it_go():
    with Children() as children:
        child = psutil.Process(
            children.start([sys.executable, "-c", "import time; time.sleep(99)"]).pid
        )
        with SLOW.applied([child.pid]):
            while child.status() != psutil.STATUS_STOPPED:
                time.sleep(0.01)
        assert child.status() != psutil.STATUS_STOPPED
    assert not child.is_running()


def test_only_descendants_can_be_signalled():
    with pytest.raises(ValueError, match="not started by"):
        own([os.getpid()])


def test_contenders_take_turns_after_a_warm_up():
    calls = []
    field = [InProcess(name, lambda name=name: calls.append(name) or ONES) for name in "ab"]
    with Bench(Options(repeats=3)) as run:
        rows = run.race("case", field, equals(ONES))
    assert [sorted(calls[i : i + 2]) for i in range(0, len(calls), 2)] == [["a", "b"]] * 4
    assert [len(row.seconds) for row in rows] == [3, 3]


def test_failures_to_start_or_finish_are_results():
    field = [
        InProcess("absent", lambda _: ONES, raising(Missing("install it"))),
        InProcess("stuck", raising(CannotFinish("aborted"))),
    ]
    with Bench(Options()) as run:
        rows = run.race("case", field, equals(ONES))
    assert [(row.status, row.median) for row in rows] == [
        ("skipped", None),
        ("cannot finish", None),
    ]


@pytest.mark.parametrize("wrong", [ONES + 1e-6, ONES * np.nan, ONES[:1]])
def test_one_wrong_answer_fails_the_run(wrong, tmp_path, monkeypatch, capsys):
    answers = iter([ONES, ONES, wrong])
    field = [InProcess("liar", lambda: next(answers))]
    job = SimpleNamespace(run=lambda run: run.race("case", field, equals(ONES)))
    monkeypatch.setattr(jobs, "job", lambda name: job)
    assert command.main(["dense", "--out", str(tmp_path)]) == 1
    assert "WrongAnswer: liar" in capsys.readouterr().err
    assert not (tmp_path / "results.json").exists()


@pytest.mark.parametrize(
    "flag", ["--quick", "--contenders=auto", "--problems=beam", "--conditions=quiet"]
)
def test_partial_runs_leave_the_published_figures_alone(flag):
    assert command.parse([flag]).out.parent.name == "build"


def test_median_tail_and_verdicts():
    row = Row("case", "quiet", "a", seconds=list(range(40, 0, -1)))
    assert (row.median, row.tail) == (20.5, 38)
    assert Rows([row]).ratio("a", "absent") is None
    other = Target("job", "share", 0.7, "at least", 0.6)
    assert Target("job", "rate", 200, "at least", 250).verdict == "missed"
    assert Target("job", "rate", 200, "at least", 250, alternative=other).verdict == "met"


def test_the_report_compares_with_the_best_variant_that_finished(tmp_path):
    rows = [
        Row("general", "quiet", "auto", seconds=[0.1]),
        Row("general", "stalls", "auto", seconds=[0.1, 0.2, 9]),
        Row("general", "stalls", "PETSc, 1 rank", "PETSc", seconds=[2]),
        Row("general", "stalls", "PETSc, 2 ranks", "PETSc", seconds=[0.8]),
        Row("general", "stalls", "PETSc, 8 ranks", "PETSc", "cannot finish"),
        Row("symmetric", "stalls", "auto", seconds=[0.01]),
    ]
    hardware = {"cpu": "abacus", "cores": 2, "memory_gib": 1}
    about = {"date": "today", "quick": False, "hardware": hardware, "versions": {}}
    path = tmp_path / "results.json"
    results.merge(path, "dense", rows, about)
    results.merge(path, "batch", [], about)

    page = report.write(results.load(path), command.PAGE, tmp_path)
    text, targets = page.read_text(), report.targets_table(results.load(path))
    assert "| dense, stalls | PETSc / auto | at least 3.5x | 4x | met |" in targets
    assert "| dense, stalls | auto / auto when quiet | at most 1.15x | 2x | missed |" in targets
    assert "| dense, quiet | auto / PETSc | at most 1.5x |  | not measured |" in targets
    assert "missed" not in text
    assert all(f"<!-- {name}: generated -->" in text for name in jobs.NAMES)
    assert (tmp_path / "charts" / "dense.svg").exists()
    assert report.write(results.load(path), page, tmp_path).read_text() == text


def parent_and_child(children):
    """The child holds 50 MB, and ends by itself once the parent is gone."""
    child = "import os; held = b'x' * 50_000_000; print(os.getpid(), flush=True); os.read(0, 1)"
    parent = (
        "import subprocess, sys; "
        f"subprocess.Popen([sys.executable, '-c', {child!r}], stdin=subprocess.PIPE).wait()"
    )
    process = children.start([sys.executable, "-c", parent])
    return process, psutil.Process(int(first_line(process)))


def test_conditions_hit_the_children_of_their_victim():
    with Children() as children:
        parent, child = parent_and_child(children)
        with SLOW.applied([parent.pid]):
            while child.status() != psutil.STATUS_STOPPED:
                time.sleep(0.01)
        assert child.status() != psutil.STATUS_STOPPED
        kill(parent.pid)
        assert parent.wait(60) < 0


def test_a_quota_holds_a_process_and_is_removed():
    with Quotas() as quotas, Children() as children:
        child = children.start([sys.executable, "-c", "import time; time.sleep(60)"])
        try:
            quotas.hold([child.pid])
        except Missing as reason:
            pytest.skip(str(reason))
        name = re.search(r"polylin-bench-\w+", Path(f"/proc/{child.pid}/cgroup").read_text())[0]
        (group,) = [*MOUNT.glob(name), *MOUNT.glob(f"cpu/{name}")]
        assert any("15000" in file.read_text() for file in group.glob("cpu.[cm][fa][sx]*"))
    assert not group.exists()


def test_peak_memory_counts_child_processes():
    with Children() as children:
        parent, _ = parent_and_child(children)
        with Peaks([], [parent.pid]) as peaks:
            pass
    assert 50e6 < peaks[parent.pid] == peaks.total


def test_streaks_are_bounded_and_leave_out_the_warm_up_and_lead_in(monkeypatch):
    monkeypatch.setattr(streaks, "MOST_SOLVES", 4)
    monkeypatch.setattr(streaks, "SECONDS", 60)
    calls = []
    field = [
        InProcess("a", lambda: calls.append(0) or ONES),
        InProcess("stuck", raising(CannotFinish("aborted"))),
    ]
    with Bench(Options(repeats=2)) as run:
        fine, stuck = streaks.race(run, "case", field, equals(ONES))
    assert (fine.counts, len(calls)) == ([4, 4], 1 + 2 * (1 + 4))
    assert (stuck.status, stuck.time) == ("cannot finish", None)


def test_a_wrong_answer_in_the_middle_of_a_streak_is_found(monkeypatch):
    monkeypatch.setattr(streaks, "MOST_SOLVES", 4)
    monkeypatch.setattr(streaks, "SECONDS", 60)
    answers = iter([ONES, ONES, ONES, 2 * ONES, ONES, ONES])
    with Bench(Options(repeats=1)) as run, pytest.raises(WrongAnswer, match="liar"):
        streaks.race(run, "case", [InProcess("liar", lambda: next(answers))], equals(ONES))


def test_the_mean_of_streaks_weighs_every_solve_alike():
    assert Row("case", "quiet", "a", seconds=[1, 5], counts=[3, 1]).time == 2


def test_the_sparse_ratios_use_the_best_of_each_condition_and_hide_no_failure():
    def rows_of(case, ours):
        def row(condition, name, seconds, family=""):
            facts = {"set_up_seconds": seconds}
            return Row(case, condition, name, family, seconds=[seconds], counts=[1], facts=facts)

        found = [row("quiet", "PolyLin", ours), row("stalls", "PolyLin", 2 * ours)]
        found.append(row("quiet", "SciPy splu", 8))
        if "Helmholtz" not in case:
            for name, quiet, stalls in (("LU, 1 rank", 1, 20), ("MUMPS LU, 2 ranks", 2, 16)):
                found.append(row("quiet", f"PETSc {name}", quiet, "PETSc"))
                found.append(row("stalls", f"PETSc {name}", stalls, "PETSc"))
        return found

    times = {"Stokes": 1, "elasticity beam": 4, "Helmholtz 300 x 300": 2, "Poisson 100^3": 99}
    rows = [row for case, ours in times.items() for row in rows_of(case, ours)]
    text = jobs.job("sparse").tables(Rows(rows))
    assert "above** | 4x | 2x | 4x | 2x | 0.25x |" in text
    assert "| LU, 1 rank | MUMPS LU, 2 ranks |" in text
    bench.give_up(rows[1], CannotFinish("late"))
    assert "above** | 4x | 2x |  |  | 0.25x |" in jobs.job("sparse").tables(Rows(rows))


def test_the_stored_results_can_be_shown():
    for name, run in results.load(command.ROOT / "benchmarks" / "results.json").items():
        assert jobs.job(name).tables(results.rows_of(run))


def test_a_printed_run_selects_problems_and_writes_nothing(tmp_path, capsys):
    flags = ["--quick", "--print", "--problems=helmholtz", "--contenders=splu"]
    assert command.main(["sparse", *flags, "--out", str(tmp_path / "out")]) == 0
    assert re.findall(r"(?m)^\| (.*) \| SciPy splu", capsys.readouterr().out) == [
        "Helmholtz 300 x 300"
    ]
    assert not (tmp_path / "out").exists()


def test_the_finite_element_problems_have_the_expected_unknowns():
    pytest.importorskip("skfem")
    problems = {problem.name: problem for problem in PROBLEMS}
    beam, stokes = (problems[name].build(2).toarray() for name in ("elasticity beam", "Stokes"))
    assert len(beam) == 3 * 8 * 3 * 3
    assert np.linalg.eigvalsh(beam).min() > 0
    assert len(stokes) == np.linalg.matrix_rank(stokes) == 2 * 3 * 3 + 3 * 3 - 1
    assert np.allclose(stokes, stokes.T)


def test_more_ranks_get_a_wider_margin_under_stalls():
    margins = [petsc_trials.margin(ranks, each) for each in (QUIET, STALLS) for ranks in (1, 2)]
    assert margins == pytest.approx([1.5, 1.5, 1.5, 3])


def test_an_inaccurate_petsc_candidate_is_recorded_and_ended():
    pytest.importorskip("threadpoolctl")
    m, y = gallery.poisson(8), right_hand_side(64)
    rough = petsc_solvers.Solver("rough", {"ksp_type": "preonly", "pc_type": "jacobi"}, False)
    with Bench(Options()) as run:
        trials = petsc_trials.Trials(run, "case", solves(m, y))
        before = set(psutil.Process().children())
        trials.run([rough, petsc_solvers.LU], m, y)
        if run.rows[0].status == "skipped":
            pytest.skip("PETSc is not installed")
        assert [row.status for row in run.rows] == ["cannot finish", "ok"]
        assert [each.name for each in trials.finalists(QUIET)] == ["PETSc LU, 1 rank"]
        assert len(set(psutil.Process().children()) - before) == 1


def test_raw_messages_come_back_whole_past_the_default_size_limit():
    y = right_hand_side(600_001)
    with Bench(Options()) as run:
        raw = RawMessages(run, y)
        raw.set_up()
        assert np.array_equal(raw.solve(60), y)
