"""The systems that the master knows: opening, adding, planning again and dropping them."""

import asyncio
import contextlib
import logging
import math
import secrets
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, replace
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
from polylin_common.records import Comparison, CostModel, PlanOptions, SystemInfo
from polylin_common.schemes.base import Shape
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.placement import Placement
from polylin_master.limits import Limits
from polylin_master.methods import Method
from polylin_master.metrics import Metrics
from polylin_master.planning.planner import MAX_WORKERS, Planner, Workload, layout_of
from polylin_master.rounds.exchange import Deployment
from polylin_master.systems.store import Entry, Store
from polylin_master.systems.system import Record, reopen
from polylin_master.threads import to_the_end

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Opened:
    record: Record
    method: Method
    deployment: Deployment


@dataclass
class System:
    name: str
    entry: Entry
    record: Record | None = None
    opened: Opened | None = None
    damage: str = ""

    @property
    def placement(self) -> Placement | None:
        return self.opened.deployment.placement if self.opened else None

    def info(self) -> SystemInfo:
        if self.opened is None:
            return SystemInfo(self.name, "damaged" if self.damage else "opening", self.damage)
        record, problem = self.opened.record, self.opened.method.problem
        placement = self.opened.deployment.placement
        filled, redundancy = len(placement.serving), placement.redundancy
        state = "ready" if filled == record.plan.workers else "degraded"
        return SystemInfo(
            self.name,
            "unavailable" if redundancy < 0 else state,
            problem=record.problem,
            rows=problem.rows,
            columns=problem.columns,
            dtype=problem.dtype.name,
            plan=record.plan,
            filled_slots=filled,
            redundancy=redundancy,
        )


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
                    opened = await asyncio.to_thread(self._reopen, system.entry, record)
                except Exception as error:
                    system.damage = str(error) or type(error).__name__
                    log.error("system %r is damaged: %s", system.name, system.damage)
                else:
                    if self.systems.get(system.name) is system:
                        self._install(system, opened)
                    for old in list(self.systems.values()):
                        if old.damage == _superseded(system.name):
                            with contextlib.suppress(PolyLinError):
                                await self.drop(old.name)
                self.cluster.awaited.discard(record.encoding)
                self.cluster.reconcile()
        if self.systems:
            # This probes them, which rounds need to know whether to hedge.
            with contextlib.suppress(NotEnoughWorkers):
                await self.wait_for_workers(None)

    def _reopen(self, entry: Entry, record: Record) -> Opened:
        entry.verify()
        method = reopen(entry, record.problem)
        return self._deploy(record, method, method.workload().shape)

    def _deploy(self, record: Record, method: Method, shape: Shape) -> Opened:
        plan = record.plan
        scheme, check = method.scheme(plan), method.round_check(plan, record.options)
        placement = Placement(record.name, record.encoding, scheme, self.cluster.changed)
        deployment = Deployment(placement, layout_of(shape, plan), method.problem.dtype.name, check)
        return Opened(record, method, deployment)

    def _install(self, system: System, opened: Opened) -> None:
        if system.placement:
            system.placement.retire()
        system.record, system.opened = opened.record, opened
        self.systems[system.name] = system
        self.cluster.placements.append(opened.deployment.placement)
        self.cluster.reconcile()
        log.info("system %r: %s", system.name, opened.record.plan)

    def find(self, name: str) -> System:
        if name not in self.systems:
            known = ", ".join(map(repr, sorted(self.systems)[:8])) or "none"
            raise UnknownSystem(f"there is no system {name[:200]!r}; the master has {known}")
        return self.systems[name]

    async def open(self, name: str, deadline: float) -> Opened:
        """The system, once it has been read back from disk."""

        def decided() -> bool:
            return bool(self.find(name).opened or self.find(name).damage)

        if not decided() and not await self.cluster.until(decided, deadline):
            raise Unavailable(f"the master is still reading system {name!r} from its disk")
        system = self.find(name)
        if system.opened is None:
            raise DamagedSystem(
                f"system {name!r} is damaged: {system.damage}; restore its folder, or register it "
                "again with replace"
            )
        return system.opened

    def check_name(self, name: str, replacing: bool) -> None:
        if not 0 < len(name) <= 128 or not name.isprintable():
            raise InvalidInput("a system's name must be 1 to 128 printable characters")
        if name not in self.systems:
            self.limits.require("max_systems", "the number of systems", len(self.systems) + 1)
        elif not replacing:
            raise SystemExists(f"there is a system {name!r} already; drop it, or ask to replace it")

    async def wait_for_workers(self, deadline: float | None) -> None:
        pool = self.cluster.pool
        await self.cluster.until(lambda: pool.settled and bool(pool.usable), deadline)
        if pool.usable:
            await self.cluster.calibration.refresh(pool.usable)
        if not pool.usable:
            workers = self.cluster.workers()
            cause = workers[0].detail if workers else "it was started without --workers"
            raise NotEnoughWorkers(f"the master has 0 workers and needs at least 1: {cause}")

    async def compare(
        self,
        workload: Workload,
        options: PlanOptions,
        deadline: float,
        name: str = "",
        described: CostModel | None = None,
        others: bool = False,
    ) -> Comparison:
        """Plans for the live cluster, in which system `name` would make way, or a described one."""
        room: list[float]
        if described is None:
            await self.wait_for_workers(deadline)
            model, old = self.cluster.model, self.systems.get(name)
            room = list(self.cluster.room(old.placement if old else None))
        else:
            model = _checked(described)
            room = [math.inf if model.memory is None else model.memory] * model.workers
        planner = Planner(
            workload, model, room[:MAX_WORKERS], self.limits.max_depth, self.cluster.hedging
        )
        return await to_the_end(asyncio.to_thread(planner.compare, options, others))

    async def add(
        self, entry: Entry, method: Method, draft: Record, replacing: bool, deadline: float
    ) -> None:
        """Plan an analysed upload, store it for good, and put it in service."""
        opened = await self._plan(draft, method, deadline)

        async def commit() -> None:
            self.check_name(draft.name, replacing)
            self._sequence += 1
            record = replace(opened.record, sequence=self._sequence)
            await asyncio.to_thread(entry.commit, record.to_json())
            old = self.systems.get(record.name)
            if old and old.placement:
                old.placement.retire()
            self._install(System(record.name, entry), replace(opened, record=record))
            if old:
                await asyncio.to_thread(old.entry.remove)

        await self._change(commit)

    async def replan(self, name: str, options: PlanOptions | None, deadline: float) -> None:
        old = await self.open(name, deadline)
        system = self.find(name)
        options = old.method.constrain(options or old.record.options)
        opened = await self._plan(replace(old.record, options=options), old.method, deadline)

        async def commit() -> None:
            if self.find(name) is not system:
                raise Unavailable(f"system {name!r} was replaced while it was being planned")
            await asyncio.to_thread(system.entry.commit, opened.record.to_json())
            self._install(system, opened)

        await self._change(commit)

    async def drop(self, name: str) -> None:
        async def commit() -> None:
            system = self.find(name)
            await asyncio.to_thread(system.entry.remove)
            del self.systems[name]
            if system.placement:
                system.placement.retire()
            self.cluster.reconcile()
            log.info("dropped system %r", name)

        await self._change(commit)

    async def ready(self, name: str, deadline: float) -> SystemInfo:
        """Wait until every worker that can take its shard has it."""
        start = time.monotonic()
        placement = (await self.open(name, deadline)).deployment.placement
        await self.cluster.until(lambda: placement.retired or placement.at_rest, deadline)
        # The deadline is for absent workers. A large shard takes as long as it takes.
        await self.cluster.until(lambda: not placement.moving, None)
        info = self.find(name).info()
        if info.redundancy < 0 and not placement.retired:
            raise NotEnoughWorkers(
                f"system {name!r} is stored, and usable once workers return: {placement.shortfall}"
            )
        return replace(info, transfer_seconds=time.monotonic() - start)

    async def _plan(self, draft: Record, method: Method, deadline: float) -> Opened:
        workload = method.workload()
        comparison = await self.compare(workload, draft.options, deadline, draft.name)
        record = replace(draft, plan=comparison.candidates[0].plan, encoding=secrets.token_hex(8))
        return await asyncio.to_thread(self._deploy, record, method, workload.shape)

    async def _change(self, commit: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run a change to its end, even if the call that asked for it is cancelled."""
        async with self._changing:
            await to_the_end(commit())

    def _export(self, metrics: Metrics) -> None:
        def per_system(name: str, text: str, read: Callable[[Deployment], float]) -> None:
            def rows() -> list[tuple[list[str], float]]:
                systems = list(self.systems.values())
                return [([s.name], read(s.opened.deployment)) for s in systems if s.opened]

            metrics.family(name, text, ["system"], rows)

        metrics.gauge("systems", "Stored systems", lambda: len(self.systems))
        per_system(
            "system_redundancy", "Workers that can be lost", lambda d: d.placement.redundancy
        )
        per_system("system_stragglers", "The same, as planned", lambda d: d.layout.plan.stragglers)
        per_system("round_predicted_seconds", "By the cost model", lambda d: d.predicted_seconds)
        per_system("round_measured_seconds", "For the same rounds", lambda d: d.measured_seconds)


def _superseded(name: str) -> str:
    return f"it is an older copy of {name!r}"


def _checked(model: CostModel) -> CostModel:
    if not 1 <= model.workers <= MAX_WORKERS:
        raise InvalidInput(f"a described cluster has 1 to {MAX_WORKERS} workers")
    costs = (model.beta1, model.beta2, model.message_seconds)
    if not all(0 <= cost < 1e9 for cost in costs) or not 1 <= model.compute_rate < math.inf:
        raise InvalidInput("a cluster's costs must be finite and not negative, its rate positive")
    return model
