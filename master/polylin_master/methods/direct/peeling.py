"""Peeling off the triangular part of a matrix, so that only its core is dissected.

Row i depends on unknown j if it has an entry in column j. Unknowns that depend on each other form
a block, and all others are blocks of one. If each block is eliminated before those that it depends
on, the matrix is block upper triangular. Then no pivot can leave its block, however small it is,
and a block of one gets no fill. The core is the blocks that are large enough to dissect.

The rows of a larger block do fill, in each column of another block that they touch. So the single
unknowns that it depends on go first instead, as a lower triangle, if their pivots allow that.

Each unknown has a stage, which tells when its block is eliminated. It is negative in that triangle.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from polylin_common.arrays import Array
from polylin_common.superlu_limits import superlu_can_factor
from polylin_master.methods.direct import costs, fill
from polylin_master.methods.direct.graph import graph_of, pattern_of
from polylin_master.numerics import dissection
from polylin_master.numerics.searches import search
from polylin_master.problems import Stored

# No order would save much fill in a block of up to so many unknowns.
SMALL_BLOCK = 16
# Workers keep a pivot that is half this share of its column's largest entry. The margin is for
# complex entries, whose sizes SuperLU measures in another way.
SAFE_PIVOT = 2e-3
# A core is worth cutting into parts if it has this share of the unknowns, or its factors have this
# many entries for each of the matrix.
LARGE_SHARE, LARGE_FILL = 1 / 4, 10
# Factors by fronts are the quicker even with so many times the entries.
FRONTS_WORTH = 1.5
# Setting up what is peeled off takes about this share of the time that dissecting it would.
PEELED_COST = 0.3


def survey(matrix: Any) -> dict[str, Array]:
    """Return the `stages` and the survey `peeled` of their factors; nothing if they gain nothing.

    `matrix` is equilibrated, and has its pivots on the diagonal. Parts are cut from the whole
    graph, so `levels`, the survey of that, is added if the core is large enough to need them.
    """
    pattern, size = pattern_of(matrix), matrix.shape[0]
    if pattern.nnz <= size:
        # A diagonal has no fill in any order, and is better shared among parts.
        return {}
    count, blocks = search(csgraph.connected_components, pattern, connection="strong")
    lengths, sizes = np.diff(pattern.indptr), np.bincount(blocks)
    large = sizes.max() >= LARGE_SHARE * size
    # A mesh gains nothing from losing its Dirichlet rows, or fewer unknowns than a separator has.
    bare = (lengths == 1) | (np.bincount(pattern.indices, minlength=size) == 1)
    if large and (~bare & (blocks != sizes.argmax())).sum() <= sizes.max() ** 0.5:
        return {}
    # SciPy numbers a block after those that it depends on, but does not promise to.
    if (np.repeat(blocks, lengths) < blocks[pattern.indices]).any():
        return {}
    stages, shared = count - blocks.astype(np.int64), sizes[blocks] > 1
    if shared.any():
        early = _reached(pattern, shared) & ~_reached(pattern.T, shared | _weak_pivots(matrix))
        stages[early] *= -1
    core, graph = _core(pattern, stages)
    levels = fill.survey(graph) if len(core) else np.zeros((0, 5))
    outside = _entries_outside_core(pattern, stages, levels[:, 1].sum())
    peeled = np.vstack([levels, [1, 0, 0, outside / fill.DENSITY, 0]])
    found, entries = {"stages": stages, "peeled": peeled}, fill.Fill.of(peeled, 1).entries
    if not superlu_can_factor(size, matrix.nnz, entries, matrix.dtype.itemsize):
        # A peeled matrix goes to SuperLU in one piece, so this one needs parts or fronts instead.
        return {}
    if len(core) < LARGE_SHARE * size and entries < LARGE_FILL * matrix.nnz:
        return found
    whole = {"levels": fill.survey(graph_of(pattern))}
    # Large blocks that touch each other all over fill less if they are dissected together. And only
    # then can fronts be used, which are worth some more fill if the factors are heavy.
    together = fill.Fill.of(whole["levels"], 1)
    heavy = costs.is_heavy(together, matrix.dtype.itemsize)
    return whole if together.entries < entries * (FRONTS_WORTH if heavy else 1) else whole | found


def applies(derived: Stored, parts: float) -> bool:
    """Return whether a plan in so many parts is peeled. Its first part then holds everything."""
    return "stages" in derived and (parts == 1 or "levels" not in derived)


def predicted_fill(derived: Stored, parts: float) -> fill.Fill:
    """Return the costs of the largest part of a plan, whether that is peeled or not."""
    if applies(derived, parts):
        return fill.Fill.of(derived["peeled"], 1)
    return fill.Fill.of(derived["levels"], parts)


def ordering_cost(derived: Stored) -> float:
    """Return the time to order and copy the matrix, as a share of that with nothing peeled."""
    if "stages" not in derived:
        return 1.0
    core = derived["peeled"][:, 0] @ derived["peeled"][:, 1]
    return max(PEELED_COST, core / len(derived["stages"]))


def arrange(matrix: Any, stages: Array, parts: int) -> Stored:
    """Return the unknowns stage by stage, and the bounds that put them all in the first part."""
    core, graph = _core(matrix, stages)
    order = np.arange(len(stages))
    order[core] = core[dissection.elimination_order(graph)]
    order = order[np.argsort(stages[order], kind="stable")]
    return {"unknowns": order, "bounds": np.array([0] + [len(order)] * parts)}


def still_holds(matrix: Any, stages: Array) -> bool:
    """Return whether new values, equilibrated, leave the lower triangle its pivots."""
    return stages.min() > 0 or not _weak_pivots(matrix)[stages < 0].any()


def _weak_pivots(matrix: Any) -> Array:
    """Return a mask of the columns in which a worker might not pivot on the diagonal."""
    peaks = np.zeros(matrix.shape[1])
    np.maximum.at(peaks, matrix.indices, np.abs(matrix.data))
    return np.abs(matrix.diagonal()) < SAFE_PIVOT * peaks


def _reached(graph: Any, starts: Array) -> Array:
    """Return a mask of the vertices that a path leads to from those in the mask `starts`."""
    size = len(starts)
    # The search starts from one extra vertex, which leads to them all.
    extended = sparse.vstack([sparse.csr_array(graph), sparse.csr_array(starts[None])], "csr")
    extended.resize(size + 1, size + 1)
    found = search(csgraph.breadth_first_order, extended, i_start=size, return_predecessors=False)
    return np.bincount(found)[:size] > 0


def _block_sizes(stages: Array) -> Array:
    """Return the size of each unknown's block."""
    return np.bincount(np.abs(stages))[np.abs(stages)]


