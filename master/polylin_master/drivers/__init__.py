"""The drivers: which rounds to run, and when to stop."""

import math

from polylin_common.errors import InvalidInput
from polylin_common.records import Report, SolveOptions
from polylin_master.drivers.job import Failure, Job
from polylin_master.rounds.round import Rounds

__all__ = ["Job", "check_options", "judge"]

# Those that a caller can ask for. The others follow from the method and from `iterations`.
DRIVERS = ("krylov", "stationary")

_VERDICTS = {
    "iteration_limit": "reached the iteration limit",
    "timeout": "ran out of time",
}


def check_options(options: SolveOptions) -> None:
    if options.driver not in DRIVERS:
        raise InvalidInput(
            f"the driver must be one of {', '.join(DRIVERS)}, not {options.driver!r}"
        )
    if options.trans not in ("N", "T", "H"):
        raise InvalidInput(f"trans must be 'N', 'T' or 'H', not {options.trans[:20]!r}")
    for name in ("rtol", "atol"):
        if not 0 <= getattr(options, name) < math.inf:
            raise InvalidInput(f"{name} must be zero or positive, not {getattr(options, name)}")


def judge(job: Job, driver: Rounds[Failure | None]) -> Rounds[Report]:
    """Run a driver to its end, and read the outcome from the true residual."""
    failure = yield from driver
    if job.options.iterations is not None:
        outcome, residuals, reached = "completed", (), ""
    else:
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
