"""What a problem must provide. Every vector has one column per right-hand side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.cached import cached_property
from polylin_common.companions import COMPANIONS
from polylin_common.errors import InvalidInput, LimitExceeded
from polylin_common.on_disk import on_disk
from polylin_common.operators import Operator
from polylin_common.records import ProblemOptions
from polylin_common.units import format_bytes
from polylin_common.work import draw
from polylin_master.numerics.measures import column_norms, held_bytes
from polylin_master.numerics.probes import Probes
from polylin_master.problems.summary import Summary

T = TypeVar("T")
# Dense arrays and CSR matrices by name: the upload, and what was derived from it.
Stored = Mapping[str, Any]


@dataclass(frozen=True)
class RowScale:
    """Weights that divide each row by its largest entry, and multiply all by `middle`."""

    weights: Array
    middle: float
    uneven: bool

    @classmethod
    def of(cls, peaks: Array) -> "RowScale":
        largest = float(peaks.max()) or 1.0
        peaks = np.where(peaks > 0, peaks, largest)
        # Halfway, so that no weight overflows.
        middle = largest**0.5 * float(peaks.min()) ** 0.5
        return cls((middle / peaks)[:, None], middle, bool(peaks.min() < largest))


@dataclass(frozen=True)
class KnownCase:
    """A right-hand side for a trial, with a way to tell how wrong an answer to it is."""

    y: Array
    # Returns the error of each entry of an x, relative to the largest entry.
    errors: Callable[[Array], Array]
    x0: Array | None = None


class Problem(ABC):
    """What an answer means. It knows nothing of how an x is found."""

    # Where the residual is `source(y)` less this dense matrix times x, so that it can be sketched.
    equations: Operator | None = None
    # Columns that the matrix nearly annuls, if the user gave any.
    modes: Array | None = None
    # The value of every entry of y for a solve that gives none. None if y is required.
    default_y: float | None = None

    @classmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        """Check the upload. Whatever is returned is stored beside it."""
        return {}

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        self.options = options
        self.matrix = stored["matrix"]
        self.dtype: np.dtype[Any] = self.matrix.dtype
        self.sparse = not isinstance(self.matrix, np.ndarray)
        # The lengths of y and x.
        self.rows: int = self.matrix.shape[0]
        self.columns: int = self.matrix.shape[1]
        self.companions = {name: v for name in COMPANIONS if (v := stored.get(name)) is not None}
        self._stored_summary = Summary.among(stored)
        self._results: dict[object, Any] = {}

    @property
    def nbytes(self) -> int:
        """The memory that it takes: whatever is not mapped, and the scales of its rows."""
        summary = self.summary.arrays.values() if "summary" in vars(self) else ()
        return held_bytes(self.matrix, *summary) + 8 * self.rows

    def test_case(self) -> KnownCase | None:
        """Return a case for a trial, or None if a small residual proves a small error anyway."""
        return None

    def require_transposable(self) -> None:
        raise InvalidInput(
            f"only a linear system can be transposed, and this is {self.options.kind}"
        )

    def transposed(self) -> "Problem":
        """Return the problem with the transposed matrix. A sparse one is copied."""
        raise NotImplementedError

    def advice(self, singular: bool) -> str:
        """What to try when an iteration stalls. `singular` tells that the matrix is known to be."""
        return "loosen rtol"

    def check(self, y: Array) -> None:  # noqa: B027
        """Refuse a finite y of the right shape that still makes no sense."""

    def source(self, y: Array) -> Array:
        """The right-hand side of the equations."""
        return y

    def reference(self, y: Array) -> Array:
        """What `rtol` multiplies."""
        return column_norms(self.source(y))

    @abstractmethod
    def residual(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The true residual, from the user's own matrix, and the size of each of its columns."""

    @cached_property
    def hermitian(self) -> bool:
        """True if the matrix is square, and equals its conjugate transpose to rounding."""
        rows, columns = self.matrix.shape
        return rows == columns and Probes.of(Operator(self.matrix)).hermitian

    @cached_property
    def looks_definite(self) -> bool:
        """True if the matrix is Hermitian, and its diagonal has one sign."""
        diagonal = self.diagonal.real
        return bool(((diagonal > 0).all() or (diagonal < 0).all()) and self.hermitian)

    def csr(self) -> Any:
        """Return the matrix in CSR form. A dense one is copied."""
        return sparse.csr_array(self.matrix)

    @cached_property
    def summary(self) -> Summary:
        """The summary of the dense `equations`. Unless it is stored, finding it reads them once."""
        return self._stored_summary or Summary.of(self.matrix, self.options.kind == "iteration")

    @property
    def diagonal(self) -> Array:
        """The diagonal of a linear system. On disk, its entries lie too far apart to be read."""
        return np.array(self.summary.diagonal if on_disk(self.matrix) else self.matrix.diagonal())

    def once(self, function: Callable[["Problem"], T]) -> T:
        """Return `function(self)`, for work that several methods need. It is done only once."""
        results = self._results
        if function not in results:
            results[function] = function(self)
        return results[function]

    def forget_results(self) -> None:
        """Let go of what `once` has kept, when a plan has been chosen."""
        self._results = {}

    @cached_property
    def rows_scale(self) -> RowScale | None:
        """For equations in the user's units, which then need the two methods below too."""
        return None

    def magnitudes(self, x: Array, y: Array) -> Array:
        """The sum of the sizes of the terms in each entry of the residual."""
        raise NotImplementedError

    def doubled_residual(self, x: Array, y: Array) -> Array:
        raise NotImplementedError


def relative_errors(expected: Array, x: Array) -> Array:
    """Return them entry by entry, since a norm would hide an error in a few unknowns."""
    return np.abs(x - expected) / (np.abs(expected).max() or 1.0)


def require_square(matrix: Any, advice: str = "") -> None:
    rows, columns = matrix.shape
    if rows != columns:
        raise InvalidInput(f"the matrix must be square, and it is {rows} x {columns}{advice}")


def require_memory(what: str, needed: float, memory: int) -> None:
    """Draw it, from a master that has `memory` in all."""
    if needed > memory:
        raise LimitExceeded(
            f"{what} needs {format_bytes(needed)} at the master, past its "
            f"{format_bytes(memory)} (--memory)"
        )
    draw(needed, what)


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def dense_bytes(matrix: Any) -> int:
    return matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize
