"""The one way in which a plan is made.

Preprocess, `replan`, `update`, repair, a transposed solve and plain steps all come here. They
differ only in their candidates, and in what they do with the plan that passes.
"""

import asyncio
import enum
import itertools
import logging
import secrets
from collections.abc import Awaitable, Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from polylin_common.errors import (
    InvalidInput,
    NotEnoughWorkers,
    PlanRefused,
    PolyLinError,
    ShardRefused,
)
from polylin_common.records import DEFAULT_SOLVES, Comparison, Plan, PlanOptions
from polylin_common.work import draw, interruptible
from polylin_master.cluster.link import Link
from polylin_master.cluster.placement import Placement
from polylin_master.drivers.solver import Findings
from polylin_master.gate import Admission
from polylin_master.methods import Method
from polylin_master.methods.auto import Wishes, candidates
from polylin_master.methods.candidate import Candidate, Recipe
from polylin_master.numerics.cores import all_cores
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.refusals import REFUSALS, Singular
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.live_plan import LivePlan, assemble
from polylin_master.systems.record import load, save
from polylin_master.systems.stages import Stages
from polylin_master.systems.store import Entry
from polylin_master.systems.system import System

log = logging.getLogger(__name__)
T = TypeVar("T")

# How often one candidate is tried again on other terms.
MOST_RETRIES = 12
# Solves with a system's old values get this long to end, before their plan makes way for the new.
DRAIN_SECONDS = 5.0


class Eviction(enum.Enum):
    """When a system's present plans give up their room on the workers for a new one."""

    # The new plan is the best one that fits once they are gone. They go only if it needs that.
    IF_NEEDED = enum.auto()
    # Any plan that fits beside them is preferred.
    LAST_RESORT = enum.auto()
    NEVER = enum.auto()


class _Retry(Exception):
    """A candidate has failed in a way that other terms may mend."""

    def __init__(self, fallback: Candidate) -> None:
        self.fallback = fallback


