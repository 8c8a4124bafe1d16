"""What the methods whose workers solve, and do not merely step, have in common."""

from abc import abstractmethod
from functools import partial

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes.base import Scheme
from polylin_master.drivers.job import Failure, Job
from polylin_master.drivers.refinement import Correction, refinement
from polylin_master.methods.base import SINGULAR, Method, one_step_per_round
from polylin_master.refusals import Singular
from polylin_master.rounds.round import Rounds
from polylin_master.verdict.gauge import ErrorGauge


class LocalSolves(Method):
    """Each solve is iterative refinement, and usually its first correction is enough."""

    def constrain(self, options: PlanOptions, named_by_user: bool = True) -> PlanOptions:
        if options.scheme == "polylin":
            others = {"pagerank": "'power'", "least-squares": "'inverse' or 'gradient'"}
            coded = others.get(self.problem.options.kind, "'jacobi' or 'inverse'")
            raise InvalidInput(
                f"the {self.name} method keeps copies, since its shards cannot be erasure-coded; "
                f"leave the scheme and the splits open, or use the method {coded}"
            )
        return one_step_per_round(self.name, options)

    @abstractmethod
    def correct(
        self, job: Job, scheme: Scheme, residual: Array, columns: Array
    ) -> Rounds[Correction]:
        """Solve for the residual of these columns of the job."""

    def drive(self, job: Job, scheme: Scheme) -> Rounds[Failure | None]:
        if job.options.iterations is not None:
            raise InvalidInput(
                f"the {self.name} method has no plain steps to count; give a tolerance"
            )
        return refinement(job, partial(self.correct, job, scheme))


class Factored(LocalSolves):
    """Its corrections are as good as the matrix allows, and it can estimate the error of x."""

    def adopt(self, gauge: ErrorGauge) -> None:
        self.gauge, self.warning = gauge, SINGULAR * gauge.singular

    def drive(self, job: Job, scheme: Scheme) -> Rounds[Failure | None]:
        fresh = job.options.iterations is None and job.steps_left and not job.rounds
        if fresh and job.verdict.sketching and not job.from_zero:
            # The residual of an x0 that does not pass would cost a pass, and save no round.
            seen = job.verdict.estimate(job.z)
            if not (seen and seen.passed.all()):
                job.start_afresh()
        return super().drive(job, scheme)

    def require_regular(self) -> None:
        if self.gauge and self.gauge.singular:
            raise Singular("the matrix is numerically singular")

    @property
    def advice(self) -> str:
        if self.warning == SINGULAR:
            return super().advice
        other = "; the method 'direct' bears extreme scaling better" * (self.name != "direct")
        return (
            f"x overflows, the matrix is nearly singular, or rtol is too tight for float64{other}"
        )


def plan_of_copies(options: PlanOptions, parts: int, stragglers: int, shard_bytes: float) -> Plan:
    scheme = "baseline" if options.scheme == "baseline" else "replicated"
    workers, each = parts * (stragglers + 1), int(shard_bytes)
    return Plan(scheme, 1, workers, workers - stragglers, (), parts, each, each * workers)
