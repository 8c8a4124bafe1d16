"""What the methods that iterate z <- A z + b have in common."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar, Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.cached import cached_property
from polylin_common.on_disk import on_disk
from polylin_common.operators import Operator
from polylin_common.records import Plan
from polylin_common.schemes import SCHEMES
from polylin_common.schemes.base import Matrices, RightHandSide, Scheme, Shape, StepScheme
from polylin_common.schemes.partition import local_order
from polylin_master.drivers.exact import exact
from polylin_master.drivers.gmres import SHORTEST_CYCLE
from polylin_master.drivers.job import Job
from polylin_master.drivers.krylov import Guide, krylov
from polylin_master.drivers.solver import Failure, Solver, x0_or_zero
from polylin_master.drivers.spectrum import Spectrum
from polylin_master.drivers.stationary import stationary
from polylin_master.methods.base import Method, PlainSteps
from polylin_master.numerics.measures import held_bytes
from polylin_master.numerics.probes import Probes
from polylin_master.numerics.searches import search
from polylin_master.planning.planner import DEPTHS, Workload
from polylin_master.problems import Problem, Stored
from polylin_master.rounds.round import Rounds

# The check of a round reads the matrix once for each step, so one on disk gets shallow rounds.
DEEPEST_ON_DISK = 2


class StepMethod(Method):
    """A method whose workers take steps z <- A z + b, where z is x or a scaled x.

    A subclass sets `a` in its constructor, and defines `source`.
    """

    a: Operator
    # A dense Q for the workers to hold.
    q: Operator | None = None
    # Row weights that bring the size of b - (I - A) z closest to the true residual's.
    metric: Array | None = None
    # The Krylov driver aims this far inside the tolerance, since it sees only that estimate.
    margin: ClassVar[float] = 0.8
    # The most that `answer` magnifies the 2-norm of an error.
    error_gain: float = 1.0
    # True if `source` and `to_remove` read no matrix.
    scales_only: ClassVar[bool] = False

    @abstractmethod
    def source(self, y: Array) -> Array:
        """Return b for the right-hand side y."""

    def start(self, y: Array, x0: Array | None) -> Array:
        """Return the first z."""
        return x0_or_zero(self.problem, y, x0)

    def answer(self, z: Array) -> Array:
        """Return x for z."""
        return z

    def to_remove(self, residual: Array, z: Array, y: Array) -> Array:
        """Return b - (I - A) z. Where A = I - Q M, that is Q times the true residual."""
        return self.source(residual)

    @property
    def plain_steps(self) -> PlainSteps | None:
        return self

    @cached_property
    def spectrum(self) -> Spectrum:
        if "spectrum" not in self._derived:
            return Spectrum.of(self.a)
        return Spectrum(np.array(self._derived["spectrum"]), bool(self._derived["hermitian"][0]))

    @cached_property
    def matrices(self) -> Matrices:
        # A stored order must stand, since workers may still hold shards that follow it.
        new = self.a.sparse and not {"spectrum", "order"} & self._derived.keys()
        order = search(local_order, self.a.matrix) if new else self._derived.get("order")
        return Matrices(self.a, self.q, self.spectrum.hermitian, order)

    @classmethod
    def rederive(cls, problem: Problem, memory: int, earlier: Self) -> Stored:
        derived, order = cls.derive(problem, memory), earlier.matrices.order
        return derived if order is None else {**derived, "order": np.array(order)}

    @property
    def nbytes(self) -> int:
        # A sparse A is a scaled copy. A dense one is the matrix itself, or was derived.
        return super().nbytes + held_bytes(self.a.matrix if self.a.sparse else None, self.metric)

    @property
    def derived(self) -> Stored:
        spectrum, order = self.spectrum, self.matrices.order
        found = {"spectrum": spectrum.values, "hermitian": np.array([spectrum.hermitian], int)}
        return {**self._derived, **found, **({} if order is None else {"order": order})}

    def workload(self, memory: int) -> Workload:
        shape, spectrum = Shape.of(self.matrices), self.spectrum

        def rounds(depth: int) -> int:
            # In exact arithmetic a Krylov method ends within N rounds.
            return min(spectrum.expected_rounds(depth), shape.size + 1)

        # Damped steps amplify whatever lies left of the imaginary axis.
        damped = 16 if spectrum.values.real.min() > 0 else 1
        deepest = DEPTHS[-1] if spectrum.definite else damped
        deepest = min(deepest, DEEPEST_ON_DISK) if on_disk(self.a.matrix) else deepest
        return Workload(shape, rounds, deepest, weights=spectrum.weights)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return SCHEMES[plan.scheme](plan, self.matrices)

    def solver(self, scheme: Scheme) -> Solver | Rounds[Solver]:
        if "guessed" in self._derived:
            return self._solver_after_rounds(scheme)
        return self._solver(scheme, self.spectrum)

    def _solver_after_rounds(self, scheme: Scheme) -> Rounds[Solver]:
        """A guess at the spectrum is good enough to plan with, but not to choose weights."""
        size, hermitian = self.a.shape[0], self.spectrum.hermitian
        return self._solver(scheme, (yield from Spectrum.by_rounds(size, self.a.dtype, hermitian)))

    def _solver(self, scheme: Scheme, spectrum: Spectrum) -> Solver:
        vector = self.problem.columns * self.problem.dtype.itemsize
        return Solver(
            self.problem,
            partial(self._drive, scheme, spectrum),
            start=self.start,
            answer=self.answer,
            to_remove=self.to_remove,
            # Unless it is only a scaling, `source` reads a dense matrix.
            round_work=0 if self.problem.sparse or self.scales_only else self.problem.matrix.nbytes,
            basis_bytes=0 if spectrum.definite else (SHORTEST_CYCLE + 1) * vector,
        )

    def _drive(self, scheme: Scheme, spectrum: Spectrum, job: Job) -> Rounds[Failure | None]:
        depth = scheme.plan.depth
        if job.options.iterations is not None:
            holds_q = isinstance(scheme, StepScheme) and scheme.holds_q
            source = (
                RightHandSide("y", job.y) if holds_q else RightHandSide("b", self.source(job.y))
            )
            return exact(job, depth, source)
        if job.options.driver == "stationary":
            return stationary(job, depth, RightHandSide("b", self.source(job.y)))
        return krylov(job, depth, self.guide(spectrum, job))

    def guide(self, spectrum: Spectrum, job: Job) -> Guide:
        return Guide(spectrum, self.metric, self.margin, lambda: self.source(job.y))


def guessed_spectrum(probed: Probes, hermitian: bool) -> Stored:
    """Return what a method derives of the spectrum of I - A, if A is on disk and was `probed`."""
    if not on_disk(probed.a.matrix):
        return {}
    values = Spectrum.guessed(probed.v, probed.v - probed.forward, hermitian).values
    return {"spectrum": values, "hermitian": np.array([hermitian], int), "guessed": np.ones(1, int)}
