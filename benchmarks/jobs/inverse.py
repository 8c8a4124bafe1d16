"""A standard normal matrix against LAPACK's LU: for one client, for many, and the set-up."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from threadpoolctl import threadpool_limits

from benchmarks import streaks
from benchmarks.bench import Bench
from benchmarks.checks import Array, right_hand_side, solves
from benchmarks.cluster import POLYLIN, Cluster, Ours, Reusing
from benchmarks.contender import InProcess
from benchmarks.peers.petsc import CORES
from benchmarks.results import Row, Rows, Target, divide
from benchmarks.tables import MEAN, PLAN, SET_UP, listing, number, sections

CLIENTS, SOLVES_EACH = 32, 8
ONE, MANY = "one client", f"{CLIENTS} clients"
LAPACK, THREADED, AT_ONCE = "LAPACK", "LAPACK, a thread for each core", "LAPACK, all at once"


class Clients(Reusing):
    """A thread for each y, which solves for it several times."""

    def solve(self, limit: float) -> list[Array]:
        return _in_threads(CLIENTS, lambda y: self._owner.solve_for(y, limit), self._ys)


def _in_threads(count: int, solve: Callable[[Array], Array], ys: Any) -> list[Array]:
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(solve, [*ys] * SOLVES_EACH))


def run(bench: Bench) -> None:
    size = bench.size(6000, 480)
    m, many = np.random.default_rng(0).standard_normal((size, size)), right_hand_side(size, CLIENTS)
    ys, factors = list(many.T.copy()), []

    def lapack(y: Array) -> Array:
        # SciPy changes the pivots while it works, so threads cannot share them.
        return lu_solve((factors[0], factors[1].copy()), y, check_finite=False)

    def threaded() -> Array:
        with threadpool_limits(1):
            return np.column_stack(_in_threads(CORES, lapack, ys))

    ours = Ours(POLYLIN, Cluster(bench), m, ys[0], None)
    peer = InProcess(
        LAPACK, lambda _: lapack(ys[0]), lambda: factors.extend(lu_factor(m, check_finite=False))
    )
    streaks.race(bench, ONE, [ours, peer], solves(m, ys[0]))
    if not factors:
        peer.set_up()
    field = [
        Clients(POLYLIN, ours, *ys),
        InProcess(THREADED, threaded),
        InProcess(AT_ONCE, lambda: np.hstack([lapack(many) for _ in range(SOLVES_EACH)])),
    ]
    bench.race(MANY, field, solves(m, np.tile(many, SOLVES_EACH)))


def _rate(row: Row) -> str:
    return number(CLIENTS * SOLVES_EACH / row.time) if row.time else row.status


def tables(rows: Rows) -> str:
    return sections(
        listing(rows.where(case=ONE), MEAN, SET_UP, PLAN),
        listing(rows.where(case=MANY), ("solves a second", _rate)),
    )


def targets(rows: Rows) -> list[Target]:
    one, many = rows.where(case=ONE), rows.where(case=MANY)
    set_up = divide(*(one.fact(name, "set_up_seconds") for name in (POLYLIN, LAPACK)))
    measure = f"{LAPACK} / {POLYLIN}"
    return [
        Target(f"inverse, {ONE}", measure, one.ratio(LAPACK, POLYLIN), "at least", 1),
        Target(f"inverse, {MANY}", measure, many.ratio(THREADED, POLYLIN), "at least", 2.3),
        Target("inverse, set-up", f"{POLYLIN} / {LAPACK}", set_up, "at most", 5),
    ]
