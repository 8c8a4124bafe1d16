"""What the methods that iterate z <- A z + b have in common."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.cached import cached_property
from polylin_common.operators import Operator
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import SCHEMES
from polylin_common.schemes.base import Matrices, RightHandSide, Scheme, Shape, StepScheme
from polylin_common.schemes.partition import local_order
from polylin_master.drivers.exact import exact
from polylin_master.drivers.job import Failure, Job
from polylin_master.drivers.krylov import Guide, krylov
from polylin_master.drivers.spectrum import Spectrum
from polylin_master.drivers.stationary import stationary
from polylin_master.methods.base import Method
from polylin_master.numerics.measures import within_pattern
from polylin_master.planning.planner import DEPTHS, Workload
from polylin_master.problems import Problem, Stored
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.round import Rounds


class StepMethod(Method):
    has_steps = True
    a: Operator
    # A dense Q for the workers to hold.
    q: Operator | None = None
    # Row weights that bring the size of b - (I - A) z closest to the true residual's.
    metric: Array | None = None
    # The Krylov driver aims this far inside the tolerance, since it sees only that estimate.
    margin: ClassVar[float] = 0.8
    # The most that `answer` magnifies the 2-norm of an error.
    error_gain: float = 1.0

    @abstractmethod
    def source(self, y: Array) -> Array:
        """b."""

    def to_remove(self, residual: Array, z: Array, y: Array) -> Array:
        """b - (I - A) z. Where A = I - Q M, that is Q times the true residual."""
        return self.source(residual)

    @cached_property
    def spectrum(self) -> Spectrum:
        if "spectrum" not in self._derived:
            return Spectrum.of(self.a)
        return Spectrum(np.array(self._derived["spectrum"]), bool(self._derived["hermitian"][0]))

    @cached_property
    def matrices(self) -> Matrices:
        # A stored order must stand, since workers may still hold shards that follow it.
        new = self.a.sparse and not {"spectrum", "order"} & self._derived.keys()
        order = local_order(self.a.matrix) if new else self._derived.get("order")
        return Matrices(self.a, self.q, self.spectrum.hermitian, order)

    def updated(self, problem: Problem, memory: int) -> tuple[Self, bool]:
        derived = self.derive(problem, memory)
        same = within_pattern(problem.matrix, self.problem.matrix)
        if same and (order := self.matrices.order) is not None:
            derived = {**derived, "order": np.array(order)}
        return type(self)(problem, derived), same

    def to_store(self) -> Stored:
        spectrum, order = self.spectrum, self.matrices.order
        found = {"spectrum": spectrum.values, "hermitian": np.array([spectrum.hermitian], int)}
        return {**self._derived, **found, **({} if order is None else {"order": order})}

    def workload(self, memory: int) -> Workload:
        shape, spectrum = Shape.of(self.matrices), self.spectrum

        def rounds(depth: int) -> int:
            # In exact arithmetic a Krylov method ends within N rounds.
            return min(spectrum.expected_rounds(depth), shape.size + 1)

        if spectrum.definite:
            return Workload(shape, rounds, DEPTHS[-1])
        # Damped steps amplify whatever lies left of the imaginary axis.
        return Workload(shape, rounds, 16 if spectrum.values.real.min() > 0 else 1)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return SCHEMES[plan.scheme](plan, self.matrices)

    def round_check(self, plan: Plan, options: PlanOptions) -> RoundCheck:
        check, weights = RoundCheck(self.matrices), self.spectrum.weights(plan.depth)
        if not self.a.sparse:
            # No solve may have to read a dense matrix for its check.
            check.keep((1.0,) * plan.depth, prefixes=True)
            check.keep(weights)
        else:
            check.keep((1.0,) * plan.depth if options.iterations is not None else weights)
        return check

    def drive(self, job: Job, scheme: Scheme) -> Rounds[Failure | None]:
        depth = scheme.plan.depth
        if job.options.iterations is not None:
            holds_q = isinstance(scheme, StepScheme) and scheme.holds_q
            source = (
                RightHandSide("y", job.y) if holds_q else RightHandSide("b", self.source(job.y))
            )
            return exact(job, depth, source)
        if job.options.driver == "stationary":
            return stationary(job, depth, RightHandSide("b", self.source(job.y)))
        return krylov(job, depth, self.guide(job))

    def guide(self, job: Job) -> Guide:
        return Guide(self.spectrum, self.metric, self.margin, lambda: self.source(job.y))
