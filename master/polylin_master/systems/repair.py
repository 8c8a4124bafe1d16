"""Planning systems again, unasked, when workers are gone for good or new ones would help.

A system keeps its method, and every option that its user gave. Workers that flap, hang or have
given notice count for nothing. New ones count only once they have stayed, for longer each time that
they were lost.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from polylin_common.errors import PlanRefused, PolyLinError
from polylin_common.records import Plan
from polylin_master.cluster.link import Link
from polylin_master.cluster.placement import Placement
from polylin_master.gate import Admission
from polylin_master.systems import changes
from polylin_master.systems.builder import Eviction
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.record import promised_stragglers
from polylin_master.systems.system import System

log = logging.getLogger(__name__)

# New workers must make a solve so many times as fast.
WORTHWHILE = 1.5
# With the same workers, an attempt that changed nothing is repeated after so many delays.
RETRY_DELAYS = 10
# After a worker has come, others are given this long to follow before any plan is made.
ARRIVING_SECONDS = 3.0
# The least timeout for the workers of a new plan. Other repairs wait behind it.
SHORTEST_TIMEOUT = 3.0
# Workers that are told to stop together give their notice within this time.
NOTICES_SECONDS = 0.5
# A leaving worker's replacement is awaited for this share of the notice, and the rest is for a new
# plan. Until then, one is made only if rounds need the worker, and only at no cost to solves.
NOTICE_SHARE = 1 / 3


@dataclass
class _Watch:
    """What has been seen of one plan. An update that keeps the plan's slots keeps its watch."""

    slots: int
    # How many workers the plan has been judged against.
    considered: int
    # While it lacks the redundancy that was promised: when to stop waiting for workers.
    due_at: float = math.inf
    # Of the last attempt that failed: the workers, whether the plan was short of them, and whether
    # replacements were still awaited; and the time.
    tried: tuple[frozenset[Link], bool, bool] | None = None
    tried_at: float = -math.inf


