"""Judging an x without reading the matrix.

For a secret Gaussian S, the master keeps S M. Then S y - (S M) x is S times the residual, at a cost
of O(N), and its length tells that of the residual. A sketch may only accept: what it cannot vouch
for is left to the exact residual.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.operators import product
from polylin_master.numerics import column_norms
from polylin_master.problems import Problem
from polylin_master.verdict.base import EPS, Finding, relative
from polylin_master.verdict.gauge import ErrorGauge
from polylin_master.verdict.residual import ResidualVerdict

ROWS = 32
# With so many rows, the residual is over this many times its estimate with probability 2e-14.
SAFETY = 4
# Drivers aim this far inside the tolerance, so that an estimate on the high side passes too.
AIM = 5
# Unasked, no smaller matrix is sketched. Reading one takes a few milliseconds at most.
SMALLEST_BYTES = 32 << 20


class Sketch:
    """A few fixed combinations of a problem's equations."""

    def __init__(self, problem: Problem, rows: Array) -> None:
        assert problem.equations
        self._rows = rows
        self._combined = np.ascontiguousarray(problem.equations.transposed_dot(rows.T).T)
        # The size of what was added up for each unknown, which bounds the rounding.
        self._terms = column_norms(self._combined) + problem.equations.shift * column_norms(rows)
        self._reach = column_norms(rows)

    def at(self, source: Array) -> Callable[[Array], tuple[Array, Array]]:
        """For any x, the length of the combined residual, and how much of it may be rounding."""
        combined, size = product(self._rows, source), column_norms(self._reach[:, None] * source)

        def lengths(x: Array) -> tuple[Array, Array]:
            rounding = 8 * EPS * (size + column_norms(self._terms[:, None] * x))
            return column_norms(combined - self._combined @ x), rounding

        return lengths


def is_large(problem: Problem) -> bool:
    return problem.equations is not None and problem.matrix.nbytes >= SMALLEST_BYTES


class Sketches:
    """Of the residual, of that with equilibrated rows, and of the error if there is a gauge."""

    def __init__(self, problem: Problem, gauge: ErrorGauge | None) -> None:
        scale = problem.rows_scale
        assert scale
        secret = np.random.default_rng().standard_normal((ROWS, len(scale.weights))) / ROWS**0.5
        self.plain = Sketch(problem, secret)
        self.scaled = Sketch(problem, secret * scale.weights.T) if scale.uneven else None
        self.error = gauge and Sketch(problem, gauge.rows)


class SketchVerdict(ResidualVerdict):
    def __init__(self, sketches: Sketches, *arguments: Any) -> None:
        super().__init__(*arguments)
        source = self._problem.source(self._y)
        self._plain, self._weighted, self._error = (
            each and each.at(source) for each in (sketches.plain, sketches.scaled, sketches.error)
        )
        self.sketching, self.target = True, self.tolerance / AIM

    def examine(self, z: Array) -> tuple[Array | None, Finding]:
        # The residual of zero is free.
        if self.sketching and (x := self._answer(z)).any():
            if finding := self._estimate(x):
                return None, finding
            self.stop_sketching()
        return super().examine(z)

    def _estimate(self, x: Array) -> Finding | None:
        """None where rounding, or the error of x, needs a closer look."""
        assert self._plain
        (plain, rounding), tolerance = self._plain(x), self.tolerance
        scaled, scaled_rounding = self._weighted(x) if self._weighted else (plain, rounding)
        scaled, rounding = self._units * scaled, np.maximum(rounding, self._units * scaled_rounding)
        if not ((rounding <= tolerance / 20) & np.isfinite(plain + scaled)).all():
            return None
        passed = SAFETY * np.maximum(plain, scaled) + rounding <= tolerance
        passed |= SAFETY * plain + rounding <= self.options.atol
        estimate = np.full(len(plain), np.nan)
        if self._error and (gauge := self._gauge):
            estimate = relative(np.hypot(self._error(x)[0], gauge.hidden(x)), column_norms(x))
            if gauge.singular or not (2 * estimate <= self._goal).all():
                return None
        return Finding(plain, scaled, passed, estimate, np.zeros_like(passed))
