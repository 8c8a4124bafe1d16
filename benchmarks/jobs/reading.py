"""Reading files: Matrix Market beside SciPy's reader, and edge lists beside NetworkX's."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import mmread, mmwrite

from benchmarks.bench import Bench
from benchmarks.checks import Check, WrongAnswer
from benchmarks.cluster import POLYLIN
from benchmarks.contender import InProcess, installed
from benchmarks.results import Rows, Target
from benchmarks.tables import factor, table, timing
from polylin import files, gallery

SCIPY, NETWORKX = "SciPy", "NetworkX"


def run(bench: Bench) -> None:
    path = bench.scratch / "matrix.mtx"
    for case, matrix, how in _matrices(bench.size(2_000_000, 10_000)):
        mmwrite(path, matrix, **how)
        field = [
            InProcess(POLYLIN, partial(files.read_matrix, path)),
            InProcess(SCIPY, partial(mmread, path, spmatrix=False)),
        ]
        bench.race(case, field, _same_matrix(matrix))

    graph = gallery.graph(*bench.size((100_000, 1_000_000), (500, 5_000))).tocoo()
    path = bench.scratch / "edges.txt"
    for case, line in {"numbered edges": "{}\t{}\n", "named edges": "user_{} user_{}\n"}.items():
        path.write_text("".join(map(line.format, graph.row, graph.col)))
        field = [
            InProcess(POLYLIN, lambda: np.diff(files.read_edges(path).adjacency.indptr)),
            InProcess(NETWORKX, partial(_read_edgelist, path), partial(installed, "networkx")),
        ]
        bench.race(case, field, _same_degrees(graph))


def _matrices(entries: int) -> Iterator[tuple[str, Any, dict[str, str]]]:
    """Each file has about so many entries. Real values are written with all their digits."""
    rng, side = np.random.default_rng(0), int(entries**0.5)
    real = gallery.poisson(int((entries / 5) ** 0.5))
    yield "whole numbers", real.copy(), {"symmetry": "general", "field": "integer"}
    real.data = rng.standard_normal(real.nnz)
    yield "real", real, {"symmetry": "general"}
    yield "symmetric", real + real.T, {"symmetry": "symmetric"}
    yield "complex", real + 1j * real.T, {"symmetry": "general"}
    yield "dense", rng.standard_normal((side, side)), {"symmetry": "general"}


def _read_edgelist(path: Path, networkx: Any) -> Any:
    graph = networkx.read_edgelist(path, create_using=networkx.DiGraph)
    return np.array([degree for _, degree in graph.out_degree])


def _same_matrix(written: Any) -> Check:
    def check(read: Any) -> float:
        if read.shape != written.shape or abs(read - written).max():
            raise WrongAnswer("the matrix that was read is not the one that was written")
        return 0.0

    return check


def _same_degrees(written: Any) -> Check:
    """Each reader numbers the nodes its own way."""
    expected = np.sort(np.diff(sparse.csr_array(written).indptr))

    def check(degrees: Any) -> float:
        if not np.array_equal(np.sort(degrees[degrees > 0]), expected[expected > 0]):
            raise WrongAnswer("the graph that was read is not the one that was written")
        return 0.0

    return check


def tables(rows: Rows) -> str:
    lines = []
    for case in rows.distinct("case"):
        race = rows.where(case=case)
        peer = SCIPY if race.best(SCIPY) else NETWORKX
        times = [timing(race.best(name)) for name in (POLYLIN, peer)]
        lines.append([case, peer, *times, factor(race.ratio(POLYLIN, peer))])
    return table(
        ["file", "peer", "PolyLin, ms: median (tail)", "the peer", "PolyLin / peer"], lines
    )


def targets(rows: Rows) -> list[Target]:
    cases = rows.where(contender=SCIPY).distinct("case")
    ratios = {case: rows.where(case=case).ratio(POLYLIN, SCIPY) for case in cases}
    return [
        Target(f"Matrix Market, {case}", f"{POLYLIN} / {SCIPY}", ratio, "at most", 2)
        for case, ratio in ratios.items()
    ]
