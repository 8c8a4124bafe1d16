"""The verdicts on least squares that was factored.

The gradient is tiny for wrong answers too, so these go by the size of the next correction.
"""

import numpy as np

from polylin_common.arrays import Array
from polylin_common.records import SolveOptions
from polylin_master.numerics.measures import column_norms
from polylin_master.problems import Problem
from polylin_master.problems.design import Design
from polylin_master.problems.least_squares import LeastSquares
from polylin_master.verdict.base import EPS, Finding, Verdict, relative
from polylin_master.verdict.gauge import ErrorGauge, targets
from polylin_master.verdict.residual import ROUNDING


class FitGauge:
    """What estimates the error of a fit. The columns of D `lift` are orthonormal, and span D's."""

    def __init__(self, design: Design, lift: Array, doubtful: bool) -> None:
        self.design, self.lift, self.doubtful = design, lift, doubtful
        self.condition = _length(lift)
        # Whether any columns were taken for dependent.
        self.cut = lift.shape[1] < design.constants + np.count_nonzero(design.scale)
        # The error of x, for each unit of rounding in D z and in D^H r.
        self.by_fit = _length(design.answer(lift))
        self.by_misfit = _length(design.answer(lift @ (lift.conj().T @ targets(len(lift)))))


class FitVerdict(Verdict):
    """The verdict on a fit whose design has been orthogonalized at the master."""

    def __init__(self, gauge: FitGauge, reference: Array, y: Array, options: SolveOptions) -> None:
        super().__init__(reference, options)
        self._gauge, self._y = gauge, y
        self._length = column_norms(gauge.design.weights.scaled(y))

    def at_zero(self) -> tuple[Array, Finding]:
        return self._gauge.design.weights.scaled(self._y), self._of_zero(self._length == 0, True)

    def examine(self, z: Array) -> tuple[Array, Finding]:
        gauge, design, options = self._gauge, self._gauge.design, self.options
        r, gradient = design.misfit(z, self._y)
        # The next correction, by what it adds to the fitted values and to z.
        fitted = gauge.lift.conj().T @ gradient
        correction, gain = gauge.lift @ fitted, column_norms(fitted)
        plain, misfit = column_norms(gradient), column_norms(r)
        terms = column_norms(z) + self._length

        noise = EPS / len(r) ** 0.5 * (gauge.by_fit * terms + gauge.by_misfit * misfit)
        size = column_norms(design.answer(z))
        estimate = relative(column_norms(design.answer(correction)) + noise, size)
        # A gradient that remains in the directions that were cut shows that they were real.
        lost = gauge.cut & (plain > 1e-8 * self.reference + 1e3 * EPS * terms)
        estimate[lost | (gauge.doubtful & (self._length > 0))] = np.inf
        # Then z is the exact fit to data within rounding of these, which is all that QR promises.
        stable = gain <= EPS * ((4 + len(z) ** 0.5) * terms + 4 * gauge.condition * misfit)
        slopes = slice(design.constants, None)
        close = column_norms(correction[slopes]) <= options.rtol * column_norms(z[slopes])
        accurate = close & (estimate <= options.rtol) & (plain <= self.tolerance)
        settled = stable | (plain <= options.atol)
        passed = (settled | accurate) & np.isfinite(plain + size)
        return r, Finding(plain, gain, passed, estimate, passed & ~settled)


class AugmentedVerdict(Verdict):
    """The verdict on a fit that is solved as an augmented square system.

    D was rounded when it was scaled, so the error that rounding may hide always counts.
    """

    def __init__(
        self,
        problem: LeastSquares,
        square: Problem,
        gauge: ErrorGauge,
        y: Array,
        options: SolveOptions,
    ) -> None:
        super().__init__(problem.reference(y), options)
        self._design, self._square, self._gauge, self._y = problem.design, square, gauge, y
        zeros = np.zeros((square.rows - len(y), y.shape[1]))
        self._padded = np.vstack([problem.weights.scaled(y), zeros])

    def at_zero(self) -> tuple[Array, Finding]:
        return self._padded, self._of_zero(self.reference == 0, True)

    def examine(self, z: Array) -> tuple[Array, Finding]:
        gauge, options, own = self._gauge, self.options, z[len(self._y) :]
        r, left = self._square.residual(z, self._padded)
        plain = column_norms(self._design.misfit(own, self._y)[1])
        hidden, size = gauge.hidden(z), column_norms(self._design.answer(own))
        if (hidden > 10 * EPS * size).any():
            # The rounding of D^H r would cost about a digit more than QR loses.
            exact = self._square.doubled_residual(z, self._padded)
            r = np.where(np.isfinite(exact), exact, r)
        seen = gauge.seen(r)
        estimate = relative(seen + hidden, size)
        small, enough = plain <= self.tolerance, plain <= options.atol
        if gauge.singular:
            estimate[self.reference > 0] = np.inf
            return r, Finding(plain, left, small, estimate, np.zeros_like(small))
        stable = left <= ROUNDING * column_norms(self._square.magnitudes(z, self._padded))
        passed = (enough | stable | (small & (estimate <= options.rtol))) & np.isfinite(left)
        return r, Finding(
            plain, left, passed, estimate, passed & ~enough & (seen > hidden / 4 + 10 * EPS * size)
        )


def _length(matrix: Array) -> float:
    return float(column_norms(matrix.reshape(-1, 1))[0]) if matrix.size else 0.0
