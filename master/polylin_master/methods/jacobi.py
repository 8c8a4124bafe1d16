"""Jacobi: A = I - Q M, where Q is the inverse of the diagonal.

For a Hermitian M whose diagonal has one sign, half of that scaling moves to the unknown. The
iterates are the same, and A is Hermitian too, which halves the shards and allows CG.
"""

from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator
from polylin_master.methods.steps import StepMethod
from polylin_master.numerics import is_hermitian
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import require_square
from polylin_master.problems.linear import RECTANGULAR


class Jacobi(StepMethod):
    name = "jacobi"

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        diagonal = invertible_diagonal(problem.matrix, "Jacobi")
        signs = np.sign(diagonal.real)
        if not diagonal.imag.any() and (signs == signs[0]).all():
            root = 1 / np.sqrt(np.abs(diagonal))
            if is_hermitian(Operator(problem.matrix, 0.0, root, root)):
                return {"left": signs * root, "right": root}
        return {"left": 1 / diagonal}

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        self._left, self._right = derived["left"], derived.get("right")
        self.a = Operator.scaled(problem.matrix, 1.0, -self._left, self._right)
        self.metric = 1 / np.abs(self._left)
        self.error_gain = 1.0 if self._right is None else float(self._right.max())

    def start(self, y: Array, x0: Array | None) -> Array:
        x = super().start(y, x0)
        return x if self._right is None else x / self._right[:, None]

    def source(self, y: Array) -> Array:
        return self._left[:, None] * y

    def answer(self, z: Array) -> Array:
        return z if self._right is None else self._right[:, None] * z


def invertible_diagonal(matrix: Any, method: str) -> Array:
    require_square(matrix, RECTANGULAR)
    for row in np.flatnonzero(np.abs(matrix.diagonal()) < np.finfo(float).tiny)[:1]:
        raise InvalidInput(
            f"{method} divides by the diagonal, which is zero in row {row} (counting from 0); "
            "use the method 'inverse' or 'gradient'"
        )
    return np.array(matrix.diagonal())
