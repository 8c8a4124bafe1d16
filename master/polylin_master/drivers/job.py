"""The state of one solve, which a driver moves forward.

A driver is a generator. It yields the rounds that it wants and is sent their results, so it has
no sockets, threads or clocks. It cannot declare success: that is for the verdict.
"""

import sys
from typing import Any, TypeVar

import numpy as np

from polylin_common.arrays import Array
from polylin_common.records import SolveOptions
from polylin_common.schemes.base import RightHandSide, Weights
from polylin_master.drivers.solver import Failure, Solver
from polylin_master.rounds.round import Pause, Round, Rounds, Steps
from polylin_master.verdict.base import Finding

T = TypeVar("T")

# Until its scaled residual passes, a column's plain one counts for at most this many times that.
# Otherwise the heaviest rows would hide all progress in the rest.
PLAIN_CAP = 1e3


class Job:
    """One solve in progress: its iterate, its counts, and what the verdict last found."""

    def __init__(self, solver: Solver, y: Array, x0: Array | None, options: SolveOptions) -> None:
        self.solver = solver
        self.y = y
        self.options = options
        self.z = solver.first_iterate(y, x0)
        self._default_start = self.z if x0 is None else None
        self.driver = ""
        self.rounds = 0
        self.iterations = 0
        # The worst column's relative residual at the start and after each round. It is the true
        # one where that was measured, and an estimate in between.
        self.history: list[float] = []
        # Set from outside when the timeout has passed.
        self.out_of_time = False
        # What refinement last added to some columns of z.
        self.last_correction: Array | None = None
        # Whether a cycle was cut short for want of memory.
        self.cramped = False
        # What the verdict found of `z`, once that was measured.
        self._finding: Finding | None = None
        # Whether that came from a sketch.
        self.sketched = False
        self.caps = np.full(y.shape[1], PLAIN_CAP)
        if options.iterations is None:
            self.verdict = solver.verdict(y, options)
            self.reference = self.verdict.reference
            # Only an exact zero would pass for y = 0, and no iteration from x0 reaches that.
            self._divisors = self.reference
            if not self.reference.all():
                self.z = np.where(self.reference > 0, self.z, 0)
                self._divisors = np.where(self.reference > 0, self.reference, 1)

    @property
    def tolerance(self) -> Array:
        return self.verdict.target

    @property
    def from_zero(self) -> bool:
        """Whether no x0 was given, and no round has changed the iterate."""
        return self.z is self._default_start

    def start_afresh(self) -> None:
        self.z = self._default_start = self.solver.first_iterate(self.y, None)

    def switch(self, solver: Solver) -> None:
        """Go on from the same x with the solver of another plan."""
        if solver is not self.solver:
            self.z, self.solver = solver.first_iterate(self.y, self.solver.answer(self.z)), solver
            if self.options.iterations is None:
                self.verdict = solver.verdict(self.y, self.options)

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
            result = (yield from self.run(step)) if isinstance(step, Round) else (yield step)

    def advance(
        self, x: Array | None, source: RightHandSide | None, weights: Weights
    ) -> Rounds[Array]:
        """Have the workers take a step from x for each weight, and return the result."""
        return self.run(Steps(x, source, weights))

    def multiply(self, x: Array) -> Rounds[Array]:
        """Return A x, for the A that the workers hold."""
        return self.advance(x, None, (1.0,))

    def examine(self, z: Array) -> Rounds[Array | None]:
        """Make z the current iterate, and judge it. Return what to remove, unless a sketch did."""
        # The residual of zero is free.
        if self.verdict.sketching and z.any():
            if finding := self.verdict.estimate(z):
                self.accept(z, finding, sketched=True)
                return None
            yield from self.stop_sketching()
        residual, finding = self.verdict.examine(z)
        self.accept(z, finding)
        return self.solver.to_remove(residual, z, self.y)

    def measure(self, z: Array) -> Rounds[Array]:
        """The same, with the true residual unless a sketch finds that nothing is left to do."""
        left = yield from self.examine(z)
        if left is None and len(self.failing):
            yield from self.stop_sketching()
            left = yield from self.examine(z)
        return np.zeros_like(z) if left is None else left

    def stop_sketching(self) -> Rounds[None]:
        self.verdict.stop_sketching()
        yield Pause()

    def accept(self, z: Array, finding: Finding, sketched: bool = False) -> None:
        """Make z the current iterate, which the verdict has examined."""
        self.z, self._finding, self.sketched = z, finding, sketched
        self.record(finding.plain)

    def record(self, norms: Array) -> None:
        """Enter residual norms, true or estimated, for the last round."""
        worst = float(self.relative(norms).max())
        self.history[self.rounds :] = [worst] * max(1, self.rounds + 1 - len(self.history))

    def relative(self, norms: Array) -> Array:
        return norms / self._divisors

    @property
    def finding(self) -> Finding:
        assert self._finding is not None
        return self._finding

    def misfit(self, finding: Finding) -> Array:
        """Both residuals as one number for each column, for a driver to bring to the tolerance."""
        return np.maximum(finding.scaled, np.minimum(finding.plain, self.caps * finding.scaled))

    @property
    def measured(self) -> Array:
        return self.misfit(self.finding)

    def aim(self) -> None:
        """Let the plain residual count in full, where only that is left to pass."""
        self.caps[self.finding.scaled <= self.tolerance] = sys.float_info.max

    def row_weights(self, column: int) -> Array | None:
        """Under these, the length of a residual is about its misfit."""
        if (weights := self.verdict.row_weights(column)) is None:
            return None
        return np.maximum(weights, np.minimum(1, self.caps[column] * weights))

    @property
    def failing(self) -> Array:
        return (~self.finding.passed).nonzero()[0]

    @property
    def steps_left(self) -> int:
        options = self.options
        limit = options.max_iterations if options.iterations is None else options.iterations
        return 0 if self.out_of_time else limit - self.iterations

    @property
    def is_at_rounding(self) -> bool:
        """True if only rounding can have stopped the residual from falling further."""
        if (residual := self.relative(self.measured).max()) < 1e-10:
            return True
        if not (self.solver.findings.singular and residual < 1e-3) or self.last_correction is None:
            return False
        # If y were outside the range, each correction would add a null vector as large as x.
        return bool(np.abs(self.last_correction).max() < 1e-3 * np.abs(self.z).max())

    def stagnated(self) -> Failure:
        """Return the failure for a stall. With no advice, the cause is the problem's."""
        if self.is_at_rounding:
            advice = "that is all the accuracy that float64 gives here; loosen rtol"
            return Failure("stagnated", advice)
        if self.cramped:
            return Failure("stagnated", "GMRES lacked memory; raise the master's --memory")
        return Failure("stagnated", "")

    def exhausted(self) -> Failure:
        if self.out_of_time:
            return Failure("timeout", "raise the timeout, or go on from the last iterate with x0")
        return Failure(
            "iteration_limit", "raise max_iterations, or go on from the last iterate with x0"
        )
