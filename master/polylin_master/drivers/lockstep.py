"""Running a Krylov recurrence for each of several columns, on products that they share."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from polylin_common.arrays import Array
from polylin_master.drivers.gmres import SHORTEST_CYCLE, cycle_length
from polylin_master.drivers.job import Job
from polylin_master.drivers.recurrence import Recurrence
from polylin_master.rounds.round import Draw, Rounds


def in_lockstep(
    job: Job,
    recurrences: list[Recurrence],
    columns: Array,
    multiply: Callable[[Array], Rounds[Array]],
    steps_needed: int,
    keeps_basis: bool,
) -> Rounds[tuple[Array, bool]]:
    """Return the solutions for these columns of the job, and whether the method suited them all.

    `multiply` applies the operator. That is done only while the job has `steps_needed` left.
    """
    start, estimates, sound = job.finding.plain, job.finding.plain.copy(), True
    wanted = {i: next(recurrence)[0] for i, recurrence in enumerate(recurrences)}
    u = np.empty((len(wanted[0]), len(columns)), job.z.dtype)
    # A basis takes memory only as it fills, so that is drawn in instalments, of so many vectors.
    done, drawn, refused = 0, 0 if keeps_basis else math.inf, False
    while wanted:
        products: Iterable[Array | None] = [None] * len(wanted)
        if (done := done + 1) > drawn:
            drawn = min(
                done + max(done // 2, SHORTEST_CYCLE // 2), cycle_length(u[:, 0], len(columns))
            )
            granted = yield Draw(int(drawn) * u.nbytes, optional=done > SHORTEST_CYCLE)
            refused = granted is False
            job.cramped |= refused
        if job.steps_left >= steps_needed and not refused:
            x = np.stack(list(wanted.values()), axis=1)
            products = np.ascontiguousarray((yield from multiply(x)).T)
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
