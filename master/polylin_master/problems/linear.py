"""Square systems M x = y, whose true residual is y - M x."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve_triangular

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator, panels
from polylin_common.records import ProblemOptions
from polylin_master.numerics import column_norms, is_hermitian
from polylin_master.problems.base import Problem, Stored, dense, require_memory, require_square

RECTANGULAR = "; for the best fit, use LeastSquares or `polylin lstsq`"
# Inverting holds the matrix, its factors, the identity and the result.
INVERSE_COPIES = 4


class Splitting(Problem):
    """A method with A = I - Q M, so that Q applied to the true residual is the correction."""

    def residual(self, z: Array, y: Array) -> tuple[Array, Array]:
        r = y - self.matrix @ self.answer(z) if z.any() else y
        return self.source(r), column_norms(r)


class Jacobi(Splitting):
    """Q is the inverse of the diagonal.

    For a Hermitian M whose diagonal has one sign, half of that scaling moves to the unknown. The
    iterates are the same, and A is Hermitian too, which halves the shards and allows CG.
    """

    @classmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        matrix = stored["matrix"]
        diagonal = _invertible_diagonal(matrix, "Jacobi")
        signs = np.sign(diagonal.real)
        if not diagonal.imag.any() and (signs == signs[0]).all():
            root = 1 / np.sqrt(np.abs(diagonal))
            if is_hermitian(Operator(matrix, 0.0, root, root)):
                return {"left": signs * root, "right": root}
        return {"left": 1 / diagonal}

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        super().__init__(options, stored)
        self._left, self._right = stored["left"], stored.get("right")
        self.a = Operator.scaled(self.matrix, 1.0, -self._left, self._right)
        self.metric = 1 / np.abs(self._left)
        self.error_gain = 1.0 if self._right is None else float(self._right.max())

    def start(self, y: Array, x0: Array | None) -> Array:
        x = super().start(y, x0)
        return x if self._right is None else x / self._right[:, None]

    def source(self, y: Array) -> Array:
        return self._left[:, None] * y

    def answer(self, z: Array) -> Array:
        return z if self._right is None else self._right[:, None] * z


class GaussSeidel(Splitting):
    """Q is the inverse of the lower triangle, so A is dense even if M is not."""

    margin = 0.3

    @classmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        matrix = stored["matrix"]
        _invertible_diagonal(matrix, "Gauss-Seidel")
        require_memory("Gauss-Seidel's dense iteration matrix", 2 * dense_bytes(matrix), memory)
        full = dense(matrix)
        a = np.triu(full, 1)
        # In pieces, because the solver keeps other threads waiting while it runs.
        for columns in panels(len(a), a[0].nbytes, 4 << 20):
            a[:, columns] = -_solve_lower(full, a[:, columns])
        return {"iteration": a}

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        super().__init__(options, stored)
        self.a = Operator(stored["iteration"])
        self.metric = np.abs(self.matrix.diagonal())
        is_sparse = sparse.issparse(self.matrix)
        self._lower = sparse.tril(self.matrix, format="csr") if is_sparse else self.matrix

    def source(self, y: Array) -> Array:
        return _solve_lower(self._lower, y)


class Inverse(Splitting):
    """The workers hold the inverse, and a solve applies it to the residual until that passes."""

    direct = True

    @classmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        matrix = stored["matrix"]
        require_square(matrix, RECTANGULAR)
        require_memory("the inverse", INVERSE_COPIES * dense_bytes(matrix), memory)
        try:
            inverse = np.linalg.inv(dense(matrix))
        except np.linalg.LinAlgError:
            inverse = np.array(np.nan)
        if not np.isfinite(inverse).all():
            raise InvalidInput("the matrix is singular" + RECTANGULAR)
        return {"inverse": inverse}

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        super().__init__(options, stored)
        self.a = Operator(stored["inverse"])

    def source(self, y: Array) -> Array:
        return y


def dense_bytes(matrix: Any) -> int:
    return matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize


def refines(inverse: Problem) -> bool:
    """Whether refinement solves a trial system. It does not if the matrix is nearly singular."""
    y = inverse.matrix @ np.random.default_rng(3).standard_normal((inverse.columns, 1))
    x, residual = np.zeros_like(y), y
    for _ in range(8):
        x += inverse.a.dot(residual)
        residual, norms = inverse.residual(x, y)
        if norms[0] <= 1e-9 * column_norms(y)[0]:
            return True
    return False


def _invertible_diagonal(matrix: Any, method: str) -> Array:
    require_square(matrix, RECTANGULAR)
    for row in np.flatnonzero(np.abs(matrix.diagonal()) < np.finfo(float).tiny)[:1]:
        raise InvalidInput(
            f"{method} divides by the diagonal, which is zero in row {row} (counting from 0); "
            "use the method 'inverse' or 'gradient'"
        )
    return np.array(matrix.diagonal())


def _solve_lower(matrix: Any, y: Array) -> Array:
    if sparse.issparse(matrix):
        return np.ascontiguousarray(spsolve_triangular(matrix, y, lower=True))
    return np.ascontiguousarray(linalg.solve_triangular(matrix, y, lower=True, check_finite=False))
