"""What a method must provide.

A method works on an unknown z of its own, perhaps a scaled x. It proposes, and the problem judges.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.records import Plan, PlanOptions, SolveOptions
from polylin_common.schemes.base import Scheme
from polylin_master.drivers import judge
from polylin_master.drivers.job import Failure, Job
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.round import Rounds

TRIAL_RTOL = 1e-9


class Unsuitable(InvalidInput):
    """The method failed its trial, so `auto` should try another."""


@dataclass(frozen=True)
class Forecast:
    """What `auto` can learn about a method for little work."""

    # On one core of an ordinary server.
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

    def trial(self, scheme: Scheme, steps: int | None) -> Rounds[None]:
        """Solve for a random x within so many steps. None means that the user chose the method."""
        if steps:
            y = self._trial_system()
            job = Job(self, y, None, SolveOptions(TRIAL_RTOL, max_iterations=steps))
            if not (report := (yield from judge(job, self.drive(job, scheme)))).succeeded:
                raise Unsuitable(
                    f"it left a residual of {report.residuals[0]:.1g} in a trial of "
                    f"{report.iterations} steps"
                )

    def _trial_system(self) -> Array:
        x = np.random.default_rng(3).standard_normal((self.problem.columns, 1))
        return self.problem.matrix @ x

    def start(self, y: Array, x0: Array | None) -> Array:
        return np.zeros((self.problem.columns, y.shape[1]), y.dtype) if x0 is None else x0

    def answer(self, z: Array) -> Array:
        return z

    def residual(self, z: Array, y: Array) -> tuple[Array, Array]:
        """What the driver must remove, and the norms of the true residual of `answer(z)`."""
        return self.problem.residual(self.answer(z), y)

    @abstractmethod
    def drive(self, job: Job, scheme: Scheme) -> Rounds[Failure | None]:
        """Move the job on from where it stands."""
