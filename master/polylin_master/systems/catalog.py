"""The systems that the master knows, and the memory that they take here and on the workers."""

import asyncio
import contextlib
import logging
import sys
import time
from collections.abc import Callable, Collection, Coroutine, Iterator
from dataclasses import replace
from typing import Any

from polylin_common.account import Reservation
from polylin_common.errors import (
    DamagedSystem,
    InvalidInput,
    LimitExceeded,
    NotEnoughWorkers,
    PolyLinError,
    SystemExists,
    Unavailable,
    UnknownSystem,
)
from polylin_common.records import CostModel, PlanOptions, SystemInfo
from polylin_common.units import format_bytes
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.link import Link
from polylin_master.cluster.placement import Placement
from polylin_master.limits import Limits
from polylin_master.methods.choice import Choice
from polylin_master.metrics import Metrics
from polylin_master.planning.resources import Resources
from polylin_master.systems.deployment import Deployment, deploy
from polylin_master.systems.record import Record, load, reopen
from polylin_master.systems.stages import Stages
from polylin_master.systems.store import Entry, Store
from polylin_master.systems.system import RETURN_SECONDS, System, Tenancy
from polylin_master.threads import to_the_end

log = logging.getLogger(__name__)

# Systems may keep this share of the account, so that solves always have some.
KEPT_SHARE = 7 / 8
# A leased system outlives its last holder by this long, in case that one is only reconnecting.
LAPSE_SECONDS = 4.0


