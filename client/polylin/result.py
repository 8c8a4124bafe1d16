"""What a solve returns, or raises."""

from dataclasses import dataclass, field
from typing import Any

from polylin_common.arrays import Array
from polylin_common.errors import PolyLinError


@dataclass(frozen=True, eq=False)
class Result:
    # A vector for a vector y, and one column per right-hand side otherwise.
    x: Array = field(repr=False)
    # "converged", or "completed" for an exact number of steps. In `NotConverged.result` it is
    # "iteration_limit", "diverged", "stagnated", "unstable" or "timeout".
    outcome: str
    # The true relative residual of the worst column; None after an exact number of steps.
    residual: float | None
    # Steps, and exchanges with the workers.
    iterations: int
    rounds: int
    seconds: float
    driver: str
    residuals: Array = field(repr=False)
    # The worst column's residual at the start and after each round. The last is a true
    # residual, and most others are the driver's estimates.
    history: Array = field(repr=False)
    # With `trace=True`: rounds by slots, NaN where no reply came or none was asked for.
    reply_seconds: Array = field(repr=False)
    # The system's method, unless the solve asked for plain steps and that has none.
    method: str = ""
    # The relative error of x in the worst column; None unless the method factors.
    error_estimate: float | None = None
    # The text of the `AccuracyWarning`, if there was one, and anything else that bears on x.
    warning: str = ""
    notes: tuple[str, ...] = ()
    # For least squares by the method "inverse", with the intercept counted.
    rank: int | None = None
    # "exact", or "sketch": then the residuals are estimates, and four times them has passed.
    # Empty after an exact number of steps.
    verified: str = ""

    @property
    def converged(self) -> bool:
        return self.outcome == "converged"


class AccuracyWarning(UserWarning):
    """The residual passed, yet x may have under three correct digits, or be one of many."""


class NotConverged(PolyLinError):
    """A solve missed its tolerance. `result` holds the last iterate, and tells why."""

    exit_code = 1

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.result)
