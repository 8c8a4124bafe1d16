"""What the Krylov driver asks of a method, for one right-hand side."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

from polylin_common.arrays import Array

# A recurrence yields a vector, with the share of the residual that remains, and is sent the
# product, or None to make it stop. It returns its solution, the share that remains, and whether
# the method suited the matrix.
Recurrence = Generator[tuple[Array, float], Array | None, tuple[Array, float, bool]]


def unchanged(vector: Array) -> Array:
    return vector


@dataclass(frozen=True)
class Goal:
    """When one column's recurrence is to stop, and what it may use on the way."""

    # Stop when this share of the residual remains, measured with the row weights `metric`.
    reduction: float
    metric: Array | None
    # How many recurrences share the master's memory.
    columns: int
    # An approximate inverse of the operator. The solution that is returned includes it.
    precondition: Callable[[Array], Array] = unchanged
