"""One cycle of GMRES, for any operator."""

import numpy as np
from scipy import linalg

from polylin_common.arrays import Array
from polylin_master.drivers.recurrence import Goal, Recurrence

# Restarts cost rounds and can stall, so a cycle is as long as this memory for its basis allows.
BASIS_BYTES = 256 << 20
SHORTEST_CYCLE, LONGEST_CYCLE = 20, 2000


def cycle_length(r: Array, columns: int) -> int:
    return min(len(r), max(BASIS_BYTES // (r.nbytes * columns), SHORTEST_CYCLE), LONGEST_CYCLE)


def widest(r: Array) -> int:
    """The most columns whose shortest cycles fit in a few times the usual memory."""
    return max(1, 4 * BASIS_BYTES // (r.nbytes * SHORTEST_CYCLE))


def gmres(r: Array, goal: Goal) -> Recurrence:
    length = cycle_length(r, goal.columns)
    # The basis is orthonormal after weighting, so it is the weighted residual that is minimised.
    metric = 1.0 if goal.metric is None else goal.metric
    basis = np.empty((length + 1, len(r)), r.dtype)
    basis[0] = metric * r
    start = np.linalg.norm(basis[0])
    basis[0] /= start
    hessenberg: list[Array] = []
    # The residual is 1 / |null|, for the left null vector of the Hessenberg matrix that starts
    # with 1. That leaves the rotations for the end, where they apply to whole rows.
    null = np.ones(length + 1, r.dtype)
    remaining = 1.0
    for j in range(length):
        product = yield goal.precondition(basis[j] / metric), remaining
        if product is None or not np.isfinite(norm := np.linalg.norm(w := metric * product)):
            break
        column = np.zeros(j + 2, r.dtype)
        # Classical Gram-Schmidt twice is as accurate as the modified one, in two BLAS calls each.
        for _ in range(2):
            overlap = (basis[: j + 1] @ w.conj()).conj()
            w -= overlap @ basis[: j + 1]
            column[: j + 1] += overlap
        column[j + 1] = height = np.linalg.norm(w)
        hessenberg.append(column)
        if height <= 1e-15 * norm:
            break
        basis[j + 1] = w / height
        null[j + 1] = -(null[: j + 1] @ column[: j + 1]) / height
        remaining = 1 / float(np.linalg.norm(null[: j + 2]))
        if remaining <= goal.reduction:
            break
    coefficients = start * _least_squares(hessenberg, r.dtype)
    return goal.precondition(coefficients @ basis[: len(coefficients)] / metric), remaining, True


def _least_squares(columns: list[Array], dtype: np.dtype) -> Array:
    """The c that brings H c closest to the first unit vector, by Givens rotations."""
    size = len(columns)
    augmented = np.zeros((size + 1, size + 1), dtype)
    augmented[0, size] = 1
    for j, column in enumerate(columns):
        augmented[: j + 2, j] = column
    negligible = 1e-15 * np.abs(augmented[:, :size]).max(initial=0)
    for j in range(size):
        a, b = augmented[j : j + 2, j]
        if (length := np.hypot(abs(a), abs(b))) <= negligible:
            # The operator is singular, and this vector adds nothing to those before it.
            size = j
            break
        rotation = np.array([[np.conj(a), np.conj(b)], [-b, a]]) / length
        augmented[j : j + 2, j:] = rotation @ augmented[j : j + 2, j:]
    return linalg.solve_triangular(augmented[:size, :size], augmented[:size, -1])