class Repair:
    """Watches every system, and gives it a new plan when the cluster has changed for good."""

    def __init__(self, catalog: Catalog, delay: float) -> None:
        """`delay` is how long workers must be gone, or have been there."""
        self._catalog, self._delay = catalog, delay
        # By a system's tenancy for its stored plan, and by the placement for an extra one.
        self._watches: WeakKeyDictionary[object, _Watch] = WeakKeyDictionary()
        # The names of the systems whose repair waits for its turn, or runs.
        self._pending: set[str] = set()
        self._one_at_a_time = asyncio.Lock()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            while True:
                await asyncio.sleep(min(0.5, self._delay / 4))
                systems = self._catalog.systems
                for name in systems:
                    if name not in self._pending and self._is_due(systems[name]):
                        self._pending.add(name)
                        group.create_task(self._repair(name))

    @property
    def _sound(self) -> frozenset[Link]:
        """The workers that are staying, and neither flap nor owe an overdue reply."""
        staying = self._catalog.cluster.pool.staying
        return frozenset(link for link in staying if not (link.flapping or link.stuck))

    def _settled_in(self, links: frozenset[Link]) -> frozenset[Link]:
        now = time.monotonic()
        return frozenset(
            x for x in links if now > x.since + self._delay * 2 ** max(0, x.losses - 1)
        )

    def _is_short(self, key: object, placement: Placement, promised: int) -> bool:
        """Return True if the plan has waited long enough to regain so much redundancy."""
        slots, now = placement.scheme.plan.workers, time.monotonic()
        watch = self._watches.get(key)
        if watch is None or watch.slots != slots:
            watch = self._watches[key] = _Watch(slots, slots)
        redundancy = placement.redundancy_on(self._sound)
        if placement.evicted or redundancy >= promised:
            watch.due_at = math.inf
            return False
        watch.due_at = min(watch.due_at, now + self._delay)
        if (awaited := _replacements_awaited_until(placement)) is not None:
            watch.due_at = min(watch.due_at, now + NOTICES_SECONDS if redundancy < 0 else awaited)
        return now > watch.due_at

    def _is_due(self, system: System) -> bool:
        sound, now = self._sound, time.monotonic()
        if not (system.main and system.record):
            return False
        main, promised = system.main.placement, system.record.promised
        short = self._is_short(system.tenancy, main, promised)
        watch = self._watches[system.tenancy]
        for need, extra in list(system.plans.items()):
            # An extra plan that is worse off than the stored one is made afresh when it is needed.
            placement = extra.placement
            due = min(promised, placement.scheme.plan.stragglers, main.redundancy_on(sound))
            if (
                placement is not main
                and self._is_short(placement, placement, max(0, due))
                and sound
            ):
                system.forget(need)
        if not sound or now < max(x.since for x in sound) + min(self._delay, ARRIVING_SECONDS):
            return False
        tried_already = watch.tried == (sound, short, _awaits_replacements(main))
        if tried_already and now < watch.tried_at + RETRY_DELAYS * self._delay:
            return False
        if short:
            return True
        if watch.due_at < math.inf or main.evicted:
            return False
        if watch.tried and watch.tried[1]:
            watch.tried, system.repair_failure = None, ""
        settled = self._settled_in(sound)
        watch.considered = min(watch.considered, max(len(sound), watch.slots))
        if len(settled) <= watch.considered:
            return False
        # Workers that come together are waited for, and then planned for once.
        return settled == sound or now > max(link.since for link in settled) + 2 * self._delay

    async def _repair(self, name: str) -> None:
        catalog = self._catalog
        try:
            with catalog.background_gate.admit(math.inf) as admitted:
                async with catalog.changing_system(name, admitted):
                    # The changes that were ahead of it may have replaced or mended the system.
                    system = catalog.systems.get(name)
                    # To wait here for another system's repair would hold up this one's changes.
                    if system and self._is_due(system) and not self._one_at_a_time.locked():
                        async with self._one_at_a_time:
                            await self._attempt(system, admitted)
        finally:
            self._pending.remove(name)

    async def _attempt(self, system: System, admitted: Admission) -> None:
        (record, main), sound = system.opened, self._sound
        short = self._is_short(system.tenancy, main.placement, record.promised)
        watch, links = self._watches[system.tenancy], sound if short else self._settled_in(sound)
        timeout = max(self._delay / 3, SHORTEST_TIMEOUT)
        admitted.deadline = asyncio.get_running_loop().time() + timeout
        admitted.memory.urgent, hopeful = short, _awaits_replacements(main.placement)
        try:
            await self._replan(system, links, short, hopeful, admitted)
        except Exception as error:
            watch.tried, watch.tried_at = (sound, short, hopeful), time.monotonic()
            level = logging.WARNING if short else logging.INFO
            unexpected = not isinstance(error, PolyLinError)
            log.log(level, "system %r keeps its plan: %s", system.name, error, exc_info=unexpected)
            if short:
                main.placement.spread_out()
                system.repair_failure = f"it has no better plan for {_count(links)}: {error}"
            elif isinstance(error, PlanRefused):
                watch.considered = len(links)
        else:
            plan = system.opened.record.plan
            log.warning("system %r is planned again for %s", system.name, _count(links))
            self._catalog.cluster.metrics.replans["loss" if short else "growth"].inc()
            self._watches[system.tenancy] = _Watch(plan.workers, len(links))
            if plan.stragglers < record.promised:
                system.repair_failure = "the workers that are left allow no straggler"

    async def _replan(
        self,
        system: System,
        links: frozenset[Link],
        short: bool,
        hopeful: bool,
        admitted: Admission,
    ) -> None:
        record, main = system.opened
        options, redundancy = record.options, main.placement.redundancy_on(links)

        def vet(plan: Plan, seconds: Callable[[Plan], float]) -> None:
            promised = promised_stragglers(plan, options)
            if promised > (redundancy if short else record.promised):
                return
            if short:
                raise PlanRefused("none could lose a worker")
            if plan.workers <= record.plan.workers:
                raise PlanRefused("no other would use more workers")
            if not record.shrunk_from and seconds(record.plan) < WORTHWHILE * seconds(plan):
                raise PlanRefused("no other would be much faster")

        builder = await changes.replanner(self._catalog, system, admitted)
        builder.among, builder.vet = links, vet
        builder.eviction = Eviction.LAST_RESORT if short and not hopeful else Eviction.NEVER
        wishes = replace(changes.wishes_for(system, None), keep_only=True)
        listed = list(await builder.listed(wishes))
        if short and not hopeful and redundancy < 0 and options.stragglers is None:
            # If nothing else lets solves go on, the default straggler is given up.
            listed += [replace(each, options=replace(options, stragglers=0)) for each in listed]
        full_size = max(record.shrunk_from, record.plan.workers)
        await changes.replan(builder, iter(listed), options, shrunk_from=full_size)


def _replacements_awaited_until(placement: Placement) -> float | None:
    """Return None if none of its workers is leaving."""
    links = (link for link, _ in placement.assignments())
    times = (
        x.notice_at + NOTICE_SHARE * x.notice_seconds for x in links if x.notice_at is not None
    )
    return min(times, default=None)


def _awaits_replacements(placement: Placement) -> bool:
    """Return True if leaving workers still keep the plan going, and others may yet come."""
    until = _replacements_awaited_until(placement)
    return until is not None and time.monotonic() < until and placement.redundancy >= 0


def _count(links: frozenset[Link]) -> str:
    return "1 worker" if len(links) == 1 else f"{len(links)} workers"
