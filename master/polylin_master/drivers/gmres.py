"""One cycle of GMRES, for any operator."""

import numpy as np
from scipy import linalg

from polylin_common.arrays import Array
from polylin_master.drivers.recurrence import Goal, Recurrence

# Restarts cost rounds and can stall, so a cycle is as long as this memory for its basis allows.
BASIS_BYTES = 256 << 20
SHORTEST_CYCLE, LONGEST_CYCLE = 20, 2000


def gmres(r: Array, goal: Goal) -> Recurrence:
    affordable = max(BASIS_BYTES // (r.nbytes * goal.columns), SHORTEST_CYCLE)
    length = min(len(r), affordable, LONGEST_CYCLE)
    # The basis is orthonormal after weighting, so it is the weighted residual that is minimised.
    metric = 1.0 if goal.metric is None else goal.metric
    basis = np.empty((length + 1, len(r)), r.dtype)
    basis[0] = metric * r
    start = np.linalg.norm(basis[0])
    basis[0] /= start
    hessenberg: list[Array] = []
    # The residual is 1 / |null|, for the left null vector of the Hessenberg matrix that starts
    # with 1. That needs no Givens rotations.
    null = np.ones(length + 1, r.dtype)
    remaining = 1.0
    for j in range(length):
        product = yield basis[j] / metric, remaining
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
    return coefficients @ basis[: len(coefficients)] / metric, remaining, True


def _least_squares(columns: list[Array], dtype: np.dtype) -> Array:
    """The c that brings H c closest to the first unit vector, even if H is singular."""
    if not columns:
        return np.zeros(0, dtype)
    matrix = np.zeros((len(columns) + 1, len(columns)), dtype)
    for j, column in enumerate(columns):
        matrix[: j + 2, j] = column
    return linalg.lstsq(matrix, np.eye(len(matrix), 1)[:, 0], lapack_driver="gelsy")[0]
