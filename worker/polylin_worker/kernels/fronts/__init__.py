"""Multifrontal factors, for a part whose work lies in a few large dense blocks.

A front is a dense matrix for some unknowns, and all those that they are coupled to. It is the sum
of their entries and of the updates of earlier fronts. LAPACK eliminates its own unknowns, and what
remains is its update for a later front. The updates that reach the interface add up to the part's
piece of the Schur complement. Rows are exchanged only among a front's own unknowns.
"""

import contextlib
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xxhash

from polylin_common.work import draw
from polylin_worker.kernels.fronts.analysis import Analysis
from polylin_worker.kernels.fronts.arithmetic import Cholesky, GaussianElimination, Unstable
from polylin_worker.kernels.substitution import STABLE_BACKWARD_ERROR, WORST_BACKWARD_ERROR, Factors

# Of an equilibrated matrix. Assembling a Hermitian one may leave so much rounding in an entry.
ASYMMETRY = 2e-15
# Factors that are not quite stable are kept if they give x within this, as one step of refinement
# then mends the rest. SuperLU's would take several times the memory.
SMALL_ERROR = 1e-8
# The analysis holds at most so many bytes for each entry of the matrix, and for each unknown.
ANALYSIS_BYTES_PER_ENTRY, ANALYSIS_BYTES_PER_UNKNOWN = 60, 300

# The analyses of the shards that this worker holds, by a digest of their pattern.
_analyses = WeakValueDictionary[tuple[bytes, int], Analysis]()


def factor_by_fronts(matrix: Any, interior: int) -> Factors | None:
    """Return the factors of an equilibrated part, or None if it needs pivots from other fronts."""
    nbytes = ANALYSIS_BYTES_PER_ENTRY * matrix.nnz + ANALYSIS_BYTES_PER_UNKNOWN * matrix.shape[0]
    draw(nbytes, "analysing the part")
    analysis = _analysis_of(matrix, interior)
    kinds = [Cholesky] if _looks_definite(matrix, interior) else []
    for kind in [*kinds, GaussianElimination]:
        with contextlib.suppress(Unstable):
            factors = kind(matrix, analysis).run()
            backward, forward = factors.errors(matrix)
            most = WORST_BACKWARD_ERROR if forward <= SMALL_ERROR else STABLE_BACKWARD_ERROR
            if backward <= most:
                return factors
            del factors
    return None


def _analysis_of(matrix: Any, interior: int) -> Analysis:
    digest = xxhash.xxh3_128(matrix.indptr.data)
    digest.update(matrix.indices.data)
    if not (analysis := _analyses.get(key := (digest.digest(), interior))):
        pattern = type(matrix)(
            (np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape
        )
        analysis = _analyses[key] = Analysis.of(pattern + pattern.T, interior)
    return analysis


def _looks_definite(matrix: Any, interior: int) -> bool:
    """Return True if the matrix is Hermitian, and the diagonal of its interior has one sign."""
    diagonal = matrix.diagonal()[:interior].real
    if not (diagonal * diagonal[0] > 0).all():
        return False
    v = np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
    gaps = np.abs(matrix @ v - (matrix.T @ v).conj())
    return bool((gaps <= ASYMMETRY * np.diff(matrix.indptr) ** 0.5).all())
