"""Assembling and eliminating the fronts, one after another."""

from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any, ClassVar

import numpy as np

from polylin_common.arrays import Array
from polylin_common.blas_threads import safe_threads
from polylin_common.work import checkpoint, draw
from polylin_worker.kernels.fronts import blas
from polylin_worker.kernels.fronts.analysis import PANEL, Analysis, Front, panel_entries
from polylin_worker.kernels.substitution import Factors, Panel
from polylin_worker.kernels.triangle import Triangle

# With larger multipliers than this, the factors would not pass their test for stability.
MOST_GROWTH = 1e7
# A front's update is computed so many of its own columns at a time, with a checkpoint in between.
UPDATE_COLUMNS = 512


class Unstable(Exception):
    """A front has no good pivot for this kind of elimination."""


class Elimination(ABC):
    """One run through the fronts, which gives K = L D U with unit triangles L and U."""

    # True if U is L^H, so that only the lower triangle of each front is used.
    hermitian: ClassVar[bool]

    def __init__(self, matrix: Any, analysis: Analysis) -> None:
        self._analysis, self._dtype, self._size = analysis, matrix.dtype, matrix.shape[0]
        self._interior = analysis.fronts[-1].stop
        self._peak = self._peak_bytes(matrix)
        draw(self._peak, "factoring")
        ordered = matrix[analysis.order][:, analysis.order]
        self._by_columns = ordered.tocsc()
        self._by_rows: Any = None if self.hermitian else ordered
        # Where each unknown is in the front that is being assembled.
        self._place = np.zeros(self._size, np.intp)
        # The updates that wait for each front: their unknowns, and their columns in blocks.
        self._updates = defaultdict[int, list[tuple[Array, list[Array]]]](list)
        self._pivots = np.empty(self._interior, self._dtype)
        # The row that gave each pivot.
        self._rows = np.arange(self._size)
        sparse = sum(front.entries for front in analysis.fronts if front.sparse)
        self._lower = _FactorColumns(self._size, sparse, self._dtype)
        self._upper = _FactorColumns(self._size, 0 if self.hermitian else sparse, self._dtype)

    def run(self) -> Factors:
        fronts, order = self._analysis.fronts, self._analysis.order
        largest = max(len(front.unknowns) for front in fronts)
        workspace = np.empty(largest**2, self._dtype)
        for number, front in enumerate(fronts):
            checkpoint()
            dense = self._assemble(number, front.unknowns, workspace)
            self._add_entries(front, dense)
            with safe_threads(len(dense)):
                self._eliminate(front, dense)
            rest = dense[front.width :, front.width :].T
            blocks = [
                rest[first : first + PANEL, self._top(first) :].flatten()
                for first in range(0, len(rest), PANEL)
            ]
            self._updates[front.parent].append((front.unknowns[front.width :], blocks))
            draw(self._peak + self._lower.excess + self._upper.excess, "factoring")
        del workspace, dense, rest, blocks, self._by_columns, self._by_rows
        interface = np.arange(self._interior, self._size)
        piece = self._assemble(len(fronts), interface, np.empty(len(interface) ** 2, self._dtype))
        lower, upper, piece = self._finish(piece)
        return Factors(
            Triangle.of(lower),
            Triangle.of(upper.T, reverse=True),
            1 / self._pivots[:, None],
            order[self._rows[: self._interior]],
            order[: self._interior],
            piece,
            self._lower.panels,
            None if self.hermitian else self._upper.panels,
            self._analysis,
        )

    @abstractmethod
    def _eliminate(self, front: Front, dense: Array) -> None:
        """Keep the factors of the front's own unknowns, and leave its update in `dense`."""

    @abstractmethod
    def _finish(self, interface: Array) -> tuple[Any, Any, Array]:
        """Return the sparse columns of I - L and of I - U^T, and the piece."""

    def _top(self, column: int) -> int:
        """Return the first row that an update has in the block which starts at this column."""
        return column if self.hermitian else 0

    def _assemble(self, number: int, unknowns: Array, workspace: Array) -> Array:
        """Return the sum of the updates for a front, stored by columns in the workspace."""
        size = len(unknowns)
        flat, self._place[unknowns] = workspace[: size**2], np.arange(size)
        flat.fill(0)
        for theirs, blocks in self._updates.pop(number, ()):
            places = self._place[theirs]
            for first, block in zip(range(0, len(places), PANEL), blocks, strict=True):
                checkpoint()
                targets = size * places[first : first + PANEL, None] + places[self._top(first) :]
                np.add.at(flat, targets.ravel(), block)
        return flat.reshape(size, size).T

    def _add_entries(self, front: Front, dense: Array) -> None:
        """Add the matrix's entries in the front's own columns and rows, but for earlier fronts'."""
        sides = [(self._by_columns, dense, front.start), (self._by_rows, dense.T, front.stop)]
        for matrix, target, least in sides[: 1 if self.hermitian else 2]:
            starts = matrix.indptr[front.start : front.stop + 1]
            others, values = (v[starts[0] : starts[-1]] for v in (matrix.indices, matrix.data))
            own, new = np.repeat(np.arange(front.width), starts[1:] - starts[:-1]), others >= least
            target[self._place[others[new]], own[new]] += values[new]

    def _peak_bytes(self, matrix: Any) -> int:
        """Return the most memory that the run takes, if no exchange of rows adds entries."""
        item, halves = self._dtype.itemsize, 1 if self.hermitian else 2
        kept = waiting = most = largest = sparse = 0
        waiting_for = defaultdict[int, int](int)
        for number, front in enumerate(self._analysis.fronts):
            size = len(front.unknowns)
            rest, largest = size - front.width, max(largest, size)
            update = item * (panel_entries(rest, rest) if self.hermitian else rest**2)
            sparse += (item + 4) * front.entries if front.sparse else 0
            kept += halves * (
                (item + 4) * front.entries
                if front.sparse
                else item * panel_entries(size, front.width) + 8 * size * (1 + front.width // PANEL)
            )
            before, waiting = waiting, waiting - waiting_for.pop(number, 0) + update
            waiting_for[front.parent] += update
            # LAPACK's LU is given a copy of the front's own block.
            most = max(most, kept + max(before, waiting + (halves - 1) * item * front.width**2))
        copies = 3 * (item + 8) * matrix.nnz
        working = most + copies + item * largest * (largest + 6 * PANEL)
        finishing = kept + waiting + 2 * sparse + 3 * item * (self._size - self._interior) ** 2
        return max(working, finishing) + self._analysis.nbytes + 100 * self._size


class Cholesky(Elimination):
    """The elimination of a Hermitian matrix whose interior is definite, with either sign."""

    hermitian = True

    def __init__(self, matrix: Any, analysis: Analysis) -> None:
        super().__init__(matrix, analysis)
        self._sign = np.sign(matrix[0, 0].real)
        self._by_columns.data *= self._sign

    def _eliminate(self, front: Front, dense: Array) -> None:
        width = front.width
        own, below = dense[:width, :width], dense[width:, :width]
        if not blas.cholesky(own):
            raise Unstable
        blas.solve_triangular("R", "LCN", own, below)
        for first in range(0, width, UPDATE_COLUMNS):
            checkpoint()
            blas.subtract_square(dense[width:, width:], below[:, first : first + UPDATE_COLUMNS])
        roots = own.diagonal().real.copy()
        self._pivots[front.start : front.stop] = self._sign * roots**2
        self._lower.keep(front, dense[:, :width], roots, front.unknowns)

    def _finish(self, interface: Array) -> tuple[Any, Any, Array]:
        lower, piece = self._lower.sparse_columns(), np.tril(interface, -1)
        piece += piece.T.conj()
        np.fill_diagonal(piece, interface.diagonal())
        piece *= -self._sign
        return lower, lower.conj(copy=False), piece


class GaussianElimination(Elimination):
    """The elimination of any matrix, with partial pivoting among each front's own rows."""

    hermitian = False

    def _eliminate(self, front: Front, dense: Array) -> None:
        from scipy.linalg import get_lapack_funcs

        width = front.width
        own, below, beside = dense[:width, :width], dense[width:, :width], dense[:width, width:]
        own[:], exchanges, singular = get_lapack_funcs("getrf", [dense])(own)
        if singular:
            raise Unstable
        if (exchanges != np.arange(width)).any():
            rows = list(range(width))
            for row, other in enumerate(exchanges.tolist()):
                rows[row], rows[other] = rows[other], rows[row]
            for first in range(0, beside.shape[1], PANEL):
                beside[:, first : first + PANEL] = beside[rows, first : first + PANEL]
            self._rows[front.start : front.stop] = front.start + np.array(rows)
        blas.solve_triangular("R", "UNN", own, below)
        blas.solve_triangular("L", "LNU", own, beside)
        for first in range(0, width, UPDATE_COLUMNS):
            checkpoint()
            some = slice(first, first + UPDATE_COLUMNS)
            blas.subtract_product(dense[width:, width:], below[:, some], beside[some])
        pivots = self._pivots[front.start : front.stop] = own.diagonal().copy()
        # The front's own rows are in their final order here, which `_finish` takes for granted.
        exchanged = np.concatenate([self._rows[front.start : front.stop], front.unknowns[width:]])
        kept = self._lower.keep(front, dense[:, :width], np.ones(width), exchanged)
        if not all(np.abs(block).max(initial=0) < MOST_GROWTH for block in kept):
            raise Unstable
        self._upper.keep(front, dense[:width].T, pivots, front.unknowns)

    def _finish(self, interface: Array) -> tuple[Any, Any, Array]:
        lower, final = self._lower.sparse_columns(), np.argsort(self._rows)
        lower.indices = final.astype(lower.indices.dtype)[lower.indices]
        self._lower.panels = [each._replace(rows=final[each.rows]) for each in self._lower.panels]
        return lower, self._upper.sparse_columns(), -interface


class _FactorColumns:
    """The columns of L, or of U^T, as they are found: some sparse, and the others in panels."""

    def __init__(self, size: int, entries: int, dtype: np.dtype[Any]) -> None:
        """The sparse columns will have at most so many `entries`, if no rows are exchanged."""
        self.panels: list[Panel] = []
        self._foreseen, self._used = entries, 0
        self._rows, self._values = np.empty(entries, np.int32), np.empty(entries, dtype)
        # Where each column ends among those. It stays 0 for a column in a panel.
        self._ends = np.zeros(size + 1, np.int64)

    @property
    def excess(self) -> int:
        """The memory for sparse entries that the analysis did not foresee."""
        return 2 * (self._values.itemsize + 4) * (len(self._rows) - self._foreseen)

    def keep(self, front: Front, columns: Array, diagonal: Array, rows: Array) -> list[Array]:
        """Keep what is below the diagonal, divided by minus that. Return what was kept, in blocks.

        `rows` names the unknown of each row.
        """
        keep_block, kept = self._keep_sparse if front.sparse else self._keep_panel, []
        for first in range(0, front.width, PANEL):
            some = slice(first, first + PANEL)
            block = np.multiply(columns[first:, some], -1 / diagonal[some], order="F")
            kept.append(keep_block(front.start + first, block, rows[first:]))
        return kept

    def _keep_sparse(self, start: int, block: Array, rows: Array) -> Array:
        (height, width), kept = block.shape, block != 0
        kept[:width] &= _STRICTLY_LOWER[:width, :width]
        found = kept.T.ravel().nonzero()[0]
        new = slice(self._used, self._used + len(found))
        if new.stop > len(self._rows):
            for array in (self._rows, self._values):
                array.resize(new.stop + new.stop // 8, refcheck=False)
        ends = found.searchsorted(np.arange(height, height * width + 1, height))
        self._ends[start + 1 : start + 1 + width], self._used = new.start + ends, new.stop
        self._rows[new] = np.broadcast_to(rows.astype(np.int32), (width, height)).take(found)
        self._values[new] = values = block.T.take(found)
        return values

    def _keep_panel(self, start: int, block: Array, rows: Array) -> Array:
        from scipy.linalg import get_lapack_funcs

        width = block.shape[1]
        block[:width] *= _STRICTLY_LOWER[:width, :width]
        # See `Panel`: this is the block times the inverse of its unit triangle.
        inverse = get_lapack_funcs("trtri", [block])(-block[:width], 1, 1)[0]
        blas.multiply_by_unit_lower(block, inverse)
        self.panels.append(Panel(slice(start, start + width), rows, block))
        return block

    def sparse_columns(self) -> Any:
        from scipy import sparse

        for array in (self._rows, self._values):
            array.resize(self._used, refcheck=False)
        starts = np.maximum.accumulate(self._ends).astype(np.int32 if self._used < 1 << 31 else int)
        return sparse.csc_array((self._values, self._rows, starts), (len(starts) - 1,) * 2)


_STRICTLY_LOWER = np.asfortranarray(np.tri(PANEL, k=-1, dtype=bool))
