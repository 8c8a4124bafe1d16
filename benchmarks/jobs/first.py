"""The wait for the first answer, beside MUMPS, PARDISO and the last release."""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.bench import Bench
from benchmarks.checks import Array, right_hand_side, solves
from benchmarks.cluster import Cluster, Ours
from benchmarks.conditions import QUIET
from benchmarks.contender import Contender, Missing
from benchmarks.jobs.release import BEFORE, last_release
from benchmarks.peers import petsc_solvers
from benchmarks.peers.pardiso import PARDISO, Pardiso
from benchmarks.peers.petsc import CORES, Petsc, Ranks, save_matrix
from benchmarks.problems import PROBLEMS, Problem
from benchmarks.results import Row, Rows, Target, divide, geometric_mean
from benchmarks.tables import factor, number, sections, table
from polylin import Linear, gallery
from polylin_common.helpers import IDLE_SECONDS
from polylin_common.units import format_bytes

WORKERS = 4
BARE, DEFAULT, PETSC = "no straggler", "default", "PETSc"
CONTENDERS = (BARE, DEFAULT, BEFORE, PETSC, PARDISO)
# For these, `auto` may take another method than `direct`. They are raced both ways.
AUTO_DIFFERS = ("convection 40^3",)


class FromScratch(Contender):
    """Another contender's set-up and its first solve, timed together."""

    def __init__(self, name: str, inner: Any, start: Callable[[], object] = dict) -> None:
        """`start` starts its processes, off the clock."""
        super().__init__(name)
        self._inner, self._start, self.warm = inner, start, True

    def set_up(self) -> None:
        self._start()

    def solve(self, limit: float) -> Array:
        self._inner.set_up()
        return self._inner.solve(limit)

    def answer(self, solved: Array) -> Array:
        self.facts |= self._inner.facts
        self._inner.release()
        if isinstance(self._inner, Ours):
            # No sample finds the helper processes of the one before.
            time.sleep(IDLE_SECONDS)
        return solved


def warm_up(cluster: Cluster) -> None:
    """Have every service import its libraries, as the peers have before their clock starts."""
    cluster.client.preprocess(gallery.poisson(30), stragglers=WORKERS - 1).drop()


def run(bench: Bench) -> None:
    with contextlib.ExitStack() as stack:
        clusters = {DEFAULT: stack.enter_context(Cluster(bench, WORKERS))}
        if bench.wants_contender(BEFORE) and (env := last_release(bench)):
            clusters[BEFORE] = stack.enter_context(Cluster(bench, WORKERS, env=env))
        for cluster in clusters.values():
            warm_up(cluster)
        for problem in PROBLEMS:
            if bench.wants_problem(problem.name):
                _race(bench, clusters, problem)


def _race(bench: Bench, clusters: dict[str, Cluster], problem: Problem) -> None:
    try:
        m = problem.build(bench.size(problem.size, problem.quick_size))
    except Missing as reason:
        bench.record(Row(problem.name, QUIET.name, DEFAULT, status="skipped", note=str(reason)))
        return
    y, path = right_hand_side(m.shape[0]).astype(m.dtype), bench.scratch / "matrix.npz"
    save_matrix(path, m)
    bare = Linear(m, "direct") if problem.factors_fit else m
    field = [FromScratch(BARE, Ours(BARE, clusters[DEFAULT], bare, y, None, stragglers=0))]
    defaults = partial(_with_a_straggler, clusters, y)
    field += defaults(bare if problem.name in AUTO_DIFFERS else m)
    with Ranks(bench, CORES) as ranks, (pardiso := Pardiso(bench, path, problem.kind, y)).process:
        if problem.petsc:
            mumps = petsc_solvers.MUMPS_LU
            mumps = mumps if problem.kind == "general" else petsc_solvers.MUMPS_CHOLESKY
            solver = mumps if problem.factors_fit else petsc_solvers.HYPRE_3D_CG
            petsc = Petsc(ranks, path, y, options=solver.options)
            field.append(FromScratch(PETSC, petsc, lambda: ranks.remote))
        if problem.factors_fit:
            field.append(FromScratch(PARDISO, pardiso, lambda: pardiso.remote))
        bench.race(problem.name, field, solves(m, y))
    if problem.name in AUTO_DIFFERS:
        bench.race(f"{problem.name}, auto", defaults(m), solves(m, y))


def _with_a_straggler(clusters: dict[str, Cluster], y: Array, problem: Any) -> list[FromScratch]:
    return [
        FromScratch(name, Ours(name, each, problem, y, None)) for name, each in clusters.items()
    ]


def tables(rows: Rows) -> str:
    def seconds(row: Row | None) -> str:
        return "" if row is None else number(row.time) if row.time else row.status

    times, plans = [], []
    for case in rows.distinct("case"):
        race = rows.where(case=case)
        ratios = [race.ratio(BARE, PETSC), race.ratio(BARE, PARDISO), race.ratio(BEFORE, DEFAULT)]
        times.append([case, *(seconds(race.best(n)) for n in CONTENDERS), *map(factor, ratios)])
        plans.append([case, *(_plan(race, name) for name in (BARE, DEFAULT, BEFORE))])
    ratios = [f"{BARE} / {PETSC}", f"{BARE} / {PARDISO}", f"{BEFORE} / {DEFAULT}"]
    return sections(
        table(["seconds", *CONTENDERS, *ratios], times),
        table(["method, and the bytes of all shards", BARE, DEFAULT, BEFORE], plans),
    )


def _plan(race: Rows, name: str) -> str:
    method, nbytes = race.fact(name, "method"), race.fact(name, "total_shard_bytes")
    return f"{method}, {format_bytes(nbytes)}" if method else ""


def targets(rows: Rows) -> list[Target]:
    def mean(problems: list[Problem], name: str, other: str) -> float | None:
        return geometric_mean([rows.where(case=each.name).ratio(name, other) for each in problems])

    solid = [each for each in PROBLEMS if each.dimensions == 3 and each.factors_fit]
    plane = [each for each in PROBLEMS if each.dimensions == 2]
    cube = [each for each in PROBLEMS if not each.factors_fit]
    found = [
        ("3-D", solid, BARE, PARDISO, "at most", 2.5),
        ("3-D", [each for each in solid if each.petsc], BARE, PETSC, "at most", 1.5),
        ("3-D", solid, BEFORE, DEFAULT, "at least", 3),
        ("2-D", [each for each in plane if each.petsc], BARE, PETSC, "at most", 1),
        ("2-D", plane, BEFORE, DEFAULT, "at least", 1.7),
        ("multigrid", cube, BEFORE, DEFAULT, "at least", 1.7),
    ]
    beams = [rows.where(case=each.name) for each in solid if "beam" in each.name]
    sizes = [divide(*(b.fact(n, "total_shard_bytes") for n in (DEFAULT, BEFORE))) for b in beams]
    return [
        *(
            Target(f"first answer, {title}", f"{name} / {other}", mean(own, name, other), *bound)
            for title, own, name, other, *bound in found
        ),
        Target("first answer, beams", f"bytes / {BEFORE}", geometric_mean(sizes), "at most", 0.5),
    ]
