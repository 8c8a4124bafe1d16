"""32 right-hand sides in one solve, against one."""

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import Array, equals, iterate, right_hand_side
from benchmarks.cluster import Cluster, Ours, Reusing
from benchmarks.contender import InProcess
from benchmarks.jobs.dense import SIZE
from benchmarks.results import Rows, Target
from benchmarks.tables import PLAN, TIME, listing
from polylin import gallery

COLUMNS = 32
ONE, MANY = "auto, 1 column", f"auto, {COLUMNS} columns"


def run(bench: Bench) -> None:
    a = gallery.contraction(bench.size(SIZE, 480))
    many = right_hand_side(len(a), COLUMNS)
    one = many[:, 0].copy()
    checks = {y.shape: equals(iterate(a, y)) for y in (one, many)}

    def check(x: Array) -> float:
        return checks[one.shape if x.ndim == 1 else many.shape](x)

    single = Ours(ONE, Cluster(bench), polylin.Iteration(a), one)
    field = [
        single,
        Reusing(MANY, single, many),
        InProcess("NumPy, 1 column", lambda: iterate(a, one)),
        InProcess(f"NumPy, {COLUMNS} columns", lambda: iterate(a, many)),
    ]
    bench.race("dense", field, check)


def tables(rows: Rows) -> str:
    return listing(rows, TIME, PLAN)


def targets(rows: Rows) -> list[Target]:
    job = f"{COLUMNS} right-hand sides"
    return [Target(job, f"{COLUMNS} columns / one", rows.ratio(MANY, ONE), "at most", 5)]
