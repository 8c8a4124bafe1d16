"""24 steps with a dense matrix on 8 workers, while workers stall, lag and die."""

import math
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg.blas import dsymv

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import STEPS, Array, equals, iterate, right_hand_side
from benchmarks.cluster import FIXED, WORKERS, Cluster, Ours, fixed_plans
from benchmarks.conditions import DEAD, QUIET, SLOW, STALLS, kill
from benchmarks.contender import InProcess
from benchmarks.peers.dask_actors import DaskActors
from benchmarks.peers.petsc import CORES, Petsc, Ranks
from benchmarks.results import Rows, Target, divide
from benchmarks.tables import by_condition, sections
from polylin import gallery

SIZE = 4800


def run(bench: Bench) -> None:
    _symmetric(bench, _general(bench))


def problem_of(bench: Bench, symmetric: bool) -> tuple[Array, Path, Array]:
    a = gallery.contraction(bench.size(SIZE, 480), symmetric=symmetric)
    path = bench.scratch / f"a{symmetric:d}.npy"
    np.save(path, a)
    return a, path, right_hand_side(len(a))


def _general(bench: Bench) -> int:
    """Returns the rank count that served PETSc best."""
    a, path, y = problem_of(bench, symmetric=False)
    race = partial(bench.race, "general", check=equals(iterate(a, y)))
    with Cluster(bench) as cluster:
        auto = partial(Ours, "auto", cluster, polylin.Iteration(a), y)
        fixed = fixed_plans(cluster, polylin.Iteration(a), y)
        petsc = [Petsc(Ranks(bench, n), path, y, steps=STEPS) for n in sorted({1, CORES, WORKERS})]
        dask = [DaskActors(bench, n, path, y) for n in sorted({CORES, WORKERS})]
        numpy = InProcess("NumPy", lambda: iterate(a, y))

        bench.prepare(fixed)
        quiet = race([auto(), *fixed, *petsc, *dask, numpy], condition=QUIET)
        stalls = race([auto(), *fixed, *petsc, *dask], condition=STALLS)
        # A partial run may have had neither race.
        winner = min(
            petsc,
            key=lambda each: (
                (stalls or quiet).median(each.name) or math.inf,
                each.ranks.count != CORES,
            ),
        )
        race([auto(), *fixed, winner, *dask], condition=SLOW)
        if bench.wants(DEAD):
            # Planned before the death, like the fixed plans: after it, `auto` would guard
            # against a second straggler and they would not.
            ours, peers = bench.prepare([auto(), *fixed]), bench.prepare([winner, *dask])
            if ours:
                cluster.kill_one(ours)
            for pids in filter(None, (peer.pids() for peer in peers)):
                kill(pids[0])
            race([*ours, *peers], condition=DEAD)
    return winner.ranks.count


def _symmetric(bench: Bench, ranks: int) -> None:
    a, path, y = problem_of(bench, symmetric=True)
    race = partial(bench.race, "symmetric", check=equals(iterate(a, y)))
    cluster, problem = Cluster(bench), polylin.Iteration(a)
    auto = partial(Ours, "auto", cluster, problem, y)
    fused = Ours("polylin, depth 2", cluster, problem, y, scheme="polylin", depth=2)
    petsc = Petsc(Ranks(bench, ranks), path, y, steps=STEPS)
    race([auto(), fused, petsc, InProcess("SciPy, dsymv", lambda: _half_read(a, y))])
    race([auto(), fused, petsc], condition=STALLS)


def _half_read(a: Array, y: Array) -> Array:
    x = np.zeros_like(y)
    for _ in range(STEPS):
        x = dsymv(1.0, a.T, x, 1.0, y)
    return x


def tables(rows: Rows) -> str:
    cases = rows.distinct("case")
    return sections(*(by_condition(rows.where(case=case), f"{case} matrix") for case in cases))


def targets(rows: Rows) -> list[Target]:
    under = {
        condition.name: rows.where(case="general", condition=condition.name)
        for condition in (QUIET, STALLS, SLOW, DEAD)
    }
    quiet, stalls = under["quiet"], under["stalls"]
    slowdown = divide(stalls.median("auto"), quiet.median("auto"))
    coded = quiet.ratio("polylin, depth 1", "NumPy")
    return [
        Target("dense, stalls", "PETSc / auto", stalls.ratio("PETSc", "auto"), "at least", 3.5),
        Target("dense, stalls", "auto / auto when quiet", slowdown, "at most", 1.15),
        Target("dense, quiet", "auto / PETSc", quiet.ratio("auto", "PETSc"), "at most", 1.5),
        Target("dense, quiet", "Dask / auto", quiet.ratio("Dask", "auto"), "at least", 3),
        Target("dense, quiet", "polylin at depth 1 / NumPy", coded, "at most", 2.5),
        *(planner_target(name, race) for name, race in under.items()),
    ]


def planner_target(condition: str, race: Rows, auto: str = "auto") -> Target:
    ratio = race.ratio(auto, FIXED)
    return Target(f"planner, {condition}", "auto / best fixed plan", ratio, "at most", 1.15)
