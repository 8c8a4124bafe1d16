"""The trial: one solve whose answer is known, to learn whether a plan can be trusted.

An iterative method sees only its residual, and that can pass while x is wholly wrong.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polylin_common.errors import NotEnoughWorkers, ShardRefused
from polylin_common.records import SHOWN_UNKNOWNS, Report, SolveOptions, unknowns_in_words
from polylin_common.schemes.base import Matrices, blend
from polylin_master.drivers import judge
from polylin_master.drivers.job import Job
from polylin_master.drivers.solver import Findings, Solver
from polylin_master.refusals import Inaccurate, Singular, Unsuitable
from polylin_master.rounds.round import Round, Rounds, Steps
from polylin_master.verdict import sketch
from polylin_master.verdict.base import FEW_DIGITS

TRIAL_RTOL = 1e-9
# An iteration may leave part of x wholly wrong until its residual is nearly that small, and a
# solve stops sooner. So the trial also looks on its way: at this residual, for this much error.
EARLY_RTOL, EARLY_ERROR = 1e-7, 1e-2
# A trial ends after this long, unless the next candidate is predicted to take longer still.
LAST_TRIAL_SECONDS = 30.0
# Factors that need more steps of refinement than this are of no use.
REFINEMENT_STEPS = 8
# If a trial stalls below this residual, a solve with a looser tolerance would have passed.
SMALL_RESIDUAL = 1e-4
# The outcomes that a singular matrix causes.
STALLS = ("stagnated", "diverged")
# An unknown is undetermined if a null vector moves it by over this share of its largest entry.
NULL_SHARE = 0.01
# A report is one message, so it lists no more of them than this.
MOST_UNDETERMINED = 100_000
INCONCLUSIVE = "the method did not solve its trial system, so a small residual may hide a poor x"


class Demand(enum.IntEnum):
    """What a plan must show in its trial. One that falls short is refused."""

    # The plan is kept whatever happens, and its solves warn if the trial went badly.
    NOTHING = enum.auto()
    # The residual must pass.
    RESIDUAL = enum.auto()
    # x must be right too, and the matrix must not be singular.
    ACCURACY = enum.auto()


@dataclass(frozen=True)
class Trial:
    """The terms of one trial: what is demanded, and how long it may take."""

    demand: Demand = Demand.NOTHING
    seconds: float = LAST_TRIAL_SECONDS
    steps: int = SolveOptions.max_iterations

    def is_due(self, known: Findings) -> bool:
        """Return True if this trial may tell more than is `known`, or demands something of it."""
        cut_shorter = 0 < 2 * known.cut_short_after < self.seconds
        return not known.tried or cut_shorter or self.demand is not Demand.NOTHING

    def run(
        self,
        solver: Solver,
        findings: Findings,
        local_matrices: Matrices | None,
        clock: Callable[[], float],
    ) -> Rounds[Findings]:
        """Return `findings` with what the trial has added, or raise if the demand is not met.

        If the matrices of the steps are given as `local_matrices`, no worker is asked for anything.
        """
        if self.demand is Demand.ACCURACY and solver.findings.singular:
            raise Singular("the matrix is numerically singular")
        findings = replace(findings, tried=True)
        if not (solver.needs_trial and (test := solver.problem.test_case())):
            return findings
        steps = REFINEMENT_STEPS if solver.gauge else self.steps
        verify = "sketch" if sketch.is_large(solver.problem) else "exact"
        looks = [] if solver.gauge or solver.own_verdict else [(EARLY_RTOL, EARLY_ERROR)]
        x, taken, end = test.x0, 0, clock() + self.seconds
        for rtol, most_error in [*looks, (TRIAL_RTOL, FEW_DIGITS)]:
            options = SolveOptions(rtol, max_iterations=steps - taken, verify=verify)
            job = _TrialJob(solver, test.y, x, options)
            job.local_matrices, job.time_is_up = local_matrices, lambda: clock() > end
            report = yield from judge(job, findings)
            x, taken = solver.answer(job.z), taken + job.iterations
            # A method that estimates its error tells each solve how far off it is.
            error = test.errors(x).max() if report.error_estimate is None else 0.0
            if not (report.succeeded and error <= most_error):
                break
        if report.outcome == "timeout" and not job.out_of_time:
            raise NotEnoughWorkers("the timeout passed before the workers had ended the trial")

        residual = job.relative(job.measured).max()
        if not report.succeeded and solver.layout_fault:
            raise ShardRefused(solver.layout_fault)
        if not report.succeeded and self.demand is not Demand.NOTHING:
            kind = Singular if solver.findings.singular else Unsuitable
            raise kind(f"it left a residual of {residual:.1g} in a trial of {taken} steps")
        if error <= FEW_DIGITS:
            return findings
        if report.outcome in ("timeout", "iteration_limit"):
            seconds = max(self.seconds, 1e-3) if job.out_of_time else 0.0
            return replace(findings, warning=INCONCLUSIVE, cut_short_after=seconds)
        if not (report.succeeded or (report.outcome == "stagnated" and residual < SMALL_RESIDUAL)):
            # Most solves will fail as the trial did, and say so.
            return replace(findings, notes=(*findings.notes, INCONCLUSIVE))
        flaw = f"in a trial, a residual of {residual:.1g} left a relative error of {error:.1g} in x"
        if self.demand is Demand.ACCURACY:
            raise Inaccurate(flaw)
        return replace(findings, warning=f"{flaw}; the matrix is singular or ill-conditioned")


def with_undetermined(report: Report, job: Job, findings: Findings) -> Rounds[Report]:
    """Return the report of a solve, naming the unknowns to look at if the matrix is singular.

    They are those that a null vector moves. With factors, the last correction is such a vector.
    An iteration finds one as the error that it leaves in a case whose answer is known.
    """
    solver, doubtful = job.solver, findings.singular or findings.warning not in ("", INCONCLUSIVE)
    stalled = job.options.iterations is None and report.outcome in STALLS
    if not (doubtful and stalled) or job.is_at_rounding:
        return report
    if solver.gauge and job.last_correction is not None:
        sizes = np.abs(solver.answer(job.last_correction))
    elif not solver.gauge and (test := solver.problem.test_case()):
        again = _TrialJob(solver, test.y, test.x0, SolveOptions(TRIAL_RTOL))
        again.local_matrices, again.time_is_up = None, lambda: job.out_of_time
        if not (yield from judge(again, findings)).succeeded:
            return report
        sizes = test.errors(solver.answer(again.z))
    else:
        return report
    if not len(found := np.flatnonzero((sizes > NULL_SHARE * sizes.max(axis=0)).any(axis=1))):
        return report
    more = f", and {len(found) - SHOWN_UNKNOWNS:,} more" if len(found) > SHOWN_UNKNOWNS else ""
    verb = "do not determine" if findings.singular else "barely determine, if at all,"
    advice = f"{report.advice}; the equations {verb} {unknowns_in_words(found)}{more}"
    return replace(report, advice=advice, undetermined=tuple(found[:MOST_UNDETERMINED].tolist()))


class _TrialJob(Job):
    """A job that watches the clock, and may take its steps at the master."""

    local_matrices: Matrices | None
    time_is_up: Callable[[], bool]

    def run(self, round: Round) -> Rounds[Any]:
        self.out_of_time = self.time_is_up()
        if not (self.local_matrices and isinstance(round, Steps)):
            return (yield from super().run(round))
        a, b = self.local_matrices.a, round.inputs.get("b")
        if self.local_matrices.q and "y" in round.inputs:
            b = self.local_matrices.q.dot(round.inputs["y"])
        x = round.inputs.get("x", np.zeros((a.shape[0], round.operation.columns), a.dtype))
        for weight in round.weights:
            x = blend(weight, x, a.dot(x), b)
        self.rounds, self.iterations = self.rounds + 1, self.iterations + round.steps
        return x
