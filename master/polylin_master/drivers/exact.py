"""Exactly n plain steps: the paper's PolyLin and MRPolyLin."""

import numpy as np

from polylin_common.schemes.base import RightHandSide
from polylin_master.drivers.job import Job
from polylin_master.drivers.solver import Failure
from polylin_master.rounds.round import Rounds


def exact(job: Job, depth: int, source: RightHandSide) -> Rounds[Failure | None]:
    job.driver = "exact"
    while steps := min(depth, job.steps_left):
        z = yield from job.advance(job.z, source, (1.0,) * steps)
        if not np.isfinite(z).all():
            return Failure("diverged", "the iterates overflowed, so A is not a contraction")
        job.z = z
    return None if job.iterations == job.options.iterations else job.exhausted()
