"""CG or GMRES over rounds.

A round maps z to T z + B b, where I - T = (I - A) B. So B is a polynomial preconditioner that
costs one exchange. To remove a residual r, solve (I - T) u = r and add B u to z. Preconditioning
on the right like this leaves the method's own residual equal to that of z.
"""

from collections.abc import Callable, Iterable

import numpy as np

from polylin_common.arrays import Array
from polylin_common.schemes.base import Source, Weights
from polylin_master.drivers.cg import cg
from polylin_master.drivers.gmres import gmres
from polylin_master.drivers.job import Failure, Job, Rounds
from polylin_master.drivers.recurrence import Goal, Recurrence
from polylin_master.numerics import column_norms

# A cycle that leaves more than this share of the true residual has stalled.
STALLED = 0.95

Method = Callable[[Array, Goal], Recurrence]


def krylov(job: Job, depth: int) -> Rounds[Failure | None]:
    correction = job.measure(job.z)
    weights = job.spectrum.weights(depth)
    # Each rung assumes less than the one before. I - T can be singular where I - A is not, so the
    # last one uses single steps, which every shard also serves.
    ladder: list[tuple[Method, Weights]] = [(cg, weights)] if job.spectrum.definite else []
    ladder.append((gmres, weights))
    if depth > 1:
        ladder.append((gmres, (1.0,)))
    job.driver = ladder[0][0].__name__
    for method, weights in ladder:
        closing = len(weights) if len(weights) > 1 else 0
        progressing = True
        while progressing and len(job.failing) and job.steps_left >= len(weights) + closing:
            job.driver = method.__name__
            correction, progressing = yield from _cycle(job, method, weights, closing, correction)
    if job.steps_left <= 0:
        return job.exhausted()
    if job.relative(job.measured).max() < 1e-10:
        return Failure("stagnated", "that is all the accuracy that float64 gives here; loosen rtol")
    return Failure(
        "stagnated",
        "the matrix may be singular, or too ill-conditioned for this method; "
        "try the method 'inverse', or least squares",
    )


def _cycle(
    job: Job, method: Method, weights: Weights, closing: int, correction: Array
) -> Rounds[tuple[Array, bool]]:
    """Run the method once on every failing column. Tell whether that is worth repeating."""
    columns, before, start = job.failing, job.measured, job.z
    residuals = correction[:, columns]
    sizes = column_norms(residuals)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return correction, False
    margin = job.problem.margin if not job.rounds else min(job.problem.margin, 0.2)
    reductions = np.maximum(margin * job.tolerance[columns] / before[columns], 1e-15)
    metric = job.problem.metric
    metric = None if metric is None else metric / metric.max()
    recurrences = [
        method(residuals[:, i] / sizes[i], Goal(reductions[i], metric, len(columns)))
        for i in range(len(columns))
    ]
    u, sound = yield from _in_lockstep(job, recurrences, columns, weights, closing)
    u *= sizes
    if closing:
        u = yield from job.advance(np.zeros_like(u), Source("b", u), weights)
    z = start.copy()
    z[:, columns] += u
    correction = job.measure(z)
    after = job.measured
    # Do not hand a worse iterate to the next cycle. The last one stays, since CG's residual can
    # rise while its error falls.
    worse = ~(after <= before) if job.steps_left > 0 else ~np.isfinite(after)
    if worse.any():
        correction = job.measure(np.where(worse, start, z))
    return correction, sound and bool((after < STALLED * before)[job.failing].any())


def _in_lockstep(
    job: Job, recurrences: list[Recurrence], columns: Array, weights: Weights, closing: int
) -> Rounds[tuple[Array, bool]]:
    """Give each column's recurrence its products, all from shared rounds, until each ends."""
    u = np.empty((len(job.z), len(columns)), job.z.dtype)
    start, estimates, sound = job.measured, job.measured.copy(), True
    wanted = {i: next(recurrence)[0] for i, recurrence in enumerate(recurrences)}
    while wanted:
        products: Iterable[Array | None] = [None] * len(wanted)
        if job.steps_left >= len(weights) + closing:
            x = np.stack(list(wanted.values()), axis=1)
            products = np.ascontiguousarray((x - (yield from job.advance(x, None, weights))).T)
        for i, product in zip(list(wanted), products, strict=True):
            try:
                wanted[i], reduction = recurrences[i].send(product)
            except StopIteration as stop:
                del wanted[i]
                u[:, i], reduction, column_sound = stop.value
                sound &= column_sound
            estimates[columns[i]] = reduction * start[columns[i]]
        job.record(estimates)
    return u, sound
