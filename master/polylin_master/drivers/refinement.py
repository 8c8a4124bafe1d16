"""Iterative refinement, for workers that can solve by themselves: x <- x + solve(y - M x)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_master.drivers.job import Job
from polylin_master.drivers.solver import Failure
from polylin_master.rounds.round import Blame, Reply, Rounds

# The first residuals of an ill-conditioned system may rise before they fall.
SETBACKS = 3
# The advice when refinement with the factors of a regular matrix stalls.
LOST_DIGITS = "x overflows, the matrix is nearly singular, or rtol is too tight for float64"


@dataclass(frozen=True)
class Correction:
    """What the workers found for a residual."""

    values: Array
    # Examines the replies behind it. That costs more than the solve, so it waits for a failure.
    wrong_replies: Callable[[], list[Reply]] = list
    # Whether the values are the new iterate itself, and not what to add to the old one.
    replaces: bool = False


def refinement(
    method: str, correct: Callable[[Job, Array, Array], Rounds[Correction]], job: Job
) -> Rounds[Failure | None]:
    """Refine until the verdict passes. `method` is the name to use in errors.

    `correct` is given the job, the residuals of some columns, and which columns those are.
    """
    if job.options.iterations is not None:
        raise InvalidInput(f"the {method} method has no plain steps to count; give a tolerance")
    job.driver = "refinement"
    if job.verdict.sketching and job.steps_left and not (job.rounds or job.from_zero):
        # The residual of an x0 that does not pass would cost a pass, and save no round.
        seen = job.verdict.estimate(job.z)
        if job.solver.gauge and not (seen and seen.passed.all()):
            job.start_afresh()
    if job.from_zero and job.steps_left:
        residual, finding = job.verdict.at_zero()
        job.accept(job.z, finding)
    else:
        residual = yield from job.measure(job.z)
    best, kept, repeating = job.z, job.finding, False
    setbacks = np.zeros(job.z.shape[1], int)

    def unfinished() -> Array:
        # A column that has passed is refined only until that first gains nothing.
        return (setbacks < np.where(kept.passed, kept.improvable, SETBACKS)).nonzero()[0]

    while len(columns := unfinished()) and job.steps_left:
        job.aim()
        start, before, every = job.z, job.finding, len(columns) == len(setbacks)
        correction = yield from correct(job, residual if every else residual[:, columns], columns)
        z = job.last_correction = correction.values
        if not (correction.replaces or job.from_zero):
            z = z + (start if every else start[:, columns])
        if not every:
            z, changed = start.copy(), z
            z[:, columns] = changed
        left = yield from job.measure(z)
        wrong = correction.wrong_replies() if len(job.failing) else []
        if (wrong or repeating) and (repeating := (yield Blame(wrong))):
            job.accept(start, before)
            continue
        if (job.finding.passed & ~job.finding.improvable).all():
            return None
        if not (finite := np.isfinite(job.measured)).all():
            job.accept(np.where(finite, z, start), job.finding.where(finite, before))
            left = np.where(finite, left, residual)
        residual, now, least = left, job.finding, job.misfit(kept)
        gained = (now.estimate < 0.5 * kept.estimate) | ~kept.passed & (job.measured < 0.5 * least)
        setbacks[columns] += ~gained[columns]
        better = np.where(
            kept.passed,
            now.passed & ~(now.improvable & (now.estimate > kept.estimate)),
            now.passed | (job.measured <= least) | gained,
        )
        best, kept = (
            job.z if better.all() else np.where(better, job.z, best),
            now.where(better, kept),
        )
    if best is not job.z:
        job.accept(best, kept, job.sketched)
    return job.exhausted() if len(unfinished()) else job.stagnated()
