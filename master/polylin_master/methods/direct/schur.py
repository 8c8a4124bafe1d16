"""The dense factors of the Schur complement, with which the master solves for the interface."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from polylin_common.arrays import Array
from polylin_common.blas_threads import safe_threads
from polylin_common.errors import ShardRefused
from polylin_master.numerics import lapack


@dataclass(frozen=True)
class SchurFactors:
    """Cholesky's factor of the complement times `sign`, or with `pivots` its LU factors."""

    values: Array
    pivots: Array | None = None
    sign: float = 1.0

    @classmethod
    def of(cls, complement: Callable[[], Array], try_cholesky: bool) -> Self:
        """Factor, in place, the matrix that `complement` returns. It must be stored by columns."""
        schur = complement()
        with safe_threads(len(schur)):
            if try_cholesky and (sign := np.sign(schur[0, 0].real)):
                schur *= sign
                if lapack.cholesky(schur) and np.isfinite(schur.diagonal()).all():
                    return cls(schur, sign=sign)
                del schur
                schur = complement()
            with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
                values, pivots = linalg.lu_factor(schur, overwrite_a=True, check_finite=False)
        if not (np.isfinite(values).all() and values.diagonal().all()):
            raise ShardRefused("the matrix is singular")
        return cls(values, pivots)

    def solve(self, b: Array, transposed: bool) -> Array:
        if self.pivots is not None:
            factors = self.values, self.pivots
            return linalg.lu_solve(factors, b, int(transposed), check_finite=False)
        # The transpose of a Hermitian matrix is its conjugate.
        x = b.conj() if transposed else b
        # For one column, this takes a third of the time of LAPACK's own routine.
        for adjoint in (False, True):
            x = lapack.solve_triangular(self.values, x, lower=True, adjoint=adjoint)
        return self.sign * (x.conj() if transposed else x)
