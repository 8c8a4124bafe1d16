"""The paper's experiment: 24 steps in 24, 12 and 6 rounds, with and without spare workers."""

import psutil

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import STEPS, equals, iterate, right_hand_side
from benchmarks.cluster import Cluster, Ours
from benchmarks.results import Rows
from benchmarks.tables import PLAN, ROUNDS, TIME, listing
from polylin import gallery

PAPER_WORKERS = 160
# The share of its workers that the paper does not wait for, by number of rounds.
SPARE = {12: 50 / PAPER_WORKERS, 6: 59 / PAPER_WORKERS}
# An interpreter with NumPy and gRPC, and its shards of all the plans.
WORKER_BYTES = 100e6


def run(bench: Bench) -> None:
    room = int(0.8 * psutil.virtual_memory().available / WORKER_BYTES)
    workers = bench.size(min(PAPER_WORKERS, room), 16)
    # A hundredth of the paper's N, since one machine holds every shard.
    a = gallery.contraction(bench.size(1680, 168))
    y = right_hand_side(len(a))
    # The second baseline stores as much on each worker as 12 rounds without spares do.
    plans = {
        f"baseline, P = {p}": {"scheme": "baseline", "workers": p} for p in (workers, workers // 4)
    }
    for rounds, share in SPARE.items():
        coded = {"scheme": "polylin", "depth": STEPS // rounds}
        plans[f"l = {rounds}"] = coded | {"stragglers": 0}
        plans[f"l = {rounds}, spares"] = coded | {"stragglers": round(share * workers)}
    cluster = Cluster(bench, workers)
    field = [Ours(name, cluster, polylin.Iteration(a), y, **plan) for name, plan in plans.items()]
    bench.race(f"N = {len(a):,}", field, equals(iterate(a, y)))


def tables(rows: Rows) -> str:
    return listing(rows, TIME, ROUNDS, PLAN)
