"""Giving each solve a plan that can serve it, and that plan its room on the workers.

Mostly that is the stored plan. A transposed solve, or one that asks for plain steps, may need an
extra plan. Those are made on first use, and never stored.
"""

import asyncio
from dataclasses import replace

from polylin_common.errors import InvalidInput, Unavailable
from polylin_common.records import CostModel
from polylin_common.work import interruptible
from polylin_master.cluster.placement import Placement
from polylin_master.drivers.trial import LAST_TRIAL_SECONDS, Trial
from polylin_master.gate import Admission
from polylin_master.methods import Method
from polylin_master.methods.auto import Wishes, asks_for_steps, candidates
from polylin_master.methods.candidate import Candidate
from polylin_master.planning.resources import Resources
from polylin_master.rounds.round import PlanChanged
from polylin_master.systems.builder import Eviction, PlanBuilder
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.live_plan import LivePlan
from polylin_master.systems.record import SPARSE_COPIES
from polylin_master.systems.system import Need, System
from polylin_master.threads import in_turn

# A plan that misses the timeout for want of workers says so itself, if it is given a moment.
GRACE_SECONDS = 0.5
# A trial that a solve waits for takes at most this share of that solve's timeout.
TRIAL_SHARE = 1 / 3


async def plan_for(
    catalog: Catalog, system: System, need: Need, to_tolerance: bool, deadline: float
) -> LivePlan:
    """Return the plan for a solve. It is set up, and tried if the solve is `to_tolerance`."""
    if need.plain_steps and not _needs_other_method(system, need):
        need = Need(need.transposed)
    timeout = deadline - asyncio.get_running_loop().time()
    trial = Trial(seconds=min(TRIAL_SHARE * timeout, LAST_TRIAL_SECONDS)) if to_tolerance else None
    while not system.opened.plan.placement.retired:
        plan = system.plans.get(need)
        if plan and plan.solver and not plan.lacks(trial):
            return plan
        mine = need not in system.preparing
        if mine:
            work = _prepare(catalog, system, need, trial, deadline)
            system.preparing[need] = asyncio.create_task(work)
            system.preparing[need].add_done_callback(lambda _: system.preparing.pop(need))
        # Other solves may wait for it too, so a caller that leaves does not cancel it.
        task, left = system.preparing[need], deadline - asyncio.get_running_loop().time()
        await asyncio.wait([task], timeout=left + GRACE_SECONDS)
        if not task.done():
            raise Unavailable(
                f"the timeout passed while system {system.name!r} was being given a plan for this "
                "solve; that work goes on, so try again"
            )
        error = None if task.cancelled() else task.result()
        # Another solve's timeout may have been shorter than this one's.
        if error and (mine or not isinstance(error, Unavailable)):
            raise error
    raise PlanChanged


def _needs_other_method(system: System, need: Need) -> bool:
    """Return True if plain steps need a second plan with another method.

    That happens only under `auto`. A method that the user named has such steps, or refuses.
    """
    record, main = system.opened
    if not record.automatic or asks_for_steps(record.options):
        return False
    # For the transpose, `auto` may come to a method without steps.
    return need.transposed or not main.method.plain_steps


def stepping_method(catalog: Catalog, system: System) -> Method:
    """Return the method of the system's plain steps. This needs no workers."""
    record, main = system.opened
    if not _needs_other_method(system, Need()):
        return main.method
    anywhere = Resources.described(CostModel(1), catalog.limits, hedging=False)
    wishes = Wishes("auto", record.options, plain_steps=True, earlier=main.method)
    return next(candidates(system.problem, wishes, anywhere)).recipe.method()


async def _prepare(
    catalog: Catalog, system: System, need: Need, trial: Trial | None, deadline: float
) -> Exception | None:
    """Bring the plan for a need one stage further. Return the error, for whoever still waits."""
    main, plan = system.opened.plan, system.plans.get(need)
    shared = plan is None and need == Need(transposed=True) and main.method.shares_transpose
    try:
        if shared:
            plan = await plan_for(catalog, system, Need(), trial is not None, deadline)
        with (
            catalog.using(system),
            catalog.background_gate.admit(deadline, urgent=True) as admitted,
        ):
            # The arrays of the stored plan are the best guide to those of this one.
            problem, guess = system.problem, system.nbytes
            if need.transposed and problem.sparse:
                guess += SPARSE_COPIES * problem.matrix.data.nbytes
            await admitted.reserve(min(guess, catalog.account.limit // 2), "a plan for this solve")
            if plan is None:
                await _build_extra(catalog, system, need, admitted)
                return None
            timeout, trial = admitted.seconds_left, trial if plan.lacks(trial) else None
            await restore_shards(catalog, system, plan, deadline)
            with plan.in_use():
                system.plans[need] = await plan.prepared(
                    catalog.cluster, admitted, timeout, trial, transposed=shared
                )
    except PlanChanged:
        return None
    except Exception as error:
        return error
    return None


async def _build_extra(catalog: Catalog, system: System, need: Need, admitted: Admission) -> None:
    (record, main), problem, label = system.opened, system.problem, system.name
    if need.transposed:
        problem, label = await interruptible(problem.transposed), f"{label} (transposed)"
    options = record.options
    if need.plain_steps:
        options, label = replace(options, solves=None), f"{label} (steps)"
    keep = None if need.plain_steps or asks_for_steps(options) else record.reason
    wishes = Wishes(record.method, options, need.plain_steps, main.method, keep, for_a_solve=True)
    builder = PlanBuilder(catalog, problem, label, admitted, system, awaits_lost_workers=True)
    builder.eviction = Eviction.LAST_RESORT

    async def swap_in(plan: LivePlan, candidate: Candidate) -> None:
        system.plans[need], plan.placement.in_service = plan, True

    try:
        await builder.build(await builder.listed(wishes), swap_in)
    except InvalidInput as refusal:
        if need.transposed:
            raise InvalidInput(f"for the transpose, {refusal}") from None
        raise


async def restore_shards(catalog: Catalog, system: System, plan: LivePlan, deadline: float) -> None:
    """Bring a plan back to the workers if it has made way for another.

    Plans of one system that do not fit together take turns, a whole solve at a time.
    """
    cluster, placement = catalog.cluster, plan.placement
    if not (placement.evicted or system.making_room.locked()):
        return

    def rivals() -> list[Placement]:
        return catalog.rivals([each.placement for each in system.deployments if not each.users])

    def possible() -> bool:
        busy = any(each.users for each in system.deployments if each is not plan.deployment)
        fits = not busy or cluster.has_room(placement, rivals(), placement.peak)
        return placement.retired or (fits and not system.making_way_for)

    async with in_turn(
        system.making_room, deadline, "another solve waited for the workers' memory"
    ):
        if placement.evicted and not await cluster.until(possible, deadline):
            raise Unavailable(
                f"the timeout passed while another plan of system {system.name!r} held the "
                "workers' memory"
            )
        if placement.retired:
            raise PlanChanged
        if placement.evicted:
            cluster.place(placement, rivals())
