"""Equilibration and balancing, and the condition number that remains."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.operators import CACHED_BYTES, Operator, panels
from polylin_master.numerics.cores import over_panels
from polylin_master.numerics.gaussians import fixed_gaussians
from polylin_master.numerics.measures import absolute_product, column_norms, largest_in_rows
from polylin_master.numerics.probes import Probes
from polylin_master.refusals import Singular

# A matrix whose equilibrated condition number is above this is numerically singular.
SINGULAR_CONDITION = 0.1 / float(np.finfo(float).eps)
MAX_PASSES = 30
# A matrix is taken for singular once it has looked so under this many scalings.
LOOKS = 3
# An iteration is balanced once a row is this many times as long as its column, or the reverse.
UNBALANCED = 1e4


def equilibrate(matrix: Any) -> tuple[Array, Array]:
    """Row and column factors that bring every row's and column's largest entry near 1.

    This is Ruiz's iteration. The factors are powers of two, so applying them rounds nothing.
    """
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(MAX_PASSES):
        peaks = _peaks(matrix, rows, columns)
        for name, peak in zip(("row", "column"), peaks, strict=True):
            if not peak.all():
                empty = f"{name} {peak.argmin()} (counting from 0) is empty"
                raise Singular(f"the matrix is singular, since {empty}")
        if all(peak.min() > 0.7 and peak.max() < 1.4 for peak in peaks):
            break
        rows, columns = rows / np.sqrt(peaks[0]), columns / np.sqrt(peaks[1])
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))


def _peaks(matrix: Any, rows: Array, columns: Array) -> tuple[Array, Array]:
    row_peaks, column_peaks = np.zeros(len(rows)), np.zeros(len(columns))
    if isinstance(matrix, np.ndarray):

        def scan(pieces: Iterator[slice]) -> Array:
            found = np.zeros(len(columns))
            for piece in pieces:
                sizes = np.abs(matrix[piece])
                sizes *= rows[piece, None]
                sizes *= columns
                row_peaks[piece] = sizes.max(axis=1)
                np.maximum(found, sizes.max(axis=0), out=found)
            return found

        column_peaks = np.max(over_panels(matrix, scan), axis=0)
    elif matrix.nnz:
        # Each panel stays in the cache for all these passes.
        for some in panels(len(rows), 8 * matrix.nnz // len(rows), CACHED_BYTES):
            starts = matrix.indptr[some.start : some.stop + 1]
            own = slice(starts[0], starts[-1])
            sizes, others = np.abs(matrix.data[own]), matrix.indices[own].astype(np.intp)
            sizes *= np.repeat(rows[some], np.diff(starts))
            sizes *= columns[others]
            row_peaks[some] = largest_in_rows(sizes, starts - starts[0])
            np.maximum.at(column_peaks, others, sizes)
    return row_peaks, column_peaks


def balance(probed: Probes) -> tuple[Array | None, Probes]:
    """Return units d in which the rows and columns of d^-1 A d are alike in length.

    They are powers of two, or None if A needs none. Also return the probes of A in those units.
    Random products stand in for the lengths, and none counts as less than 1, that of the identity.
    """
    a, units = probed.a, np.ones(probed.a.shape[0])
    left, right = (1 if scale is None else scale for scale in (a.left, a.right))
    for done in range(MAX_PASSES):
        rows, columns = (1 + np.abs(p).mean(axis=1) for p in (probed.forward, probed.backward))
        ratios = np.nan_to_num(np.log2(rows / columns), posinf=0, neginf=0)
        if np.abs(ratios).max() < (4 if done else np.log2(UNBALANCED)):
            break
        # All units move at once, so each goes half of the way.
        units = units * np.exp2(np.round(ratios / 4))
        probed = Probes.of(Operator(a.matrix, a.shift, left / units, right * units))
    return units if done else None, probed


def probes(rows: Array, dtype: np.dtype[Any]) -> Array:
    """Right-hand sides that are Gaussian once equilibrated, for `condition`."""
    return (fixed_gaussians(4, len(rows), 2) / rows[:, None]).astype(dtype)


def is_sound(condition: float, look: int) -> bool:
    """Each look is another chance for the estimate to be too low, so later ones are stricter."""
    return condition <= SINGULAR_CONDITION / (100 if look else 1)


def units_from(matrix: Any, solutions: Array) -> tuple[Array, Array]:
    """Row and column factors that suit these solutions, for a second look at the condition.

    Equilibration is not unique, and can leave a sound matrix looking singular. No scaling makes a
    singular one look sound.
    """
    columns = np.abs(solutions).max(axis=1)
    columns = np.where(columns > 0, columns, columns.max())
    return 1 / absolute_product(matrix, columns[:, None])[:, 0], columns


def condition(matrix: Any, rows: Array, columns: Array, solutions: Array) -> float:
    """An estimate for the equilibrated matrix, from the solutions for its `probes`.

    The length of such a solution is about the Frobenius norm of the inverse, which near
    singularity is its 2-norm.
    """
    scaled = Operator(matrix, 0.0, rows, columns)
    transposed = Operator(matrix.T, 0.0, columns, rows)
    v = fixed_gaussians(5, len(columns), 1)
    for _ in range(3):
        v = transposed.dot(scaled.dot(v / column_norms(v)).conj()).conj()
    found = float(np.sqrt(column_norms(v)[0]) * column_norms(solutions / columns[:, None]).max())
    return found if np.isfinite(found) else np.inf
