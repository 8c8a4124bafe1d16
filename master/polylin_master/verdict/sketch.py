"""Judging an x without reading the matrix.

For a secret Gaussian S, the master keeps S M. Then S y - (S M) x is S times the residual, at a cost
of O(N), and its length tells that of the residual. A sketch may only accept: what it cannot vouch
for is left to the exact residual.
"""

from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.operators import product
from polylin_master.numerics.measures import column_norms
from polylin_master.problems import Problem
from polylin_master.problems.summary import SKETCH_ROWS
from polylin_master.verdict.base import EPS, Finding, relative
from polylin_master.verdict.gauge import ErrorGauge
from polylin_master.verdict.residual import ResidualVerdict

# With 32 rows, the residual is over this many times its estimate with probability 2e-14.
SAFETY = 4
# Drivers aim this far inside the tolerance, so that an estimate on the high side passes too.
AIM = 5
# An estimate reads about so many vectors.
VECTORS = 5 * SKETCH_ROWS
# Unasked, no smaller matrix is sketched. Reading one takes a few milliseconds at most.
SMALLEST_BYTES = 32 << 20


class Sketch:
    """A few fixed combinations of a problem's equations."""

    def __init__(self, problem: Problem, rows: Array, combined: Array | None = None) -> None:
        """`combined` is the product of the rows with the equations, if that is known."""
        assert problem.equations
        if combined is None:
            combined = np.ascontiguousarray(problem.equations.transposed_dot(rows.T).T)
        self._rows, self._combined = rows, combined
        # The size of what was added up for each unknown, which bounds the rounding.
        self._terms = column_norms(self._combined) + problem.equations.shift * column_norms(rows)
        self._reach = column_norms(rows)

    def lengths(self, source: Array, x: Array) -> tuple[Array, Array]:
        """Of the combined residual, and of what rounding may have added to it."""
        terms = column_norms(self._reach[:, None] * source) + column_norms(self._terms[:, None] * x)
        return column_norms(product(self._rows, source) - self._combined @ x), 8 * EPS * terms


def is_large(problem: Problem) -> bool:
    return problem.equations is not None and problem.matrix.nbytes >= SMALLEST_BYTES


class Sketches:
    """The sketches of one problem: of the residual, of that with equilibrated rows,
    and of the error if there is a gauge.
    """

    def __init__(self, problem: Problem, gauge: ErrorGauge | None) -> None:
        scale = problem.rows_scale
        assert scale
        summary, self.scaled = problem.summary, None
        plain, scaled = np.split(summary.sketches, 2)
        self.plain = Sketch(problem, summary.secret, plain)
        if scale.uneven:
            rows = summary.secret * scale.weights.T
            self.scaled = Sketch(problem, rows, scale.middle * scaled)
        self.heaviest = float(scale.weights.max())
        self.error = gauge and Sketch(problem, gauge.rows)
        # Each sketch keeps its rows, and their product with the matrix. The first is the problem's.
        count = SKETCH_ROWS * scale.uneven + (len(gauge.rows) if gauge else 0)
        self.nbytes = count * (problem.rows + problem.columns) * problem.dtype.itemsize


class SketchVerdict(ResidualVerdict):
    """A verdict that tries the sketches before it reads the matrix."""

    def __init__(self, sketches: Sketches, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sketches, self._source = sketches, self._problem.source(self._y)
        self.sketching, self.target = True, self.tolerance / AIM

    def estimate(self, z: Array) -> Finding | None:
        x, sketches, tolerance = self._answer(z), self._sketches, self.tolerance
        scaled, scaled_rounding = plain, rounding = sketches.plain.lengths(self._source, x)
        if sketches.scaled:
            scaled, scaled_rounding = sketches.heaviest * plain, sketches.heaviest * rounding
            # That bound is usually enough, and spares reading the second sketch.
            if not (self._units * (SAFETY * scaled + 20 * scaled_rounding) <= tolerance / 2).all():
                scaled, scaled_rounding = sketches.scaled.lengths(self._source, x)
        scaled, rounding = self._units * scaled, np.maximum(rounding, self._units * scaled_rounding)
        if not ((20 * rounding <= tolerance) & np.isfinite(plain + scaled)).all():
            return None
        passed = SAFETY * np.maximum(plain, scaled) + rounding <= tolerance
        passed |= SAFETY * plain + rounding <= self.options.atol
        estimate = np.full(len(plain), np.nan)
        if sketches.error and (gauge := self._gauge):
            seen = sketches.error.lengths(self._source, x)[0]
            estimate = relative(np.hypot(seen, gauge.hidden(x)), column_norms(x))
            if gauge.singular or not (2 * estimate <= self._goal).all():
                return None
        return Finding(plain, scaled, passed, estimate, np.zeros_like(passed))