class Catalog:
    def __init__(self, store: Store, cluster: Cluster, limits: Limits) -> None:
        self.store, self.cluster, self.limits = store, cluster, limits
        self.systems: dict[str, System] = {}
        # Those that were replaced, and still answer the solves that began before.
        self.draining: list[System] = []
        self.account = cluster.account
        self._kept = Reservation(self.account, lasting=True)
        # Whether large arrays may have been left in reference cycles.
        self.untidy = False
        # For each Preprocess call that has a request id.
        self.stages: dict[str, Stages] = {}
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
                        self.install(system, record, main)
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

    def next_sequence(self) -> int:
        self._sequence += 1
        return self._sequence

    def install(self, system: System, record: Record, main: Deployment) -> None:
        """Put a plan in service. Solves move over to it, unless it is for another matrix."""
        if (old := self.systems.get(system.name, system)) is not system:
            self.draining.append(old)
        system.retire()
        system.record, system.main, system.unmended, system.norms = record, main, "", {}
        system.used, system.tenancy.lapses_at = True, time.monotonic() + RETURN_SECONDS
        self.systems[system.name], self.untidy = system, True
        self.drain()
        self.cluster.place(main.placement, self.rivals(None))
        self.weigh()
        log.info("system %r: %s, %s", system.name, main.method.name, record.plan)

    def drain(self) -> None:
        for system in list(self.draining):
            if not system.calls or all(each.placement.shortfall for each in system.deployments):
                self.draining.remove(system)
                system.retire()
                self.untidy = True
                self.cluster.changed()

    def weigh(self, coming: int = 0) -> None:
        """If systems keep too much, beside what is `coming`, the idlest lose their extras."""
        systems, room = (
            [*self.systems.values(), *self.draining],
            int(KEPT_SHARE * self.account.limit),
        )
        for system in systems:
            if system.used:
                system.weigh()
        total = sum(system.nbytes for system in systems)
        if total + coming > room:
            idle = (each for each in systems if each.main and each.used_at and not each.calls)
            for system in sorted(idle, key=lambda each: each.used_at):
                before = system.nbytes
                system.slim()
                self.untidy, total = True, total - before + system.nbytes
                if total + coming <= room:
                    break
        # Stored systems open even if they are more than that.
        self._kept.resize(min(total, room))

    def require_room(self, nbytes: int, replaced: System | None) -> None:
        self.weigh(nbytes - (replaced.nbytes if replaced else 0))
        others = sum(each.nbytes for each in self.systems.values() if each is not replaced)
        if others + nbytes > (room := KEPT_SHARE * self.account.limit):
            raise LimitExceeded(
                f"the system would keep {format_bytes(nbytes)} at the master, where others keep "
                f"{format_bytes(others)} of the {format_bytes(room)} that systems may (--memory)"
            )

    def find(self, name: str, id: str = "") -> System:
        if name not in self.systems:
            known = ", ".join(map(repr, sorted(self.systems)[:8])) or "none"
            raise UnknownSystem(f"there is no system {name[:200]!r}; the master has {known}")
        if id and self.systems[name].id != id:
            raise UnknownSystem(f"system {name!r} has been replaced by another")
        return self.systems[name]

    @contextlib.contextmanager
    def using(self, system: System) -> Iterator[None]:
        system.calls, system.used = system.calls + 1, True
        try:
            yield
        finally:
            system.calls -= 1
            if self.draining:
                self.drain()

    @contextlib.contextmanager
    def holding(self, tenancy: Tenancy, then: float = LAPSE_SECONDS) -> Iterator[None]:
        """Keep a leased system for the length of the block, and `then` some seconds more."""
        tenancy.holders += 1
        try:
            yield
        finally:
            tenancy.holders, tenancy.lapses_at = tenancy.holders - 1, time.monotonic() + then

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
        """The plans whose memory a new one may take: idle extras, and all those on the way out."""
        extras = [each for s in self.systems.values() for each in s.extra_deployments]
        own = [each for s in (*self.draining, making_way) if s for each in s.deployments]
        return [each.placement for each in [e for e in extras if not e.users] + own]

    async def resources(
        self,
        deadline: float,
        making_way: System | None,
        described: CostModel | None = None,
        among: Collection[Link] | None = None,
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
                for link in sorted(room, key=room.__getitem__, reverse=True)[: plan.workers]:
                    room[link] = max(0, room[link] - plan.shard_bytes)
        links = [link for link in room if among is None or link in among]
        workers = [(room[link], link.kernels) for link in links]
        model = cluster.calibration.model(links)
        return Resources(model, workers, self.limits, cluster.hedging, live=True)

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

    async def drop(self, name: str, id: str = "") -> None:
        async def commit() -> None:
            system = self.find(name, id)
            await asyncio.to_thread(system.entry.remove)
            del self.systems[name]
            system.retire()
            self.untidy = True
            self.weigh()
            self.cluster.reconcile()
            log.info("dropped system %r", name)

        await self.change(commit)

    async def lease(self, name: str, id: str) -> None:
        async def commit() -> None:
            await asyncio.to_thread(self.find(name, id).entry.lease)

        if not self.find(name, id).entry.leased:
            await self.change(commit)

    async def ready(self, name: str, deadline: float) -> SystemInfo:
        """Wait until every worker that can take its shard has it."""
        start = time.monotonic()
        system = await self.open(name, deadline)
        placement = system.opened[1].placement
        with self.holding(system.tenancy, RETURN_SECONDS):
            await self.cluster.settle(placement, deadline)
        info = self.find(name).info()
        if info.redundancy < 0 and not placement.evicted:
            raise NotEnoughWorkers(
                f"system {name!r} is stored, and usable once workers return: {placement.shortfall}"
            )
        return replace(
            info, transfer_seconds=max(time.monotonic() - start, placement.longest_transfer)
        )

    async def change(self, commit: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run a change to its end, even if the call that asked for it is cancelled."""
        async with self._changing:
            await to_the_end(commit())

    def _export(self, metrics: Metrics) -> None:
        def per_system(name: str, text: str, read: Callable[[Deployment], float]) -> None:
            def rows() -> list[tuple[list[str], float]]:
                systems = list(self.systems.values())
                return [([s.name], read(s.main)) for s in systems if s.main]

            metrics.family(name, text, ["system"], rows)

        account = self.account
        metrics.gauge("reserved_bytes", "Drawn on the account of memory", lambda: account.used)
        metrics.gauge("reserved_limit_bytes", "The size of that account", lambda: account.limit)
        metrics.gauge("systems_bytes", "The part that systems keep", lambda: account.kept)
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
