"""What the methods have in common whose workers multiply by one matrix, such as an inverse."""

from functools import partial

from polylin_common.arrays import Array
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import SCHEMES
from polylin_common.schemes.base import Matrices, Scheme, Shape
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction, refinement
from polylin_master.drivers.solver import Solver
from polylin_master.methods.base import Method, one_step_per_round
from polylin_master.planning.planner import Workload
from polylin_master.problems import Stored
from polylin_master.rounds.round import Rounds


class ProductMethod(Method):
    """A method that refines x: the workers multiply each residual by an approximate inverse.

    A subclass sets `matrices` in its constructor, with that square inverse as their A. A product
    is one plain step with b = 0, so any scheme can lay it out.
    """

    matrices: Matrices

    def constrain(self, options: PlanOptions, named_by_user: bool) -> PlanOptions:
        return one_step_per_round(self.name, options)

    def workload(self, memory: int) -> Workload:
        return Workload(Shape.of(self.matrices), lambda depth: 1, deepest=1)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return SCHEMES[plan.scheme](plan, self.matrices)

    def solver(self, scheme: Scheme) -> Solver:
        return Solver(self.problem, partial(refinement, self.name, self.correct))

    def correct(self, job: Job, residual: Array, columns: Array) -> Rounds[Correction]:
        """Return the correction for these columns of the job, which have this residual."""
        return Correction((yield from job.multiply(residual)))
