"""24 dense steps where each worker has a share of a core to itself, as if on its own machine."""

from functools import partial

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import STEPS, equals, iterate
from benchmarks.cluster import WORKERS, Cluster, Ours, fixed_plans
from benchmarks.conditions import FAR, LONG_ROUND_TRIP, QUIET, STALLS
from benchmarks.contender import Missing
from benchmarks.jobs.dense import planner_target, problem_of
from benchmarks.peers.petsc import CORES, Petsc, Ranks
from benchmarks.results import Row, Rows, Target
from benchmarks.tables import by_condition

CASE = "own cores"


def run(bench: Bench) -> None:
    try:
        _run(bench)
    except Missing as reason:
        bench.record(Row(CASE, QUIET.name, "all", status="skipped", note=str(reason)))


def _run(bench: Bench) -> None:
    a, path, y = problem_of(bench, symmetric=False)
    race, problem = partial(bench.race, CASE, check=equals(iterate(a, y))), polylin.Iteration(a)
    if bench.wants(QUIET) or bench.wants(STALLS):
        with Cluster(bench, own_cores=True) as cluster:
            rivals = bench.prepare(fixed_plans(cluster, problem, y))
            for count in sorted({1, CORES, WORKERS}):
                rivals.append(Petsc(Ranks(bench, count, own_cores=True), path, y, steps=STEPS))
            for condition in (QUIET, STALLS):
                race([Ours("auto", cluster, problem, y), *rivals], condition=condition)
    if bench.wants(FAR):
        cluster = Cluster(bench, round_trip=LONG_ROUND_TRIP, own_cores=True)
        race([Ours("auto", cluster, problem, y), *fixed_plans(cluster, problem, y)], condition=FAR)


def tables(rows: Rows) -> str:
    return by_condition(rows, CASE)


def targets(rows: Rows) -> list[Target]:
    stalls, far = (rows.where(condition=each.name) for each in (STALLS, FAR))
    return [
        planner_target(f"{CASE}, stalls", stalls),
        planner_target(f"{CASE}, far", far),
        Target(f"{CASE}, stalls", "PETSc / auto", stalls.ratio("PETSc", "auto"), "at least", 3),
    ]
