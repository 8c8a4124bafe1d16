"""The systems that the master knows, and the memory that they take here and on the workers."""

import asyncio
import contextlib
import difflib
import logging
import sys
import time
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Iterable, Iterator
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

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
from polylin_common.records import CostModel, SystemInfo
from polylin_common.rpc import MASTER_PATIENCE_SECONDS
from polylin_common.units import format_bytes
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.link import Link
from polylin_master.cluster.placement import Placement
from polylin_master.gate import Admission, Gate
from polylin_master.limits import Limits
from polylin_master.metrics import Metrics
from polylin_master.planning.resources import Resources, WorkerRoom
from polylin_master.rounds.deployment import Deployment
from polylin_master.systems.live_plan import LivePlan, assemble
from polylin_master.systems.record import Record, load, reopen
from polylin_master.systems.stages import Stages
from polylin_master.systems.store import Entry, Store
from polylin_master.systems.system import RETURN_SECONDS, STORED, System, Tenancy
from polylin_master.threads import in_turn, to_the_end

log = logging.getLogger(__name__)

# Systems may keep this share of the account, so that solves always have some.
KEPT_SHARE = 7 / 8
# A replaced system with too few workers is kept this long for the solves that began with it.
STRANDED_SECONDS = 30.0
# A leased system outlives its last holder by this long, in case that one is only reconnecting.
LAPSE_SECONDS = 4.0
NAMES_SHOWN = 8


