"""Iterative refinement, for workers that can solve by themselves: x <- x + solve(y - M x)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polylin_common.arrays import Array
from polylin_master.drivers.job import Failure, Job
from polylin_master.rounds.round import Blame, Reply, Rounds

# The first residuals of an ill-conditioned system may rise before they fall.
SETBACKS = 3


@dataclass(frozen=True)
class Correction:
    values: Array
    # Examines the replies behind it. That costs more than the solve, so it waits for a failure.
    wrong_replies: Callable[[], list[Reply]] = list


def refinement(
    job: Job, correct: Callable[[Array, Array], Rounds[Correction]], advice: str
) -> Rounds[Failure | None]:
    """`correct` is given the residuals of the failing columns, and which columns those are."""
    job.driver = "refinement"
    if job.from_zero:
        residual = job.y
        job.accept(job.z, job.reference)
    else:
        residual = job.measure(job.z)
    best, least, setbacks, repeating = job.z, job.measured, 0, False
    while len(failing := job.failing) and job.steps_left and setbacks < SETBACKS:
        start, before, every = job.z, job.measured, len(failing) == len(job.measured)
        correction = yield from correct(residual if every else residual[:, failing], failing)
        if every:
            z = correction.values if job.from_zero else start + correction.values
        else:
            z = start.copy()
            z[:, failing] += correction.values
        left = job.measure(z)
        wrong = correction.wrong_replies() if len(job.failing) else []
        if (wrong or repeating) and (repeating := (yield Blame(wrong))):
            job.accept(start, before)
            continue
        if not (finite := np.isfinite(job.measured)).all():
            job.accept(np.where(finite, z, start), np.where(finite, job.measured, before))
            left = np.where(finite, left, residual)
        residual, better = left, job.measured <= least
        setbacks += not (job.measured < 0.5 * least)[failing].any()
        best = job.z if better.all() else np.where(better, job.z, best)
        least = np.minimum(least, job.measured)
    if best is not job.z:
        job.accept(best, least)
    return Failure("stagnated", advice) if setbacks == SETBACKS else job.exhausted()