@dataclass
class PlanBuilder:
    """Tries candidates in turn, until one is on the workers and has passed its trial.

    Each goes through the same stages: derive, lay out, reserve and place, set up, try. If none
    passes, whatever made way for them is put back, and nothing has changed.
    """

    catalog: Catalog
    problem: Problem
    # The plan's name in logs and in `status`.
    label: str
    admitted: Admission
    # The system that the plan is for, if it exists already.
    system: System | None
    # Where to store what is derived. It is None for an extra plan, which is never stored.
    entry: Entry | None = None
    eviction: Eviction = Eviction.IF_NEEDED
    # For an update: the old plan, and what was arranged for it. It stays if it still suits.
    precedent: tuple[Plan, Stored] | None = None
    # For a repair: the only workers to plan for, and a check that refuses a plan that is no better.
    # The check is given the plan, and a function that predicts any plan's seconds for a solve.
    among: Collection[Link] | None = None
    vet: Callable[[Plan, Callable[[Plan], float]], None] | None = None
    # Whether to keep slots for workers that the system has lost for the moment.
    awaits_lost_workers: bool = False
    stages: Stages = field(default_factory=lambda: Stages(0))

    def __post_init__(self) -> None:
        # Seconds to wait for workers or memory, each time that they are needed.
        self._timeout = self.admitted.seconds_left
        self._held_before = self.admitted.memory.nbytes
        self._refused: list[tuple[str, PolyLinError]] = []
        self._saved: Method | None = None
        self._placed: Placement | None = None
        self._evicted: list[Placement] = []

    async def listed(self, wishes: Wishes) -> Iterator[Candidate]:
        """Return `auto`'s candidates for the cluster as it is now."""
        own = self.system.placements if self.system else []
        return candidates(self.problem, wishes, await self._resources(own))

    async def build(
        self, listed: Iterator[Candidate], swap_in: Callable[[LivePlan, Candidate], Awaitable[None]]
    ) -> None:
        """Give the first plan that passes to `swap_in`, or else raise the last refusal."""
        self.admitted.idle = self._lacks_workers
        try:
            await swap_in(*await self._first_to_pass(listed))
        finally:
            if not (self._placed and self._placed.in_service):
                self._withdraw()
                # The refusal's traceback holds the arrays of the last candidate, in a cycle.
                self.catalog.needs_gc = True
                for placement in self._evicted:
                    self.catalog.cluster.place(placement)
            self.problem.forget_results()
            if self.system:
                self.system.making_way_for.discard(self.admitted)
            self.catalog.cluster.reconcile()

    async def _first_to_pass(self, listed: Iterator[Candidate]) -> tuple[LivePlan, Candidate]:
        while found := await self._work(partial(next, listed, None)):
            if not (candidate := found.after(self._refused)):
                continue
            memory = self.admitted.memory
            held = memory.nbytes
            try:
                return await self._attempt(candidate), candidate
            except _Retry as retry:
                listed = itertools.chain([retry.fallback], listed)
            except REFUSALS as refusal:
                log.info("%s: %s is ruled out: %s", self.label, candidate.name, refusal)
                last_resort = self.eviction is Eviction.LAST_RESORT and not candidate.may_evict
                if last_resort and isinstance(refusal, PlanRefused):
                    afresh = replace(candidate, refusal=None, most_parts=None, may_evict=True)
                    listed = itertools.chain([afresh], listed)
                # The traceback would keep the candidate's arrays.
                self._refused.append((candidate.name, refusal.with_traceback(None)))
            self._withdraw()
            # What this candidate drew must not count against the next.
            memory.resize(min(memory.nbytes, held))
        raise self._refused[-1][1]

    async def _attempt(self, candidate: Candidate) -> LivePlan:
        cluster, own = self.catalog.cluster, self._evictable(candidate)
        resources = _able(await self._resources(own), candidate)
        plan, least_shard_bytes = await self._work(
            lambda: self._lay_out(candidate, self._derive(candidate.recipe), resources)
        )
        prepared = partial(plan.prepared, cluster, self.admitted, self._timeout, candidate.trial)
        if not plan.method.kernel and plan.solver and (plan.steps_at_master or not candidate.trial):
            # This needs no worker, so nothing is evicted for a plan that would fail its trial.
            plan = await prepared()
            await self._place(plan.placement, candidate)
            return plan
        await self._place(plan.placement, candidate)
        try:
            await self._await_shards(plan.placement)
            self.stages.trying = candidate.trial is not None
            plan = await prepared()
        except ShardRefused as refusal:
            raise _Retry(
                self._fallback(candidate, plan.placement, refusal, least_shard_bytes)
            ) from None
        plan.placement.adopt_sizes()
        plan.deployment.layout = replace(plan.deployment.layout, plan=plan.placement.scheme.plan)
        return plan

    def _derive(self, recipe: Recipe) -> Method:
        """Make the method, and store what it has derived."""
        method = recipe.method()
        if self.entry is None or recipe.already_stored or method is self._saved:
            return method
        derived = method.derived
        self.entry.discard(method.name)
        save(self.entry, derived, method.name)
        if any(
            isinstance(v, np.ndarray) and v.ndim == 2 and v.size > 1 << 20 for v in derived.values()
        ):
            # Let go of a dense inverse or normal matrix, and map it from its file.
            method = recipe.made = recipe.kind(self.problem, load(self.entry, method.name))
        self._saved = method
        return method

    def _lay_out(
        self, candidate: Candidate, method: Method, resources: Resources
    ) -> tuple[LivePlan, float]:
        """Return the best plan for the method, and the least that one of its shards could take."""
        options = method.constrain(candidate.options, candidate.named)
        workload = method.workload(resources.limits.memory)
        plan, earlier = self.precedent or (None, None)
        stays = candidate.recipe.old_layout_applies and not candidate.refusal
        if not (plan and stays and _still_suits(plan, workload, options, resources)):
            try:
                allowed = workload.with_at_most(candidate.most_parts)
                plan, earlier = resources.compare(allowed, options).candidates[0].plan, None
            except PlanRefused as refusal:
                raise _explained(candidate, workload) if candidate.refusal else refusal from None
        if self.vet:
            self.vet(plan, lambda any_plan: resources.seconds(workload, any_plan, options))
        estimated = workload.layout(plan)
        draw(estimated.master_bytes, "the interface between parts")
        encoding = secrets.token_hex(8)
        arranged = method.arrange(plan, earlier, options.solves or DEFAULT_SOLVES)
        if self.entry:
            save(self.entry, arranged, encoding)
        cluster, known = self.catalog.cluster, self._known(candidate)
        live = assemble(
            cluster, self.label, encoding, method, workload, plan, options, arranged, known
        )
        if earlier is not None and self.system and self.system.main:
            live.placement.peak = self.system.main.placement.peak
        live.placement.peak = max(live.placement.peak, int(candidate.peak_ratio * plan.shard_bytes))
        return live, workload.at_best * estimated.plan.shard_bytes

    def _known(self, candidate: Candidate) -> Findings:
        """Return what the system's present plan and the refused candidates have shown."""
        singular = any(isinstance(error, Singular) for _, error in self._refused)
        main = self.system and self.system.main
        if main and candidate.recipe.already_stored:
            return main.findings
        # A plan that is not stored is for the system's own matrix, or its transpose.
        if main and (self.entry is None or main.method.problem is self.problem):
            singular |= main.findings.singular
        return Findings(singular and not candidate.recipe.kind.factors)

    def _evictable(self, candidate: Candidate) -> list[Placement]:
        """Return the system's own plans that may give up their room for this candidate.

        The stored plan does so only if it can be made again, or its successor is sure to fit.
        """
        system = self.system
        if not (
            system and system.main and (self.eviction is Eviction.IF_NEEDED or candidate.may_evict)
        ):
            return []
        stored, own = system.main.placement, system.placements
        sure = self.entry is not None and not candidate.recipe.kind.kernel
        if sure or self.catalog.cluster.could_remake(stored, self.catalog.rivals(own)):
            return own
        return [placement for placement in own if placement is not stored]

    async def _place(self, placement: Placement, candidate: Candidate) -> None:
        """Reserve the plan's room on the workers, and start to send its shards."""
        cluster, system = self.catalog.cluster, self.system
        rivals = self.catalog.rivals(self._evictable(candidate))
        if system and set(system.placements) & set(cluster.in_the_way(placement, rivals)):
            system.making_way_for.add(self.admitted)
            if self.entry not in (None, system.entry):
                now = asyncio.get_running_loop().time()
                await cluster.until(lambda: not system.calls, now + DRAIN_SECONDS)
                rivals = self.catalog.rivals(self._evictable(candidate))
        # The room is checked and taken with no wait in between, so no two plans get the same.
        if not cluster.has_room(placement, rivals):
            if candidate.retries >= MOST_RETRIES:
                raise PlanRefused("other systems keep taking the workers' memory; try again")
            raise _Retry(replace(candidate, retries=candidate.retries + 1))
        self._placed = self.stages.placement = placement
        self._evicted += cluster.place(placement, rivals)

    async def _await_shards(self, placement: Placement) -> None:
        def refusal() -> ShardRefused | None:
            """A refusal for want of memory counts only if no other worker takes the slot."""
            error, _ = placement.refusal or (None, None)
            return error if error and (placement.vacant or not error.nbytes) else None

        self.admitted.step_aside()
        await self.catalog.cluster.settle(placement, self.deadline(), refusal)
        if error := refusal():
            raise error
        if placement.redundancy < 0:
            raise NotEnoughWorkers(f"the timeout passed: {placement.shortfall}")

    def _fallback(
        self,
        candidate: Candidate,
        placement: Placement,
        refusal: ShardRefused,
        least_shard_bytes: float,
    ) -> Candidate:
        """Return the candidate on terms that rule out the layout which the workers refused."""
        log.info("%s: %s as %s: %s", self.label, candidate.name, placement.scheme.plan, refusal)
        again = replace(candidate, retries=candidate.retries + 1, refusal=refusal)
        if again.retries > MOST_RETRIES:
            return replace(again, most_parts=0)
        if not (refusal.nbytes and placement.refusal):
            # Fewer parts have other interiors.
            return replace(again, most_parts=placement.scheme.plan.parts - 1)
        # Even the smallest that this shard could be needs more than that worker had free. So the
        # next plan has smaller shards, or roomier workers, or the room of the system's old plan.
        _, worker = placement.refusal
        free = worker.total_memory - self.catalog.cluster.committed([placement])[worker]
        ratio = 1.01 * free / max(least_shard_bytes, 1)
        return replace(again, peak_ratio=max(candidate.peak_ratio, ratio))

    def _withdraw(self) -> None:
        if self._placed:
            self._placed.retire()
        self._placed, self.stages.trying = None, False

    def _lacks_workers(self) -> bool:
        placed = self._placed
        return placed is not None and placed.redundancy < 0 and not placed.transfers

    def deadline(self) -> float:
        """Return the deadline for a wait that begins now. Work does not count against a timeout."""
        self.admitted.deadline = asyncio.get_running_loop().time() + self._timeout
        return self.admitted.deadline

    async def _resources(self, own: list[Placement]) -> Resources:
        resources = await self.catalog.resources(self.deadline(), own, among=self.among)
        main = self.system and self.system.main
        if not (self.awaits_lost_workers and main):
            return resources
        lost = main.placement.scheme.plan.workers - len(resources.workers)
        return replace(resources, absent=max(0, lost))

    async def _work(self, function: Callable[[], T]) -> T:
        work, memory = all_cores(self.problem.matrix)(function), self.admitted.memory
        return await interruptible(work, memory, self._timeout, base=self._held_before)


