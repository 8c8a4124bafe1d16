"""Where each row and column of the matrix goes: onto the diagonal, into a part, in what order."""

import contextvars
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from polylin_common import machine
from polylin_common.arrays import Array
from polylin_common.work import checkpoint
from polylin_master.methods.direct import fill, matching, peeling
from polylin_master.methods.direct.graph import INTERFACE, graph_of, partition, partners
from polylin_master.numerics import dissection
from polylin_master.numerics.scaling import equilibrate
from polylin_master.problems import Stored

# Orderings that are computed at once. Each holds several copies of its part's graph.
MAX_HELPERS = 8


def analyse(matrix: Any) -> Stored:
    """What holds for any number of parts: the scaling, the diagonal, and the likely fill."""
    left, right = equilibrate(matrix)
    derived = {"left": left, "right": right}
    scaled = equilibrated(matrix, derived)
    match = matching.pivot_rows(scaled)
    surveyed = peeling.survey(scaled[match])
    if surveyed or 2 * np.count_nonzero(matrix.diagonal()) <= len(match):
        derived["match"] = match
    return derived | (surveyed or {"levels": fill.survey(graph_of(_matched(matrix, derived)))})


def reanalyse(matrix: Any, earlier: Stored) -> Stored | None:
    """The same for new values in an old pattern. None if their pivots must lie elsewhere."""
    names = ("match", "levels", "stages", "peeled")
    kept = {name: np.array(earlier[name]) for name in names if name in earlier}
    if 2 * np.count_nonzero(_matched(matrix, kept).diagonal()) <= matrix.shape[0]:
        return None
    left, right = equilibrate(matrix)
    derived = {"left": left, "right": right, **kept}
    if "stages" in kept and not peeling.still_holds(equilibrated(matrix, derived), kept["stages"]):
        return None
    return derived


def _matched(matrix: Any, derived: Stored) -> Any:
    return matrix[derived["match"]] if "match" in derived else matrix


def equilibrated(matrix: Any, derived: Stored) -> Any:
    """The matrix that is factored, before it is cut and ordered."""
    data = matrix.data * np.repeat(derived["left"], np.diff(matrix.indptr))
    data *= derived["right"][matrix.indices]
    scaled = sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    scaled.eliminate_zeros()
    return _matched(scaled, derived)


def arrange(matrix: Any, derived: Stored, parts: int) -> Stored:
    """The unknowns part by part, the interface last, and the bounds between the parts."""
    if peeling.applies(derived, parts):
        return peeling.arrange(_matched(matrix, derived), derived["stages"], parts)
    labels, graphs = _cut(_matched(matrix, derived), parts)
    with ThreadPoolExecutor(min(machine.cores(), MAX_HELPERS)) as threads:
        orders = [
            threads.submit(contextvars.copy_context().run, dissection.elimination_order, graph)
            for graph in graphs
        ]
    interiors = [np.flatnonzero(labels == part)[orders[part].result()] for part in range(parts)]
    order = np.concatenate([*interiors, np.flatnonzero(labels == INTERFACE)])
    return {"unknowns": order, "bounds": np.cumsum([0, *map(len, interiors)])}


def _cut(matrix: Any, parts: int) -> tuple[Array, list[Any]]:
    graph = graph_of(matrix)
    labels, graphs = partition(graph, parts), []
    for part in range(parts):
        own = np.flatnonzero(labels == part)
        while parts > 1 and len(stranded := _unmatched(matrix, own)):
            checkpoint()
            labels[stranded] = INTERFACE
            own = np.flatnonzero(labels == part)
        graphs.append(graph[own][:, own] if parts > 1 else graph)
    return labels, graphs


def _unmatched(matrix: Any, own: Array) -> Array:
    """Unknowns that leave an interior singular whatever its values, and must join the interface."""
    diagonal = matrix.diagonal()[own]
    if diagonal.all():
        return own[:0]
    block = matrix[own][:, own]
    block.eliminate_zeros()
    return own[partners(block) < 0]
