"""A cluster's workers and systems as tables, for `polylin status` and for printing a cluster."""

from collections.abc import Sequence

from polylin_common.display import Table
from polylin_common.records import SystemInfo, WorkerInfo
from polylin_common.units import format_age, format_bytes, format_seconds


def of_workers(workers: Sequence[WorkerInfo]) -> Table:
    rows = [
        [
            worker.address,
            worker.state,
            len(worker.shards),
            f"{format_bytes(worker.shard_bytes)} of {format_bytes(worker.memory)}",
            format_seconds(worker.reply_seconds) if worker.reply_seconds else "",
            worker.detail,
        ]
        for worker in workers
    ]
    return Table(["worker", "state", ">shards", ">memory", ">reply", ""], rows)


def of_systems(systems: Sequence[SystemInfo]) -> Table:
    def row(s: SystemInfo) -> list[object]:
        if not s.rows:
            return [s.name, s.state, "", "", "", "", s.detail]
        method = s.problem.kind if s.problem.method == "auto" else s.problem.method
        idle = "" if s.idle_seconds is None else format_age(s.idle_seconds)
        size = f"{s.rows} x {s.columns}"
        return [s.name, s.state, method, size, max(s.redundancy, 0), idle, s.plan]

    headers = ["system", "state", "method", ">size", ">can lose", ">idle", "plan"]
    return Table(headers, [*map(row, systems)])
