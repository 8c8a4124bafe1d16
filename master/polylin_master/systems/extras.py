"""Giving each solve a plan that can serve it, and that plan its room on the workers."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import replace

from polylin_common.account import Reservation
from polylin_common.errors import PlanRefused, Unavailable
from polylin_common.records import CostModel, PlanOptions
from polylin_common.work import interruptible
from polylin_master.methods import Method
from polylin_master.methods.base import SINGULAR
from polylin_master.methods.choice import Choice
from polylin_master.planning.resources import Resources
from polylin_master.rounds.poll import PlanChanged
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.commission import Commission
from polylin_master.systems.deployment import Deployment
from polylin_master.systems.system import Need, System
from polylin_master.threads import in_turn

# A plan that misses the timeout for want of workers says so itself, if it is given a moment.
GRACE_SECONDS = 0.5


def _lacks_steps(system: System) -> bool:
    """Only `auto` promised plain steps. A method that the user named has them, or refuses."""
    record, main = system.opened
    return record.automatic and not main.method.has_steps


def stepping_method(catalog: Catalog, system: System) -> Method:
    """The method of the system's plain steps, with no plan and so no need of workers."""
    record, main = system.opened
    if not _lacks_steps(system):
        return main.method
    anywhere = Resources.described(CostModel(1), catalog.limits, hedging=False)
    choice = Choice(system.problem, "auto", record.options, anywhere, main.method, for_steps=True)
    return next(choice.picks()).build()


async def method_for(
    catalog: Catalog, system: System, need: Need, deadline: float
) -> tuple[Method, Deployment]:
    _, main = system.opened
    if main.placement.retired:
        raise PlanChanged
    need = Need(need.transposed, need.plain_steps and _lacks_steps(system))
    if not need.plain_steps and (own := main.method.transposed if need.transposed else main.method):
        return own, main
    patience = deadline - asyncio.get_running_loop().time()
    if need not in system.extras:
        system.extras[need] = asyncio.create_task(_make(catalog, system, need, patience))
    task = system.extras[need]
    # Other solves may wait for it too, so a caller that leaves does not cancel it.
    await asyncio.wait([task], timeout=patience + GRACE_SECONDS)
    if not task.done():
        raise Unavailable(
            f"the timeout passed while system {system.name!r} was being given a plan for this "
            "solve; that work goes on, so try again"
        )
    if task.cancelled():
        raise PlanChanged
    if task.exception() and system.extras.get(need) is task:
        del system.extras[need]
    return task.result().method, task.result()


async def _make(catalog: Catalog, system: System, need: Need, patience: float) -> Deployment:
    (record, main), deadline = system.opened, asyncio.get_running_loop().time() + patience
    problem = await interruptible(
        lambda: system.problem.transposed if need.transposed else system.problem
    )
    name, known = "auto" if need.plain_steps else main.method.name, main.method
    label = system.name + " (transposed)" * need.transposed + " (steps)" * need.plain_steps
    options = replace(record.options, solves=None)
    if not need.plain_steps:
        options = main.method.constrain(options, named_by_user=False)

    async def attempt(options: PlanOptions, making_way: System | None) -> Deployment:
        resources = await catalog.resources(deadline, making_way)
        choice = Choice(problem, name, options, resources, for_steps=True)
        choice.known = None if need.transposed else known
        commission = Commission(catalog, choice, label, None, making_way, memory, patience)
        deployment, _ = await commission.run()
        if deployment.method is not main.method:
            return deployment
        commission.withdraw(deployment)
        return main

    with Reservation(catalog.account, urgent=True) as memory:
        guess = min(system.nbytes, catalog.account.limit // 2)
        await memory.grow(guess, "a plan for this solve", deadline)
        # Where the system itself has lost redundancy, this plan need not have more.
        left = replace(options, stragglers=max(0, main.placement.redundancy))
        ways = [(options, None), (options, system)]
        ways += [(left, system)] * (
            not main.placement.evicted and main.placement.redundancy < record.promised
        )
        for way in ways:
            try:
                deployment = await attempt(*way)
                break
            except PlanRefused:
                if way is ways[-1]:
                    raise
    if deployment.method.has_steps and main.method.warning == SINGULAR:
        deployment.method.warning = SINGULAR
    return deployment


@contextlib.asynccontextmanager
async def in_service(
    catalog: Catalog, system: System, deployment: Deployment, deadline: float
) -> AsyncIterator[None]:
    """Keep the plan on the workers for the length of the block."""
    if deployment.placement.evicted or system.making_room.locked():
        async with in_turn(
            system.making_room, deadline, "another solve waited for the workers' memory"
        ):
            await _make_room(catalog, system, deployment, deadline)
    deployment.users += 1
    try:
        yield
    finally:
        deployment.users -= 1
        if system.making_room.locked():
            catalog.cluster.changed()


async def _make_room(
    catalog: Catalog, system: System, deployment: Deployment, deadline: float
) -> None:
    """Plans of one system that do not fit together take turns, a whole solve at a time."""
    cluster, placement = catalog.cluster, deployment.placement

    def possible() -> bool:
        others = [each for each in system.deployments if each is not deployment]
        idle = catalog.rivals(None) + [each.placement for each in others if not each.users]
        return not any(each.users for each in others) or cluster.has_room(placement, idle)

    if placement.evicted and not await cluster.until(possible, deadline):
        raise Unavailable(
            f"the timeout passed while solves with another plan of system {system.name!r} held "
            "the workers' memory"
        )
    if placement.retired:
        raise PlanChanged
    if placement.evicted:
        own = [each.placement for each in system.deployments if not each.users]
        cluster.place(placement, catalog.rivals(None) + own)
