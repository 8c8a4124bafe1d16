"""How the time and the memory of the first answer grow with ten times the unknowns, in 3-D."""

from collections.abc import Callable, Iterable
from typing import Any

from benchmarks.bench import Bench
from benchmarks.checks import Array, right_hand_side, solves
from benchmarks.cluster import POLYLIN, Cluster, Ours
from benchmarks.jobs.first import WORKERS, FromScratch, warm_up
from benchmarks.peaks import Peaks
from benchmarks.peers.pardiso import PARDISO, Pardiso
from benchmarks.peers.petsc import save_matrix
from benchmarks.results import Rows, Target, divide
from benchmarks.tables import TIME, fact, listing
from polylin import Linear, gallery
from polylin_common.units import format_bytes

# The side of each grid, in a full run and in a quick one.
SMALL, LARGE = "Poisson 32^3", "Poisson 69^3"
SIDES = {SMALL: (32, 6), LARGE: (69, 13)}


class Watched(FromScratch):
    """A first answer, with the most memory that it adds to the contender's processes."""

    def __init__(self, inner: Any, start: Callable[[], object], pids: Callable[[], Iterable[int]]):
        super().__init__(inner.name, inner, start)
        self._pids = pids

    def solve(self, limit: float) -> Array:
        with Peaks(self._pids(), []) as peaks:
            before = peaks.total
            x = super().solve(limit)
        # Later samples may reuse memory that the first left behind.
        self.facts.setdefault("peak_bytes", peaks.total - before)
        return x


def run(bench: Bench) -> None:
    for case, sides in SIDES.items():
        m, path = gallery.poisson(bench.size(*sides), 3), bench.scratch / "matrix.npz"
        y = right_hand_side(m.shape[0])
        save_matrix(path, m)
        peer = Pardiso(bench, path, "definite", y)
        with Cluster(bench, WORKERS) as cluster, peer.process:
            bench.race(case, _field(cluster, peer, m, y), solves(m, y))


def _field(cluster: Cluster, peer: Pardiso, m: Any, y: Array) -> list[Watched]:
    ours = Ours(POLYLIN, cluster, Linear(m, "direct"), y, None, stragglers=0)
    return [
        Watched(
            ours, lambda: warm_up(cluster), lambda: [cluster.master_pid, *cluster.pids.values()]
        ),
        Watched(peer, lambda: peer.remote, peer.pids),
    ]


def tables(rows: Rows) -> str:
    return listing(rows, TIME, fact("peak memory", "peak_bytes", format_bytes))


def targets(rows: Rows) -> list[Target]:
    small, large = rows.where(case=SMALL), rows.where(case=LARGE)

    def memory(race: Rows) -> float | None:
        return divide(race.fact(POLYLIN, "peak_bytes"), race.fact(PARDISO, "peak_bytes"))

    growths = {
        "time": divide(large.ratio(POLYLIN, PARDISO), small.ratio(POLYLIN, PARDISO)),
        "memory": divide(memory(large), memory(small)),
    }
    return [
        Target("ten times the unknowns", f"growth of {what} / {PARDISO}'s", growth, "at most", 1.5)
        for what, growth in growths.items()
    ]
