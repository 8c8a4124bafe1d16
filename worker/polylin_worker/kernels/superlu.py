"""Factoring one part with SuperLU, which suits light factors and can pivot anywhere."""

from typing import Any

import numpy as np

from polylin_common.errors import ShardRefused
from polylin_common.helpers import in_helper
from polylin_common.kernels import FACTORING_BYTES_PER_ENTRY
from polylin_common.superlu_limits import PANEL_SIZE
from polylin_worker.kernels.substitution import STABLE_BACKWARD_ERROR, WORST_BACKWARD_ERROR, Factors
from polylin_worker.kernels.triangle import Triangle

# The interface rows are scaled by this while SuperLU runs, so that none becomes a pivot of the
# interior. Entries of the factors that are smaller still are dropped.
TINY = 2.0**-100
# A pivot is taken from the diagonal unless that is below this share of its column's largest entry.
# The first threshold keeps the ordering's low fill. The others are for when it proves unstable.
PIVOT_THRESHOLDS = (1e-3, 0.1, 1.0)


def factor_by_superlu(matrix: Any, interior: int, small: bool) -> Factors:
    """Factor an equilibrated part in the order given, with as little pivoting as is stable.

    Factors that are predicted to be `small` are computed in this process, but only at first, since
    pivoting spoils the prediction.
    """
    for threshold in PIVOT_THRESHOLDS:
        arguments = (matrix, interior, threshold)
        here = small and threshold == PIVOT_THRESHOLDS[0]
        factors = _factor(*arguments) if here else in_helper(_factor, *arguments)
        if (error := factors.errors(matrix).backward) <= STABLE_BACKWARD_ERROR:
            return factors
    if not error <= WORST_BACKWARD_ERROR:
        raise ShardRefused(f"the LU factors are unstable, with a backward error of {error:.1g}")
    return factors


def _factor(matrix: Any, interior: int, threshold: float) -> Factors:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    size, random = matrix.shape[0], np.random.default_rng(0)
    inside = np.arange(size) < interior
    # Any diagonal will do for the interface block, if it leaves that block nonsingular. It is
    # subtracted again, so it must be no larger than the other entries.
    filler = np.where(inside, 0, random.uniform(1, 2, size))
    padded, has_interface = matrix, interior < size
    if has_interface:
        padded = matrix + sparse.diags_array(filler)
        padded = sparse.diags_array(np.where(inside, 1, TINY)) @ padded
    singular = ShardRefused(
        "the interior of a part is singular" if has_interface else "the matrix is singular"
    )
    try:
        options = {"SymmetricMode": True}
        lu = splu(padded.tocsc(), "NATURAL", threshold, panel_size=PANEL_SIZE, options=options)
    except (RuntimeError, MemoryError, SystemError) as error:
        if "singular" in str(error):
            raise singular from None
        # It reports a failed allocation as any of the three, as when pivoting has made the factors
        # outgrow its sizes. The refusal has a size, so that the master tries smaller parts.
        least = FACTORING_BYTES_PER_ENTRY * padded.nnz
        raise ShardRefused("SuperLU could not make room for the factors", least) from None
    rows, columns = np.argsort(lu.perm_r), np.argsort(lu.perm_c)
    if (rows[:interior] >= interior).any() or (columns[:interior] >= interior).any():
        raise singular
    lower, upper = lu.L, lu.U
    del lu

    piece = np.diag(filler[interior:]).astype(matrix.dtype)
    if has_interface:
        corner = (slice(interior, None),) * 2
        place = np.ix_(rows[interior:] - interior, columns[interior:] - interior)
        piece[place] -= lower[corner].toarray() @ upper[corner].toarray() / TINY

    # From here on the interface keeps the order in which it came.
    pivots = np.where(inside, upper.diagonal(), np.inf)
    upper.data *= (-1 / pivots)[upper.indices]
    lower.data *= np.where(inside, -1, -1 / TINY)[lower.indices]
    lower.data[lower.indptr[interior] :] = 0
    for triangle in (lower, upper):
        triangle.data[np.abs(triangle.data) < TINY] = 0
        triangle.setdiag(0)
        triangle.eliminate_zeros()
    lower.indices = np.where(inside, np.arange(size), rows).astype(np.int32)[lower.indices]
    if (columns[interior:] != np.arange(interior, size)).any():
        upper = upper[:, np.r_[:interior, interior + np.argsort(columns[interior:])]]
    return Factors(
        Triangle.of(lower),
        Triangle.of(upper, reverse=True),
        1 / pivots[:interior, None],
        rows[:interior],
        columns[:interior],
        piece,
    )
