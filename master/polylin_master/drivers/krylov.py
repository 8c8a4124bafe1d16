"""CG or GMRES over rounds.

A round maps z to T z + B b, where I - T = (I - A) B. So B is a polynomial preconditioner that
costs one exchange. To remove a residual r, solve (I - T) u = r and add B u to z. Preconditioning
on the right like this leaves the method's own residual equal to that of z.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from polylin_common.arrays import Array
from polylin_common.schemes.base import RightHandSide, Weights
from polylin_master.drivers.cg import cg
from polylin_master.drivers.gmres import cycle_length, gmres, widest
from polylin_master.drivers.job import Job
from polylin_master.drivers.lockstep import in_lockstep
from polylin_master.drivers.recurrence import Goal, Recurrence, unchanged
from polylin_master.drivers.solver import Failure
from polylin_master.drivers.spectrum import Spectrum
from polylin_master.numerics.measures import column_norms
from polylin_master.rounds.round import Rounds

# A cycle that leaves more than this share of the true residual has stalled.
STALLED = 0.95


@dataclass(frozen=True)
class Guide:
    """What the method knows of its iteration. `StepMethod` explains the fields."""

    spectrum: Spectrum
    metric: Array | None
    margin: float
    source: Callable[[], Array]
    precondition: Callable[[Array], Array] = unchanged


@dataclass(frozen=True)
class Rung:
    """One way to run cycles: a recurrence, and the weights of its rounds."""

    recurrence: Callable[[Array, Goal], Recurrence]
    weights: Weights
    # The most columns that share a cycle.
    width: int

    @property
    def closes(self) -> bool:
        """Whether applying B takes a round. For a single plain step, B is the identity."""
        return len(self.weights) > 1

    @property
    def steps_needed(self) -> int:
        return len(self.weights) * (1 + self.closes)


def _ladder(job: Job, depth: int, spectrum: Spectrum) -> Iterator[Rung]:
    """Ways to go on, each assuming less than the one before."""
    weights, vector, columns = spectrum.weights(depth), job.z[:, 0], job.z.shape[1]
    if spectrum.definite:
        yield Rung(cg, weights, columns)
    yield Rung(gmres, weights, widest(vector))
    if depth > 1:
        # I - T can be singular where I - A is not, and every shard also serves single steps.
        yield Rung(gmres, (1.0,), widest(vector))
    if cycle_length(vector, columns) < cycle_length(vector, 1) or (job.cramped and columns > 1):
        yield Rung(gmres, (1.0,), 1)


def krylov(job: Job, depth: int, guide: Guide) -> Rounds[Failure | None]:
    correction = yield from job.examine(job.z)
    job.driver = "cg" if guide.spectrum.definite else "gmres"
    for rung in _ladder(job, depth, guide.spectrum):
        progressing = True
        while progressing and len(job.failing) and job.steps_left >= rung.steps_needed:
            if correction is None:
                # A sketch gave only the size of the residual. One plain step gives the rest.
                source = RightHandSide("b", guide.source())
                correction = (yield from job.advance(job.z, source, (1.0,))) - job.z
                job.record(job.finding.plain)
                continue
            job.driver = rung.recurrence.__name__
            correction, progressing = yield from _cycle(job, guide, rung, correction)
    return job.exhausted() if job.steps_left <= 0 else job.stagnated()


def _cycle(
    job: Job, guide: Guide, rung: Rung, correction: Array
) -> Rounds[tuple[Array | None, bool]]:
    """Run the method once on failing columns. Tell whether that is worth repeating."""
    job.aim()
    columns, before, start = job.failing[: rung.width], job.measured, job.z
    residuals = correction[:, columns]
    sizes = column_norms(residuals)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return correction, False
    margin = guide.margin if not job.rounds else min(guide.margin, 0.2)
    reductions = np.maximum(margin * job.tolerance[columns] / before[columns], 1e-15)
    shared = None if guide.metric is None else guide.metric / guide.metric.max()
    recurrences = [
        rung.recurrence(
            residuals[:, i] / sizes[i],
            Goal(
                reductions[i],
                _metric(shared, job.row_weights(column)),
                len(columns),
                guide.precondition,
            ),
        )
        for i, column in enumerate(columns)
    ]
    multiply, keeps_basis = partial(_product, job, rung.weights), rung.recurrence is gmres
    u, sound = yield from in_lockstep(
        job, recurrences, columns, multiply, rung.steps_needed, keeps_basis
    )
    u *= sizes
    if rung.closes:
        u = yield from job.advance(None, RightHandSide("b", u), rung.weights)
    z = start.copy()
    z[:, columns] += u
    left = yield from job.examine(z)
    after = job.measured
    # Do not hand a worse iterate to the next cycle. The last one stays, since CG's residual can
    # rise while its error falls.
    passed = job.finding.passed
    worse = ~(passed | (after <= before)) if job.steps_left > 0 else ~np.isfinite(after)
    if worse.any():
        left = yield from job.examine(np.where(worse, start, z))
    gained = (after < STALLED * before) | (after <= job.tolerance) | passed
    return left, sound and bool(gained[columns].any())


def _metric(shared: Array | None, own: Array | None) -> Array | None:
    """The method's row weights times a column's own, with a peak of 1 as `shared` has."""
    if own is None:
        return shared
    own = own / own.max()
    product = own if shared is None else shared * own
    return product / product.max()


def _product(job: Job, weights: Weights, x: Array) -> Rounds[Array]:
    """Return (I - T) x."""
    return x - (yield from job.advance(x, None, weights))
