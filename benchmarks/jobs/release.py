"""This code beside the last release: the master's processor time, solves, and set-up."""

import compileall
import contextlib
import io
import os
import subprocess
import tarfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import psutil
from scipy import sparse

import polylin
from benchmarks import streaks
from benchmarks.bench import Bench
from benchmarks.checks import STEPS, Array, equals, iterate, right_hand_side, solves
from benchmarks.cluster import Cluster, Ours
from benchmarks.conditions import QUIET
from benchmarks.contender import Missing
from benchmarks.jobs import dense
from benchmarks.jobs.inverse import CLIENTS, SOLVES_EACH, Clients
from benchmarks.problems import PROBLEMS
from benchmarks.processes import ROOT
from benchmarks.results import Row, Rows, Target, divide, geometric_mean
from benchmarks.tables import factor, number, sections, table, timing

RELEASE = "a73f21a"
PACKAGES = ("client", "common", "master", "proto", "worker")
NOW, BEFORE = "this code", "last release"
TINY, CROWD = "2 I, N = 100", f"dense, {CLIENTS} clients"


class Metered(Ours):
    """A contender that also adds up the processor time of its master, for each solve."""

    _solves, _seconds = 0, 0.0

    def solve_for(self, y: Array, limit: float) -> Array:
        self._solves += 1
        return super().solve_for(y, limit)

    @contextlib.contextmanager
    def awake(self) -> Iterator[None]:
        master = psutil.Process(self.cluster.master_pid)
        before = sum(master.cpu_times()[:2])
        yield
        self._seconds += sum(master.cpu_times()[:2]) - before
        self.facts["master_seconds"] = self._seconds / self._solves


class MeteredClients(Clients):
    """Many clients of one such contender."""

    @contextlib.contextmanager
    def awake(self) -> Iterator[None]:
        with self._owner.awake():
            yield
        self.facts |= self._owner.facts


def last_release(bench: Bench) -> dict[str, str] | None:
    """Return the environment in which services are the last release, if its commit is here."""
    archive = subprocess.run(["git", "archive", RELEASE, *PACKAGES], capture_output=True, cwd=ROOT)
    if archive.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(bench.scratch)
    for name in PACKAGES:
        compileall.compile_dir(bench.scratch / name, quiet=1)
    return {"PYTHONPATH": os.pathsep.join(str(bench.scratch / name) for name in PACKAGES)}


def run(bench: Bench) -> None:
    if not (env := last_release(bench)):
        bench.record(Row(TINY, QUIET.name, BEFORE, status="skipped", note="git fetch --unshallow"))
        return
    with Cluster(bench) as now, Cluster(bench, env=env) as before:
        race = partial(_race, bench, {NOW: now, BEFORE: before})
        for size in bench.size((100, 262_144, 1_000_000), (100, 4_096)):
            race(f"2 I, N = {size:,}", lambda size=size: 2 * sparse.eye_array(size, format="csr"))
        size = bench.size(6000, 480)
        race(CROWD, lambda: np.random.default_rng(0).standard_normal((size, size)))
        for kind in ("general", "symmetric"):
            size, symmetric = bench.size(dense.SIZE, 480), kind == "symmetric"
            race(f"steps, {kind}", partial(polylin.gallery.contraction, size, symmetric=symmetric))
        for each in PROBLEMS:
            with contextlib.suppress(Missing):
                race(each.name, partial(each.build, bench.size(each.size, each.quick_size)))


def _race(bench: Bench, clusters: dict[str, Cluster], case: str, build: Any) -> None:
    if not bench.wants_problem(case):
        return
    m = problem = build()
    y, steps = right_hand_side(m.shape[0]).astype(m.dtype), None
    check = solves(m, y)
    if case.startswith("steps"):
        problem, steps, check = polylin.Iteration(m), STEPS, equals(iterate(m, y))
    field = owners = [Metered(name, each, problem, y, steps) for name, each in clusters.items()]
    if case == CROWD:
        many = right_hand_side(len(y), CLIENTS)
        field = [MeteredClients(each.name, each, *many.T.copy()) for each in owners]
        check = solves(m, np.tile(many, SOLVES_EACH))
    streaks.race(bench, case, field, check)
    for each in owners:
        if each.system:
            each.system.drop()


def _ratio(rows: Rows, fact: str) -> float | None:
    return divide(rows.fact(NOW, fact), rows.fact(BEFORE, fact))


def tables(rows: Rows) -> str:
    times, processor = [], []
    for case in rows.distinct("case"):
        race = rows.where(case=case)
        both = [timing(race.best(NOW)), timing(race.best(BEFORE)), factor(race.ratio(NOW, BEFORE))]
        times.append([case, *both, factor(_ratio(race, "set_up_seconds"))])
        if case in (TINY, CROWD) and (ratio := _ratio(race, "master_seconds")):
            each = [number(1e3 * race.fact(name, "master_seconds")) for name in (NOW, BEFORE)]
            processor.append([case, *each, factor(ratio)])
    return sections(
        table(["the master's processor time for a solve, ms", NOW, BEFORE, "ratio"], processor),
        table(["mean ms", NOW, BEFORE, "ratio", "ratio of the set-ups"], times),
    )


def targets(rows: Rows) -> list[Target]:
    ratios = [rows.where(case=case).ratio(NOW, BEFORE) for case in rows.distinct("case")]
    return [
        Target("release", "time per solve, geometric mean", geometric_mean(ratios), "at most", 1),
        *(
            Target(
                "release",
                f"master's processor time: {case}",
                _ratio(rows.where(case=case), "master_seconds"),
                "at most",
                0.67,
            )
            for case in (TINY, CROWD)
        ),
    ]
