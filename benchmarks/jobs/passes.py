"""A dense matrix that outgrows its master: how often it is read, and how long each stage takes."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil

from benchmarks.bench import Bench
from benchmarks.checks import Array, right_hand_side, solves
from benchmarks.cluster import POLYLIN, Cluster
from benchmarks.conditions import QUIET, kill
from benchmarks.contender import Missing
from benchmarks.processes import own, stopped
from benchmarks.results import Row, Rows, Target
from benchmarks.tables import number, sections, table
from polylin import Linear, System
from polylin_common.operators import panels
from polylin_common.units import format_bytes, format_seconds

WORKERS, LOST = 12, 3
FIRST, RESTART, REFILL = "to the first answer", "a restart", f"{LOST} workers refilled"
DEPTHS, LARGE = {"depth 1": 1, "depth 2": 2}, "one worker frozen"
STAGES = ("uploading", "planning", "sending shards", "trial", "first solve")
LIMIT = 1200


class Generated:
    """A well-conditioned matrix that is not symmetric. Its rows are made when they are wanted."""

    def __init__(self, size: int) -> None:
        self.shape, self.dtype, self.nbytes = (size, size), np.dtype(float), 8 * size**2

    def __getitem__(self, rows: slice) -> Array:
        size, numbers = self.shape[0], range(*rows.indices(self.shape[0]))
        block = np.empty((len(numbers), size))
        for row, values in zip(numbers, block, strict=True):
            np.random.default_rng(row).random(out=values)
            values -= 0.5
            values[row] = 0.7 * size**0.5
        return block

    def __matmul__(self, x: Array) -> Array:
        return np.concatenate([self[rows] @ x for rows in panels(self.shape[0], 8 * len(x))])


def run(bench: Bench) -> None:
    try:
        for case, depth in DEPTHS.items():
            if bench.wants_problem(case):
                _count(bench, case, Generated(bench.size(11_000, 1500)), depth)
        if bench.wants_problem(LARGE):
            _time(bench, Generated(bench.size(31_623, 1500)))
    except Missing as reason:
        bench.record(Row(LARGE, QUIET.name, POLYLIN, status="skipped", note=str(reason)))


def _bytes_read(cluster: Cluster) -> int:
    return psutil.Process(cluster.master_pid).io_counters().read_bytes


def _wait(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + LIMIT
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the cluster did not recover")
        time.sleep(0.05)


def _count(bench: Bench, case: str, matrix: Generated, depth: int) -> None:
    y = right_hand_side(matrix.shape[0])
    memory, check = bench.size(matrix.nbytes // 2, 1 << 30), solves(matrix, y)
    with Cluster(bench, WORKERS + LOST, master_memory=memory) as cluster:

        def record(event: str, system: System, start: float, before: int) -> None:
            x = system.solve(y, timeout=LIMIT).x
            seconds, read = time.perf_counter() - start, _bytes_read(cluster) - before
            facts = {"readings": read / matrix.nbytes, "error": check(x), "plan": str(system.plan)}
            bench.record(Row(case, QUIET.name, event, seconds=[seconds], facts=facts))

        start, options = time.perf_counter(), {"depth": depth, "workers": WORKERS}
        system = cluster.client.preprocess(Linear(matrix, "jacobi"), scheme="polylin", **options)
        record(FIRST, system, start, 0)
        start = time.perf_counter()
        cluster.restart_master()
        record(RESTART, system, start, 0)
        start, before = time.perf_counter(), _bytes_read(cluster)
        for pid in cluster.holders(system.name)[:LOST]:
            kill(pid)
        _wait(lambda: system.describe().filled_slots < WORKERS or _bytes_read(cluster) > before)
        _wait(lambda: system.describe().filled_slots == WORKERS)
        record(REFILL, system, start, before)


def _time(bench: Bench, matrix: Generated) -> None:
    y, began = right_hand_side(matrix.shape[0]), dict[str, float]()
    with Cluster(bench, WORKERS, master_memory=10**9) as cluster:
        options: dict[str, Any] = {"scheme": "polylin", "depth": 1}
        predicted = cluster.client.plan(size=matrix.shape[0], **options).preprocess

        def progress(stage: str, share: float | None) -> None:
            if stage == "sending shards" and stage not in began:
                bench.enter_context(stopped(*own([min(cluster.pids.values())])))
            began.setdefault(stage, time.perf_counter())

        began["uploading"], problem = time.perf_counter(), Linear(matrix, "jacobi")
        system = cluster.client.preprocess(problem, progress=progress, **options)
        began["first solve"] = time.perf_counter()
        x = system.solve(y, timeout=LIMIT).x
        end, readings = time.perf_counter(), _bytes_read(cluster) / matrix.nbytes
        facts = {"plan": str(system.plan), "readings": readings, "bytes": matrix.nbytes}
    seen = [stage for stage in STAGES if stage in began]
    seconds = np.diff([*(began[stage] for stage in seen), end]).tolist()
    facts["stages"] = dict(zip(seen, seconds, strict=True))
    facts["predicted"] = {stage.name: stage.seconds for stage in predicted}
    facts["error"] = solves(matrix, y)(x)
    bench.record(Row(LARGE, QUIET.name, POLYLIN, seconds=[sum(seconds)], facts=facts))


def tables(rows: Rows) -> str:
    counted = [
        [row.case, row.contender, number(row.facts["readings"]), format_seconds(row.median)]
        for row in rows
        if row.case in DEPTHS
    ]
    found = [table(["case", "event", "readings from disk", "time"], counted)]
    if row := rows.best(POLYLIN):
        found += _stages(row) if row.time else [f"Skipped: `{row.note}`"]
    return sections(*found)


def _stages(row: Row) -> list[str]:
    facts, predicted = row.facts, row.facts["predicted"]
    lines = [
        [
            name,
            format_seconds(seconds),
            format_seconds(predicted[name]) if name in predicted else "",
        ]
        for name, seconds in facts["stages"].items()
    ]
    return [
        table([f"{format_bytes(facts['bytes'])}, {LARGE}", "time", "predicted"], lines),
        f"Plan: {facts['plan']}. The matrix was read {number(facts['readings'])} times.",
    ]


def targets(rows: Rows) -> list[Target]:
    return [
        Target(
            f"passes, {case}",
            f"readings, {event}",
            rows.where(case=case).fact(event, "readings"),
            "at most",
            most,
            "",
        )
        for case in DEPTHS
        for event, most in ((FIRST, 5), (RESTART, 3), (REFILL, 1))
    ]
