"""The verdict by the true residual. docs/accuracy.md gives the rules, and their reasons."""

from collections.abc import Callable

import numpy as np

from polylin_common.arrays import Array
from polylin_common.records import SolveOptions
from polylin_master.numerics.measures import column_norms
from polylin_master.problems import Problem
from polylin_master.verdict.base import EPS, FEW_DIGITS, Finding, Verdict, relative
from polylin_master.verdict.gauge import ErrorGauge

# An entry of the residual is only rounding if it is within this share of |M| |x| + |y|.
ROUNDING = 4 * EPS
# Rounding is forgiven only in heavy rows, which make the plain residual this many times the scaled.
HEAVY = 10
# A bound on the relative error that is below this serves as the estimate.
NEGLIGIBLE = 1e-15
# Doubled precision takes about half a millisecond for so many, and makes the estimate sharper.
CHEAP_PRODUCTS = 30_000


class ResidualVerdict(Verdict):
    """The usual verdict: the residual must pass as given, and with equilibrated rows."""

    def __init__(
        self,
        problem: Problem,
        y: Array,
        options: SolveOptions,
        answer: Callable[[Array], Array] = lambda z: z,
        gauge: ErrorGauge | None = None,
    ) -> None:
        super().__init__(problem.reference(y), options)
        self._problem, self._y, self._answer, self._gauge = problem, y, answer, gauge
        # An estimate above this is worth refining.
        self._goal = min(100 * options.rtol, FEW_DIGITS)
        self._rows, self._units = problem.rows_scale, np.ones(y.shape[1])
        if self._rows is not None and self._rows.uneven:
            scaled = column_norms(self._rows.weights * problem.source(y))
            self._units = np.where(scaled > 0, self.reference / np.where(scaled > 0, scaled, 1), 1)

    def at_zero(self) -> tuple[Array, Finding]:
        return self._y, self._of_zero(self.reference <= self.tolerance, bool(self._gauge))

    def error_estimates(self, z: Array, finding: Finding) -> Array:
        if not (self._gauge and self._gauge.singular):
            return finding.estimate
        blind = self._gauge.is_blind(self._answer(z)) & (self.reference > 0)
        return np.where(blind, np.inf, finding.estimate)

    def row_weights(self, column: int) -> Array | None:
        rows = self._rows
        return rows.weights[:, 0] * self._units[column] if rows and rows.uneven else None

    def examine(self, z: Array) -> tuple[Array, Finding]:
        x, gauge = self._answer(z), self._gauge
        (r, plain), length = self._problem.residual(x, self._y), column_norms(x)
        hidden = relative(gauge.hidden(x), length) if gauge else np.zeros(len(plain))
        finding = self._find(x, r, plain, length, hidden)
        if self._rows is None:
            return r, finding
        # A residual far below its own rounding has passed by luck, or by the units of x.
        rounding = EPS * length * self._rows.middle * self._units
        again = finding.passed & (rounding > 100 * self.tolerance)
        if gauge:
            cheap = self._problem.matrix.size * len(plain) < CHEAP_PRODUCTS
            matters = ~finding.passed | (2 * hidden > self._goal) | (cheap & (hidden > 100 * EPS))
            # Nothing is gained while the error that shows is far above what rounding may hide.
            limiting = finding.estimate <= 100 * hidden
            again |= (matters & limiting) | (finding.passed & gauge.singular)
        if len(columns := np.flatnonzero(again & (length > 0) & np.isfinite(plain))):
            exact = self._problem.doubled_residual(x[:, columns], self._y[:, columns])
            finite = np.isfinite(exact).all(axis=0)
            r[:, columns[finite]] = exact[:, finite]
            hidden[columns[finite]] *= EPS
            finding = self._find(x, r, column_norms(r), length, hidden + EPS / 4 * again)
        return r, finding

    def _scaled(self, r: Array) -> Array:
        assert self._rows
        if not self._rows.uneven:
            return column_norms(r)
        return self._units * column_norms(self._rows.weights * r)

    def _find(self, x: Array, r: Array, plain: Array, size: Array, hidden: Array) -> Finding:
        rows, gauge, tolerance = self._rows, self._gauge, self.tolerance
        scaled = self._scaled(r) if rows and rows.uneven else plain
        estimate, blind = np.full(len(plain), np.nan), np.zeros(len(plain), bool)
        if gauge:
            # Reading W is the dearest part of the verdict, and needless where a bound will do.
            seen = gauge.gain * plain
            seen = seen if (seen <= NEGLIGIBLE * size).all() else gauge.seen(r)
            estimate = np.hypot(relative(seen, size), hidden)
            if gauge.singular:
                # Then the estimate is only the size of the next correction. A huge null vector in
                # x would make any correction look small, but not the residual.
                blind = gauge.is_blind(x)
                estimate[blind & (plain > FEW_DIGITS * self.reference)] = np.inf
        by_atol = plain <= self.options.atol
        passed = by_atol | ((plain <= tolerance) & (scaled <= tolerance))
        accurate = estimate <= self.options.rtol
        if rows and (~passed & ((scaled <= tolerance) | accurate)).any():
            rounding = ROUNDING * self._problem.magnitudes(x, self._y)
            beyond = column_norms(np.where(np.abs(r) <= rounding, 0, r))
            passed |= (scaled <= np.minimum(tolerance, plain / HEAVY)) & (beyond <= tolerance)
            passed |= accurate & (scaled <= self._scaled(rounding))
        passed &= np.isfinite(plain)
        enough = by_atol & (self.options.atol > 0)
        loose = (estimate > self._goal) & np.isfinite(estimate) & ~blind
        return Finding(plain, scaled, passed, estimate, passed & loose & ~enough)
