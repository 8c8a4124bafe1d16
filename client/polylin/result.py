"""What a solve returns, or raises."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.display import Displayed, Table
from polylin_common.errors import InvalidInput, PolyLinError
from polylin_common.units import format_seconds

# A printed result shows so many entries of x.
SHOWN = 8


@dataclass(frozen=True, eq=False)
class Result(Displayed):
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
    # For least squares by the method "inverse" or "normal", with the intercept counted.
    rank: int | None = None
    # "exact", or "sketch": then the residuals are estimates, and four times them has passed.
    # Empty after an exact number of steps.
    verified: str = ""
    # Of the entries of x, where the input named its nodes or columns. Empty if those were
    # the names of a system that has since been replaced.
    names: Sequence[Hashable] | None = field(default=None, repr=False)
    # After a failure on a singular matrix: the indices in x of the unknowns that the equations
    # leave free, at most 100,000 of them. Otherwise it is empty.
    undetermined: Array = field(default_factory=lambda: np.zeros(0, int), repr=False)

    @property
    def converged(self) -> bool:
        return self.outcome == "converged"

    def to_dict(self) -> dict[Hashable, Any]:
        """x by node or column name, or else by index. Several solutions give each name a list."""
        names = range(len(self.x)) if self.names is None else self.names
        if not len(names):
            raise InvalidInput(
                "the system has been replaced, and the new one's names are not known"
            )
        found = dict(zip(names, self.x.tolist(), strict=True))
        if len(found) < len(self.x):
            raise InvalidInput("some names occur twice, so use `x` and `names`")
        return found

    def _tables(self) -> list[Table]:
        rounds = f"{self.rounds} round{'s' * (self.rounds != 1)}"
        facts = {
            "outcome": f"{self.outcome} in {format_seconds(self.seconds)}",
            "method": f"{self.method} ({self.driver}), {rounds}".strip(),
            "residual": self.residual is not None and f"{self.residual:.3g}",
            "error of x": self.error_estimate is not None and f"about {self.error_estimate:.1g}",
            "warning": self.warning,
            "notes": "; ".join(self.notes),
        }
        first = self.x.reshape(len(self.x), -1)[:SHOWN, :4]
        names = self.names if self.names is not None and len(self.names) else range(len(first))
        rows = [[name, *(f"{v:.8g}" for v in row)] for name, row in zip(names, first, strict=False)]
        if first.size < self.x.size:
            rows.append([f"({' x '.join(map(str, self.x.shape))})", *["..."] * first.shape[1]])
        return [
            Table((), [fact for fact in facts.items() if fact[1]]),
            Table(["", *[">x"] * first.shape[1]], rows),
        ]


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
