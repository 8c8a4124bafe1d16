"""Adding a system, and planning one again. What they replace answers until they are ready."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from polylin_common.errors import NotEnoughWorkers, PolyLinError, Unavailable
from polylin_common.records import PlanOptions
from polylin_master.gate import Pass
from polylin_master.methods.choice import Choice
from polylin_master.problems import Problem
from polylin_master.rounds.deployment import Deployment
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.commission import Commission
from polylin_master.systems.record import Record
from polylin_master.systems.store import Entry
from polylin_master.systems.system import System, weight_of
from polylin_master.threads import in_turn


async def add(
    catalog: Catalog, entry: Entry, problem: Problem, draft: Record, replacing: bool, admitted: Pass
) -> None:
    """Find a plan for a checked upload, store it for good, and put it in service."""
    name = draft.name
    resources = await catalog.resources(admitted.deadline, catalog.systems.get(name))
    choice = Choice(problem, draft.problem.method, draft.options, resources)

    async def commit(record: Record, main: Deployment) -> None:
        catalog.check_name(name, replacing)
        old = catalog.systems.get(name)
        catalog.require_room(weight_of(main), old)
        record = replace(record, sequence=catalog.next_sequence())
        await asyncio.to_thread(entry.commit, record.to_json(), record.groups)
        catalog.install(System(name, entry), record, main)
        if old:
            await asyncio.to_thread(old.entry.remove)

    await _commission(catalog, entry, draft, choice, catalog.systems.get(name), admitted, commit)


async def replan(
    catalog: Catalog, system: System, options: PlanOptions | None, admitted: Pass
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
    admitted: Pass,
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
        await _commission(catalog, system.entry, draft, choice, making_way, admitted, commit)
    finally:
        with contextlib.suppress(PolyLinError):
            system.entry.sweep()


async def _commission(
    catalog: Catalog,
    entry: Entry,
    draft: Record,
    choice: Choice,
    making_way: System | None,
    admitted: Pass,
    commit: Callable[[Record, Deployment], Coroutine[Any, Any, None]],
) -> None:
    patience = admitted.patience
    commission = Commission(
        catalog, choice, draft.name, entry, making_way, admitted.memory, patience
    )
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
