"""Workers 20 ms away, where the number of rounds decides."""

from functools import partial

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import equals, iterate, right_hand_side, solves
from benchmarks.cluster import FIXED, Cluster, Ours, fixed_plans
from benchmarks.conditions import DISTANT, ROUND_TRIP
from benchmarks.jobs.dense import SIZE, planner_target
from benchmarks.results import Rows, Target
from benchmarks.tables import PLAN, ROUNDS, TIME, listing
from polylin import gallery

SHARE = 0.6
CAPPED = f"auto, {SHARE:.0%} cap"
LARGE, SMALL, POISSON = "dense", "dense, N / 4", "Poisson"


def run(bench: Bench) -> None:
    if not bench.wants(DISTANT):
        return
    cluster, size = Cluster(bench, round_trip=ROUND_TRIP), bench.size(SIZE, 480)

    a, y = gallery.contraction(size), right_hand_side(size)
    problem, cap = polylin.Iteration(a), int(SHARE * a.nbytes)
    capped = Ours(CAPPED, cluster, problem, y, max_shard_bytes=cap)
    capped.facts["cap"] = cap
    field = [Ours("auto", cluster, problem, y), capped, *fixed_plans(cluster, problem, y)]
    bench.race(LARGE, field, equals(iterate(a, y)), DISTANT)

    a, y = gallery.contraction(size // 4), right_hand_side(size // 4)
    field = [Ours(s, cluster, polylin.Iteration(a), y, scheme=s) for s in ("auto", "baseline")]
    bench.race(SMALL, field, equals(iterate(a, y)), DISTANT)

    m = gallery.poisson(bench.size(256, 24))
    y = right_hand_side(m.shape[0])
    # The question is the depth, which only a method that takes steps has.
    jacobi = partial(Ours, cluster=cluster, problem=polylin.Linear(m, "jacobi"), y=y, steps=None)
    field = [jacobi("auto"), jacobi("depth 1", depth=1)]
    bench.race(POISSON, field, solves(m, y), DISTANT)


def tables(rows: Rows) -> str:
    return listing(rows, TIME, ROUNDS, PLAN)


def targets(rows: Rows) -> list[Target]:
    large, small, poisson = (rows.where(case=case) for case in (LARGE, SMALL, POISSON))
    cap = large.fact(CAPPED, "cap") or 0
    allowed = Rows(r for r in large if r.family != FIXED or r.facts.get("shard_bytes", 0) <= cap)
    gains = [
        ("dense, distant, 60% cap", "baseline / auto", large.ratio("baseline", CAPPED), 1.2),
        ("dense, distant, N = 1200", "baseline / auto", small.ratio("baseline", "auto"), 8),
        ("Poisson, distant", "depth 1 / auto", poisson.ratio("depth 1", "auto"), 4),
    ]
    return [
        planner_target("distant", large),
        planner_target("distant, 60% cap", allowed, CAPPED),
        *(Target(job, measure, value, "at least", bound) for job, measure, value, bound in gains),
    ]
