"""Adding, updating and replanning systems. What they replace answers until they are ready.

The caller of each function here has the system's turn; see `Catalog.changing_system`.
"""

import asyncio
from collections.abc import Callable, Coroutine, Iterator
from dataclasses import replace
from typing import Any

from polylin_common.errors import NotEnoughWorkers, StorageError
from polylin_common.records import PlanOptions
from polylin_master.gate import Admission
from polylin_master.methods.auto import Wishes, asks_for_steps
from polylin_master.methods.candidate import Candidate
from polylin_master.problems import Problem
from polylin_master.systems.builder import PlanBuilder
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.live_plan import LivePlan, memory_of
from polylin_master.systems.record import Record, load
from polylin_master.systems.stages import Stages
from polylin_master.systems.store import Entry
from polylin_master.systems.system import System


async def add(
    catalog: Catalog,
    entry: Entry,
    problem: Problem,
    draft: Record,
    admitted: Admission,
    stages: Stages,
) -> None:
    """Find a plan for a checked upload, store it for good, and put it in service.

    A draft with an id has new values for the system with that id.
    """
    name, wishes = draft.name, Wishes(draft.method, draft.options)
    old = catalog.find(name, draft.id) if draft.id else catalog.systems.get(name)
    builder = PlanBuilder(catalog, problem, name, admitted, old, entry, stages=stages)
    if old and draft.id:
        record, main = old.opened
        # An iterative method may have won only because the old values could not be factored.
        # So may sparse factors of a dense matrix, only because those values were singular.
        stopgap = not main.method.factors or (main.findings.singular and not problem.sparse)
        keeps = not (stopgap or asks_for_steps(draft.options))
        wishes = replace(wishes, earlier=main.method, keep=record.reason if keeps else None)
        builder.precedent = record.plan, load(old.entry, record.encoding)
        builder.awaits_lost_workers = True
        draft = replace(draft, shrunk_from=record.shrunk_from)

    async def commit(record: Record, plan: LivePlan) -> None:
        # It may have been dropped meanwhile.
        old = catalog.find(name, draft.id) if draft.id else catalog.systems.get(name)
        catalog.check_name(name, replacing=True)
        catalog.require_room(memory_of([plan]), old)
        system = System(name, entry)
        if old and draft.id:
            system.tenancy = old.tenancy
            if old.entry.leased:
                await asyncio.to_thread(entry.lease)
        record = replace(record, sequence=catalog.next_sequence())
        await asyncio.to_thread(entry.commit, record.to_json(), record.groups)
        catalog.install(system, record, plan)
        if old:
            await asyncio.to_thread(old.entry.remove)

    await _build_and_store(builder, await builder.listed(wishes), draft, commit)


def wishes_for(system: System, options: PlanOptions | None) -> Wishes:
    """Return the wishes for a new plan. With no new options, the last ones and the method stand."""
    record, main = system.opened
    keep = None if options else record.reason
    return Wishes(record.method, options or record.options, earlier=main.method, keep=keep)


async def replanner(catalog: Catalog, system: System, admitted: Admission) -> PlanBuilder:
    """Return a builder for another plan of a stored system, with the memory to begin."""
    await admitted.turn()
    # The arrays of the old plan are the best guide to those of the new.
    await admitted.reserve(min(system.nbytes, catalog.account.limit) // 2, "planning this system")
    return PlanBuilder(catalog, system.problem, system.name, admitted, system, system.entry)


async def replan(
    builder: PlanBuilder, listed: Iterator[Candidate], options: PlanOptions, shrunk_from: int = 0
) -> None:
    """Give the builder's system the first plan that passes, and store `options` as the user's.

    A plan with fewer slots than `shrunk_from` grows back when it can.
    """
    catalog, system = builder.catalog, builder.system
    assert system

    async def commit(record: Record, plan: LivePlan) -> None:
        catalog.find(system.name, system.id)
        await asyncio.to_thread(system.entry.commit, record.to_json(), record.groups)
        catalog.install(system, record, plan)

    try:
        draft = replace(system.opened.record, options=options, shrunk_from=shrunk_from)
        await _build_and_store(builder, listed, draft, commit)
    except StorageError:
        # If the system has been dropped, that is the real cause.
        catalog.find(system.name, system.id)
        raise
    finally:
        system.entry.sweep()


async def _build_and_store(
    builder: PlanBuilder,
    listed: Iterator[Candidate],
    draft: Record,
    commit: Callable[[Record, LivePlan], Coroutine[Any, Any, None]],
) -> None:
    catalog, admitted = builder.catalog, builder.admitted

    def old_plan_is_silent() -> bool:
        old = catalog.systems.get(draft.name)
        return not (old and old.main) or old.main.placement.redundancy < 0

    async def swap_in(plan: LivePlan, candidate: Candidate) -> None:
        placement = plan.placement
        admitted.step_aside()
        await catalog.cluster.settle(placement, builder.deadline(), old_plan_is_silent)
        if placement.shortfall and not old_plan_is_silent():
            raise NotEnoughWorkers(
                f"the timeout passed, so the old plan stays: {placement.shortfall}"
            )
        shrunk = placement.scheme.plan.workers < draft.shrunk_from
        record = replace(
            draft,
            shrunk_from=draft.shrunk_from if shrunk else 0,
            problem=replace(draft.problem, method=candidate.name),
            plan=plan.deployment.layout.plan,
            peak_bytes=placement.peak,
            encoding=placement.encoding,
            automatic=not candidate.named,
            reason=candidate.explanation(),
            findings=plan.findings,
        )
        await catalog.change(lambda: commit(record, plan))

    await builder.build(listed, swap_in)
