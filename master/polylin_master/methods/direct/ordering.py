"""Where each row and column of the matrix goes: onto the diagonal, into a part, in what order."""

from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.records import DEFAULT_SOLVES
from polylin_common.work import checkpoint
from polylin_master.methods.direct import fill, matching, peeling
from polylin_master.methods.direct.graph import (
    INTERFACE,
    bisect,
    graph_of,
    partition,
    partners,
    side_by_side,
    subgraph,
)
from polylin_master.numerics import dissection
from polylin_master.numerics.scaling import equilibrate
from polylin_master.problems import Stored

# Minimum degree is four times as quick as dissection. On a plane mesh with one unknown at each
# point, which has at most so many entries in an average row, its factors are only a tenth larger.
PLANE_ROW = 9
# It is slow if any row is much longer than this.
LONG_ROW = 100
# So it is used for such a matrix, if no more solves than this are expected.
FEW_SOLVES = 20


def analyse(matrix: Any) -> Stored:
    """What holds for any number of parts: the scaling, the diagonal, and the likely fill."""
    left, right = equilibrate(matrix)
    derived = {"left": left, "right": right}
    scaled = equilibrated(matrix, derived)
    match = matching.pivot_rows(scaled)
    surveyed = peeling.survey(scaled if (match == np.arange(len(match))).all() else scaled[match])
    if surveyed or 2 * np.count_nonzero(matrix.diagonal()) <= len(match):
        derived["match"] = match
    if surveyed:
        return derived | surveyed
    # The first bisection is half of the survey's work, and a plan in parts begins with it too.
    halves = bisect(graph := graph_of(matched(matrix, derived))).astype(np.int32)
    return derived | {"levels": fill.survey(graph, halves), "halves": halves}


def reanalyse(matrix: Any, earlier: Stored) -> Stored | None:
    """The same for new values in an old pattern. None if their pivots must lie elsewhere."""
    names = ("match", "levels", "halves", "stages", "peeled")
    kept = {name: np.array(earlier[name]) for name in names if name in earlier}
    if 2 * np.count_nonzero(matched(matrix, kept).diagonal()) <= matrix.shape[0]:
        return None
    left, right = equilibrate(matrix)
    derived = {"left": left, "right": right, **kept}
    if "stages" in kept and not peeling.still_holds(equilibrated(matrix, derived), kept["stages"]):
        return None
    return derived


def matched(matrix: Any, derived: Stored) -> Any:
    """Return the matrix with the rows that are to be its pivots on the diagonal."""
    return matrix[derived["match"]] if "match" in derived else matrix


def equilibrated(matrix: Any, derived: Stored) -> Any:
    """The matrix that is factored, before it is cut and ordered."""
    data = np.repeat(derived["left"].astype(matrix.dtype), np.diff(matrix.indptr))
    data *= matrix.data
    data *= derived["right"][matrix.indices]
    scaled = sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    scaled.eliminate_zeros()
    return matched(scaled, derived)


def arrange(matrix: Any, derived: Stored, parts: int, solves: int = DEFAULT_SOLVES) -> Stored:
    """Return the unknowns part by part, the interface last, and the bounds between the parts."""
    if peeling.applies(derived, parts):
        return peeling.arrange(matched(matrix, derived), derived["stages"], parts)
    matrix = matched(matrix, derived)
    graph, plane = graph_of(matrix), fill.is_plane(derived["levels"])
    short_rows = (
        matrix.nnz <= PLANE_ROW * matrix.shape[0] and np.diff(graph.indptr).max() <= LONG_ROW
    )
    quickly = solves <= FEW_SOLVES and plane and short_rows
    labels = partition(graph, parts, derived.get("halves"))

    def interior(part: int) -> Array:
        own = np.flatnonzero(labels == part)
        while parts > 1 and len(stranded := _unmatched(matrix, own)):
            checkpoint()
            labels[stranded] = INTERFACE
            own = np.flatnonzero(labels == part)
        inside = subgraph(graph, own)[0] if parts > 1 else graph
        return own[dissection.elimination_order(inside, quickly)]

    interiors = side_by_side(interior, range(parts), graph.nnz)
    order = np.concatenate([*interiors, np.flatnonzero(labels == INTERFACE)])
    return {"unknowns": order, "bounds": np.cumsum([0, *map(len, interiors)])}


def _unmatched(matrix: Any, own: Array) -> Array:
    """Unknowns that leave an interior singular whatever its values, and must join the interface."""
    diagonal = matrix.diagonal()[own]
    if diagonal.all():
        return own[:0]
    block = matrix[own][:, own]
    block.eliminate_zeros()
    # It is enough if each such unknown can swap places with one that has a diagonal entry.
    without, others = np.flatnonzero(diagonal == 0), np.flatnonzero(diagonal)
    mutual = (block[without][:, others] != 0) * (block[others][:, without].T != 0)
    if len(others) and partners(sparse.csr_array(mutual)).min() >= 0:
        return own[:0]
    return own[partners(block) < 0]
