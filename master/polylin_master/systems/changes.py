"""Adding, updating and replanning systems. What they replace answers until they are ready."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from dataclasses import replace
from functools import partial
from typing import Any

from polylin_common.errors import NotEnoughWorkers, Overloaded, PolyLinError, Unavailable
from polylin_common.records import PlanOptions
from polylin_common.work import interruptible
from polylin_master.gate import Admission
from polylin_master.methods.choice import REFUSALS, Choice, asks_for_steps
from polylin_master.methods.local_solves import Factored
from polylin_master.numerics.cores import all_cores
from polylin_master.problems import Problem
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.commission import Commission
from polylin_master.systems.deployment import Deployment
from polylin_master.systems.record import Record, load
from polylin_master.systems.stages import Stages
from polylin_master.systems.store import Entry
from polylin_master.systems.system import System, weight_of
from polylin_master.threads import in_turn


async def add(
    catalog: Catalog,
    entry: Entry,
    problem: Problem,
    draft: Record,
    replacing: bool,
    admitted: Admission,
    stages: Stages,
) -> None:
    """Find a plan for a checked upload, store it for good, and put it in service.

    A draft with an id has new values for the system with that id.
    """
    name, old = draft.name, catalog.systems.get(draft.name)
    choice = Choice(
        problem, draft.method, draft.options, await catalog.resources(admitted.deadline, old)
    )
    commission = Commission(
        catalog, choice, name, entry, old, admitted.memory, admitted.seconds_left
    )
    commission.stages = stages
    if draft.id:
        await _inherit(commission, catalog.find(name, draft.id))

    async def commit(record: Record, main: Deployment) -> None:
        catalog.check_name(name, replacing)
        old = catalog.find(name, draft.id) if draft.id else catalog.systems.get(name)
        if old and draft.id and old.opened[0].options != draft.options:
            raise Overloaded(f"system {name!r} was given other options during its update")
        catalog.require_room(weight_of(main), old)
        system = (
            System(name, entry, tenancy=old.tenancy) if old and draft.id else System(name, entry)
        )
        if old and draft.id and old.entry.leased:
            await asyncio.to_thread(entry.lease)
        record = replace(record, sequence=catalog.next_sequence())
        await asyncio.to_thread(entry.commit, record.to_json(), record.groups)
        catalog.install(system, record, main)
        if old:
            await asyncio.to_thread(old.entry.remove)

    await _carry_out(commission, draft, admitted, commit)


async def _inherit(commission: Commission, old: System) -> None:
    """Start from the old values' method, and from their plan and ordering if those still hold."""
    (record, main), choice = old.opened, commission.choice
    if choice.automatic and not (
        isinstance(main.method, Factored) or asks_for_steps(choice.options)
    ):
        # It may have won only because the old values could not be factored.
        return
    # Mapped now, while no other change can have removed the files.
    arranged = load(old.entry, record.encoding)
    update = partial(main.method.updated, choice.problem, choice.resources.limits.memory)
    try:
        choice.known, same = await interruptible(
            all_cores(choice.problem.matrix)(update), commission.memory, commission.patience
        )
    except REFUSALS as refusal:
        if not choice.automatic:
            raise
        choice.reject(main.method.name, refusal)
        return
    choice.keep, choice.untried = record.reason, True
    if same:
        commission.precedent = main.layout.plan, arranged


async def replan(
    catalog: Catalog, system: System, options: PlanOptions | None, admitted: Admission
) -> None:
    """With no new options, the last ones stand."""
    async with in_turn(system.replanning, admitted.deadline, "another call planned the system"):
        choice = await catalog.reconsider(system, options, admitted.deadline)
        await adopt(catalog, system, choice, choice.options, system, admitted)


async def adopt(
    catalog: Catalog,
    system: System,
    choice: Choice,
    options: PlanOptions,
    making_way: System | None,
    admitted: Admission,
) -> None:
    """Give a system the choice's plan, and store `options` as the user's. Hold `replanning`."""

    async def commit(record: Record, main: Deployment) -> None:
        if catalog.find(system.name) is not system:
            raise Unavailable(f"system {system.name!r} was replaced while it was being planned")
        await asyncio.to_thread(system.entry.commit, record.to_json(), record.groups)
        catalog.install(system, record, main)

    draft = replace(system.opened[0], options=options)
    # The arrays of the old plan are the best guide to those of the new.
    await admitted.turn()
    guess = min(system.nbytes, catalog.account.limit) // 2
    await admitted.memory.grow(guess, "planning this system", admitted.deadline)
    try:
        commission = Commission(
            catalog,
            choice,
            system.name,
            system.entry,
            making_way,
            admitted.memory,
            admitted.seconds_left,
        )
        await _carry_out(commission, draft, admitted, commit)
    finally:
        with contextlib.suppress(PolyLinError):
            system.entry.sweep()


async def _carry_out(
    commission: Commission,
    draft: Record,
    admitted: Admission,
    commit: Callable[[Record, Deployment], Coroutine[Any, Any, None]],
) -> None:
    catalog, choice, patience = commission.catalog, commission.choice, commission.patience
    admitted.idle = commission.lacks_workers
    main, reason = await commission.run()
    record = replace(
        draft,
        problem=replace(draft.problem, method=main.method.name),
        plan=main.layout.plan,
        encoding=main.placement.encoding,
        automatic=choice.automatic,
        reason=reason,
        warning=main.method.warning,
    )
    try:
        admitted.step_aside()
        await _until_ready(catalog, main, draft.name, patience)
        await catalog.change(lambda: commit(record, main))
    finally:
        if not any(system.main is main for system in catalog.systems.values()):
            commission.withdraw(main)


async def _until_ready(catalog: Catalog, new: Deployment, name: str, patience: float) -> None:
    """Wait for a plan's shards, for as long as the one that it replaces can answer."""
    placement, cluster = new.placement, catalog.cluster

    def needless() -> bool:
        old = catalog.systems.get(name)
        return not (old and old.main) or old.main.placement.redundancy < 0

    await cluster.settle(placement, asyncio.get_running_loop().time() + patience, needless)
    if placement.shortfall and not needless():
        raise NotEnoughWorkers(f"the timeout passed, so the old plan stays: {placement.shortfall}")
