"""How fast shards are encoded and sent, beside what gRPC can carry at all."""

import statistics

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import Array, equals, iterate, right_hand_side
from benchmarks.cluster import Cluster, Ours
from benchmarks.jobs.dense import SIZE
from benchmarks.peers.grpc_stream import BareStream
from benchmarks.results import Row, Rows, Target, divide
from benchmarks.tables import TIME, fact, listing, number
from polylin import gallery
from polylin_common.units import format_bytes

DEPTHS = (1, 2)


class Preprocess(Ours):
    """The timed call is Preprocess; a solve off the clock shows that the shards are right."""

    def set_up(self) -> None:
        self._transfers: list[float] = []

    def solve(self, limit: float) -> None:
        super().set_up()

    def answer(self, solved: None) -> Array:
        self._transfers.append(self.system.info.transfer_seconds)
        # The first is the warm-up's.
        self.facts["transfer_seconds"] = statistics.median(self._transfers[1:] or self._transfers)
        self.facts["bytes"] = self.facts["total_shard_bytes"]
        x = super().solve(60)
        self.system.drop()
        return x


def run(bench: Bench) -> None:
    a = gallery.contraction(bench.size(SIZE, 960))
    y = right_hand_side(len(a))
    cluster, problem, check = Cluster(bench), polylin.Iteration(a), equals(iterate(a, y))
    field = [
        *(Preprocess(f"depth {d}", cluster, problem, y, scheme="polylin", depth=d) for d in DEPTHS),
        BareStream(bench, 2 * a.nbytes),
    ]
    # The bare stream has no answer but its byte count, which it checks itself.
    bench.race("dense", field, lambda x: 0.0 if x is None else check(x))


def _rate(row: Row | None, phase: bool = False) -> float | None:
    """In MB a second, over the whole call or over the phase that encodes and streams."""
    if row is None or row.status != "ok":
        return None
    return divide(
        row.facts["bytes"] / 1e6, row.facts.get("transfer_seconds") if phase else row.median
    )


def tables(rows: Rows) -> str:
    def cell(rate: float | None) -> str:
        return number(rate) if rate else ""

    return listing(
        rows,
        fact("sent", "bytes", format_bytes),
        TIME,
        ("MB/s, whole call", lambda row: cell(_rate(row))),
        ("MB/s, encode and stream", lambda row: cell(_rate(row, phase=True))),
    )


def targets(rows: Rows) -> list[Target]:
    found, bare = [], _rate(rows.best("bare gRPC"))
    for depth in DEPTHS:
        for phase, measure in ((False, "whole call"), (True, "encode and stream")):
            job, rate = f"Preprocess, depth {depth}", _rate(rows.best(f"depth {depth}"), phase)
            share = Target(job, measure, divide(rate, bare), "at least", 0.6, "x bare gRPC")
            found.append(Target(job, f"shards, {measure}", rate, "at least", 250, " MB/s", share))
    return found
