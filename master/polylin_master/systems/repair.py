"""Planning systems again, unasked, when workers are gone for good or new ones would help.

A system keeps its method, and every option that its user gave. Workers that flap or hang count
for nothing, and new ones only once they have stayed, for longer each time that they were lost.
"""

import asyncio
import logging
import math
import time
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

from polylin_common.errors import PlanRefused, PolyLinError
from polylin_common.records import Plan, PlanOptions
from polylin_common.work import interruptible
from polylin_master.cluster.link import Link
from polylin_master.gate import Admission, Gate
from polylin_master.methods.choice import Choice
from polylin_master.systems import changes
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.deployment import Deployment
from polylin_master.systems.system import System

log = logging.getLogger(__name__)

# New workers must make a solve so many times as fast.
WORTHWHILE = 1.5
# With the same workers, an attempt that changed nothing is repeated after so many delays.
RETRY_DELAYS = 10
# After a worker has come, others are given this long to follow before any plan is made.
ARRIVING_SECONDS = 3.0
# The least wait for the workers of a new plan. Other repairs wait behind it.
PATIENCE_SECONDS = 3.0


@dataclass
class _Watch:
    # How many workers the plan has been judged against.
    considered: int
    short_since: float = math.inf
    # Of the last attempt that failed: the workers and whether it was short of them, and the time.
    tried: tuple[frozenset[Link], bool] | None = None
    tried_at: float = -math.inf


