"""Peak memory of every process while a 2 GB matrix goes from a .npy file to the workers."""

import json
import sys
import time
from pathlib import Path

import numpy as np

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import STEPS, equals, iterate, right_hand_side
from benchmarks.cluster import Cluster
from benchmarks.peaks import Peaks
from benchmarks.processes import first_line, python
from benchmarks.results import Row, Rows, Target
from benchmarks.tables import sections, table
from polylin_common.units import format_bytes, format_seconds

PANEL = 500


def run(bench: Bench) -> None:
    size, path = bench.size(16_000, 2_000), bench.scratch / "a.npy"
    a = np.lib.format.open_memmap(path, "w+", float, (size, size))
    rng = np.random.default_rng(0)
    for start in range(0, size, PANEL):
        # Entries of variance 0.64 / N give a spectral radius of about 0.8.
        a[start : start + PANEL] = rng.uniform(-1, 1, (PANEL, size)) * 0.8 * (3 / size) ** 0.5

    cluster = Cluster(bench)
    # A process of its own, since the harness's memory says nothing about a client's.
    client = bench.start(python(__name__, cluster.address, path))
    with Peaks([client.pid, cluster.master_pid], cluster.pids.values()) as peaks:
        facts = json.loads(first_line(client, 600))
    error = equals(iterate(a, right_hand_side(size)))(np.array(facts.pop("x")))
    facts |= {
        "error": error,
        "client": peaks[client.pid],
        "master": peaks[cluster.master_pid],
        "workers": [
            {"peak": peaks[cluster.pids[worker.address]], "shards": worker.shard_bytes}
            for worker in cluster.client.workers()
        ],
    }
    bench.record(Row(f"N = {size:,}", "quiet", "auto", seconds=[facts.pop("seconds")], facts=facts))


def _client(address: str, path: Path) -> None:
    a = np.load(path, mmap_mode="r")
    with polylin.connect(address) as cluster:
        start = time.perf_counter()
        system = cluster.preprocess(polylin.Iteration(a), iterations=STEPS)
        ready = time.perf_counter()
        x = system.solve(right_hand_side(len(a)), iterations=STEPS).x
        times = {"set_up_seconds": ready - start, "seconds": time.perf_counter() - ready}
        print(json.dumps(times | {"plan": str(system.plan), "x": x.tolist()}), flush=True)


def _allowance(worker: dict[str, int]) -> float:
    return 1.2 * worker["shards"] + 150e6


def _tightest(workers: list[dict[str, int]]) -> dict[str, int]:
    return max(workers, key=lambda worker: worker["peak"] / _allowance(worker))


def tables(rows: Rows) -> str:
    row = rows.best("auto")
    facts, worker = row.facts, _tightest(row.facts["workers"])
    lines = [
        ["client", format_bytes(facts["client"]), ""],
        ["master", format_bytes(facts["master"]), ""],
        ["the worker nearest its limit", *(format_bytes(worker[k]) for k in ("peak", "shards"))],
    ]
    return sections(
        table([row.case, "peak memory", "shards"], lines),
        f"Plan: {facts['plan']}. Preprocess took {format_seconds(facts['set_up_seconds'])} "
        f"and the first solve {format_seconds(row.median)}.",
    )


def targets(rows: Rows) -> list[Target]:
    client = master = share = None
    if row := rows.best("auto"):
        client, master = row.facts["client"] / 1e6, row.facts["master"] / 1e6
        worker = _tightest(row.facts["workers"])
        share = worker["peak"] / _allowance(worker)
    return [
        Target("memory", "client", client, "at most", 500, " MB"),
        Target("memory", "master", master, "at most", 500, " MB"),
        Target("memory", "worker / (1.2 x shards + 150 MB)", share, "at most", 1),
    ]


if __name__ == "__main__":
    _client(sys.argv[1], Path(sys.argv[2]))
