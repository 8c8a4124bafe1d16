"""Personalized PageRank queries a second, and a graph of ten million edges from its file."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import RTOL, Array, Check, WrongAnswer, within
from benchmarks.cluster import Cluster, Ours, Reusing
from benchmarks.contender import InProcess
from benchmarks.results import Row, Rows
from benchmarks.tables import PLAN, SET_UP, TIME, fact, listing, number
from polylin import files, gallery
from polylin_common.units import format_seconds

DAMPING = 0.85


def run(bench: Bench) -> None:
    cluster = Cluster(bench)
    if path := bench.data("graphs/wiki-Vote.txt"):
        _queries(bench, cluster, "wiki-Vote", files.read_edges(path).adjacency, bench.size(32, 4))

    nodes, edges = bench.size((1_000_000, 10_000_000), (5_000, 50_000))
    written, path = gallery.graph(nodes, edges).tocoo(), bench.scratch / "edges.txt"
    _write_edges(path, np.column_stack([written.row, written.col]))
    start = time.perf_counter()
    adjacency = files.read_edges(path).adjacency
    seconds = time.perf_counter() - start
    # The reader numbers the nodes its own way, which leaves the degrees as they were.
    if not np.array_equal(_degrees(adjacency.tocoo()), _degrees(written)):
        raise WrongAnswer("the graph that was read is not the one that was written")
    _queries(bench, cluster, f"{written.nnz:,} edges", adjacency, 2, read_seconds=seconds)


def _queries(
    bench: Bench, cluster: Cluster, case: str, adjacency: Any, count: int, **facts: float
) -> None:
    """Each query restarts at one node that has edges out."""
    out = np.asarray(adjacency.sum(axis=1), float).ravel()
    seeds = np.random.default_rng(0).choice(np.flatnonzero(out), count, replace=False)
    restarts = np.zeros((len(out), count))
    restarts[seeds, range(count)] = 1
    singly = [column.copy() for column in restarts.T]
    scale = np.divide(DAMPING, out, out=np.zeros_like(out), where=out > 0)
    walk = sp.csr_array((sp.diags_array(scale) @ adjacency).T)

    problem = polylin.PageRank(adjacency, damping=DAMPING)
    together = Ours("auto, all at once", cluster, problem, restarts, None)
    together.facts |= facts
    field = [
        together,
        Reusing("auto, one by one", together, *singly),
        InProcess("SciPy, all at once", lambda: _power(walk, restarts)),
        InProcess("SciPy, one by one", lambda: np.column_stack([_power(walk, p) for p in singly])),
    ]
    for each in field:
        each.facts["queries"] = count
    bench.race(case, field, _ranks(walk, restarts))


def _step(walk: Any, x: Array, restart: Array) -> Array:
    """Whatever follows no edge, by damping or at a dead end, goes back to the restart."""
    moved = walk @ x
    return moved + (1 - moved.sum(axis=0)) * restart


def _power(walk: Any, restart: Array) -> Array:
    x = restart
    while True:
        last, x = x, _step(walk, x, restart)
        if np.linalg.norm(x - last, axis=0).max() <= RTOL:
            return x


def _ranks(walk: Any, restarts: Array) -> Check:
    """A step contracts by the damping, so one step bounds the 1-norm of the error."""

    def bound(x: Array) -> Array:
        return abs(_step(walk, x, restarts) - x).sum(axis=0) / (1 - DAMPING)

    # What a residual of RTOL in the 2-norm allows.
    return within(RTOL * len(restarts) ** 0.5 / (1 - DAMPING), restarts.shape, bound)


def _degrees(graph: Any) -> Array:
    return np.sort(np.unique(graph.row, return_counts=True)[1])


def _write_edges(path: Path, pairs: Array) -> None:
    with path.open("w") as file:
        for part in np.array_split(pairs, 100):
            file.write("%d %d\n" * len(part) % tuple(part.ravel().tolist()))


def tables(rows: Rows) -> str:
    def rate(row: Row) -> str:
        return number(row.facts["queries"] / row.median) if row.median else ""

    read = fact("reading the file", "read_seconds", format_seconds)
    return listing(rows, fact("queries", "queries"), TIME, ("queries/s", rate), read, SET_UP, PLAN)
