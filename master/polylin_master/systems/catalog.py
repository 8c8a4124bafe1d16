"""The systems that the master knows: opening, adding, planning again and dropping them."""

import asyncio
import contextlib
import logging
import sys
import time
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from polylin_common.errors import (
    DamagedSystem,
    InvalidInput,
    NotEnoughWorkers,
    PolyLinError,
    SystemExists,
    Unavailable,
    UnknownSystem,
)
from polylin_common.records import CostModel, PlanOptions, SystemInfo
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.placement import Placement
from polylin_master.limits import Limits
from polylin_master.methods.choice import Choice
from polylin_master.metrics import Metrics
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem
from polylin_master.rounds.deployment import Deployment
from polylin_master.systems.commission import Commission, deploy
from polylin_master.systems.record import Record, load, reopen
from polylin_master.systems.store import Entry, Store
from polylin_master.systems.system import System
from polylin_master.threads import to_the_end

log = logging.getLogger(__name__)


class Catalog:
    def __init__(self, store: Store, cluster: Cluster, limits: Limits) -> None:
        self.store, self.cluster, self.limits = store, cluster, limits
        self.systems: dict[str, System] = {}
        self._sequence = 0
        # Held across every change, so that memory and the disk tell the same story.
        self._changing = asyncio.Lock()
        self._scan()
        self._export(cluster.metrics)

    def _scan(self) -> None:
        readable, damaged = [], []
        for entry in self.store.entries():
            try:
                readable.append((Record.from_json(entry.read_record()), entry))
            except DamagedSystem as error:
                damaged.append((entry, str(error)))
        for record, entry in sorted(readable, key=lambda pair: pair[0].sequence):
            if replaced := self.systems.get(record.name):
                # The master died between storing a system and removing the one that it replaced.
                # That one is kept until its successor proves whole.
                damaged.append((replaced.entry, _superseded(record.name)))
            self.systems[record.name] = System(record.name, entry, record)
            self._sequence = record.sequence
        self.cluster.awaited = {s.record.encoding for s in self.systems.values() if s.record}
        for entry, damage in damaged:
            name = entry.claimed_name()
            if not name or name in self.systems:
                name = entry.folder.name
            log.error("system %r is damaged: %s", name, damage)
            self.systems[name] = System(name, entry, damage=damage)

    async def open_stored(self) -> None:
        """Verify and open what was found on disk, while the master already serves."""
        for system in list(self.systems.values()):
            if record := system.record:
                try:
                    main = await asyncio.to_thread(self._reopen, system.entry, record)
                except Exception as error:
                    system.damage = str(error) or type(error).__name__
                    log.error("system %r is damaged: %s", system.name, system.damage)
                else:
                    if self.systems.get(system.name) is system:
                        self._install(system, record, main)
                    for old in list(self.systems.values()):
                        if old.damage == _superseded(system.name):
                            with contextlib.suppress(PolyLinError):
                                await self.drop(old.name)
                self.cluster.awaited.discard(record.encoding)
                self.cluster.reconcile()
        if self.systems:
            # This probes them, which rounds need to know whether to hedge.
            with contextlib.suppress(NotEnoughWorkers):
                await self.cluster.wait_for_workers(None)

    def _reopen(self, entry: Entry, record: Record) -> Deployment:
        entry.verify()
        with contextlib.suppress(PolyLinError):
            entry.sweep()
        method, arranged = reopen(entry, record), load(entry, record.encoding)
        # The plan was within the master's memory when it was made, and must open regardless.
        workload, options = method.workload(sys.maxsize), method.constrain(record.options, False)
        return deploy(
            self.cluster,
            record.name,
            record.encoding,
            method,
            workload,
            record.plan,
            options,
            arranged,
        )

    def _install(self, system: System, record: Record, main: Deployment) -> None:
        system.retire()
        system.record, system.main = record, main
        self.systems[system.name] = system
        self.cluster.place(main.placement, self.rivals(None))
        log.info("system %r: %s, %s", system.name, main.method.name, record.plan)

    def find(self, name: str) -> System:
        if name not in self.systems:
            known = ", ".join(map(repr, sorted(self.systems)[:8])) or "none"
            raise UnknownSystem(f"there is no system {name[:200]!r}; the master has {known}")
        return self.systems[name]

    async def open(self, name: str, deadline: float) -> System:
        """The system, once it has been read back from disk."""

        def decided() -> bool:
            return bool(self.find(name).main or self.find(name).damage)

        if not decided() and not await self.cluster.until(decided, deadline):
            raise Unavailable(f"the master is still reading system {name!r} from its disk")
        system = self.find(name)
        if system.main is None:
            raise DamagedSystem(
                f"system {name!r} is damaged: {system.damage}; restore its folder, or register it "
                "again with replace"
            )
        return system

    def check_name(self, name: str, replacing: bool) -> None:
        if not 0 < len(name) <= 128 or not name.isprintable():
            raise InvalidInput("a system's name must be 1 to 128 printable characters")
        if name not in self.systems:
            self.limits.require("max_systems", "the number of systems", len(self.systems) + 1)
        elif not replacing:
            raise SystemExists(f"there is a system {name!r} already; drop it, or ask to replace it")

    def rivals(self, making_way: System | None) -> list[Placement]:
        """The plans whose memory a new one may take: idle extras, and all those of one system."""
        extras = [each for s in self.systems.values() for each in s.extra_deployments]
        own = making_way.deployments if making_way else []
        return [each.placement for each in [e for e in extras if not e.users] + own]

    async def resources(
        self, deadline: float, making_way: System | None, described: CostModel | None = None
    ) -> Resources:
        cluster = self.cluster
        if described:
            return Resources.described(described, self.limits, cluster.hedging)
        await cluster.wait_for_workers(deadline)
        room = cluster.room(self.rivals(making_way))
        for system in self.systems.values():
            # A stored plan that has made way for its system's own extra will want its room back.
            if system.main and system.main.placement.evicted and system is not making_way:
                plan = system.main.layout.plan
                left = [max(0, free - plan.shard_bytes) for free in room[: plan.workers]]
                room = sorted(left + room[plan.workers :], reverse=True)
        kernels = frozenset.intersection(*(link.kernels for link in cluster.pool.usable))
        return Resources(cluster.model, room, kernels, self.limits, cluster.hedging)

    async def reconsider(
        self,
        system: System,
        options: PlanOptions | None,
        deadline: float,
        described: CostModel | None = None,
    ) -> Choice:
        """The choice for a stored system. With no new options, it keeps its method if it can."""
        record, main = system.opened
        resources = await self.resources(deadline, system, described)
        choice = Choice(system.problem, record.method, options or record.options, resources)
        choice.known, choice.keep = main.method, None if options else record.reason
        return choice

    async def add(
        self, entry: Entry, problem: Problem, draft: Record, replacing: bool, deadline: float
    ) -> None:
        """Find a plan for a checked upload, store it for good, and put it in service."""
        name = draft.name
        resources = await self.resources(deadline, self.systems.get(name))
        choice = Choice(problem, draft.problem.method, draft.options, resources)

        async def commit(record: Record, main: Deployment) -> None:
            self.check_name(name, replacing)
            self._sequence += 1
            record = replace(record, sequence=self._sequence)
            await asyncio.to_thread(entry.commit, record.to_json(), record.groups)
            if old := self.systems.get(name):
                old.retire()
            self._install(System(name, entry), record, main)
            if old:
                await asyncio.to_thread(old.entry.remove)

        await self._commission(entry, draft, choice, deadline, commit)

    async def replan(self, name: str, options: PlanOptions | None, deadline: float) -> None:
        system = await self.open(name, deadline)

        async def commit(record: Record, main: Deployment) -> None:
            if self.find(name) is not system:
                raise Unavailable(f"system {name!r} was replaced while it was being planned")
            await asyncio.to_thread(system.entry.commit, record.to_json(), record.groups)
            self._install(system, record, main)

        async with system.replanning:
            choice = await self.reconsider(system, options, deadline)
            try:
                await self._commission(system.entry, system.opened[0], choice, deadline, commit)
            finally:
                with contextlib.suppress(PolyLinError):
                    system.entry.sweep()

    async def _commission(
        self,
        entry: Entry,
        draft: Record,
        choice: Choice,
        deadline: float,
        commit: Callable[[Record, Deployment], Coroutine[Any, Any, None]],
    ) -> None:
        rivals = self.rivals(self.systems.get(draft.name))
        patience = deadline - asyncio.get_running_loop().time()
        commission = Commission(self.cluster, choice, draft.name, entry, rivals, patience)
        main, reason = await commission.run()
        record = replace(
            draft,
            problem=replace(draft.problem, method=main.method.name),
            options=choice.options,
            plan=main.layout.plan,
            encoding=main.placement.encoding,
            automatic=choice.automatic,
            reason=reason,
            warning=main.method.warning,
        )
        try:
            await self._change(lambda: commit(record, main))
        finally:
            if not any(system.main is main for system in self.systems.values()):
                main.placement.retire()
                self.cluster.reconcile()

    async def drop(self, name: str) -> None:
        async def commit() -> None:
            system = self.find(name)
            await asyncio.to_thread(system.entry.remove)
            del self.systems[name]
            system.retire()
            self.cluster.reconcile()
            log.info("dropped system %r", name)

        await self._change(commit)

    async def ready(self, name: str, deadline: float) -> SystemInfo:
        """Wait until every worker that can take its shard has it."""
        start = time.monotonic()
        placement = (await self.open(name, deadline)).opened[1].placement
        await self.cluster.settle(placement, deadline)
        info = self.find(name).info()
        if info.redundancy < 0 and not placement.evicted:
            raise NotEnoughWorkers(
                f"system {name!r} is stored, and usable once workers return: {placement.shortfall}"
            )
        return replace(
            info, transfer_seconds=max(time.monotonic() - start, placement.longest_transfer)
        )

    async def _change(self, commit: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run a change to its end, even if the call that asked for it is cancelled."""
        async with self._changing:
            await to_the_end(commit())

    def _export(self, metrics: Metrics) -> None:
        def per_system(name: str, text: str, read: Callable[[Deployment], float]) -> None:
            def rows() -> list[tuple[list[str], float]]:
                systems = list(self.systems.values())
                return [([s.name], read(s.main)) for s in systems if s.main]

            metrics.family(name, text, ["system"], rows)

        metrics.gauge("systems", "Stored systems", lambda: len(self.systems))
        metrics.gauge(
            "systems_damaged",
            "Those that could not be opened",
            lambda: sum(bool(system.damage) for system in list(self.systems.values())),
        )
        per_system(
            "system_redundancy", "Workers that can be lost", lambda d: d.placement.redundancy
        )
        per_system("system_stragglers", "The same, as planned", lambda d: d.layout.plan.stragglers)
        per_system("round_predicted_seconds", "By the cost model", lambda d: d.predicted_seconds)
        per_system("round_measured_seconds", "For the same rounds", lambda d: d.measured_seconds)


def _superseded(name: str) -> str:
    return f"it is an older copy of {name!r}"
