"""Iterative refinement, for workers that can solve by themselves: x <- x + solve(y - M x)."""

from collections.abc import Callable

from polylin_common.arrays import Array
from polylin_master.drivers.job import Failure, Job
from polylin_master.rounds.round import Rounds


def refinement(job: Job, solve: Callable[[Array], Rounds[Array]]) -> Rounds[Failure | None]:
    job.driver = "refinement"
    residual = job.measure(job.z)
    setbacks = 0
    while len(failing := job.failing) and job.steps_left:
        before, z = job.measured, job.z.copy()
        z[:, failing] += yield from solve(residual[:, failing])
        residual = job.measure(z)
        # The first residuals of an ill-conditioned system may rise before they fall.
        setbacks += not (job.measured < 0.5 * before)[job.failing].any()
        if setbacks == 3:
            return Failure(
                "stagnated",
                "float64 cannot do better: the matrix is singular or nearly so, or rtol too tight",
            )
    return job.exhausted()