def predict(problem: Problem, wishes: Wishes, resources: Resources) -> Comparison:
    """Return the plans for the method that would be tried first.

    Nothing is sent to the workers, and no trial is run.
    """
    refused: list[tuple[str, PolyLinError]] = []
    with all_cores(problem.matrix):
        for found in candidates(problem, wishes, resources):
            if not (candidate := found.after(refused)):
                continue
            try:
                able, method = _able(resources, candidate), candidate.recipe.method()
                fitted = method.constrain(candidate.options, candidate.named)
                comparison = able.compare(method.workload(able.limits.memory), fitted, others=True)
            except REFUSALS as refusal:
                refused.append((candidate.name, refusal))
            else:
                return replace(
                    comparison,
                    method=method.name,
                    method_reason=candidate.explanation(),
                    estimates=candidate.estimates,
                )
    raise refused[-1][1]


def _able(resources: Resources, candidate: Candidate) -> Resources:
    """Return the workers that can run the candidate, with the room that they have for it."""
    kind, needed = candidate.recipe.kind, (candidate.options.stragglers or 0) + 1
    kernel = kind.kernel_for(candidate.recipe.problem)
    return resources.having(kernel, kind.name, needed).for_peak(candidate.peak_ratio)


def _still_suits(
    plan: Plan, workload: Workload, options: PlanOptions, resources: Resources
) -> bool:
    """New values may have cost the matrix its symmetry, and so changed the shards or the depth."""
    layout = workload.layout(plan)
    if plan.depth > (options.depth or options.iterations or workload.deepest):
        return False
    # The sizes of a method's own layouts are estimates, and the plan has the true ones.
    no_larger = bool(workload.own_layouts) or layout.plan.shard_bytes <= plan.shard_bytes
    return no_larger and resources.can_serve(replace(layout, plan=plan))


def _explained(candidate: Candidate, workload: Workload) -> PolyLinError:
    """Return the error for a candidate that workers have refused, once no other layout is left."""
    refusal, parts = candidate.refusal, candidate.options.parts or 1
    assert refusal
    if refusal.nbytes:
        return PlanRefused(f"{refusal}; {candidate.name} does not fit, so {workload.if_too_large}")
    if parts > 1:
        return InvalidInput(f"in {parts} parts, {refusal}; leave the parts open, or give fewer")
    kind = Singular if "matrix is singular" in str(refusal) else InvalidInput
    return kind(f"{refusal}; with the method left open, another is tried")
