"""The paper's plain iteration, run until the true residual passes.

Computing that residual costs the master as much as a step costs all the workers together. So the
change between rounds, which proves nothing, is used only to tell when it is worth computing.
"""

import numpy as np

from polylin_common.schemes.base import RightHandSide
from polylin_master.drivers.job import Job
from polylin_master.drivers.solver import Failure
from polylin_master.numerics.measures import column_norms
from polylin_master.rounds.round import Rounds

# Beyond any passing growth that an iteration could still recover its digits from.
DIVERGED = 1e6
# A residual may rise at first, so give it this many steps before comparing it with the past.
PATIENCE = 1024
ADVICE = "use the Krylov driver, which does not need A to be a contraction"


def stationary(job: Job, depth: int, source: RightHandSide) -> Rounds[Failure | None]:
    job.driver = "stationary"
    yield from job.examine(job.z)
    z, start = job.z, job.measured
    # The true residual at each doubling of the rounds, and per unit of change when last measured.
    milestones, next_milestone, per_change = [start], 1, np.zeros_like(start)
    # The plain residual over the misfit, for the history.
    share = np.ones_like(start)
    while len(job.failing) and (steps := min(depth, job.steps_left)):
        previous, z = (
            z,
            (yield from job.advance(z if job.rounds or z.any() else None, source, (1.0,) * steps)),
        )
        change = column_norms(z - previous)
        estimate = per_change * change
        job.record(estimate * share)
        frozen = change <= 4e-16 * column_norms(z)
        if frozen.any():
            # The largest unknowns of the method need not be those of x.
            x, earlier = job.solver.answer(z), job.solver.answer(previous)
            frozen &= column_norms(x - earlier) <= 1e-15 * column_norms(x)
        settled = (frozen | (estimate <= job.tolerance)).all()
        bounded = (estimate <= DIVERGED * np.maximum(start, job.reference)).all()
        if not settled and bounded and job.rounds < next_milestone:
            continue
        yield from job.examine(z)
        norms, failing = job.measured, job.failing
        share = job.finding.plain / np.where(norms > 0, norms, 1)
        per_change = norms / np.where(change > 0, change, np.inf)
        if not (norms <= DIVERGED * np.maximum(start, job.reference)).all():
            return Failure("diverged", ADVICE)
        if len(failing) and frozen[failing].all():
            return Failure("stagnated", f"rounds no longer change x; loosen rtol, or {ADVICE}")
        if job.rounds >= next_milestone:
            milestones.append(norms)
            next_milestone = 2 * job.rounds
            if job.iterations >= PATIENCE and len(milestones) > 3 and len(failing):
                gain = (norms / np.maximum(milestones[-2], milestones[-3]))[failing].min()
                if gain > 1 - 1e-6:
                    return Failure("diverged" if gain > 2 else "stagnated", ADVICE)
    if z is not job.z:
        yield from job.examine(z)
    return job.exhausted()
