"""Cutting a matrix into row parts, and finding what each part depends on."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from polylin_common.arrays import Array


def dense_bounds(size: int, parts: int) -> list[int]:
    return [size * part // parts for part in range(parts + 1)]


def sparse_parts(matrix: Any, order: Array | None, parts: int) -> list[Array]:
    """Cut the ordered rows into runs of about equal work, none empty."""
    size = matrix.shape[0]
    order = np.arange(size) if order is None else order
    work = np.cumsum(np.diff(matrix.indptr)[order] + 2)
    bounds = [0]
    for part in range(1, parts):
        even = int(np.searchsorted(work, work[-1] * part / parts, side="right"))
        bounds.append(min(max(even, bounds[-1] + 1), size - parts + part))
    return [np.sort(order[start:stop]) for start, stop in pairwise([*bounds, size])]


def rings(matrix: Any, rows: Array) -> Iterator[Array]:
    """`rows`, then for ever the entries of x that one more step makes them depend on."""
    seen = np.zeros(matrix.shape[0], bool)
    seen[rows] = True
    remaining = len(seen) - len(rows)
    while True:
        yield rows
        if remaining and len(rows):
            touched = np.zeros_like(seen)
            touched[matrix[rows].indices] = True
            rows = np.flatnonzero(touched & ~seen)
            seen[rows] = True
            remaining -= len(rows)
        else:
            rows = rows[:0]


class Halo:
    """The size of one part's rings, explored only as deep as anyone asks."""

    def __init__(self, matrix: Any, rows: Array) -> None:
        self._indptr = matrix.indptr
        self._rings = rings(matrix, rows)
        self._reach = [0]
        self._nonzeros = [0]

    def within(self, hops: int) -> tuple[int, int]:
        """The number of rows within so many hops of the part, and of their nonzeros."""
        while len(self._reach) < hops + 2:
            ring = next(self._rings)
            nonzeros = int((self._indptr[ring + 1] - self._indptr[ring]).sum())
            self._reach.append(self._reach[-1] + len(ring))
            self._nonzeros.append(self._nonzeros[-1] + nonzeros)
        return self._reach[hops + 1], self._nonzeros[hops + 1]


def local_order(matrix: Any) -> Array | None:
    """Reverse Cuthill-McKee order, if it brings rows clearly closer to their neighbours."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = matrix.shape[0]
    rows = np.repeat(np.arange(size, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    distance = np.abs(rows - matrix.indices).sum(dtype=float)
    if distance <= matrix.nnz * size / 200:
        return None
    pattern = type(matrix)((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    order = reverse_cuthill_mckee(pattern)
    position = np.argsort(order).astype(rows.dtype)
    reordered = np.abs(position[rows] - position[matrix.indices]).sum(dtype=float)
    return order.astype(np.int64) if reordered < 0.7 * distance else None
