"""Choosing the row that goes on each column's diagonal.

A row or column with a single entry leaves no choice, and taking it away may leave more of them.
Those are paired first, since a general matching takes many seconds on a shuffled triangle.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from polylin_common.arrays import Array
from polylin_common.helpers import in_helper
from polylin_master.methods.direct.graph import SMALL_TO_MATCH, partners
from polylin_master.numerics.searches import search
from polylin_master.refusals import Singular

# Single entries are paired in waves, each of which takes all that there are. So many waves take
# about a tenth of a second. A matrix that needs more is long and thin, and is matched otherwise.
MAX_WAVES = 2000
SINGULAR_PATTERN = "the matrix is singular, whatever the values of its entries"


def pivot_rows(matrix: Any) -> Array:
    """Return the row for each column's diagonal, of an equilibrated matrix with no stored zeros.

    What has a choice keeps its diagonal, unless that is mostly zeros.
    """
    size, nonzero = matrix.shape[0], matrix.diagonal() != 0
    if nonzero.all():
        return np.arange(size)
    row_of, column_of, transpose = np.full(size, -1), np.full(size, -1), sparse.csr_array(matrix.T)
    if not (
        _pair_singles(matrix, transpose, column_of, row_of)
        and _pair_singles(transpose, matrix, row_of, column_of)
    ):
        _pair_along_chain(matrix, column_of, row_of)
    rows, columns = np.flatnonzero(column_of < 0), np.flatnonzero(row_of < 0)
    own = (row_of < 0) & (column_of < 0)
    if 2 * nonzero[own].sum() > len(rows) or not len(rows):
        row_of[own] = np.flatnonzero(own)
        row_of[columns[~own[columns]]] = rows[~own[rows]]
        return row_of
    rest = matrix[rows][:, columns]
    small = rest.nnz <= SMALL_TO_MATCH
    row_of[columns] = rows[_by_weight(rest) if small else in_helper(_by_weight, rest)]
    return row_of


def _pair_singles(matrix: Any, transpose: Any, column_of: Array, row_of: Array) -> bool:
    """Pair rows with their one unpaired column, in place. Return whether the waves sufficed."""
    unpaired = (row_of < 0)[matrix.indices].astype(np.int64)
    pattern = sparse.csr_array((unpaired, matrix.indices, matrix.indptr), matrix.shape)
    # Once a row's count is 1, the sum of its unpaired columns names the one that is left.
    counts, sums = pattern.sum(axis=1) * (column_of < 0), pattern @ np.arange(len(row_of))
    singles = np.flatnonzero(counts == 1)
    for _ in range(MAX_WAVES):
        if not len(singles):
            break
        columns, first = np.unique(sums[singles], return_index=True)
        row_of[columns], column_of[singles[first]] = singles[first], columns
        starts, stops = transpose.indptr[columns], transpose.indptr[columns + 1]
        lengths = stops - starts
        entries = np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
        touched = transpose.indices[entries]
        np.subtract.at(counts, touched, 1)
        np.subtract.at(sums, touched, np.repeat(columns, lengths))
        singles = touched[counts[touched] == 1]
    return not len(singles)


def _pair_along_chain(matrix: Any, column_of: Array, row_of: Array) -> None:
    """Pair all the rows that have no choice, in place, in a matrix that is long and thin."""
    rows, columns = np.flatnonzero(column_of < 0), np.flatnonzero(row_of < 0)
    rest = sparse.csr_array(matrix[rows][:, columns], dtype=bool)
    # From one end to the other, a greedy matching is nearly right, and leaves little to search for.
    graph = sparse.block_array([[None, rest], [rest.T, None]], format="csr")
    order = search(csgraph.reverse_cuthill_mckee, graph, symmetric_mode=True)[::-1]
    rows, columns = rows[order[order < len(rows)]], columns[order[order >= len(rows)] - len(rows)]
    if (partner := partners(matrix[rows][:, columns])).min() < 0:
        raise Singular(SINGULAR_PATTERN)
    # A pair could be exchanged for others only along a cycle.
    columns = columns[partner]
    rest = sparse.csr_array(matrix[rows][:, columns], dtype=bool)
    blocks = search(csgraph.connected_components, rest, connection="strong")[1]
    alone = np.bincount(blocks)[blocks] == 1
    row_of[columns[alone]], column_of[rows[alone]] = rows[alone], columns[alone]


def _by_weight(matrix: Any) -> Array:
    """Return the row for each column that puts large entries on the diagonal."""
    costs = sparse.csr_array(abs(matrix).T)
    try:
        # With fractional costs, the search can cycle for ever.
        costs.data = np.round(4 * (np.log2(costs.data.max()) - np.log2(costs.data))) + 1
        return csgraph.min_weight_full_bipartite_matching(costs)[1]
    except ValueError:
        raise Singular(SINGULAR_PATTERN) from None
