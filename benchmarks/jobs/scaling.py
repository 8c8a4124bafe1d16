"""Poisson problems ten times apart in size: time and memory should follow the nonzeros."""

import scipy.sparse as sp

from benchmarks.bench import Bench
from benchmarks.checks import equals, iterate, right_hand_side
from benchmarks.cluster import Cluster, Ours
from benchmarks.contender import InProcess
from benchmarks.peaks import Peaks
from benchmarks.results import Rows
from benchmarks.tables import PLAN, SET_UP, TIME, fact, listing
from polylin import gallery
from polylin_common.units import format_bytes


def run(bench: Bench) -> None:
    for side in bench.size((316, 1000), (32, 100)):
        _grid(bench, side)


def _grid(bench: Bench, side: int) -> None:
    m, y = gallery.poisson(side), right_hand_side(side**2)
    inverse = sp.diags_array(1 / m.diagonal())
    a, b = sp.csr_array(sp.eye_array(side**2) - inverse @ m), inverse @ y
    a.eliminate_zeros()
    check = equals(iterate(a, b))
    # A new cluster, so that the peaks are this size's own.
    with Cluster(bench) as cluster:
        auto = Ours("auto", cluster, m, y)
        # The sampling ends before the race, which it would slow.
        with Peaks([cluster.master_pid], cluster.pids.values()) as peaks:
            if bench.prepare([auto]):
                check(auto.solve(60))
        auto.facts |= {
            "nonzeros": m.nnz,
            "master": peaks[cluster.master_pid],
            "worker": max(peaks[pid] for pid in cluster.pids.values()),
        }
        bench.race(f"N = {side**2:,}", [auto, InProcess("SciPy", lambda: iterate(a, b))], check)


def tables(rows: Rows) -> str:
    sizes = {"total_shard_bytes": "all shards", "master": "master", "worker": "largest worker"}
    memory = [fact(title, key, format_bytes) for key, title in sizes.items()]
    return listing(rows, fact("nonzeros", "nonzeros", "{:,}".format), TIME, SET_UP, *memory, PLAN)
