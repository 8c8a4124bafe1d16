"""What a method must provide. docs/development.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator
from polylin_common.records import DEFAULT_SOLVES, Plan, PlanOptions
from polylin_common.schemes.base import Scheme
from polylin_master.drivers.solver import Solver
from polylin_master.drivers.trial import Demand
from polylin_master.numerics import cores
from polylin_master.numerics.measures import held_bytes
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.rounds.round import Rounds

# LAPACK's, on one core.
FLOPS = 3e10


@dataclass(frozen=True)
class Forecast:
    """What `auto` can learn about a method for little work."""

    # On an ordinary server.
    setup_seconds: float
    workload: Workload
    # The iterations that each predicted round stands for, where that is not the plan's depth.
    steps: int = 1
    # The bytes that the master reads after each round.
    round_work: float = 0.0
    # True if no method listed after it can be set up sooner, so that none needs a forecast.
    unrivalled: bool = False


class PlainSteps(Protocol):
    """The iteration z <- A z + b of a method that has plain steps. `StepMethod` explains it."""

    a: Operator
    error_gain: float

    def start(self, y: Array, x0: Array | None) -> Array: ...

    def source(self, y: Array) -> Array: ...


class Method(ABC):
    """One way to solve a problem, with whatever it has derived from the matrix.

    A method never changes once it is made, so any number of plans and solves can share it. It
    answers four questions: what it derives, what it costs, what workers hold, which driver runs.
    """

    name: ClassVar[str] = "auto"
    # The kernel with which workers set their shards up. That may fail, and older workers lack it.
    # It is empty if they only multiply by what they are sent.
    kernel: ClassVar[str] = ""
    # True if it factors the matrix, so that x is as accurate as the matrix allows. Its
    # solver must then estimate the error of each x.
    factors: ClassVar[bool] = False
    # The most that `auto` demands of its trial, when it has another method to turn to.
    demand: ClassVar[Demand] = Demand.ACCURACY

    @classmethod
    def kernel_for(cls, problem: Problem) -> str:
        """Return the `kernel`, or another name if older workers have that but cannot serve this."""
        return cls.kernel

    # What it derives.

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        """Do the costly work that no plan changes, or refuse a problem that does not suit.

        `memory` is all that the master has. The result is stored, and given to the constructor.
        """
        return {}

    @classmethod
    def rederive(cls, problem: Problem, memory: int, earlier: Self) -> Stored | None:
        """Return the same for new values in an old pattern, or None if the old plan cannot stay."""
        return cls.derive(problem, memory)

    def __init__(self, problem: Problem, derived: Stored) -> None:
        self.problem = problem
        self._derived = derived

    @property
    def derived(self) -> Stored:
        """What the constructor needs to bring this very method back."""
        return self._derived

    # What it costs.

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        """Return its likely cost, or None if `auto` should not consider it.

        `built` returns the method itself, for one whose `derive` is cheap enough to call here.
        """
        return None

    @abstractmethod
    def workload(self, memory: int) -> Workload:
        """Return what the planner must know. `memory` is all that the master has."""

    @property
    def nbytes(self) -> int:
        """The memory that it takes at the master, beside that of its problem."""
        return held_bytes(*self._derived.values())

    # What workers hold.

    def constrain(self, options: PlanOptions, named_by_user: bool) -> PlanOptions:
        """Fit plan options to the method. What cannot hold is refused if the user named both."""
        return options

    def arrange(self, plan: Plan, earlier: Stored | None, solves: int = DEFAULT_SOLVES) -> Stored:
        """Do the costly work that depends on the plan. It is stored, and given to `scheme`.

        `earlier` is what was arranged for the same plan before an update, if that still holds.
        The more `solves` are expected, the more work is worth doing here.
        """
        return {}

    @abstractmethod
    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        """Return what makes each slot's shard, and decodes the replies."""

    # Which driver runs.

    @abstractmethod
    def solver(self, scheme: Scheme) -> Solver | Rounds[Solver]:
        """Return the solver. If making it takes rounds on the workers, be a generator of those."""

    @property
    def plain_steps(self) -> PlainSteps | None:
        """Its iteration, if a solve may ask for an exact number of steps."""
        return None

    @property
    def shares_transpose(self) -> bool:
        """True if its shards serve the transposed problem too; see `Solver.transposed`."""
        return False


def dense_seconds(operations: float, dtype: np.dtype[Any]) -> float:
    """Return LAPACK's time on all the master's cores, each of which adds less than the last."""
    return operations * (dtype.itemsize / 8) ** 2 / (FLOPS * cores.count() ** 0.8)


def one_step_per_round(method: str, options: PlanOptions) -> PlanOptions:
    if (options.depth or 1) > 1:
        raise InvalidInput(f"the {method} method has depth 1")
    return replace(options, depth=1, iterations=None)
