"""One solve with the transpose, which gives the error gauge and the condition number."""

from collections.abc import Callable
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import ShardRefused
from polylin_common.operators import panels
from polylin_master.drivers.refinement import Correction
from polylin_master.numerics import scaling
from polylin_master.numerics.measures import absolute_product, column_norms
from polylin_master.rounds.round import Blame, Rounds
from polylin_master.verdict.base import EPS
from polylin_master.verdict.gauge import ErrorGauge

# Of the equilibrated system. Past this, a worker is wrong or an interior is nearly singular.
POOR_BACKWARD_ERROR = 1e-11
REFINEMENTS = 3
# W is accurate if a step of refinement changes it by less than this share.
SETTLED = 0.05
NEARLY_SINGULAR_INTERIOR = "the interior of a part is nearly singular"

Solve = Callable[[Array], Rounds[Correction]]


def probe(
    solve: Solve,
    matrix: Any,
    scales: tuple[Array, Array],
    targets: Array,
    in_parts: bool,
    shifted: bool,
) -> Rounds[tuple[ErrorGauge, bool]]:
    """Return the gauge of `matrix`, and True if its factors need no trial.

    `solve` solves with the transpose of `matrix`, whose rows and columns have the given `scales`.
    If the matrix is `shifted`, the user's is singular. Factors need no trial if they are accurate
    and in one part, and the matrix is sound at the first look.
    """
    (left, right), width = scales, targets.shape[1]
    for look in range(scaling.LOOKS):
        w, error, condition = yield from _solve(solve, matrix, left, right, targets)
        if not look and error > POOR_BACKWARD_ERROR and in_parts:
            raise ShardRefused(NEARLY_SINGULAR_INTERIOR)
        # An error in the factors is magnified by the condition number.
        sound = scaling.is_sound(condition * max(1, error / EPS), look)
        if sound or shifted or not np.isfinite(condition):
            break
        right, left = scaling.units_from(matrix.T, w[:, width:])
    w, singular = w[:, :width], shifted or not sound
    if shifted or sound:
        gauge = ErrorGauge(matrix, w, singular)
        return gauge, _is_precise(error, condition) and not (gauge.singular or look or in_parts)
    # The factors are those of a slightly different matrix, whose inverse may be far smaller. If it
    # is, a further step of refinement adds about as much to W again.
    further, units = (yield from solve(targets - matrix.T @ w)).values, scales[0][:, None]
    settled = column_norms(further / units) < SETTLED * column_norms(w / units)
    return ErrorGauge(matrix, w, singular, accurate=bool(settled.all())), False


def _solve(
    solve: Solve, matrix: Any, left: Array, right: Array, targets: Array
) -> Rounds[tuple[Array, float, float]]:
    """Return the solutions for the targets and probes, their backward error, and the condition."""
    b = np.hstack([targets, scaling.probes(right, matrix.dtype)])
    norm = (right * absolute_product(matrix.T, left)).mean()
    w: Array | None = None
    r, repeating = b, False
    for _ in range(1 + REFINEMENTS):
        while True:
            correction = yield from solve(r)
            found = correction.values if w is None else w + correction.values
            np.subtract(b, rest := matrix.T @ found, out=rest)
            error = float((_lengths(right, rest) / (norm * _lengths(1 / left, found))).max())
            wrong = [] if error <= POOR_BACKWARD_ERROR else correction.wrong_replies()
            if not ((wrong or repeating) and (repeating := (yield Blame(wrong)))):
                break
        w, r = found, rest
        condition = scaling.condition(matrix.T, right, left, w[:, targets.shape[1] :])
        # W needs only a digit or two, and refinement gains nothing below EPS.
        if _is_precise(error, condition) or not error > EPS:
            break
    return found, error, condition


def _is_precise(error: float, condition: float) -> bool:
    """Return True if a solve with this backward error has three digits, and a tiny residual."""
    return error * max(condition, 1e8) <= 1e-3


def _lengths(weights: Array, values: Array) -> Array:
    """Return the lengths of the weighted columns, without a weighted copy of them all."""
    pieces = panels(len(values), values[:1].nbytes)
    return column_norms(np.array([column_norms(weights[p, None] * values[p]) for p in pieces]))
