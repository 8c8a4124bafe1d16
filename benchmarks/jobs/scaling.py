"""Poisson problems ten times apart in size: time and memory should follow the nonzeros."""

import contextlib

from benchmarks import streaks
from benchmarks.bench import Bench
from benchmarks.checks import right_hand_side, solves
from benchmarks.cluster import POLYLIN, Cluster, Ours
from benchmarks.conditions import QUIET
from benchmarks.contender import CannotFinish
from benchmarks.peaks import Peaks
from benchmarks.results import Row, Rows, divide
from benchmarks.tables import MEAN, METHOD, PLAN, SET_UP, fact, factor, listing, sections, table
from polylin import gallery
from polylin_common.units import format_bytes

_GROWING = {
    "nonzeros": "nonzeros",
    "set_up_seconds": "Preprocess",
    "memory": "memory",
    "added_memory": "memory over idle",
}


def run(bench: Bench) -> None:
    if bench.wants(QUIET) and bench.wants_contender(POLYLIN):
        for side in bench.size((316, 1000), (32, 100)):
            if bench.wants_problem(case := f"Poisson {side} x {side}"):
                _grid(bench, case, side)


def _grid(bench: Bench, case: str, side: int) -> None:
    m, y = gallery.poisson(side), right_hand_side(side**2)
    check = solves(m, y)
    # A new cluster, so that the peaks are this size's own.
    with Cluster(bench) as cluster:
        ours = Ours(POLYLIN, cluster, m, y, None)
        # The sampling ends before the race, which it would slow.
        with Peaks([cluster.master_pid], cluster.pids.values()) as peaks:
            idle = peaks.total
            bench.prepare([ours])
            if ours.system is not None:
                # The race will meet the same failure, and record it.
                with contextlib.suppress(CannotFinish):
                    check(ours.solve(QUIET.limit))
        ours.facts |= {
            "nonzeros": m.nnz,
            "memory": peaks.total,
            "added_memory": peaks.total - idle,
            "master": peaks[cluster.master_pid],
            "worker": max(peaks[pid] for pid in cluster.pids.values()),
        }
        streaks.race(bench, case, [ours], check)


def tables(rows: Rows) -> str:
    sizes = {
        "memory": "memory",
        "added_memory": "over idle",
        "master": "master",
        "worker": "largest worker",
        "total_shard_bytes": "all shards",
    }
    memory = [fact(title, key, format_bytes) for key, title in sizes.items()]
    nonzeros = fact("nonzeros", "nonzeros", "{:,}".format)
    finished = rows.where(contender=POLYLIN, status="ok")
    return sections(
        _growth(*finished) if len(finished) == 2 else "",
        listing(rows, nonzeros, MEAN, SET_UP, *memory, METHOD, PLAN),
    )


def _growth(small: Row, large: Row) -> str:
    ratios = {title: divide(large.facts[key], small.facts[key]) for key, title in _GROWING.items()}
    ratios["solve"] = divide(large.time, small.time)
    return table(["ratio", *ratios], [["larger / smaller", *map(factor, ratios.values())]])
