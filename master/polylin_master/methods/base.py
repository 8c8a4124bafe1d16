"""What a method must provide.

A method works on an unknown z of its own, perhaps a scaled x. It proposes, and a verdict judges.
"""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput, NotEnoughWorkers
from polylin_common.records import Plan, PlanOptions, SolveOptions
from polylin_common.schemes.base import Scheme
from polylin_master.drivers import judge
from polylin_master.drivers.job import Failure, Job
from polylin_master.numerics import cores
from polylin_master.numerics.measures import column_norms, within_pattern
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.refusals import Unsuitable
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.base import FEW_DIGITS, Verdict
from polylin_master.verdict.gauge import ErrorGauge
from polylin_master.verdict.residual import ResidualVerdict
from polylin_master.verdict.sketch import Sketches, SketchVerdict

TRIAL_RTOL = 1e-9
SINGULAR = "the matrix is numerically singular, so x may be far from the solution, or one of many"
# LAPACK's, on one core.
FLOPS = 3e10


@dataclass(frozen=True)
class Forecast:
    """What `auto` can learn about a method for little work."""

    # On an ordinary server.
    setup_seconds: float
    workload: Workload
    # Does the rest of the master's work. It raises InvalidInput if the method proves unsuitable.
    build: Callable[[], "Method"]
    # Whether its answers are as accurate as the matrix allows, whatever the tolerance.
    factors: bool = False
    # The iterations that each predicted round stands for, where that is not the plan's depth.
    steps: int = 1
    # The bytes that the master reads after each round.
    round_work: float = 0.0
    # Whether it must still solve a trial system on the workers.
    needs_trial: bool = True


class Method(ABC):
    name: ClassVar[str] = "auto"
    # Named where workers set their shards up themselves, which may fail, and older ones cannot.
    kernel: ClassVar[str] = ""
    has_steps: ClassVar[bool] = False
    # What every solve to a tolerance reports: why its x may be far off, anything else that the
    # caller should know, and the rank of a least-squares problem that was factored.
    warning = ""
    notes: tuple[str, ...] = ()
    rank: int | None = None
    gauge: ErrorGauge | None = None
    _sketches: Sketches | None = None

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        """Refuse a problem that does not suit, and do the costly work that no plan changes."""
        return {}

    @classmethod
    def build(cls, problem: Problem, memory: int) -> Self:
        return cls(problem, cls.derive(problem, memory))

    @classmethod
    def forecast(cls, problem: Problem, resources: Resources, known: Any) -> Forecast | None:
        """None where `auto` should not consider the method. `known` is one built, or None."""
        return None

    def __init__(self, problem: Problem, derived: Stored) -> None:
        self.problem = problem
        self._derived = derived
        self._sketching = threading.Lock()

    def updated(self, problem: Problem, memory: int) -> tuple[Self, bool]:
        """The same method for other values, and whether its plans and their arrays still hold."""
        same = within_pattern(problem.matrix, self.problem.matrix)
        return self.build(problem, memory), same

    def to_store(self) -> Stored:
        """What the constructor needs to bring this very method back."""
        return self._derived

    @property
    def transposed(self) -> Self | None:
        """The method for the transposed problem, if the same shards serve that."""
        return None

    def constrain(self, options: PlanOptions, named_by_user: bool = True) -> PlanOptions:
        """Fit plan options to the method. What cannot hold is refused if the user named both."""
        return options

    @abstractmethod
    def workload(self, memory: int) -> Workload:
        """What the planner must know. `memory` is the master's."""

    def arrange(self, plan: Plan) -> Stored:
        """The costly work that depends on the plan. It is stored, and given to `scheme`."""
        return {}

    @abstractmethod
    def scheme(self, plan: Plan, arranged: Stored) -> Scheme: ...

    def round_check(self, plan: Plan, options: PlanOptions) -> RoundCheck | None:
        """Needed if the rounds are steps."""
        return None

    def set_up(self, scheme: Scheme) -> Rounds[None]:
        """Rounds that must come before the first solve, and again after the master restarts."""
        yield from ()

    def prepare(self, scheme: Scheme) -> Rounds[None]:
        """Rounds that must come before each solve, if the method is not ready for it."""
        yield from ()

    def trial(self, scheme: Scheme, steps: int | None) -> Rounds[None]:
        """Solve for a random x within so many steps. None means that the user chose the method."""
        if not steps:
            return
        x, y = self._trial_system()
        job = Job(self, y, None, SolveOptions(TRIAL_RTOL, max_iterations=steps))
        report = yield from judge(job, lambda: self.drive(job, scheme))
        if report.outcome == "timeout":
            raise NotEnoughWorkers(f"the timeout passed before the workers had tried {self.name}")
        if not report.succeeded:
            raise Unsuitable(
                f"it left a residual of {report.residuals[0]:.1g} in a trial of "
                f"{report.iterations} steps"
            )
        error = (column_norms(self.answer(job.z) - x) / column_norms(x))[0]
        if report.error_estimate is None and error > FEW_DIGITS:
            self.warning = (
                f"in a trial, a residual that passed left a relative error of {error:.1g} in x; "
                "the matrix is singular or ill-conditioned"
            )

    def _trial_system(self) -> tuple[Array, Array]:
        x = np.random.default_rng(3).standard_normal((self.problem.columns, 1))
        return x, self.problem.matrix @ x

    @property
    def advice(self) -> str:
        """Why a solve might stall, and what would help."""
        return self.problem.advice(self.warning == SINGULAR)

    def start(self, y: Array, x0: Array | None) -> Array:
        return np.zeros((self.problem.columns, y.shape[1]), y.dtype) if x0 is None else x0

    def answer(self, z: Array) -> Array:
        return z

    @property
    def work_beside_sketch(self) -> int:
        """The bytes of dense matrix that the master may read for a column between two rounds."""
        return self.problem.matrix.nbytes

    @property
    def round_work(self) -> int:
        """The bytes of its own arrays that it reads then, whichever verdict is in use."""
        return 0

    @property
    def has_sketches(self) -> bool:
        return self._sketches is not None

    def sketches(self) -> Sketches:
        """The first call reads the matrix a few times."""
        with self._sketching:
            if self._sketches is None or (self.gauge and not self._sketches.error):
                self._sketches = Sketches(self.problem, self.gauge)
            return self._sketches

    def verdict(self, y: Array, options: SolveOptions) -> Verdict:
        arguments = (self.problem, y, options, self.answer, self.gauge)
        if options.verify == "sketch" and self.problem.equations:
            return SketchVerdict(self.sketches(), *arguments)
        return ResidualVerdict(*arguments)

    def twin(self) -> Self:
        """A copy to serve the transposed problem."""
        twin = copy.copy(self)
        twin.problem, twin.gauge, twin._sketches = self.problem.transposed, None, None
        return twin

    def to_remove(self, residual: Array, z: Array, y: Array) -> Array:
        """The true residual of `answer(z)`, in the form that the driver works on."""
        return residual

    @abstractmethod
    def drive(self, job: Job, scheme: Scheme) -> Rounds[Failure | None]:
        """Move the job on from where it stands."""


def dense_seconds(operations: float, dtype: np.dtype[Any]) -> float:
    """For LAPACK on all the master's cores, each of which adds less than the one before."""
    return operations * (dtype.itemsize / 8) ** 2 / (FLOPS * cores.count() ** 0.8)


def one_step_per_round(method: str, options: PlanOptions) -> PlanOptions:
    if (options.depth or 1) > 1:
        raise InvalidInput(f"the {method} method has depth 1")
    return replace(options, depth=1, iterations=None)
