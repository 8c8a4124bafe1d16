"""The pseudo-inverse of a design matrix D, from a QR factorization that reveals its rank.

The result is D^+ = B Q^H, where the columns of Q = D B are orthonormal. So B B^H turns a gradient
into the correction that removes it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from polylin_common.arrays import Array
from polylin_master.numerics import lapack
from polylin_master.problems.design import Design
from polylin_master.verdict.base import EPS


@dataclass(frozen=True)
class Factors:
    """The two factors of the pseudo-inverse."""

    # B, with a column for each independent direction.
    lift: Array
    # Q^H, less the row of D's constant column, and with one row of zeros if nothing else is left.
    basis: Array


def factor(design: Design) -> Factors:
    columns, first = design.dense_columns(), design.constants
    rows, width = columns.shape
    # The constant is eliminated by hand. Sparse columns have not been centred yet.
    offsets = design.weights.mean_of_scaled(columns) * first
    columns -= design.weights.scaled(offsets)
    # A column is dependent if no more is left of it than the rounding of this factorization, or
    # that of its own entries, which centring has magnified. The weights make those one threshold.
    noise = rounding_noise(rows, width)
    weights = noise / np.hypot(noise, EPS * design.raw_lengths)
    columns *= weights
    if design.penalty.any():
        columns = np.vstack([columns, np.diag(np.sqrt(design.penalty) * weights)])
    order = _heaviest_first(columns)
    columns = np.asfortranarray(columns[order])
    # Pivoting is slow, so a tall matrix is first reduced to a square one.
    outer, square = _qr(columns) if len(columns) > width else (None, columns)
    q, r, pivots = _qr(square, pivoting=True)

    equations = len(order) - (rows - design.weights.count)
    rank = min(int((np.abs(r.diagonal()) > noise).sum()), equations - first)
    lift = np.zeros((width, rank), r.dtype)
    if rank:
        units = (design.scale * weights)[pivots]
        lift[pivots] = _right_inverse(r[:rank], units, weights[pivots], noise)
    lift *= weights[:, None]
    if first:
        lift = np.vstack([-(design.weights.total**0.5) * offsets @ lift, lift])
    basis = q[:, :rank].conj().T if rank else np.zeros_like(q[:, :1].T)
    if outer is not None:
        basis = basis @ outer.conj().T
    basis = basis.take(np.argsort(order)[:rows], axis=1)
    return Factors(np.hstack([np.eye(len(lift), first), lift]), basis)


def rounding_noise(rows: int, width: int) -> float:
    """Return the length that rounding may leave of a dependent column of length 1."""
    return 2 * EPS * (width**0.5 + rows**0.25)


def _right_inverse(r: Array, units: Array, weights: Array, noise: float) -> Array:
    """The right inverse of a trapezoid whose solutions are shortest once multiplied by `units`."""
    rank = len(r)
    basic = lapack.solve_triangular(r[:, :rank], np.eye(rank))
    # How each further column is made of the basic ones.
    shares = basic @ r[:, rank:]
    clear_dust(shares, basic, weights[:rank], noise)
    return shortest(basic, shares, units)


def clear_dust(shares: Array, basic: Array, weights: Array, noise: float) -> None:
    """Set to zero the shares that are only rounding.

    Across very different units, such a share would be worth exploiting, so none may remain.
    """
    # Clearing more than this would spoil the fit of an ill-conditioned matrix.
    dust = 4 * noise * np.minimum(np.linalg.norm(basic, axis=1), 30)
    shares[np.abs(shares) * weights[:, None] <= dust[:, None]] = 0


def shortest(basic: Array, shares: Array, units: Array) -> Array:
    """Return what fits as `basic` does, spread over all columns to be shortest in `units`."""
    rank = len(basic)
    result = np.vstack([basic, np.zeros((shares.shape[1], rank))])
    tied, extra = np.flatnonzero(shares.any(axis=1)), np.flatnonzero(shares.any(axis=0))
    if len(tied):
        members = np.r_[tied, rank + extra]
        sizes = units[members, None] / units[members].max()
        constraints = np.vstack([np.eye(len(tied)), shares[tied][:, extra].conj().T]) / sizes
        order = _heaviest_first(constraints)
        q, triangle, pivots = _qr(constraints[order], pivoting=True)
        solved = lapack.solve_triangular(triangle, basic[tied[pivots]], adjoint=True)
        result[members[order]] = q @ solved / sizes[order]
    return result


def _qr(matrix: Array, pivoting: bool = False) -> tuple[Array, ...]:
    return linalg.qr(matrix, True, mode="economic", pivoting=pivoting, check_finite=False)


def _heaviest_first(matrix: Array) -> Array:
    """In this order of rows, Householder's errors are small beside each row, and not just all."""
    return np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
