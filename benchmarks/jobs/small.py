"""A small new matrix at every step, as in a Newton loop, beside `spsolve`."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.bench import Bench
from benchmarks.checks import Array, right_hand_side, solves
from benchmarks.cluster import Cluster
from benchmarks.contender import Contender, InProcess
from benchmarks.results import Rows, Target
from benchmarks.tables import TIME, listing

NEW, UPDATED, SPSOLVE = "new matrix", "new values", "spsolve"
# For each network, how far back an edge may reach among the nodes. None means anywhere.
NETWORKS = {"random network": None, "local network": 30}


def network(size: int, reach: int | None) -> Any:
    """Return the grounded Laplacian of a random tree with a third as many further edges."""
    random = np.random.default_rng(0)
    sources = np.r_[1 : size + 1, random.integers(1, size + 1, size // 3)]
    targets = random.integers(np.maximum(0, sources - (reach or size)), sources)
    edges = sparse.csr_array(
        (random.uniform(1, 1000, len(sources)), (sources, targets)), (size + 1,) * 2
    )
    edges = edges + edges.T
    return sparse.csr_array(sparse.diags_array(edges.sum(axis=1)) - edges)[1:, 1:]


class Stepping(Contender):
    """One step of such a loop: Preprocess or `update`, and a solve."""

    def __init__(self, name: str, cluster: Cluster, matrix: Any, y: Array) -> None:
        super().__init__(name)
        self._client, self._matrix, self._y = cluster.client, matrix, y

    def set_up(self) -> None:
        self._system = self._client.preprocess(2 * self._matrix)

    def solve(self, limit: float) -> Array:
        if self.name == UPDATED:
            self._system.update(self._matrix)
        else:
            self._system = self._client.preprocess(
                self._matrix, name=self._system.name, replace=True
            )
        return self._system.solve(self._y).x


def run(bench: Bench) -> None:
    size = bench.size(3000, 300)
    with Cluster(bench, workers=4) as cluster:
        for case, reach in NETWORKS.items():
            matrix, y = network(size, reach), right_hand_side(size)
            ours = [Stepping(name, cluster, matrix, y) for name in (NEW, UPDATED)]
            theirs = InProcess(SPSOLVE, partial(spsolve, matrix, y))
            bench.race(case, [*ours, theirs], solves(matrix, y))


def tables(rows: Rows) -> str:
    return listing(rows, TIME)


def targets(rows: Rows) -> list[Target]:
    return [
        Target(
            case, f"{name} / {SPSOLVE}", rows.where(case=case).ratio(name, SPSOLVE), "at most", most
        )
        for case in NETWORKS
        for name, most in ((NEW, 12), (UPDATED, 6))
    ]
