"""The drivers: which rounds to run, and when to stop."""

import math
from dataclasses import replace

import numpy as np

from polylin_common.errors import InvalidInput
from polylin_common.records import Report, SolveOptions
from polylin_master.drivers.job import Job
from polylin_master.drivers.solver import SINGULAR_WARNING, Failure, Findings
from polylin_master.rounds.round import Rounds, Unfinished, Unverified
from polylin_master.verdict.base import FEW_DIGITS

__all__ = ["Job", "check_options", "judge"]

# Those that a caller can ask for. The others follow from the method and from `iterations`.
DRIVERS = ("krylov", "stationary")

_VERDICTS = {
    "iteration_limit": "reached the iteration limit",
    "timeout": "ran out of time",
    "unstable": "gave up",
}


def check_options(options: SolveOptions) -> None:
    if options.driver not in DRIVERS:
        raise InvalidInput(
            f"the driver must be one of {', '.join(DRIVERS)}, not {options.driver!r}"
        )
    if options.trans not in ("N", "T", "H"):
        raise InvalidInput(f"trans must be 'N', 'T' or 'H', not {options.trans[:20]!r}")
    if options.verify not in ("auto", "exact", "sketch"):
        raise InvalidInput(
            f"verify must be 'auto', 'exact' or 'sketch', not {options.verify[:20]!r}"
        )
    for name in ("rtol", "atol"):
        if not 0 <= getattr(options, name) < math.inf:
            raise InvalidInput(f"{name} must be zero or positive, not {getattr(options, name)}")


def judge(job: Job, findings: Findings) -> Rounds[Report]:
    """Run the job's driver to its end, and read the outcome from the verdict."""
    solver = job.solver
    try:
        failure = yield from solver.drive(job)
        if failure and failure.outcome == "stagnated" and job.sketched and len(job.failing):
            # Estimates are too coarse to show slow progress.
            yield from job.stop_sketching()
            failure = yield from solver.drive(job)
    except Unverified as cause:
        failure = Failure(cause.outcome, str(cause))
        if isinstance(cause, Unfinished) and job.options.iterations is None:
            yield from job.examine(job.z)
    reached = ""
    if job.options.iterations is None:
        if job.sketched and len(job.failing):
            yield from job.stop_sketching()
            yield from job.examine(job.z)
        report = _report_of_verdict(job, findings)
        if not len(job.failing):
            return report
        assert failure, "a driver stopped early and gave no reason"
        reached = f" with a relative residual of {max(report.residuals):.4g}"
        if (job.finding.plain <= job.tolerance).all() and job.row_weights(0) is not None:
            scaled = job.relative(job.finding.scaled).max()
            reached += f", but {scaled:.4g} with each row divided by its largest entry"
    else:
        report = Report("completed", "", (), job.iterations, job.rounds, driver=job.driver)
    if failure:
        verdict = _VERDICTS.get(failure.outcome, failure.outcome)
        advice = failure.advice or solver.advice or solver.problem.advice(findings.singular)
        advice = f"{verdict} after {job.iterations} steps{reached}; {advice}"
        return replace(report, outcome=failure.outcome, advice=advice)
    return report


def _report_of_verdict(job: Job, findings: Findings) -> Report:
    """Return the report for the job's last iterate, as if it had passed."""
    finding, notes, estimate = job.finding, findings.notes, None
    warning = SINGULAR_WARNING if findings.singular else findings.warning
    if (finding.passed & (finding.plain > job.verdict.tolerance)).any():
        notes += ("the residual is over rtol only because float64 cannot show a smaller one",)
    if not np.isnan(finding.estimate).all():
        estimate = float(job.verdict.error_estimates(job.z, finding).max())
        # It is relative to the x that was found, so from here on the true one may be any size.
        # A column without an estimate has made it NaN, which also counts as that.
        estimate = estimate if estimate < 0.5 else math.inf
        if estimate > FEW_DIGITS and not warning:
            size = f"about {estimate:.1g}" if estimate < 1 else "unbounded"
            warning = f"few digits of x can be trusted: its relative error is {size}"
    return Report(
        "converged",
        "",
        tuple(job.relative(finding.plain).tolist()),
        job.iterations,
        job.rounds,
        driver=job.driver,
        error_estimate=estimate,
        warning=warning,
        notes=notes,
        rank=findings.rank,
        verified="sketch" if job.sketched else "exact",
    )
