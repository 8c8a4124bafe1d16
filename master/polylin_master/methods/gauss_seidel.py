"""Gauss-Seidel: A = I - Q M, where Q is the inverse of the lower triangle. So A is dense."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from polylin_common.arrays import Array
from polylin_common.operators import Operator, panels
from polylin_master.methods.jacobi import invertible_diagonal
from polylin_master.methods.steps import StepMethod
from polylin_master.numerics import lapack
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import dense, dense_bytes, require_memory


class GaussSeidel(StepMethod):
    """The method `gauss-seidel`, whose dense A the master forms once."""

    name = "gauss-seidel"
    margin = 0.3

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        matrix = problem.matrix
        invertible_diagonal(problem, "Gauss-Seidel")
        require_memory("Gauss-Seidel's dense iteration matrix", 2 * dense_bytes(matrix), memory)
        full = dense(matrix)
        a = np.triu(full, 1)
        # In pieces, because the solver copies the columns that it is given.
        for columns in panels(len(a), a[0].nbytes, 4 << 20):
            a[:, columns] = -_solve_lower(full, a[:, columns])
        return {"iteration": a}

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        matrix = problem.matrix
        self.a = Operator(derived["iteration"])
        self.metric = np.abs(matrix.diagonal())
        self._lower = sparse.tril(matrix, format="csr") if problem.sparse else matrix

    def source(self, y: Array) -> Array:
        return _solve_lower(self._lower, y)


def _solve_lower(matrix: Any, y: Array) -> Array:
    if sparse.issparse(matrix):
        return np.ascontiguousarray(spsolve_triangular(matrix, y, lower=True))
    return np.ascontiguousarray(lapack.solve_triangular(matrix, y, lower=True))
