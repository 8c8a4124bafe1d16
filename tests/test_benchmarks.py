"""The harness's own logic. Nothing here judges a speed."""

import os
import socket
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from benchmarks import __main__ as command
from benchmarks import bench, jobs, report, results
from benchmarks.bench import Bench, Options
from benchmarks.checks import equals
from benchmarks.conditions import SLOW
from benchmarks.contender import CannotFinish, InProcess, Missing
from benchmarks.processes import Children, first_line, own, python
from benchmarks.results import Row, Rows, Target

ONES = np.ones(3)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(bench, "SETTLE", 0)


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


@pytest.mark.parametrize("flag", ["--quick", "--contenders=auto", "--conditions=quiet"])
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
    text = page.read_text()
    assert "| dense, stalls | PETSc / auto | at least 3.5x | 4x | met |" in text
    assert "| dense, stalls | auto / auto when quiet | at most 1.15x | 2x | missed |" in text
    assert "| dense, quiet | auto / PETSc | at most 1.5x |  | not measured |" in text
    assert all(f"<!-- {name}: generated -->" in text for name in jobs.NAMES)
    assert (tmp_path / "charts" / "dense.svg").exists()
    assert report.write(results.load(path), page, tmp_path).read_text() == text