class Repair:
    def __init__(self, catalog: Catalog, delay: float) -> None:
        """`delay` is how long workers must be gone, or have been there."""
        self._catalog, self._delay = catalog, delay
        self._gate = Gate("repairs", 1, 0, catalog.account)
        self._watches: WeakKeyDictionary[Deployment, _Watch] = WeakKeyDictionary()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(min(1.0, self._delay / 4))
            await self._make_rounds()

    async def _make_rounds(self) -> None:
        # All are looked at before any is mended, so that their delays run side by side.
        for system in [s for s in list(self._catalog.systems.values()) if self._is_due(s)]:
            if self._catalog.systems.get(system.name) is system and self._is_due(system):
                await self._attempt(system)

    @property
    def _sound(self) -> frozenset[Link]:
        return frozenset(
            x for x in self._catalog.cluster.pool.usable if not (x.flapping or x.stuck)
        )

    def _settled_in(self, links: frozenset[Link]) -> frozenset[Link]:
        now = time.monotonic()
        return frozenset(
            x for x in links if now > x.since + self._delay * 2 ** max(0, x.losses - 1)
        )

    def _is_short(self, deployment: Deployment, promised: int, sound: frozenset[Link]) -> bool:
        """Whether it has been without so much redundancy for the whole delay."""
        placement, now = deployment.placement, time.monotonic()
        plan = placement.scheme.plan
        watch = self._watches.setdefault(deployment, _Watch(plan.workers))
        short = not placement.evicted and placement.redundancy_on(sound) < promised
        watch.short_since = min(watch.short_since, now) if short else math.inf
        return now > watch.short_since + self._delay

    def _is_outdated(self, extra: Deployment, promised: int, sound: frozenset[Link]) -> bool:
        """Whether a second plan has lost its redundancy, or could now have more."""
        watch, own = (
            self._watches.setdefault(extra, _Watch(len(sound))),
            extra.layout.plan.stragglers,
        )
        grown = own < promised and len(self._settled_in(sound)) > watch.considered
        return self._is_short(extra, min(own, promised), sound) or grown

    def _is_due(self, system: System) -> bool:
        sound = self._sound
        for extra in system.extra_deployments:
            if sound and self._is_outdated(extra, system.opened[0].promised, sound):
                # The next solve that needs it makes it afresh.
                system.forget(extra)
        if not (main := system.main) or system.replanning.locked():
            return False
        short, watch = self._is_short(main, system.opened[0].promised, sound), self._watches[main]
        now = time.monotonic()
        if not sound or now < max(x.since for x in sound) + min(self._delay, ARRIVING_SECONDS):
            return False
        if watch.tried == (sound, short) and now < watch.tried_at + RETRY_DELAYS * self._delay:
            return False
        if short:
            return True
        if watch.short_since < math.inf or main.placement.evicted:
            return False
        if watch.tried and watch.tried[1]:
            watch.tried, system.unmended = None, ""
        settled = len(self._settled_in(sound))
        watch.considered = min(watch.considered, max(len(sound), main.layout.plan.workers))
        # Workers that come together are waited for, and then planned for once.
        return settled > watch.considered and (settled == len(sound) or self._long_since(sound))

    def _long_since(self, sound: frozenset[Link]) -> bool:
        """Whether those that have settled in have waited long enough for the rest."""
        newest = max(link.since for link in self._settled_in(sound))
        return time.monotonic() > newest + 2 * self._delay

    async def _attempt(self, system: System) -> None:
        (record, main), sound = system.opened, self._sound
        watch, short = self._watches[main], self._is_short(main, record.promised, sound)
        links = sound if short else self._settled_in(sound)
        deadline = asyncio.get_running_loop().time() + max(self._delay / 3, PATIENCE_SECONDS)
        try:
            with self._gate.admit(deadline, urgent=short) as admitted:
                async with system.replanning:
                    await self._replan(system, links, short, admitted)
            watch.considered = len(links)
        except Exception as error:
            watch.tried, watch.tried_at = (sound, short), time.monotonic()
            level = logging.WARNING if short else logging.INFO
            unexpected = not isinstance(error, PolyLinError)
            log.log(level, "system %r keeps its plan: %s", system.name, error, exc_info=unexpected)
            if short:
                main.placement.spread_out()
                system.unmended = f"it has no better plan for {_count(links)}: {error}"
            elif isinstance(error, PlanRefused):
                watch.considered = len(links)
        if (new := system.main) and new is not main:
            self._catalog.cluster.metrics.replans["loss" if short else "growth"].inc()
            self._watches[new] = _Watch(len(links))
            if new.layout.plan.stragglers < record.promised:
                system.unmended = "the workers that are left allow no straggler"

    async def _replan(
        self, system: System, links: frozenset[Link], short: bool, admitted: Admission
    ) -> None:
        """Take the first way that is an improvement. The later ones give more up."""
        (record, main), catalog = system.opened, self._catalog
        options, redundancy = record.options, main.placement.redundancy_on(links)
        ways: list[tuple[PlanOptions, System | None]] = [(options, None)]
        if short:
            ways.append((options, system))
        if short and redundancy < 0 and options.stragglers is None:
            ways.append((replace(options, stragglers=0), system))
        for way, (wanted, making_way) in enumerate(ways, 1):
            resources = await catalog.resources(admitted.deadline, making_way, among=links)
            choice = Choice(system.problem, record.method, wanted, resources, main.method)
            choice.keep, choice.fixed = record.reason, True
            try:
                plan, gain = await interruptible(partial(_best, choice, main))
                safer = record.promise_of(plan) > (redundancy if short else record.promised)
                faster = plan.workers > main.layout.plan.workers and gain >= WORTHWHILE
                if safer or (faster and not short):
                    log.warning("system %r is planned again for %s", system.name, _count(links))
                    await changes.adopt(catalog, system, choice, options, making_way, admitted)
                elif short:
                    raise PlanRefused("none could lose a worker")
                return
            except PlanRefused:
                if way == len(ways):
                    raise


def _count(links: frozenset[Link]) -> str:
    return f"{len(links)} worker{'s' * (len(links) != 1)}"


def _best(choice: Choice, main: Deployment) -> tuple[Plan, float]:
    """The best plan for the same method, and how many times as fast it is predicted to be."""
    method = main.method
    resources, options = (
        choice.resources_for(method),
        method.constrain(choice.options, not choice.automatic),
    )
    workload = method.workload(resources.limits.memory)
    best = resources.compare(workload, options).candidates[0]
    return best.plan, resources.seconds(workload, main.layout.plan, options) / best.seconds