class Catalog:
    """All the master's systems by name, kept in step with the state directory."""

    def __init__(self, store: Store, cluster: Cluster, limits: Limits) -> None:
        self.store, self.cluster, self.limits = store, cluster, limits
        self.systems: dict[str, System] = {}
        # Those that were replaced, and still answer the solves that began before.
        self.replaced: list[System] = []
        self.account = cluster.account
        self._kept = Reservation(self.account, lasting=True)
        # Whether large arrays may have been left in reference cycles.
        self.needs_gc = False
        # For each Preprocess call that has a request id.
        self.stages: dict[str, Stages] = {}
        # Admits the plans that no call asked for: those of repairs, and extra ones.
        self.background_gate = Gate("plans", sys.maxsize, 0, self.account)
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._sequence = 0
        # No lease lapses before this time.
        self.leases_kept_until = 0.0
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
        waiting = [system for system in self.systems.values() if system.record]
        while waiting:
            # Those that calls are waiting for go first.
            waiting.sort(key=lambda system: not system.asked_for)
            await self._open_stored(waiting.pop(0))
        if self.systems:
            # This probes them, which rounds need to know whether to hedge.
            with contextlib.suppress(NotEnoughWorkers):
                await self.cluster.wait_for_workers(None)

    async def _open_stored(self, system: System) -> None:
        record = system.record
        assert record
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

    def _reopen(self, entry: Entry, record: Record) -> LivePlan:
        entry.verify()
        entry.sweep()
        method, arranged = reopen(entry, record), load(entry, record.encoding)
        # The plan was within the master's memory when it was made, and must open regardless.
        workload, options = method.workload(sys.maxsize), method.constrain(record.options, False)
        plan = assemble(
            self.cluster,
            record.name,
            record.encoding,
            method,
            workload,
            record.plan,
            options,
            arranged,
            record.findings,
        )
        plan.placement.peak = record.peak_bytes or plan.placement.peak
        return plan

    def extend_leases(self) -> None:
        """Keep leased systems until their clients have given up on a master that is silent."""
        self.leases_kept_until = time.monotonic() + MASTER_PATIENCE_SECONDS + RETURN_SECONDS

    def next_sequence(self) -> int:
        self._sequence += 1
        return self._sequence

    def install(self, system: System, record: Record, main: LivePlan) -> None:
        """Put a plan in service. Solves move over to it, unless it is for another matrix."""
        if (old := self.systems.get(system.name, system)) is not system:
            old.answered_at = time.monotonic()
            self.replaced.append(old)
        system.retire()
        system.record, system.plans, system.repair_failure, system.norms = (
            record,
            {STORED: main},
            "",
            {},
        )
        system.tenancy.lapses_at, main.placement.in_service = (
            time.monotonic() + RETURN_SECONDS,
            True,
        )
        self.systems[system.name], self.needs_gc = system, True
        self.retire_replaced()
        if main.placement.evicted:
            self.cluster.place(main.placement, self.rivals())
        self.update_account()
        log.info("system %r: %s, %s", system.name, main.method.name, record.plan)

    def retire_replaced(self) -> None:
        """Retire the replaced systems whose last solves have ended, or cannot end."""
        now = time.monotonic()
        for system in list(self.replaced):
            if not all(each.shortfall for each in system.placements):
                system.answered_at = now
            # No repair will plan it again, but the workers that it has lost may come back.
            stranded = now > system.answered_at + STRANDED_SECONDS
            if not system.calls or stranded or all(each.evicted for each in system.placements):
                self.replaced.remove(system)
                system.retire()
                self.needs_gc = True
                self.cluster.changed()

    def update_account(self, coming: int = 0) -> None:
        """If systems keep too much, beside what is `coming`, the idlest lose their extras."""
        systems, room = [*self.systems.values(), *self.replaced], KEPT_SHARE * self.account.limit
        total = sum(system.nbytes for system in systems)
        for system in sorted(systems, key=lambda each: each.used_at):
            if total + coming > room and len(system.plans) > 1 and not system.calls:
                total -= system.nbytes
                for need in system.plans.keys() - {STORED}:
                    system.forget(need)
                self.needs_gc, total = True, total + system.nbytes
        # Stored systems open even if they are more than that.
        self._kept.resize(int(min(total, room)))

    def require_room(self, nbytes: int, replaced: System | None) -> None:
        self.update_account(nbytes - (replaced.nbytes if replaced else 0))
        others = sum(each.nbytes for each in self.systems.values() if each is not replaced)
        if others + nbytes > (room := KEPT_SHARE * self.account.limit):
            raise LimitExceeded(
                f"the system would keep {format_bytes(nbytes)} at the master, where others keep "
                f"{format_bytes(others)} of the {format_bytes(room)} that systems may (--memory)"
            )

    def find(self, name: str, id: str = "") -> System:
        if name not in self.systems:
            nearest = difflib.get_close_matches(name[:200], self.systems, NAMES_SHOWN, cutoff=0)
            known = ", ".join(map(repr, nearest)) or "none"
            if len(self.systems) > NAMES_SHOWN:
                known += f" and {len(self.systems) - NAMES_SHOWN} with less similar names"
            raise UnknownSystem(f"there is no system {name[:200]!r}; the master has {known}")
        if id and self.systems[name].id != id:
            raise UnknownSystem(f"system {name!r} has been replaced by another")
        return self.systems[name]

    @contextlib.contextmanager
    def using(self, system: System) -> Iterator[None]:
        system.calls += 1
        try:
            yield
        finally:
            system.calls, system.used_at = system.calls - 1, time.monotonic()
            if system.making_way_for or system.making_room.locked():
                self.cluster.changed()
            if self.replaced:
                self.retire_replaced()

    @contextlib.contextmanager
    def holding(self, tenancy: Tenancy, then: float = LAPSE_SECONDS) -> Iterator[None]:
        """Keep a leased system for the length of the block, and `then` some seconds more."""
        tenancy.holders += 1
        try:
            yield
        finally:
            tenancy.holders, tenancy.lapses_at = tenancy.holders - 1, time.monotonic() + then

    @contextlib.asynccontextmanager
    async def changing_system(self, name: str, admitted: Admission) -> AsyncIterator[None]:
        """Be the only change to the system of this name. Changes go in order of arrival."""
        lock = self._turns.setdefault(name, asyncio.Lock())
        timeout = admitted.seconds_left
        admitted.step_aside()
        async with in_turn(lock, admitted.deadline, f"another call changed system {name!r}"):
            admitted.deadline = asyncio.get_running_loop().time() + timeout
            yield

    async def open(self, name: str, deadline: float, to_solve: bool = False) -> System:
        """Return the system, once it has been read back from disk.

        A solve also waits while a new plan is built in the room of the old, and so begins with
        whichever values the system has after that.
        """

        def decided() -> bool:
            system = self.find(name)
            return bool(system.damage or (system.main and not (to_solve and system.making_way_for)))

        self.find(name).asked_for = True
        if not decided() and not await self.cluster.until(decided, deadline):
            if self.find(name).main:
                raise Unavailable(f"the timeout passed while system {name!r} was given a new plan")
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

    def rivals(self, own: Iterable[Placement] = ()) -> list[Placement]:
        """Return the plans whose room a new one may take, in the order in which they give it up.

        Idle extra plans go first, then those of replaced systems, and last the caller's `own`.
        """
        extras = [each for system in self.systems.values() for each in system.deployments[:-1]]
        replaced = [placement for system in self.replaced for placement in system.placements]
        return [*(each.placement for each in extras if not each.users), *replaced, *own]

    async def resources(
        self,
        deadline: float,
        own: Collection[Placement] = (),
        described: CostModel | None = None,
        among: Collection[Link] | None = None,
    ) -> Resources:
        """Return the cluster as a new plan would find it, once its rivals had made way."""
        cluster = self.cluster
        if described:
            return Resources.described(described, self.limits, cluster.hedging)
        await cluster.wait_for_workers(deadline)
        taken, links = cluster.committed(self.rivals(own)), cluster.pool.staying
        for system in self.systems.values():
            # A stored plan that has made way for another of its system will want its room back.
            if (main := system.main) and main.placement.evicted and main.placement not in own:
                roomiest = sorted(links, key=lambda link: taken[link] - link.memory)
                for link in roomiest[: main.placement.scheme.plan.workers]:
                    taken[link] += main.placement.size
        links = [link for link in links if among is None or link in among]
        workers = [
            WorkerRoom(max(0, x.memory - taken[x]), max(0, x.total_memory - taken[x]), x.kernels)
            for x in links
        ]
        model = cluster.calibration.model(links)
        return Resources(model, workers, self.limits, cluster.hedging, live=True)

    async def drop(self, name: str, id: str = "") -> None:
        async def commit() -> None:
            system = self.find(name, id)
            await asyncio.to_thread(system.entry.remove)
            del self.systems[name]
            system.retire()
            self.needs_gc = True
            self.update_account()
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
        placement = system.opened.plan.placement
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
                return [([s.name], read(main.deployment)) for s in systems if (main := s.main)]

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
