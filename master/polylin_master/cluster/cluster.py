"""Keeping every plan's slots filled as workers come and go, and freeing unwanted shards."""

import asyncio
import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Sequence

from polylin_common.account import Account, Reservation
from polylin_common.errors import NotEnoughWorkers
from polylin_common.kernels import KERNEL_PACKAGES
from polylin_common.records import CostModel, WorkerInfo
from polylin_common.security import Security
from polylin_master.cluster.calibration import Calibration
from polylin_master.cluster.link import Link
from polylin_master.cluster.moves import moves_for
from polylin_master.cluster.placement import Placement
from polylin_master.cluster.pool import Lead, Pool
from polylin_master.gate import never
from polylin_master.metrics import Metrics

TICK_SECONDS = 0.5
# Looking for shards to move is costly, so it is done at most this often.
MOVES_SECONDS = 1.0
# The peak of making a shard varies a little from one time to the next.
PEAK_MARGIN = 1.1
# The kernels that not every worker has, and the methods that need them.
OPTIONAL = {
    "factors": "direct",
    "overlap": "schwarz",
    "multigrid": "multigrid",
    "multigrid-modes": "multigrid with a near null space",
    "sweeps": "sweeps",
}


class Cluster:
    """The workers, and the placements of all plans on them."""

    def __init__(
        self,
        targets: Sequence[str],
        security: Security,
        metrics: Metrics,
        quarantine: float,
        hedging: bool,
        account: Account,
        forget_after: float,
        term: Lead,
    ) -> None:
        self.metrics, self.hedging, self.account = metrics, hedging, account
        self._overdrawing = asyncio.Lock()
        self._moves_sought_at = 0.0
        self._changed = asyncio.Event()
        self._reconciled = asyncio.Event()
        self.changed = self._changed.set
        self.pool = Pool(targets, security, metrics, quarantine, self.changed, forget_after, term)
        self.calibration = Calibration()
        self.placements: list[Placement] = []
        # Encodings of stored systems that are not open yet. Their shards must be left alone.
        self.awaited: set[str] = set()
        self._export(metrics)

    @property
    def model(self) -> CostModel:
        return self.calibration.model(self.pool.usable)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self.pool.run())
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(TICK_SECONDS):
                        await self._changed.wait()
                self._changed.clear()
                self.pool.tick()
                self.reconcile()

    async def until(self, condition: Callable[[], bool], deadline: float | None) -> bool:
        """Wait for a condition on workers or slots, and tell whether it came about in time."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                while not condition():
                    await self._reconciled.wait()
        return condition()

    def reconcile(self) -> None:
        self.placements = [placement for placement in self.placements if not placement.retired]
        usable = self.pool.usable
        wanted = defaultdict(set)
        for placement in self.placements:
            placement.take_stock(usable)
            for link, slot in placement.assignments():
                wanted[link].add(placement.shard_name(slot))
        for link in self.pool.links:
            unwanted = link.shards - wanted[link]
            link.drop(n for n in unwanted if link.fault or n.partition("/")[0] not in self.awaited)
        committed = self.committed()
        # The shard that needs the most room to be made goes first, while there is still that room.
        for placement in sorted(self.placements, key=lambda each: (-each.overhead, -each.size)):
            # Until then, an empty slot's shard may be on a worker that is about to connect.
            if self.pool.settled:
                for slot, link in placement.refills(usable, committed):
                    self._send(placement, slot, link, committed)
            placement.notify()
        if self.pool.settled and time.monotonic() > self._moves_sought_at + MOVES_SECONDS:
            self._moves_sought_at = time.monotonic()
            self._move_shards(usable, committed)
        if self.pool.settled and not self.awaited:
            self._tell_workers()
        self._reconciled.set()
        self._reconciled.clear()

    def _tell_workers(self) -> None:
        """Tell each worker whether it has all its shards, and one that is leaving if it may go."""
        loading = {link for each in self.placements for link in each.loading}
        for link in self.pool.links:
            in_use = link.usable and not link.flapping and link not in loading
            may_leave = link.leaving and not any(each.needs(link) for each in self.placements)
            link.tell(in_use, may_leave)

    def _send(self, placement: Placement, slot: int, link: Link, committed: Counter[Link]) -> None:
        """Start a shard on its way, unless the worker needs its memory to make another first."""
        transfers = [(each, t) for each in self.placements for t in each.transfers.values()]
        busy = sum(each.overhead for each, transfer in transfers if transfer.link is link)
        missing = committed[link] + busy + placement.size + placement.overhead - link.total_memory
        if missing > 0 and busy:
            return
        if missing > 0 and placement.in_service:
            # Shards that are easier to make step aside, and come back once this one is made.
            tenants = [
                (each, held)
                for each in self.placements
                for held, holder in each.serving.items()
                if holder is link and each.overhead < placement.overhead
                if each.redundancy > 0 or placement.redundancy < 0
            ]
            if sum(each.size for each, _ in tenants) >= missing:
                for each, held in tenants:
                    link.drop([each.shard_name(held)])
                    del each.serving[held]
                    committed[link] -= each.size
        committed[link] += placement.size
        placement.send(slot, link)

    def _move_shards(self, links: list[Link], committed: Counter[Link]) -> None:
        """Clear room for one slot that no worker can fill. Earlier moves must have ended."""
        if any(each.transfers for each in self.placements):
            return
        needy = [each for each in self.placements if each.vacant]
        for placement in sorted(needy, key=lambda each: each.redundancy):
            size = placement.size
            # Only smaller shards give way, so no two plans can chase each other.
            smaller = [each for each in self.placements if each.size < size]
            if moves := moves_for(placement, smaller, links, committed):
                for tenant, slot, link in moves:
                    tenant.send(slot, link)
                return

    @contextlib.asynccontextmanager
    async def encoding_room(self, nbytes: int) -> AsyncIterator[None]:
        """Calls that hold memory wait for shards. So when it is short, these go one by one."""
        with Reservation(self.account) as memory:
            async with contextlib.nullcontext() if memory.try_grow(nbytes) else self._overdrawing:
                memory.resize(nbytes)
                yield

    def committed(self, without: Collection[Placement] = ()) -> Counter[Link]:
        """The bytes of shards that each worker holds or is being sent."""
        total: Counter[Link] = Counter()
        for placement in self.placements:
            if placement not in without:
                for link, _ in placement.assignments():
                    total[link] += placement.size
        return total

    def hosts(self, placement: Placement, without: Collection[Placement], peak: float) -> int:
        """Return how many workers could keep one of its shards, and spare `peak` to make it."""
        committed = self.committed([placement, *without])
        return sum(
            link.runs(placement.kernel)
            and link.memory - committed[link] >= placement.size
            and link.total_memory - committed[link] >= peak
            for link in self.pool.staying
        )

    def has_room(
        self, placement: Placement, without: Collection[Placement] = (), peak: float = 0
    ) -> bool:
        """Return True if as many of its slots can be filled as there are workers for."""
        able = sum(link.runs(placement.kernel) for link in self.pool.staying)
        return self.hosts(placement, without, peak) >= min(able, placement.scheme.plan.workers)

    def could_remake(self, placement: Placement, without: Collection[Placement]) -> bool:
        """Return True if the shards that it has now could be made again, were they dropped."""
        peak = placement.size + PEAK_MARGIN * placement.overhead
        return self.hosts(placement, without, peak) >= len(placement.serving)

    def in_the_way(self, placement: Placement, rivals: Sequence[Placement]) -> list[Placement]:
        """Return as many of the rivals, from the first on, as must go for its shards to be made."""
        peak = placement.peak if self.has_room(placement, rivals, placement.peak) else 0
        found: list[Placement] = []
        for rival in rivals:
            if not (rival is placement or rival.evicted or self.has_room(placement, found, peak)):
                found.append(rival)
        return found

    def place(self, placement: Placement, rivals: Sequence[Placement] = ()) -> list[Placement]:
        """Start to fill a plan's slots. Evict the rivals that are in its way, and return them."""
        for rival in (evicted := self.in_the_way(placement, rivals)):
            rival.evict()
        placement.evicted = placement.retired
        if placement not in self.placements:
            self.placements.append(placement)
        self.reconcile()
        return evicted

    async def settle(
        self, placement: Placement, deadline: float, or_until: Callable[[], object] = never
    ) -> None:
        """Wait until every worker that can take its shard has it."""

        def over() -> bool:
            return placement.evicted or bool(or_until())

        await self.until(lambda: over() or placement.at_rest, deadline)
        # The deadline is for absent workers. A large shard takes as long as it takes.
        await self.until(lambda: over() or not placement.moving, None)

    async def wait_for_workers(self, deadline: float | None) -> None:
        """Wait until some are usable and have been probed."""
        pool = self.pool
        await self.until(lambda: pool.settled and bool(pool.staying), deadline)
        if pool.staying:
            await self.calibration.refresh(pool.staying)
        if not pool.staying:
            workers = self.workers()
            cause = workers[0].detail if workers else "it has no --workers, and none has joined"
            if pool.usable:
                cause = "all that are left have been told to stop"
            raise NotEnoughWorkers(f"the master has 0 workers and needs at least 1: {cause}")

    def workers(self) -> list[WorkerInfo]:
        slots, committed = defaultdict(list), self.committed()
        for placement in self.placements:
            for slot, holder in placement.serving.items():
                slots[holder].append(f"{placement.label}/{slot}")
        found = [WorkerInfo(name, "unreachable", why) for name, why in self.pool.unresolved.items()]
        for address, member in self.pool.members.items():
            if (link := member.link) and link.open:
                state = "faulty" if link.fault else "slow" if link.slow else "alive"
                held = (tuple(slots[link]), committed[link], link.memory)
                detail = link.fault or _shortcoming(link)
                found.append(WorkerInfo(address, state, detail, *held, link.pace.average))
            else:
                found.append(WorkerInfo(address, "unreachable", member.detail))
        return found

    def _export(self, metrics: Metrics) -> None:
        pool = self.pool

        def per_worker(name: str, text: str, read: Callable[[Link], float]) -> None:
            metrics.family(
                name, text, ["worker"], lambda: [([x.address], read(x)) for x in pool.links]
            )

        def up() -> list[tuple[list[str], float]]:
            usable = {link.address for link in pool.usable}
            return [([address], address in usable) for address in list(pool.members)]

        metrics.gauge("workers_alive", "Workers that can be given tasks", lambda: len(pool.usable))
        metrics.gauge(
            "workers_faulty", "Workers set aside", lambda: sum(bool(x.fault) for x in pool.links)
        )
        metrics.gauge(
            "workers_leaving",
            "Workers that gave notice",
            lambda: sum(x.leaving for x in pool.links),
        )
        metrics.family("worker_up", "Whether the worker can be given tasks", ["worker"], up)
        per_worker("worker_reply_seconds", "Average time to reply", lambda x: x.pace.average)
        per_worker("worker_late_replies_total", "Replies not needed", lambda x: x.pace.late_replies)
        for name, text, read in (
            ("beta1_seconds", "Cost of a round", lambda: self.model.beta1),
            ("beta2_seconds_per_byte", "Cost of a byte per worker", lambda: self.model.beta2),
            ("message_seconds", "Cost of asking a worker", lambda: self.model.message_seconds),
            ("compute_bytes_per_second", "A worker's rate", lambda: self.model.compute_rate),
            ("cpu_share", "What a quota leaves of that rate", lambda: self.model.cpu_share),
        ):
            metrics.gauge(f"cost_{name}", text, read)


def _shortcoming(link: Link) -> str:
    """Why a worker that is alive may be given nothing."""
    if link.leaving:
        return "it has been told to stop, and serves on until its slots are covered"
    if link.flapping:
        return f"lost {link.losses} times lately, so it gets no shards until it has stayed up"
    missing = [kernel for kernel in OPTIONAL if not link.runs(kernel)]
    if not missing:
        return ""
    lacking = {KERNEL_PACKAGES[kernel] for kernel in missing}
    lacking -= {KERNEL_PACKAGES.get(kernel, "") for kernel in link.kernels}
    older = not (link.kernels and lacking)
    cause = "it is of an older release" if older else f"it lacks {' and '.join(sorted(lacking))}"
    return f"left out of {', '.join(OPTIONAL[kernel] for kernel in missing)}, as {cause}"
