"""What a problem must provide to become the iteration z <- A z + b.

z is the problem's own unknown, perhaps a scaled x. Every vector has one column per right-hand side.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput, LimitExceeded
from polylin_common.operators import Operator
from polylin_common.records import ProblemOptions
from polylin_common.units import format_bytes
from polylin_master.numerics import column_norms

# Dense arrays and CSR matrices by name: the upload, and what `Problem.derive` made of it.
Stored = Mapping[str, Any]


class Problem(ABC):
    a: Operator
    # A dense Q for the workers to hold.
    q: Operator | None = None
    # `a` is the inverse of the matrix, to be applied to residuals, not an iteration matrix.
    direct: ClassVar[bool] = False
    # Row weights that bring the size of b - (I - A) z closest to the true residual's.
    metric: Array | None = None
    # The Krylov driver aims this far inside the tolerance, since it sees only that estimate.
    margin: ClassVar[float] = 0.8
    # The most that `answer` magnifies the 2-norm of an error.
    error_gain: float = 1.0

    @classmethod
    @abstractmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        """Check the upload and do the costly work once. The result is stored beside it."""

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        self.options = options
        self.matrix = stored["matrix"]
        # The lengths of y and x.
        self.rows: int = self.matrix.shape[0]
        self.columns: int = self.matrix.shape[1]

    def check(self, y: Array) -> None:  # noqa: B027
        """Refuse a finite y of the right shape that still makes no sense."""

    def start(self, y: Array, x0: Array | None) -> Array:
        return np.zeros((self.columns, y.shape[1]), y.dtype) if x0 is None else x0

    @abstractmethod
    def source(self, y: Array) -> Array:
        """b."""

    def answer(self, z: Array) -> Array:
        return z

    def reference(self, y: Array) -> Array:
        """What `rtol` multiplies."""
        return column_norms(y)

    @abstractmethod
    def residual(self, z: Array, y: Array) -> tuple[Array, Array]:
        """b - (I - A) z, and the true residual norms of `answer(z)`, from the user's matrix."""


def require_square(matrix: Any, advice: str = "") -> None:
    rows, columns = matrix.shape
    if rows != columns:
        raise InvalidInput(f"the matrix must be square, and it is {rows} x {columns}{advice}")


def require_memory(what: str, needed: float, memory: int) -> None:
    if needed > memory:
        raise LimitExceeded(
            f"{what} needs {format_bytes(needed)} at the master, past its "
            f"{format_bytes(memory)} (--memory)"
        )


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
