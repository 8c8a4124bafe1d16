"""Personalized PageRank queries a second, and a graph of ten million edges from its file."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import RTOL, Array, Check, WrongAnswer, within
from benchmarks.cluster import POLYLIN, Cluster, Ours, Reusing
from benchmarks.contender import InProcess, installed
from benchmarks.results import Rows, Target
from benchmarks.tables import METHOD, PLAN, SET_UP, TIME, fact, listing
from polylin import files, gallery
from polylin_common.units import format_seconds

DAMPING = 0.85
QUERIES = 16
LARGE, SCIPY = "ten million edges", "SciPy"


def run(bench: Bench) -> None:
    cluster = Cluster(bench)
    if path := bench.data("graphs/wiki-Vote.txt"):
        _queries(bench, cluster, "wiki-Vote", files.read_edges(path).adjacency)
    if not bench.wants_problem(f"{LARGE}, 1 query, {QUERIES} queries"):
        return

    nodes, edges = bench.size((1_000_000, 10_000_000), (5_000, 50_000))
    written, path = gallery.graph(nodes, edges).tocoo(), bench.scratch / "edges.txt"
    _write_edges(path, np.column_stack([written.row, written.col]))
    start = time.perf_counter()
    adjacency = files.read_edges(path).adjacency
    seconds = time.perf_counter() - start
    # The reader numbers the nodes its own way, which leaves the degrees as they were.
    if not np.array_equal(_degrees(adjacency.tocoo()), _degrees(written)):
        raise WrongAnswer("the graph that was read is not the one that was written")
    _queries(bench, cluster, LARGE, adjacency, read_seconds=seconds)


def _queries(bench: Bench, cluster: Cluster, graph: str, adjacency: Any, **facts: float) -> None:
    """Each query restarts at one node that has edges out."""
    out = np.asarray(adjacency.sum(axis=1), float).ravel()
    seeds = np.random.default_rng(0).choice(np.flatnonzero(out), QUERIES, replace=False)
    restarts = np.zeros((len(out), QUERIES))
    restarts[seeds, range(QUERIES)] = 1
    singly = [column.copy() for column in restarts.T]
    scale = np.divide(DAMPING, out, out=np.zeros_like(out), where=out > 0)
    walk = sp.csr_array((sp.diags_array(scale) @ adjacency).T)

    ours = Ours(POLYLIN, cluster, polylin.PageRank(adjacency, damping=DAMPING), singly[0], None)
    ours.facts |= facts
    igraph = InProcess("igraph", partial(_prpack, seeds[0]), partial(_igraph, adjacency))
    field = [ours, InProcess(SCIPY, lambda: _power(walk, singly[0])), igraph]
    bench.race(f"{graph}, 1 query", field, _ranks(walk, singly[0]))
    igraph.release()

    ways = {
        "all at once": lambda: _power(walk, restarts),
        "one by one": lambda: np.array([_power(walk, each) for each in singly]).T,
    }
    field = [Reusing(POLYLIN, ours, restarts)]
    field += [InProcess(f"{SCIPY}, {name}", way, family=SCIPY) for name, way in ways.items()]
    bench.race(f"{graph}, {QUERIES} queries", field, _ranks(walk, restarts))


def _igraph(adjacency: Any) -> Any:
    igraph = installed("igraph")
    return igraph.Graph(adjacency.shape[0], np.column_stack(adjacency.nonzero()), directed=True)


def _prpack(seed: int, graph: Any) -> Array:
    return np.array(graph.personalized_pagerank(damping=DAMPING, reset_vertices=int(seed)))


def _step(walk: Any, x: Array, restart: Array) -> Array:
    """Whatever follows no edge, by damping or at a dead end, goes back to the restart."""
    moved = walk @ x
    return moved + (1 - moved.sum(axis=0)) * restart


def _power(walk: Any, restart: Array) -> Array:
    x = restart
    while True:
        last, x = x, _step(walk, x, restart)
        if abs(x - last).sum(axis=0).max() <= RTOL:
            return x


def _ranks(walk: Any, restarts: Array) -> Check:
    """A step contracts by the damping, so one step bounds the 1-norm of the error."""

    def bound(x: Array) -> Array:
        return abs(_step(walk, x, restarts) - x).sum(axis=0) / (1 - DAMPING)

    return within(RTOL / (1 - DAMPING), restarts.shape, bound)


def _degrees(graph: Any) -> Array:
    return np.sort(np.unique(graph.row, return_counts=True)[1])


def _write_edges(path: Path, pairs: Array) -> None:
    with path.open("w") as file:
        for part in np.array_split(pairs, 100):
            file.write("%d %d\n" * len(part) % tuple(part.ravel().tolist()))


def tables(rows: Rows) -> str:
    read = fact("reading the file", "read_seconds", format_seconds)
    return listing(rows, TIME, fact("steps", "iterations"), read, SET_UP, METHOD, PLAN)


def targets(rows: Rows) -> list[Target]:
    aims = {"1 query": 1.3, f"{QUERIES} queries": 2}
    ratios = {name: rows.where(case=f"{LARGE}, {name}").ratio(SCIPY, POLYLIN) for name in aims}
    return [
        Target(f"PageRank, {name}", f"{SCIPY} / {POLYLIN}", ratios[name], "at least", bound)
        for name, bound in aims.items()
    ]
