"""What a method must provide.

A method works on an unknown z of its own, perhaps a scaled x. It proposes, and the problem judges.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes.base import Scheme
from polylin_master.drivers.job import Failure, Job
from polylin_master.planning.planner import Workload
from polylin_master.problems import Problem, Stored
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.round import Rounds


class Method(ABC):
    name: ClassVar[str] = "auto"

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        """Refuse a problem that does not suit, and do the costly work that no plan changes."""
        return {}

    @classmethod
    def build(cls, problem: Problem, memory: int) -> Self:
        return cls(problem, cls.derive(problem, memory))

    def __init__(self, problem: Problem, derived: Stored) -> None:
        self.problem = problem
        self._derived = derived

    def to_store(self) -> Stored:
        """What the constructor needs to bring this very method back."""
        return self._derived

    def constrain(self, options: PlanOptions, named_by_user: bool = True) -> PlanOptions:
        """Fit plan options to the method. What cannot hold is refused if the user named both."""
        return options

    @abstractmethod
    def workload(self) -> Workload:
        """What the planner must know."""

    @abstractmethod
    def scheme(self, plan: Plan) -> Scheme: ...

    @abstractmethod
    def round_check(self, plan: Plan, options: PlanOptions) -> RoundCheck: ...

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
