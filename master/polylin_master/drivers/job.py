"""The state of one solve, which a driver moves forward.

A driver is a generator. It yields the rounds that it wants and is sent their results, so it has
no sockets, threads or clocks. It cannot declare success: that is read from the true residual.
"""

from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from polylin_common.arrays import Array
from polylin_common.records import SolveOptions
from polylin_common.schemes.base import Source, Weights
from polylin_master.problems import Problem
from polylin_master.rounds.round import Blame, Round, Rounds, Steps

T = TypeVar("T")


@dataclass(frozen=True)
class Failure:
    outcome: str
    advice: str


class Unknown(Protocol):
    """What a job asks of its method: how the unknown z relates to the problem's x."""

    problem: Problem

    def start(self, y: Array, x0: Array | None) -> Array: ...

    def answer(self, z: Array) -> Array: ...

    def residual(self, z: Array, y: Array) -> tuple[Array, Array]: ...


class Job:
    def __init__(self, method: Unknown, y: Array, x0: Array | None, options: SolveOptions) -> None:
        self.method = method
        self.y = y
        self.options = options
        self.z = method.start(y, x0)
        self._default_start = self.z if x0 is None else None
        self.driver = ""
        self.rounds = 0
        self.iterations = 0
        # The worst column's relative residual at the start and after each round. It is the true
        # one where that was measured, and an estimate in between.
        self.history: list[float] = []
        # Set from outside when the timeout has passed.
        self.out_of_time = False
        # The true residual norms of `z`, once measured.
        self.norms: Array | None = None
        if options.iterations is None:
            self.reference = method.problem.reference(y)
            self.tolerance = np.maximum(options.rtol * self.reference, options.atol)
            # Only an exact zero would pass for y = 0, and no iteration from x0 reaches that.
            if not (self.reference > 0).all():
                self.z = np.where(self.reference > 0, self.z, 0)

    @property
    def from_zero(self) -> bool:
        """Whether no x0 was given, and no round has changed the iterate."""
        return self.z is self._default_start

    def switch(self, method: Unknown) -> None:
        """Go on from the same x with another method."""
        if method is not self.method:
            self.z, self.method = method.start(self.y, self.method.answer(self.z)), method

    def run(self, round: Round) -> Rounds[Any]:
        result = yield round
        self.rounds += 1
        self.iterations += round.steps
        return result

    def counting(self, rounds: Rounds[T]) -> Rounds[T]:
        """Run rounds that were written without a job in mind."""
        result = None
        while True:
            try:
                step = rounds.send(result)
            except StopIteration as stop:
                return stop.value
            result = (yield step) if isinstance(step, Blame) else (yield from self.run(step))

    def advance(self, x: Array | None, source: Source | None, weights: Weights) -> Rounds[Array]:
        return self.run(Steps(x, source, weights))

    def measure(self, z: Array) -> Array:
        """Make z the current iterate, compute its true residual, and return what to remove."""
        correction, norms = self.method.residual(z, self.y)
        self.accept(z, norms)
        return correction

    def accept(self, z: Array, norms: Array) -> None:
        """Make z the current iterate, whose true residual norms are known."""
        self.z, self.norms = z, norms
        self.record(norms)

    def record(self, norms: Array) -> None:
        """Enter residual norms, true or estimated, for the last round."""
        worst = float(self.relative(norms).max())
        self.history[self.rounds :] = [worst] * max(1, self.rounds + 1 - len(self.history))

    def relative(self, norms: Array) -> Array:
        return norms / np.where(self.reference > 0, self.reference, 1)

    @property
    def measured(self) -> Array:
        assert self.norms is not None
        return self.norms

    @property
    def failing(self) -> Array:
        """The columns whose true residual has not passed. NaN does not pass, nor does infinity."""
        return np.flatnonzero(~((self.measured <= self.tolerance) & np.isfinite(self.measured)))

    @property
    def steps_left(self) -> int:
        options = self.options
        limit = options.max_iterations if options.iterations is None else options.iterations
        return 0 if self.out_of_time else limit - self.iterations

    def exhausted(self) -> Failure:
        if self.out_of_time:
            return Failure("timeout", "raise the timeout, or go on from the last iterate with x0")
        return Failure(
            "iteration_limit", "raise max_iterations, or go on from the last iterate with x0"
        )
