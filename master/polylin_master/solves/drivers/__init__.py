"""The drivers: which rounds to run, and when to stop."""

import math
from collections.abc import Callable

from polylin_common.errors import InvalidInput
from polylin_common.records import Report, SolveOptions
from polylin_master.solves.drivers.exact import exact
from polylin_master.solves.drivers.job import Advance, Failure, Job, Rounds
from polylin_master.solves.drivers.krylov import krylov
from polylin_master.solves.drivers.refinement import refinement
from polylin_master.solves.drivers.stationary import stationary

__all__ = ["Advance", "Job", "check_options", "drive"]

DRIVERS: dict[str, Callable[[Job, int], Rounds[Failure | None]]] = {
    "krylov": krylov,
    "stationary": stationary,
}

_VERDICTS = {
    "iteration_limit": "reached the iteration limit",
    "timeout": "ran out of time",
}


def check_options(options: SolveOptions) -> None:
    if options.driver not in DRIVERS:
        raise InvalidInput(
            f"the driver must be one of {', '.join(DRIVERS)}, not {options.driver!r}"
        )
    for name in ("rtol", "atol"):
        if not 0 <= getattr(options, name) < math.inf:
            raise InvalidInput(f"{name} must be zero or positive, not {getattr(options, name)}")


def drive(job: Job, depth: int, workers_hold_q: bool) -> Rounds[Report]:
    """Run the job from where it stands, and judge it."""
    if job.options.iterations is not None:
        if job.problem.direct:
            raise InvalidInput("the inverse method has no plain steps to count; give a tolerance")
        failure = yield from exact(job, depth, workers_hold_q)
        outcome, residuals, reached = "completed", (), ""
    else:
        driver = refinement(job) if job.problem.direct else DRIVERS[job.options.driver](job, depth)
        failure = yield from driver
        if not len(job.failing):
            failure = None
        assert failure or not len(job.failing), "a driver stopped early and gave no reason"
        relative = job.relative(job.measured)
        outcome, residuals = "converged", tuple(relative.tolist())
        reached = f" with a relative residual of {relative.max():.4g}"
    advice = ""
    if failure:
        outcome = failure.outcome
        verdict = _VERDICTS.get(outcome, outcome)
        advice = f"{verdict} after {job.iterations} steps{reached}; {failure.advice}"
    return Report(outcome, advice, residuals, job.iterations, job.rounds, driver=job.driver)
