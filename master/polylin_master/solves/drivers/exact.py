"""Exactly n plain steps: the paper's PolyLin and MRPolyLin."""

import numpy as np

from polylin_common.schemes.base import Source
from polylin_master.solves.drivers.job import Failure, Job, Rounds


def exact(job: Job, depth: int, workers_hold_q: bool) -> Rounds[Failure | None]:
    job.driver = "exact"
    source = Source("y", job.y) if workers_hold_q else Source("b", job.problem.source(job.y))
    while steps := min(depth, job.steps_left):
        z = yield from job.advance(job.z, source, (1.0,) * steps)
        if not np.isfinite(z).all():
            return Failure("diverged", "the iterates overflowed, so A is not a contraction")
        job.z = z
    return None if job.iterations == job.options.iterations else job.exhausted()
