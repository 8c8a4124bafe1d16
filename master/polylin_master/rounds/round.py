"""What a driver can yield: a round of steps, a kernel's operation, an accusation, or a pause."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from polylin_common.arrays import Array
from polylin_common.cached import cached_property
from polylin_common.kernels import Operation
from polylin_common.schemes.base import RightHandSide, Scheme, StepScheme, Weights
from polylin_common.schemes.partition import dense_bounds


@dataclass(frozen=True)
class Steps:
    """This round takes one step from x for each weight.

    The driver is sent the new x, decoded and checked. No source means b = 0. No x means x = 0, and
    then none is sent.
    """

    x: Array | None
    source: RightHandSide | None
    weights: Weights

    @property
    def steps(self) -> int:
        return len(self.weights)

    @cached_property
    def inputs(self) -> dict[str, Array]:
        x, source = self.x, self.source
        return ({} if x is None else {"x": x}) | ({source.name: source.values} if source else {})

    @cached_property
    def operation(self) -> Operation:
        columns = next(iter(self.inputs.values())).shape[1]
        return Operation("", self.weights, columns, self.source is not None)

    def reply_rows(self, scheme: Scheme, slot: int) -> int:
        assert isinstance(scheme, StepScheme)
        return scheme.reply_rows(slot, self.steps)


@dataclass(frozen=True)
class Reply:
    """A reply is what the worker of one slot computed for a round."""

    values: Array
    slot: int
    # The worker that gave it, which may since have left the slot.
    author: Any

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all())


@dataclass(frozen=True)
class Call:
    """This round runs a kernel's operation on every part.

    The driver is sent one `Reply` for each part, and must check them itself.
    """

    operation: Operation
    # How many rows each part's reply has.
    rows: Sequence[int]
    x: Array | None = None
    source: RightHandSide | None = None
    # How many of the solve's iterations this counts for.
    steps: int = 0
    # Slots that have done some of the work already, and so are best asked first.
    prepared: tuple[int, ...] = ()
    # True if further columns cost less than the first, so that solves should share the round.
    joinable: bool = False
    # True if a single part solves for the columns one by one, each with one of the last parameters.
    # The driver may then be sent several replies, which lie side by side.
    by_column: bool = False

    def reply_rows(self, scheme: Scheme, slot: int) -> int:
        return self.rows[slot % len(self.rows)]

    def divided(self, most: int) -> list["Call"]:
        """Return at most so many calls that share out the columns of a `by_column` call."""
        operation, source, columns = self.operation, self.source, self.operation.columns
        if (count := min(most, columns)) == 1:
            return [self]
        common, own = operation.parameters[:-columns], operation.parameters[-columns:]
        runs = [slice(*pair) for pair in pairwise(dense_bounds(columns, count))]
        return [
            replace(
                self,
                operation=replace(operation, parameters=common + own[run], columns=len(own[run])),
                x=None if self.x is None else self.x[:, run],
                source=source and RightHandSide(source.name, source.values[:, run]),
            )
            for run in runs
        ]


@dataclass(frozen=True)
class Blame:
    """A driver's report of replies to a `Call` that look wrong. It is sent whether to repeat.

    An awkward matrix or y can make honest work look wrong, so the repeat goes to other copies. If
    their replies are right, the driver says so by blaming none, and only then are the suspects set
    aside. If no copy is left to ask, the problem is at fault, and nobody is.
    """

    replies: Sequence[Reply]


class Pause:
    """The driver is about to read the matrix, which must not be done on the event loop."""


@dataclass(frozen=True)
class Draw(Pause):
    """The driver is about to hold so many bytes of its own. It is sent False if it may not."""

    nbytes: int
    # True if the driver could also do without them.
    optional: bool


class Unverified(Exception):
    """A round failed its check through no worker's fault. This is thrown into its driver."""

    outcome = "unstable"


class Unfinished(Unverified):
    """Live workers had not ended a long round at the timeout. This too is thrown into a driver."""

    outcome = "timeout"


class PlanChanged(Exception):
    """The system was planned again or dropped, or its plan evicted, in the middle of a solve."""


Round = Steps | Call
T = TypeVar("T")
Rounds = Generator[Round | Blame | Pause, Any, T]


def checked(call: Call, wrong: Callable[[list[Reply]], list[Reply]]) -> Rounds[list[Reply]]:
    """Run a call. While some replies look `wrong`, repeat it if other copies are left to ask."""
    repeating = False
    while True:
        replies = yield call
        found = wrong(replies)
        if not ((found or repeating) and (repeating := (yield Blame(found)))):
            return replies
