"""What a method hands to a solve, once its workers are set up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.cached import cached_property
from polylin_common.records import SolveOptions
from polylin_master.problems import Problem
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.base import Verdict
from polylin_master.verdict.gauge import ErrorGauge
from polylin_master.verdict.residual import ResidualVerdict
from polylin_master.verdict.sketch import Sketches, SketchVerdict

SINGULAR_WARNING = (
    "the matrix is numerically singular, so x may be far from the solution, or one of many"
)


@dataclass(frozen=True)
class Failure:
    """Why a driver stopped short of the tolerance, and what the user can do about it."""

    outcome: str
    advice: str


@dataclass(frozen=True)
class Findings:
    """What is known about the accuracy of a plan's answers. It is stored with the plan."""

    # True once a factorization has found the matrix numerically singular.
    singular: bool = False
    # Any other reason why x may be far off. Every solve to a tolerance repeats it.
    warning: str = ""
    # Anything else that the caller should know.
    notes: tuple[str, ...] = ()
    # The rank of a least-squares problem that was factored.
    rank: int | None = None
    # True once the plan has had its trial.
    tried: bool = False
    # If that trial ran out of time, this is how many seconds it had.
    cut_short_after: float = 0.0

    def including(self, earlier: "Findings") -> "Findings":
        """Return these findings of a set-up, joined with what was known of the plan before."""
        known = earlier if earlier.tried else self
        return replace(known, singular=self.singular or earlier.singular)


def _same(values: Array, *ignored: Array) -> Array:
    return values


@dataclass(frozen=True, eq=False)
class Solver:
    """Everything that a solve needs of a method. All the solves of one plan share it.

    A driver works on an unknown z of the method's own, such as a scaled x. By default z is x.
    """

    problem: Problem
    # Takes a `Job`, and moves it on from where it stands.
    drive: Callable[[Any], Rounds[Failure | None]]
    findings: Findings = Findings()

    # Returns the first z for y and x0. By default that is x0, or zero.
    start: Callable[[Array, Array | None], Array] | None = None
    # Returns x for z.
    answer: Callable[[Array], Array] = _same
    # Given the true residual, z and y, returns the residual in the form that the driver works on.
    to_remove: Callable[[Array, Array, Array], Array] = _same

    # Estimates the error of any x. Only a method that factors has one.
    gauge: ErrorGauge | None = None
    # Makes the verdict for y, where that does not go by the true residual.
    own_verdict: Callable[[Array, SolveOptions], Verdict] | None = None
    # What to tell the user if a solve stalls, where the problem's own advice does not suit.
    advice: str = ""
    # False if the set-up has itself made an accurate solve, in place of a trial.
    needs_trial: bool = True
    # If the layout would be to blame for a failed trial, this says what is wrong with it.
    layout_fault: str = ""
    # Makes the solver for the transposed problem, if the method `shares_transpose`.
    transposed: "Callable[[], Solver | Rounds[Solver]] | None" = None

    # The bytes that the driver reads between two rounds, for each column and beside the verdict.
    round_work: int = 0
    # The least memory that its Krylov driver needs for a basis.
    basis_bytes: int = 0
    # The memory that set-up has added to that of the method and the scheme.
    setup_bytes: int = 0

    @cached_property
    def sketches(self) -> Sketches:
        """The sketches of a dense matrix. Making them reads it a few times."""
        return Sketches(self.problem, self.gauge)

    @property
    def has_sketches(self) -> bool:
        return "sketches" in vars(self)

    @property
    def nbytes(self) -> int:
        gauge = self.gauge.nbytes if self.gauge else 0
        return self.setup_bytes + gauge + (self.sketches.nbytes if self.has_sketches else 0)

    def first_iterate(self, y: Array, x0: Array | None) -> Array:
        return self.start(y, x0) if self.start else x0_or_zero(self.problem, y, x0)

    def verdict(self, y: Array, options: SolveOptions) -> Verdict:
        if self.own_verdict:
            return self.own_verdict(y, options)
        arguments = (self.problem, y, options, self.answer, self.gauge)
        if options.verify == "sketch" and self.problem.equations:
            return SketchVerdict(self.sketches, *arguments)
        return ResidualVerdict(*arguments)


def x0_or_zero(problem: Problem, y: Array, x0: Array | None) -> Array:
    return np.zeros((problem.columns, y.shape[1]), y.dtype) if x0 is None else x0
