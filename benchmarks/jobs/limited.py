"""A system whose factors fit on no single worker, before and after a worker dies."""

import time

from benchmarks import streaks
from benchmarks.bench import Bench
from benchmarks.checks import right_hand_side, solves
from benchmarks.cluster import POLYLIN, WORKERS, Cluster, Ours
from benchmarks.conditions import DEAD, QUIET
from benchmarks.results import Rows
from benchmarks.tables import MEAN, METHOD, PLAN, ROUNDS, SET_UP, fact, table
from polylin import gallery
from polylin_common.units import format_bytes

CASE = "Poisson 1000 x 1000"
REFILL_LIMIT = 120


def run(bench: Bench) -> None:
    wanted = bench.wants_problem(CASE) and bench.wants_contender(POLYLIN)
    if not (wanted and (bench.wants(QUIET) or bench.wants(DEAD))):
        return
    side, cap = bench.size((1000, 300_000_000), (100, 3_000_000))
    m, y = gallery.poisson(side), right_hand_side(side**2)
    cluster, check = Cluster(bench), solves(m, y)
    ours = Ours(POLYLIN, cluster, m, y, None, max_shard_bytes=cap)
    ours.facts["cap"] = cap
    bench.prepare([ours])
    for condition in filter(bench.wants, (QUIET, DEAD)):
        if ours.system is not None:
            if condition is DEAD:
                cluster.kill_one([ours])
                _wait_for_spares(ours)
            # What the workers report, since the plan's figure may be a prediction.
            ours.facts["largest_shard_bytes"] = max(w.shard_bytes for w in cluster.client.workers())
        streaks.race(bench, CASE, [ours], check, condition)


def _wait_for_spares(ours: Ours) -> None:
    """A spare that is still factoring its part takes a core from the solves."""
    deadline = time.monotonic() + REFILL_LIMIT
    while time.monotonic() < deadline:
        info = ours.system.describe()
        if info.filled_slots >= min(info.plan.workers, WORKERS - 1):
            return
        time.sleep(0.5)


def tables(rows: Rows) -> str:
    columns = [
        fact("cap", "cap", format_bytes),
        METHOD,
        fact("parts", "parts"),
        fact("largest shard", "largest_shard_bytes", format_bytes),
        *(ROUNDS, MEAN, SET_UP, PLAN),
    ]
    lines = [[row.condition, *(cell(row) for _, cell in columns)] for row in rows]
    return table(["condition", *(title for title, _ in columns)], lines)
