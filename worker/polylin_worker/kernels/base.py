"""What a worker does with a shard."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.kernels import Operation
from polylin_common.operators import checked_csr
from polylin_common.schemes.base import RightHandSide


class Kernel(ABC):
    """A shard in a worker's memory, with the operations that rounds can ask of it.

    The constructor checks the shard's arrays, which come from the network, and may factor them.
    """

    name: ClassVar[str]
    # Whether one operation may take far longer than reading the shard does.
    lengthy: ClassVar[bool] = False
    dtype: np.dtype[Any]
    # The memory that it keeps; None if that is just the shard's arrays.
    nbytes: int | None = None
    # In units of its longest input: what a round needs, and what `prepare` returns.
    vector_copies: float = 6
    source_copies: float = 1

    @abstractmethod
    def __init__(self, arrays: Mapping[str, Array]) -> None: ...

    @abstractmethod
    def inputs(self, operation: Operation) -> Mapping[str, int]:
        """The rows of "x" and of each kind of source. Refuses an operation that it cannot run."""

    def working_bytes(self, operation: Operation) -> int:
        """The most that a round takes, with its inputs and its reply."""
        vector = max(self.inputs(operation).values()) * self.dtype.itemsize
        return int(self.vector_copies * operation.columns * vector)

    def prepare(self, source: RightHandSide) -> Any:
        """Do, once per solve, the work that depends on the source alone."""
        return source.values

    @abstractmethod
    def run(self, operation: Operation, x: Array | None, prepared: Any) -> Array:
        """The reply. None stands for a zero x or source. Every step must reach a `checkpoint`."""


class StepKernel(Kernel):
    depth: int

    def inputs(self, operation: Operation) -> Mapping[str, int]:
        steps = len(operation.parameters)
        if operation.name:
            raise InvalidInput(f"the shard serves steps, and not {operation.name[:40]!r}")
        if not 1 <= steps <= self.depth:
            raise InvalidInput(f"the shard serves 1 to {self.depth} steps, not {steps}")
        found = {name: self.rows(name, steps) for name in ("x", "b", "y")}
        return {name: rows for name, rows in found.items() if rows is not None}

    def run(self, operation: Operation, x: Array | None, prepared: Any) -> Array:
        if x is None:
            x = np.zeros((self.inputs(operation)["x"], operation.columns), self.dtype)
        return self.advance(x, prepared, operation.parameters)

    @abstractmethod
    def rows(self, name: str, steps: int) -> int | None:
        """The rows that the input "x", "b" or "y" must have; None if there is no such input."""

    @abstractmethod
    def advance(self, x: Array, prepared: Any, weights: Sequence[float]) -> Array:
        """The reply. `prepared` is None for b = 0."""


def require_goals(operation: Operation, name: str, most: int, holding: str, goal: str) -> None:
    """For solving column by column: a source, then the most `name`, then each column's goal."""
    parameters = operation.parameters
    if operation.name != name or not operation.uses_source:
        raise InvalidInput(f"the shard holds {holding}, which serves {name} on a source")
    if len(parameters) != 1 + operation.columns or not 1 <= parameters[0] <= most:
        raise InvalidInput(f"give 1 to {most} {name}, and {goal} for each column")


def integers(arrays: Mapping[str, Array], name: str, count: int | None = None) -> list[int]:
    """A shard's short list of whole-number parameters."""
    array = arrays.get(name)
    if array is None or array.ndim != 1 or array.dtype.kind != "i" or not 0 < len(array) <= 4096:
        raise InvalidInput(f"the shard needs a short list of integers called {name!r}")
    if count not in (None, len(array)) or array.min() < 0:
        raise InvalidInput(f"the shard's {name!r} is malformed")
    return array.tolist()


def block(arrays: Mapping[str, Array], name: str, rows: int, columns: int | None = None) -> Array:
    """One of a shard's dense matrices, which must have the given shape."""
    array = arrays.get(name)
    if array is None or array.ndim != 2 or array.dtype.kind not in "fc" or not array.size:
        raise InvalidInput(f"the shard needs a matrix called {name!r}")
    if len(array) != rows or columns not in (None, array.shape[1]):
        raise InvalidInput(f"the shard's {name!r} has the wrong shape, {array.shape}")
    return array


def square_csr(arrays: Mapping[str, Array], size: int) -> Any:
    """A shard's sparse matrix, all of whose entries must be finite."""
    if not {"data", "indices", "indptr"} <= arrays.keys():
        raise InvalidInput("the shard has no matrix")
    matrix = checked_csr(arrays["data"], arrays["indices"], arrays["indptr"], (size, size))
    if not np.isfinite(matrix.data).all():
        raise InvalidInput("the shard's matrix must be finite")
    return matrix
