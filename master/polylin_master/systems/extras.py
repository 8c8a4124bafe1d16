"""Giving each solve a plan that can serve it, and that plan its room on the workers."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import replace

from polylin_common.errors import PlanRefused, Unavailable
from polylin_master.methods import Method
from polylin_master.methods.choice import Choice
from polylin_master.rounds.deployment import Deployment
from polylin_master.rounds.poll import PlanChanged
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.commission import Commission
from polylin_master.systems.system import Need, System


async def method_for(
    catalog: Catalog, system: System, need: Need, deadline: float
) -> tuple[Method, Deployment]:
    record, main = system.opened
    # Only `auto` promised plain steps. A method that the user named has them, or refuses.
    need = Need(
        need.transposed, need.plain_steps and record.automatic and not main.method.has_steps
    )
    if not need.plain_steps and (own := main.method.transposed if need.transposed else main.method):
        return own, main
    if need not in system.extras:
        patience = deadline - asyncio.get_running_loop().time()
        system.extras[need] = asyncio.create_task(_make(catalog, system, need, patience))
    task = system.extras[need]
    # Other solves may wait for it too, so a caller that leaves does not cancel it.
    await asyncio.wait([task])
    if task.cancelled():
        raise PlanChanged
    if task.exception() and system.extras.get(need) is task:
        del system.extras[need]
    return task.result().method, task.result()


async def _make(catalog: Catalog, system: System, need: Need, patience: float) -> Deployment:
    (record, main), deadline = system.opened, asyncio.get_running_loop().time() + patience
    problem = await asyncio.to_thread(
        lambda: system.problem.transposed if need.transposed else system.problem
    )
    name, known = "auto" if need.plain_steps else main.method.name, main.method
    label = system.name + " (transposed)" * need.transposed + " (steps)" * need.plain_steps
    options = replace(record.options, solves=None)

    async def attempt(making_way: System | None) -> Deployment:
        resources = await catalog.resources(deadline, making_way)
        choice = Choice(problem, name, options, resources, for_steps=True)
        choice.known = None if need.transposed else known
        rivals = catalog.rivals(making_way)
        return (await Commission(catalog.cluster, choice, label, None, rivals, patience).run())[0]

    try:
        deployment = await attempt(None)
    except PlanRefused:
        deployment = await attempt(system)
    return main if deployment.method is main.method else deployment


@contextlib.asynccontextmanager
async def in_service(
    catalog: Catalog, system: System, deployment: Deployment, deadline: float
) -> AsyncIterator[None]:
    """Keep the plan on the workers for the length of the block."""
    if deployment.placement.evicted or system.making_room.locked():
        async with system.making_room:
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
