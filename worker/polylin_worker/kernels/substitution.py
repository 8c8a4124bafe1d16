"""Solving with the factors of one part of a sparse matrix.

A part is K = [K_ii K_ig; K_gi 0]: an interior i, and last the interface unknowns g that it
touches. With K_ii = L D U, the part is solved in two halves around the master's interface solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polylin_common.arrays import Array
from polylin_common.work import checkpoint
from polylin_worker.kernels.triangle import Triangle

# Factors of an equilibrated part are stable if their backward error is at most this. With more
# than the second, they are never kept.
STABLE_BACKWARD_ERROR, WORST_BACKWARD_ERROR = 1e-13, 1e-11


class Errors(NamedTuple):
    """How well some factors solved in a test."""

    backward: float
    # The relative error of an x that was known, or infinity if none was tried.
    forward: float


class Panel(NamedTuple):
    """Some dense columns of a unit lower triangle, in a form that takes one product to apply.

    With T for their block on the diagonal and B for the rest, `values` is [T^-1 - I; -B T^-1].
    """

    columns: slice
    rows: Array
    values: Array


@dataclass(frozen=True)
class Factors:
    """The factors of one part. A column of L or a row of U is either sparse or in a panel."""

    # I - [L 0; L_gi I], and the reversal of I - [U U_ig; 0 I].
    lower: Triangle
    upper: Triangle
    inverse_pivots: Array
    # The interior rows and columns of K, in the order of the factors.
    rows: Array
    columns: Array
    # K_gi K_ii^-1 K_ig.
    piece: Array
    # Of L and of U^T. No sparse column depends on them. None means that U is L^H.
    lower_panels: Sequence[Panel] = ()
    upper_panels: Sequence[Panel] | None = ()
    # What was learnt of the pattern. While it is kept, new values in that pattern can reuse it.
    analysis: Any = None

    @property
    def nbytes(self) -> int:
        panels = [*self.lower_panels, *(self.upper_panels or ())]
        held = [*vars(self).values(), *(panel.values for panel in panels)]
        # The rows of a panel belong to the analysis, unless it is of an L with pivoting.
        if self.upper_panels:
            held += [panel.rows for panel in self.lower_panels]
        return sum(getattr(each, "nbytes", 0) for each in held)

    def reduce(self, b: Array, transposed: bool) -> Array:
        """The first half, from b in the factors' order. The interface rows are -K_gi K_ii^-1 b."""
        interior = len(b)
        half = np.concatenate([b, np.zeros((len(self.piece), b.shape[1]), b.dtype)])
        if transposed:
            self.upper.solve_transposed(backwards := half[::-1].copy())
            half = backwards[::-1].copy()
        else:
            self.lower.solve(half)
        self._apply_panels(half, of_upper=transposed, backwards=False)
        half[:interior] *= self.inverse_pivots
        return half

    def finish(self, half: Array, interface: Array | None, transposed: bool) -> Array:
        """K_ii^-1 (b - K_ig x_g), in the factors' order."""
        interior, x = len(self.rows), half.copy()
        x[interior:] = 0 if interface is None else interface
        self._apply_panels(x, of_upper=not transposed, backwards=True)
        if transposed:
            self.lower.solve_transposed(x)
            return x[:interior]
        self.upper.solve(x := x[::-1].copy())
        return x[::-1][:interior]

    def errors(self, matrix: Any) -> Errors:
        """Return those of solving with the interior of the part, for a random interface.

        The right-hand side is random. Panels are also tried on one that has a random x, since the
        errors of their inverses could hide behind a large x.
        """
        interior = len(self.rows)
        shape = (matrix.shape[0], 2 if self.lower_panels else 1)
        x = np.random.default_rng(1).standard_normal(shape).astype(matrix.dtype)
        b, known = np.c_[x[:, :1], matrix @ x[:, 1:]], x[:, -1].copy()
        for first in range(shape[1]):
            column = slice(first, first + 1)
            half = self.reduce(b[self.rows, column], transposed=False)
            x[self.columns, column] = self.finish(half, x[interior:, column], transposed=False)
        residuals = np.abs(b - matrix @ x)[:interior].max(axis=0, initial=0)
        rows = np.repeat(np.arange(shape[0]), np.diff(matrix.indptr))
        norm = np.bincount(rows, np.abs(matrix.data), shape[0]).max()
        backward = float((residuals / (1 + norm * np.abs(x).max(axis=0))).max())
        forward = np.abs(x[:, -1] - known).max() / np.abs(known).max()
        return Errors(backward, float(forward) if self.lower_panels else np.inf)

    def _apply_panels(self, x: Array, of_upper: bool, backwards: bool) -> None:
        """Solve in place with the panels of L or of U^T, or `backwards` with their transpose."""
        panels = self.upper_panels if of_upper else self.lower_panels
        if conjugated := panels is None and x.dtype.kind == "c":
            np.conjugate(x, out=x)
        panels = self.lower_panels if panels is None else panels
        # NumPy indexes a plain vector several times faster than the rows of a matrix.
        v = x[:, 0] if x.shape[1] == 1 else x
        for columns, rows, values in reversed(panels) if backwards else panels:
            checkpoint()
            if backwards:
                v[columns] += values.T @ v.take(rows, axis=0)
            else:
                v[rows] += values @ v[columns]
        if conjugated:
            np.conjugate(x, out=x)
