"""What users wait for besides solves: an update beside a Preprocess, and a command from cold."""

import subprocess
import sys
import time
from functools import partial
from typing import Any

from scipy import sparse

from benchmarks.bench import Bench
from benchmarks.checks import Array, right_hand_side, solves
from benchmarks.cluster import Cluster
from benchmarks.contender import Contender, InProcess
from benchmarks.processes import python
from benchmarks.results import Rows, Target
from benchmarks.tables import TIME, listing
from polylin import System, gallery
from polylin_common.helpers import IDLE_SECONDS


class Registering(Contender):
    """Gives the cluster a matrix: as an update of the `earlier` one, or with none afresh."""

    def __init__(self, cluster: Cluster, matrix: Any, y: Array, earlier: Any = None) -> None:
        super().__init__("Preprocess" if earlier is None else "update")
        self._client, self._matrix, self._y, self._earlier = cluster.client, matrix, y, earlier
        self._kept: System | None = None

    def set_up(self) -> None:
        if self._earlier is not None:
            self._kept = self._client.preprocess(self._earlier)

    def solve(self, limit: float) -> System:
        if self._kept is None:
            return self._client.preprocess(self._matrix)
        self._kept.update(self._matrix)
        return self._kept

    def answer(self, solved: System) -> Array:
        x = solved.solve(self._y).x
        if solved is not self._kept:
            solved.drop()
        time.sleep(IDLE_SECONDS)
        return x


def run(bench: Bench) -> None:
    mesh = gallery.poisson(bench.size(512, 64))
    matrix, y = mesh + 0.01 * sparse.eye_array(mesh.shape[0]), right_hand_side(mesh.shape[0])
    with Cluster(bench) as cluster:
        field = [Registering(cluster, matrix, y), Registering(cluster, matrix, y, mesh)]
        bench.race("new values", field, solves(matrix, y))
    commands = {
        "polylin solve": python("polylin", "solve", "gallery:poisson:64"),
        "imports": [sys.executable, "-c", "import scipy.sparse.linalg, grpc"],
    }
    # The command exits with 0 only if its solve converged.
    execute = partial(subprocess.run, check=True, capture_output=True, timeout=120)
    timed = [InProcess(name, partial(execute, command)) for name, command in commands.items()]
    bench.race("cold start", timed, lambda done: 0.0)


def tables(rows: Rows) -> str:
    return listing(rows, TIME)


def targets(rows: Rows) -> list[Target]:
    update, start = rows.ratio("update", "Preprocess"), rows.ratio("polylin solve", "imports")
    return [
        Target("turnaround", "update / Preprocess", update, "at most", 0.6),
        Target("turnaround", "polylin solve / imports", start, "at most", 3.5),
    ]
