"""The pseudo-inverse of a tall design matrix D, from the Cholesky factor of D^H D.

The result is the B of `qr.py`, whose D B has orthonormal columns, but here only to a few digits.
D^H D cannot tell dependent columns from nearly dependent ones, nor show its own rounding. So
whatever is read from it is checked against D itself.
"""

from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.blas_threads import safe_threads
from polylin_common.operators import panels
from polylin_common.work import checkpoint
from polylin_master.methods.fits import qr
from polylin_master.numerics import lapack
from polylin_master.numerics.measures import absolute_product, column_norms
from polylin_master.problems.base import dense
from polylin_master.problems.design import Design
from polylin_master.refusals import Unsuitable
from polylin_master.verdict.base import EPS
from polylin_master.verdict.gauge import targets

# A column is suspected of dependence if the others leave less than this of its squared length.
# The first is far above any rounding of D^H D. The others serve if a suspect is independent.
SMALLEST_PIVOTS = (1e-8, 1e-11, 1e-14)
# A step of refinement may leave at most this share of the error.
CONTRACTION = 0.03
MAX_REFINEMENTS = 10
# In each row of the table, the terms of a null vector must cancel to this share of their sizes.
CANCELLATION = 1e-10
# Null vectors are multiplied by D in groups whose products take about so many bytes.
GROUP_BYTES = 16 << 20
ADVICE = "the columns are too nearly dependent for the normal matrix; try the method 'inverse'"


def factor(matrix: Any, design: Design, memory: int) -> Array:
    """Return B, with a column for each independent direction. `matrix` is the design's table."""
    normal, first = dense(design.normal_matrix(memory)), design.constants
    # The constant is eliminated by hand, so that it is never the column that is left out.
    offsets = normal[:first, first:]
    centred = normal[first:, first:] - offsets.conj().T @ offsets
    for smallest in SMALLEST_PIVOTS:
        checkpoint()
        with safe_threads(len(centred)):
            lift = _lift(matrix, design, centred, offsets, smallest)
        if lift is not None:
            return lift
    raise Unsuitable(ADVICE)


def _lift(
    matrix: Any, design: Design, centred: Array, offsets: Array, smallest: float
) -> Array | None:
    """Return B if the columns with pivots below `smallest` are dependent, and all others sound."""
    rows, width, first = matrix.shape[0], len(centred), design.constants
    r, pivots, rank = lapack.pivoted_cholesky(centred, smallest)
    basic = lapack.solve_triangular(r[:rank, :rank], np.eye(rank))

    def as_unknowns(slopes: Array) -> Array:
        """Return the z for these leading pivots, with the constant that centres its fit."""
        z = np.zeros((width, slopes.shape[1]), r.dtype)
        z[pivots[: len(slopes)]] = slopes
        return np.vstack([-offsets @ z, z])

    constant = np.eye(first + width, first)
    lift = np.hstack([constant, as_unknowns(basic)])
    # The rounding of the entries, which centring has magnified, must not pass for a direction.
    rounding = EPS * design.raw_lengths
    if not (_refines(design, lift, rows) and np.linalg.norm(rounding * lift[first:].T) < 0.1):
        return None
    # Empty columns need no proof, and take no share.
    suspects = rank + np.flatnonzero(design.scale[pivots[rank:]])
    if not len(suspects):
        return lift
    if design.penalty.any():
        return None

    noise = qr.rounding_noise(rows, width)
    weights = (noise / np.hypot(noise, rounding))[pivots]
    shares = np.zeros((rank, width - rank), r.dtype)
    for group in panels(len(suspects), rows * r.itemsize, GROUP_BYTES):
        own = suspects[group]
        null = as_unknowns(np.vstack([-basic @ r[:rank, own], np.eye(width - rank)[:, own - rank]]))
        null, left = _refined(design, lift, null, rows)
        found = -null[first + pivots[:rank]] * weights[own] / weights[:rank, None]
        qr.clear_dust(found, basic / weights[:rank, None], weights[:rank], noise)
        shares[:, own - rank] = found * weights[:rank, None] / weights[own]
        null[first + pivots[:rank]] = -shares[:, own - rank]
        if not ((left * weights[own] <= noise).all() and _cancels(matrix, design, null)):
            return None
    return np.hstack([constant, as_unknowns(qr.shortest(basic, shares, design.scale[pivots]))])


def _refines(design: Design, lift: Array, rows: int) -> bool:
    """Return whether D `lift` is nearly enough orthonormal, judged by a few random vectors."""
    v = targets(lift.shape[1])
    gradient = design.misfit(lift @ v, np.zeros((rows, v.shape[1]), lift.dtype))[1]
    return bool(np.linalg.norm(v + lift.conj().T @ gradient) <= CONTRACTION)


def _refined(design: Design, lift: Array, null: Array, rows: int) -> tuple[Array, Array]:
    """Return these z less all that the columns of `lift` can fit, and the lengths of D z."""
    zero, before = np.zeros((rows, null.shape[1]), null.dtype), np.full(null.shape[1], np.inf)
    for _ in range(MAX_REFINEMENTS):
        checkpoint()
        r, gradient = design.misfit(null, zero)
        fitted = lift.conj().T @ gradient
        gain = column_norms(fitted)
        if ((gain <= EPS * column_norms(null)) | (gain > before / 2)).all():
            break
        null, before = null + lift @ fitted, gain
    return null, column_norms(r)


def _cancels(matrix: Any, design: Design, null: Array) -> bool:
    """Return whether these z fit zero in each row, even one too light to count in a norm."""
    offset, slopes = design.split(design.answer(null))
    sizes = absolute_product(matrix, slopes)[design.weights.counted]
    offset = np.where(np.abs(offset) > CANCELLATION * sizes.mean(axis=0), offset, 0)
    fitted = (matrix @ slopes + offset)[design.weights.counted]
    return bool((np.abs(fitted) <= CANCELLATION * sizes).all())