def _core(matrix: Any, stages: Array) -> tuple[Array, Any]:
    """Return the unknowns of the core, and their graph without the edges between blocks."""
    core = np.flatnonzero(_block_sizes(stages) > SMALL_BLOCK)
    graph, own = graph_of(matrix[core][:, core]), stages[core]
    graph.data = np.repeat(own, np.diff(graph.indptr)) == own[graph.indices]
    graph.eliminate_zeros()
    return core, graph


def _entries_outside_core(pattern: Any, stages: Array, path: float) -> float:
    """Return about how many entries the factors have besides those of the core's own blocks.

    An entry in the rows of a block fills its column in the separators above it. `path` is the
    number of unknowns in those.
    """
    sizes, (rows, columns) = _block_sizes(stages), pattern.nonzero()
    counted = (sizes[rows] <= SMALL_BLOCK) | (stages[rows] != stages[columns])
    fills = counted & (sizes[rows] > 1) & (stages[columns] > 0)
    block = stages[rows[fills]]
    filled = sparse.coo_array((np.ones(len(block)), (block, columns[fills])), (len(sizes) + 1,) * 2)
    filled.sum_duplicates()
    most = np.bincount(np.abs(stages))[filled.row]
    return (counted & ~fills).sum() + np.minimum(filled.data * max(path, SMALL_BLOCK), most).sum()
