"""Matrices whose shape makes them easy: the wait for a first answer, beside SciPy's own routine."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr, spsolve_triangular

from benchmarks.bench import Bench
from benchmarks.checks import RTOL, Array, right_hand_side, solves, within
from benchmarks.cluster import POLYLIN, Cluster
from benchmarks.contender import Contender, InProcess
from benchmarks.results import Rows, Target
from benchmarks.tables import METHOD, TIME, listing
from polylin import LeastSquares, System

TRIANGULAR = "triangular"
# Each table's variables, and whether it has an intercept.
TABLES = {
    f"one-hot x{variables}{', intercept' if intercept else ''}": (variables, intercept)
    for variables in (1, 5, 10)
    for intercept in (False, True)
}
COLUMNS = 500


class FirstAnswer(Contender):
    """Preprocess with the default options, and one solve."""

    def __init__(self, cluster: Cluster, problem: Any, y: Array) -> None:
        super().__init__(POLYLIN)
        self._client, self._problem, self._y = cluster.client, problem, y

    def solve(self, limit: float) -> tuple[System, Array]:
        system = self._client.preprocess(self._problem)
        return system, system.solve(self._y).x

    def answer(self, solved: tuple[System, Array]) -> Array:
        system, x = solved
        self.facts["method"] = system.info.problem.method
        system.drop()
        return x


def triangular(size: int) -> Any:
    """Return a lower triangle with about five entries a row at random places, and a diagonal."""
    random, rows = np.random.default_rng(0), np.repeat(np.arange(1, size), 5)
    entries = (random.uniform(-0.2, 0.2, len(rows)), (rows, random.integers(rows)))
    diagonal = sparse.diags_array(random.uniform(1, 2, size))
    return sparse.csr_array(sparse.csr_array(entries, (size, size)) + diagonal)


def one_hot(rows: int, variables: int) -> Any:
    """Return a table of so many categorical variables, which share the columns equally."""
    levels = COLUMNS // variables
    columns = np.random.default_rng(0).integers(levels, size=(rows, variables))
    columns += levels * np.arange(variables)
    starts = variables * np.arange(rows + 1)
    return sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), (rows, COLUMNS))


def race_fit(bench: Bench, cluster: Cluster, case: str, table: Any, intercept: bool) -> None:
    """Race one fit. The fitted values are checked, since the coefficients are not unique."""
    y = right_hand_side(table.shape[0])
    design = sparse.hstack([np.ones((len(y), 1)), table], format="csr") if intercept else table
    x = np.linalg.lstsq((design.T @ design).toarray(), design.T @ y, rcond=1e-10)[0]
    length = np.linalg.norm(design @ x)
    check = within(RTOL, x.shape, lambda found: np.linalg.norm(design @ (found - x)) / length)

    def iterate(tolerance: float) -> Array:
        return lsqr(design, y, atol=tolerance, btol=tolerance)[0]

    # LSQR gets the loosest of its tolerances that passes the check.
    tolerances = 10.0 ** -np.arange(8, 16)
    enough = next(
        t for t in tolerances if np.linalg.norm(design @ (iterate(t) - x)) < RTOL * length
    )
    ours = FirstAnswer(cluster, LeastSquares(table, intercept=intercept), y)
    bench.race(case, [ours, InProcess("lsqr", partial(iterate, enough))], check)


def run(bench: Bench) -> None:
    rows = bench.size(200_000, 20_000)
    matrix, y = triangular(rows), right_hand_side(rows)
    with Cluster(bench, workers=4) as cluster:
        theirs = InProcess("spsolve_triangular", partial(spsolve_triangular, matrix, y))
        bench.race(TRIANGULAR, [FirstAnswer(cluster, matrix, y), theirs], solves(matrix, y))
        for case, (variables, intercept) in TABLES.items():
            if bench.wants_problem(case):
                race_fit(bench, cluster, case, one_hot(rows, variables), intercept)


def tables(rows: Rows) -> str:
    return listing(rows, TIME, METHOD)


def targets(rows: Rows) -> list[Target]:
    peers = {TRIANGULAR: ("spsolve_triangular", 60)} | dict.fromkeys(TABLES, ("lsqr", 15))
    return [
        Target(
            f"shapes, {case}",
            f"Preprocess and solve / {peer}",
            rows.where(case=case).ratio(POLYLIN, peer),
            "at most",
            bound,
        )
        for case, (peer, bound) in peers.items()
    ]
