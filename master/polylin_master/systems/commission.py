"""From a problem to a plan that works: choose a method, plan it, and try it on the workers."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from polylin_common.account import Reservation
from polylin_common.errors import InvalidInput, NotEnoughWorkers, PlanRefused, ShardRefused
from polylin_common.records import Comparison, Plan, PlanOptions
from polylin_common.work import draw, interruptible
from polylin_master.cluster.placement import Placement
from polylin_master.methods import Method
from polylin_master.methods.base import SINGULAR, TRIAL_RTOL
from polylin_master.methods.choice import REFUSALS, Choice, Pick
from polylin_master.methods.local_solves import Factored
from polylin_master.methods.whole import WholeSolves
from polylin_master.numerics.cores import all_cores
from polylin_master.planning.planner import Workload
from polylin_master.problems import Stored
from polylin_master.refusals import Singular
from polylin_master.rounds.exchange import Exchange
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.deployment import Deployment, deploy
from polylin_master.systems.record import load, save
from polylin_master.systems.stages import Stages
from polylin_master.systems.store import Entry
from polylin_master.systems.system import System

log = logging.getLogger(__name__)
T = TypeVar("T")

# How often to plan afresh when other calls take the workers' memory first.
RACES = 3
# The interface of a plan in parts, its pieces, and its factors.
INTERFACE_COPIES = 3


def predict(choice: Choice) -> Comparison:
    """The plans for the method that would be tried first. No trial is run."""
    with all_cores(choice.problem.matrix):
        return _predict(choice)


def _predict(choice: Choice) -> Comparison:
    for pick in choice.picks():
        try:
            method = pick.build()
            options = method.constrain(choice.options, not choice.automatic)
            workload = method.workload(choice.resources.limits.memory)
            comparison = choice.resources_for(method).compare(workload, options, others=True)
        except REFUSALS as refusal:
            if pick.last:
                raise
            choice.reject(pick.name, refusal)
        else:
            return replace(
                comparison,
                method=method.name,
                method_reason=choice.explain(pick, method),
                estimates=tuple(choice.estimates.values()),
            )
    raise AssertionError("the last pick returns or raises")


@dataclass
class Commission:
    catalog: Catalog
    choice: Choice
    label: str
    # Where to store what is derived; None for a plan that is not to outlive the master.
    entry: Entry | None
    # A system whose memory on the workers the new plan may take.
    making_way: System | None
    memory: Reservation
    # Seconds to wait for workers or memory, each time that they are needed. Work is not counted.
    patience: float
    # The plan of the system's earlier values, with what was arranged for it, to be tried first.
    precedent: tuple[Plan, Stored] | None = None
    stages: Stages = field(default_factory=lambda: Stages(0))
    evicted: list[Placement] = field(default_factory=list)
    _trying: Placement | None = None

    def lacks_workers(self) -> bool:
        """Whether its trial can only wait."""
        trying = self._trying
        return trying is not None and trying.redundancy < 0 and not trying.transfers

    async def run(self) -> tuple[Deployment, str]:
        """The deployment, which has its room on the workers, and the reason for its method."""
        picks, self._base = self.choice.picks(), self.memory.nbytes
        while True:
            pick = await self._work(partial(_next, picks))
            try:
                method = await self._work(partial(self._build, pick))
                deployment = await self._plan(method, pick)
                if self.choice.singular and not isinstance(method, Factored):
                    method.warning = SINGULAR
                return deployment, self.choice.explain(pick, method)
            except REFUSALS as refusal:
                if pick.last:
                    raise
                log.info("%s: %s is ruled out: %s", self.label, pick.name, refusal)
                self.choice.reject(pick.name, refusal)

    async def _work(self, function: Callable[[], T]) -> T:
        work = all_cores(self.choice.problem.matrix)(function)
        return await interruptible(work, self.memory, self.patience, base=self._base)

    def withdraw(self, deployment: Deployment) -> None:
        """Give up a plan's room, to those that made way for it."""
        deployment.placement.retire()
        while self.evicted:
            self.catalog.cluster.place(self.evicted.pop())
        self.catalog.cluster.reconcile()

    def _build(self, pick: Pick) -> Method:
        method = pick.build()
        if self.entry is None or (method is self.choice.known and not self.choice.untried):
            return method
        derived = method.to_store()
        self.entry.discard(method.name)
        save(self.entry, derived, method.name)
        if not any(
            isinstance(each, np.ndarray) and each.size > 1 << 20 and each.ndim == 2
            for each in derived.values()
        ):
            return method
        # Let go of a dense inverse or normal matrix, and map it from its file.
        return type(method)(method.problem, load(self.entry, method.name))

    async def _plan(self, method: Method, pick: Pick) -> Deployment:
        """Workers that refuse their shards tell which way to change the number of parts."""
        resources = self.choice.resources
        options = method.constrain(self.choice.options, not self.choice.automatic)
        workload = await self._work(partial(method.workload, resources.limits.memory))
        refusal: ShardRefused | None = None
        if method.name != getattr(self.choice.known, "name", None):
            self.precedent = None
        while True:
            inherited = self.precedent is not None
            try:
                deployment = await self._place(method, workload, options)
            except PlanRefused as no_plan:
                raise _final(refusal, method, options) if refusal else no_plan from None
            if not (pick.trial_steps or method.kernel):
                return deployment
            try:
                await self._try(deployment, pick.trial_steps)
                return deployment
            except ShardRefused as error:
                if inherited:
                    continue
                refusal, parts = error, deployment.layout.plan.parts
                log.info("%s: %s in %d parts: %s", self.label, method.name, parts, error)
                workload = workload.with_parts(parts, more=bool(error.nbytes))

    async def _place(self, method: Method, workload: Workload, options: PlanOptions) -> Deployment:
        """The room is checked and taken with no wait in between, so no two plans get the same."""
        catalog, cluster = self.catalog, self.catalog.cluster
        for _ in range(RACES):
            deployment = await self._work(partial(self._deploy, method, workload, options))
            rivals = catalog.rivals(self.making_way)
            if cluster.has_room(deployment.placement, rivals):
                self.evicted = cluster.place(deployment.placement, rivals)
                self.stages.placement = deployment.placement
                return deployment
            deadline = asyncio.get_running_loop().time() + self.patience
            self.choice.resources = await catalog.resources(deadline, self.making_way)
        raise PlanRefused("other systems keep taking the workers' memory; try again")

    def _deploy(self, method: Method, workload: Workload, options: PlanOptions) -> Deployment:
        resources, precedent, self.precedent = (
            self.choice.resources_for(method),
            self.precedent,
            None,
        )
        if not (
            precedent and _still_suits(precedent[0], workload, options, len(resources.workers))
        ):
            precedent = None
        plan = (
            precedent[0] if precedent else resources.compare(workload, options).candidates[0].plan
        )
        draw(INTERFACE_COPIES * workload.layout(plan).master_work, "the interface between parts")
        encoding, arranged = (
            secrets.token_hex(8),
            precedent[1] if precedent else method.arrange(plan),
        )
        if self.entry:
            save(self.entry, arranged, encoding)
        return deploy(
            self.catalog.cluster, self.label, encoding, method, workload, plan, options, arranged
        )

    async def _try(self, deployment: Deployment, steps: int | None) -> None:
        cluster, placement = self.catalog.cluster, deployment.placement
        loop = asyncio.get_running_loop()
        self._trying = placement
        work = 20 * deployment.layout.work / cluster.model.compute_rate
        try:
            await cluster.settle(placement, loop.time() + self.patience, lambda: placement.refusal)
            if placement.refusal:
                raise placement.refusal
            if placement.redundancy < 0:
                raise NotEnoughWorkers(f"the timeout passed: {placement.shortfall}")
            await deployment.set_up(cluster, TRIAL_RTOL, lambda: loop.time() + self.patience + work)
            with Exchange(deployment, cluster, TRIAL_RTOL) as exchange:
                trial = deployment.method.trial(placement.scheme, steps)
                await exchange.drive(trial, lambda: loop.time() + self.patience + work)
        except BaseException:
            self.withdraw(deployment)
            raise
        finally:
            self._trying = None
        placement.adopt_sizes()
        deployment.layout = replace(deployment.layout, plan=placement.scheme.plan)


def _still_suits(plan: Plan, workload: Workload, options: PlanOptions, workers: int) -> bool:
    """New values may have cost the matrix its symmetry, and so changed the shards or the depth."""
    if plan.workers > workers or plan.depth > (
        options.depth or options.iterations or workload.deepest
    ):
        return False
    return bool(workload.own_layouts) or workload.layout(plan).plan.shard_bytes <= plan.shard_bytes


def _next(picks: Iterator[Pick]) -> Pick:
    return next(picks)


def _final(refusal: ShardRefused, method: Method, options: PlanOptions) -> Exception:
    """The error once no other number of parts is left to try."""
    if refusal.nbytes:
        whole = isinstance(method, WholeSolves)
        advice = (
            "give workers more memory" if whole else "add workers or memory, or allow more parts"
        )
        return PlanRefused(f"{refusal}; {method.name} does not fit, so {advice}")
    if (options.parts or 1) > 1:
        return InvalidInput(
            f"in {options.parts} parts, {refusal}; leave the parts open, or give fewer"
        )
    kind = Singular if "matrix is singular" in str(refusal) else InvalidInput
    return kind(f"{refusal}; with the method left open, another is tried")
