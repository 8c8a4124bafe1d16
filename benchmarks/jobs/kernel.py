"""A Gaussian kernel matrix of 4.6 GB whose rows are computed on demand, against Cholesky."""

import time
from collections.abc import Iterable

import numpy as np
import psutil
from scipy.linalg import lapack

from benchmarks.bench import Bench
from benchmarks.checks import RTOL, Array, Check, right_hand_side, solves
from benchmarks.cluster import POLYLIN, Cluster
from benchmarks.peaks import Peaks
from benchmarks.processes import own
from benchmarks.results import Row, Rows, Target
from benchmarks.tables import METHOD, PLAN, SET_UP, TIME, fact, listing
from polylin import gallery
from polylin_common.operators import panels
from polylin_common.units import format_bytes, format_seconds

CHOLESKY = "Cholesky"


def run(bench: Bench) -> None:
    matrix = gallery.kernel(bench.size(24_000, 1_200))
    y, case = right_hand_side(matrix.shape[0]), f"N = {matrix.shape[0]:,}"
    check = solves(matrix, y)
    for name, measure in ((POLYLIN, _ours), (CHOLESKY, _cholesky)):
        if bench.wants_contender(name):
            row = Row(case, "quiet", name)
            measure(bench, row, matrix, y, check)
            bench.record(row)


def _ours(bench: Bench, row: Row, matrix: gallery.Kernel, y: Array, check: Check) -> None:
    with Cluster(bench) as cluster, Peaks([cluster.master_pid], []) as peaks:
        master, workers = own([cluster.master_pid]), own(cluster.pids.values())
        start = time.perf_counter()
        system = cluster.client.preprocess(matrix)
        row.facts["set_up_seconds"] = time.perf_counter() - start
        before = _processor_time(master), _processor_time(master + workers)
        for _ in range(bench.options.repeats or 3):
            start = time.perf_counter()
            result = system.solve(y, rtol=RTOL)
            row.seconds.append(time.perf_counter() - start)
        share = (_processor_time(master) - before[0]) / (
            _processor_time(master + workers) - before[1]
        )
    row.facts |= {"error": check(result.x), "method": result.method, "plan": str(system.plan)}
    row.facts |= {"iterations": result.iterations, "verified": result.verified}
    row.facts |= {"master": peaks[cluster.master_pid], "master_share": share}


def _cholesky(bench: Bench, row: Row, matrix: gallery.Kernel, y: Array, check: Check) -> None:
    start, whole = time.perf_counter(), np.empty(matrix.shape)
    for rows in panels(len(y), y.nbytes, 16 << 20):
        whole[rows] = matrix[rows]
    seconds = time.perf_counter() - start
    # OpenBLAS's threaded potrf crashes at this size. The packed form does the same work in halves,
    # and packing is off the clock.
    packed, start = lapack.dtrttf(whole.T)[0], time.perf_counter()
    factors = lapack.dpftrf(len(y), packed, overwrite_a=True)[0]
    row.facts["set_up_seconds"] = seconds + time.perf_counter() - start
    for _ in range(bench.options.repeats or 3):
        start = time.perf_counter()
        x = lapack.dpftrs(len(y), factors, y[:, None])[0][:, 0]
        row.seconds.append(time.perf_counter() - start)
    row.facts["error"] = check(x)


def _processor_time(processes: Iterable[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def tables(rows: Rows) -> str:
    def first_answer(row: Row) -> str:
        return format_seconds(row.facts["set_up_seconds"] + row.seconds[0])

    return listing(
        rows,
        *(("first answer", first_answer), SET_UP, TIME, METHOD, fact("steps", "iterations")),
        fact("verified", "verified"),
        fact("master's memory", "master", format_bytes),
        fact("master's share of the processor time", "master_share", "{:.1%}".format),
        PLAN,
    )


def targets(rows: Rows) -> list[Target]:
    steps, memory, share = (rows.fact(POLYLIN, k) for k in ("iterations", "master", "master_share"))
    return [
        Target("kernel", "steps", steps, "at most", 100, ""),
        Target("kernel", "master", memory and memory / 1e6, "at most", 1000, " MB"),
        Target("kernel", "master's processor time", share and 100 * share, "at most", 10, "%"),
    ]
