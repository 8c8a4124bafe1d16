"""A plan at work: its method, its shards on the workers, and the solver that uses them."""

import asyncio
import contextlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from polylin_common.arrays import CHUNK_BYTES
from polylin_common.on_disk import on_disk
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes.base import Matrices, StepScheme
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.placement import Placement
from polylin_master.cluster.shared_pass import SharedPass
from polylin_master.drivers.solver import Findings, Solver
from polylin_master.drivers.trial import TRIAL_RTOL, Trial
from polylin_master.gate import Admission
from polylin_master.methods import Method
from polylin_master.planning.planner import Workload
from polylin_master.problems import Stored
from polylin_master.rounds.batching import Batcher
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.deployment import Deployment
from polylin_master.rounds.exchange import Exchange
from polylin_master.rounds.round import Rounds
from polylin_master.systems.record import promised_stragglers
from polylin_master.verdict import sketch

# A trial with a dense matrix runs at the master if it reads no more than this in all.
MOST_TRIAL_BYTES = 2e10


@dataclass(frozen=True, eq=False)
class LivePlan:
    """A plan that solves can use. Setting it up or trying it returns a new one in its place."""

    method: Method
    deployment: Deployment
    findings: Findings
    # None until the rounds that the method needs for its set-up have been run.
    solver: Solver | None
    batcher: Batcher = field(default_factory=Batcher)

    @property
    def placement(self) -> Placement:
        return self.deployment.placement

    def lacks(self, trial: Trial | None) -> bool:
        """Return True if a solve must wait for this trial. Factors estimate their own error."""
        return bool(trial and not self.method.factors and trial.is_due(self.findings))

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep the system's other plans from taking its room, for the length of the block."""
        self.deployment.users += 1
        try:
            yield
        finally:
            self.deployment.users -= 1

    @property
    def steps_at_master(self) -> Matrices | None:
        """The matrices of its steps, if the master is to take those of the trial itself.

        That needs no worker and no room on one, and is quicker unless the matrix is large.
        """
        scheme, matrix = self.placement.scheme, self.method.problem.matrix
        if not (self.solver and isinstance(scheme, StepScheme)) or on_disk(matrix):
            return None
        steps = self.deployment.rounds * scheme.plan.depth
        quick = self.deployment.sparse or steps * matrix.nbytes <= MOST_TRIAL_BYTES
        return scheme.matrices if quick else None

    async def prepared(
        self,
        cluster: Cluster,
        admitted: Admission,
        timeout: float,
        trial: Trial | None,
        transposed: bool = False,
    ) -> "LivePlan":
        """Return the plan with a solver, and with the findings of the trial if there is one.

        Each round may wait for workers for `timeout` seconds. With `transposed`, the solver is
        that of the transposed problem.
        """

        def rounds() -> Rounds[LivePlan]:
            solver = yield from _finished(self.solver or self.method.solver(self.placement.scheme))
            if transposed and solver.transposed:
                solver = yield from _finished(solver.transposed())
            findings = solver.findings.including(self.findings)
            if transposed and not self.method.factors:
                # An iteration may be accurate only one way round, so it needs its own trial.
                findings = Findings(findings.singular)
            if trial and (solver.layout_fault or trial.is_due(findings)):
                afresh = replace(solver.findings, singular=findings.singular)
                findings = yield from trial.run(
                    solver, afresh, self.steps_at_master, time.monotonic
                )
            return replace(self, findings=findings, solver=solver)

        # The timeout is for waiting, so the work of a round does not count.
        seconds = timeout + 20 * self.deployment.layout.work / cluster.model.compute_rate
        now, held = asyncio.get_running_loop().time, admitted.memory.nbytes
        with Exchange(
            self.deployment, self.batcher, cluster, TRIAL_RTOL, admitted, held
        ) as exchange:
            return await exchange.drive(rounds(), lambda: now() + seconds)


def _finished(solver: Solver | Rounds[Solver]) -> Rounds[Solver]:
    return solver if isinstance(solver, Solver) else (yield from solver)


def assemble(
    cluster: Cluster,
    label: str,
    encoding: str,
    method: Method,
    workload: Workload,
    plan: Plan,
    options: PlanOptions,
    arranged: Stored,
    known: Findings,
) -> LivePlan:
    """Do the master's own work for a plan. No shard moves until the cluster places it."""
    scheme, problem = method.scheme(plan, arranged), method.problem
    # A dense shard is encoded a panel at a time, and a sparse one whole, with a copy on the way.
    nbytes = 2 * min(plan.shard_bytes, 2 * problem.matrix.data.nbytes) if problem.sparse else 0
    room = partial(cluster.encoding_room, nbytes + min(3 * CHUNK_BYTES, plan.shard_bytes))
    shared_pass = SharedPass.of(scheme, cluster.account)
    limit, kernel = options.max_shard_bytes, method.kernel_for(problem)
    placement = Placement(
        label, encoding, scheme, cluster.changed, room, limit, kernel, shared_pass
    )
    placement.promised = promised_stragglers(plan, options)
    layout, check = replace(workload.layout(plan), plan=plan), None
    placement.peak, solver = int(layout.peak_bytes), method.solver(scheme)
    if isinstance(scheme, StepScheme):
        check, plain = RoundCheck(scheme.matrices), (1.0,) * plan.depth
        if not scheme.matrices.a.sparse:
            # No solve may have to read a dense matrix for its check.
            check.keep(plain, prefixes=True)
        counted = options.iterations is not None and scheme.matrices.a.sparse
        if isinstance(solver, Solver):
            check.keep(plain if counted else workload.weights(plan.depth))
    rounds = workload.rounds(plan.depth) * layout.stages
    deployment = Deployment(placement, layout, check, problem.dtype, problem.sparse, rounds)
    if not isinstance(solver, Solver):
        return LivePlan(method, deployment, known, None)
    if sketch.is_large(problem) and options.iterations is None:
        # The sketches are made now, so that no solve reads the matrix for them.
        _ = solver.sketches
    return LivePlan(method, deployment, solver.findings.including(known), solver)


def memory_of(plans: Iterable[LivePlan]) -> int:
    """Return the memory that these plans keep at the master. What they share counts once."""
    owners: set[Any] = set()
    for plan in plans:
        owners |= {plan.method, plan.method.problem, plan.placement.scheme, plan.deployment.check}
        owners |= {plan.solver, plan.solver.problem} if plan.solver else set()
    return sum(owner.nbytes for owner in owners if owner)
