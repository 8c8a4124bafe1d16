"""Which worker fills which slot of one plan, and the shards on their way to empty slots."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterable, Callable, Collection, Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import dataclass, field, replace

from polylin_common.errors import (
    DamagedSystem,
    LimitExceeded,
    PolyLinError,
    ShardRefused,
    Unavailable,
)
from polylin_common.schemes.base import Scheme
from polylin_master.cluster.link import Link
from polylin_master.cluster.shard_messages import ShardMessages
from polylin_master.cluster.shared_pass import SharedPass

log = logging.getLogger(__name__)

# A worker that failed to take a shard is not offered another of this plan for so long.
COOL_DOWN_SECONDS = 3.0
# One that factored it and then refused would only do so again, unless it has gained room.
REFUSED_SECONDS = 120.0
# Nobody waits for a transfer that has not moved for so long, if rounds can do without it.
STALL_SECONDS = 3.0
# After this long it has failed. On a slow link, full buffers hide all progress for a minute.
FAILED_SECONDS = 180.0


@dataclass
class Transfer:
    """One shard on its way to a worker, or being factored there."""

    link: Link
    task: asyncio.Task[None] = field(init=False)
    started_at: float = field(default_factory=time.monotonic)
    moved_at: float = field(default_factory=time.monotonic)
    # Of the shard, that has been sent.
    share: float = 0.0


class Placement:
    """The slots of one plan, and the workers that fill them."""

    def __init__(
        self,
        label: str,
        encoding: str,
        scheme: Scheme,
        changed: Callable[[], None],
        encoding_room: Callable[[], AbstractAsyncContextManager[None]],
        limit: int | None = None,
        kernel: str = "",
        shared_pass: SharedPass | None = None,
    ) -> None:
        """`encoding_room` is held while a shard is encoded and sent, unless by the `shared_pass`.

        `limit` is the most that a worker may keep once it has factored its shard. `kernel` is
        named if not every worker has it.
        """
        self.label, self.encoding = label, encoding
        self.scheme = scheme
        self.serving: dict[int, Link] = {}
        self.transfers: dict[int, Transfer] = {}
        self.retired = False
        # Its slots stay empty: it is not placed yet, or has made way for another plan.
        self.evicted = True
        # True once it is a system's plan, and no longer a candidate.
        self.in_service = False
        # How many workers it should be able to lose. A code may allow more.
        self.promised = 0
        # The memory that a worker needs while it makes a shard: at first an estimate.
        self.peak = 0
        # What each slot's worker reported: the size of its shard, and the peak of making it.
        self._reported: dict[int, tuple[int, int]] = {}
        # The last time that a worker could not make its shard: why, and which worker.
        self.refusal: tuple[ShardRefused, Link] | None = None
        # Why the last transfer failed, for whoever waits in vain.
        self.last_error = ""
        # Each is called whenever the slots may have changed.
        self.watchers: set[Callable[[], None]] = set()
        self._changed, self._encoding_room = changed, encoding_room
        self._limit, self.kernel, self._pass = limit, kernel, shared_pass
        self.longest_transfer = 0.0
        # For the workers whose transfer failed, and for those that refused their shard: the time
        # until which they are offered no other.
        self._failed_until: dict[Link, float] = {}
        self._refused_until: dict[Link, float] = {}

    def shard_name(self, slot: int) -> str:
        return f"{self.encoding}/{slot}"

    @property
    def size(self) -> int:
        """The memory that a worker keeps for one shard."""
        return self.scheme.plan.shard_bytes

    @property
    def overhead(self) -> int:
        """The memory that a worker needs beside that, while it makes the shard."""
        return max(0, self.peak - self.size)

    @property
    def redundancy(self) -> int:
        return self.scheme.redundancy(frozenset(list(self.serving)), self.scheme.plan.depth)

    def redundancy_on(self, links: Collection[Link]) -> int:
        """What it will be once its shards have arrived, if only these workers are counted."""
        slots = frozenset(slot for link, slot in self.assignments() if link in links)
        return self.scheme.redundancy(slots, self.scheme.plan.depth)

    def needs(self, leaver: Link) -> bool:
        """Return True if it should keep this worker, which has given notice, for a while yet."""
        if all(link is not leaver for link, _ in self.assignments()):
            # Its old plan may have made way for this one, and whoever stops workers in turn must
            # not go on to the next yet.
            return bool(self.transfers) and self.redundancy < 0
        staying = frozenset(slot for slot, link in self.serving.items() if not link.leaving)
        return self.scheme.redundancy(staying, self.scheme.plan.depth) < self.promised

    @property
    def loading(self) -> set[Link]:
        """The workers that are being sent a shard, or will be again after a failure."""
        links = {transfer.link for transfer in self.transfers.values()}
        if self._failed_until and (self.vacant or self._being_vacated):
            links |= _unexpired(self._failed_until).keys()
        return links

    @property
    def moving(self) -> bool:
        """Whether a shard is on its way or being factored, and worth waiting for."""
        recently = time.monotonic() - STALL_SECONDS
        # Factoring shows no progress, so that may take twice as long as it took the others.
        allowed = 2 * self.longest_transfer if self.kernel else 0
        return any(
            each.moved_at > recently or each.started_at + allowed > recently or self.redundancy < 0
            for each in self.transfers.values()
        )

    @property
    def at_rest(self) -> bool:
        """Whether every worker that can take its shard now has it."""
        return self.redundancy >= 0 and not self.moving

    @property
    def shortfall(self) -> str:
        """Why no round can be decoded; empty if one can."""
        if self.redundancy >= 0:
            return ""
        plan = self.scheme.plan
        need = f"one for each of the {plan.parts} parts" if plan.parts > 1 else str(plan.threshold)
        return (
            f"{len(self.serving)} of {plan.workers} workers have their shard, and a round "
            f"needs {need}" + (f"; {self.last_error}" if self.last_error else "")
        )

    def assignments(self) -> Iterator[tuple[Link, int]]:
        yield from ((link, slot) for slot, link in self.serving.items())
        yield from ((transfer.link, slot) for slot, transfer in self.transfers.items())

    def take_stock(self, links: list[Link]) -> None:
        """Empty the slots of workers that are gone, and give slots back to those that hold them."""
        for slot, link in list(self.serving.items()):
            if not link.usable or self.shard_name(slot) not in link.shards:
                del self.serving[slot]
        for slot, transfer in list(self.transfers.items()):
            if not transfer.link.usable:
                self._cancel(slot)
        for slot in self._empty():
            busy = {link for link, other in self.assignments() if other != slot}
            name = self.shard_name(slot)
            if holder := next((x for x in links if name in x.shards and x not in busy), None):
                self._cancel(slot)
                self.serving[slot] = holder

    @property
    def vacant(self) -> list[int]:
        """The empty slots that no shard is on its way to."""
        return [slot for slot in self._empty() if slot not in self.transfers]

    @property
    def _being_vacated(self) -> list[int]:
        """The slots whose workers have given notice, and that no shard is on its way to."""
        leaving = (slot for slot, link in self.serving.items() if link.leaving)
        return [slot for slot in leaving if slot not in self.transfers]

    def eligible_workers(self, links: list[Link]) -> list[Link]:
        """The workers that could take one of its shards, if they have the room."""
        self._failed_until = _unexpired(self._failed_until)
        self._refused_until = _unexpired(self._refused_until)
        taken = {link for link, _ in self.assignments()}
        taken |= {*self._failed_until, *self._refused_until}
        needed = self.redundancy_on(links) < 0
        fit = (
            x for x in links if x.runs(self.kernel) and (needed or not (x.flapping or x.leaving))
        )
        return [link for link in fit if link not in taken]

    def refills(self, links: list[Link], committed: Counter[Link]) -> list[tuple[int, Link]]:
        """Return a spare for each slot that is empty or soon will be, then for each slow one."""
        held = {slot: x for slot, x in self.serving.items() if slot not in self.transfers}
        slow = [slot for slot, link in held.items() if link.slow and not link.leaving]
        empty, size = self.vacant + self._being_vacated, self.size
        if not empty and not slow:
            return []
        spares = [x for x in self.eligible_workers(links) if x.memory - committed[x] >= size]
        # Prefer workers with room to make the shard, then those that stay up and keep up, then
        # hosts that hold least of this plan, then idle workers.
        tight = {x for x in spares if x.total_memory - committed[x] < self.peak}
        hosts = Counter(link.host for link, _ in self.assignments())
        chosen: list[Link] = []

        def reluctance(link: Link) -> tuple[int, ...]:
            unsteady = (link.leaving, link in tight, link.flapping, link.slow)
            return *unsteady, hosts[link.host], committed[link]

        while spares and len(chosen) < len(empty) + len(slow):
            link = min(spares, key=reluctance)
            spares.remove(link)
            chosen.append(link)
            hosts[link.host] += 1
        empty = self._most_needed(empty, len(chosen))
        neighbourly = sorted(chosen[: len(empty)], key=lambda link: (link.host, link.address))
        moves = list(zip(empty, neighbourly, strict=False))
        moves += zip(slow, (link for link in chosen[len(empty) :] if not link.slow), strict=False)
        # A worker that is leaving is better than none, but relieves nobody.
        return [(slot, link) for slot, link in moves if not (link.leaving and slot in held)]

    def _most_needed(self, slots: list[int], count: int) -> list[int]:
        """So many of the empty slots, if there are not the workers for all."""
        if count >= len(slots):
            return slots
        scheme = self.scheme
        filled = {slot for link, slot in self.assignments() if not link.leaving}

        def worth(slot: int) -> tuple[bool, int]:
            after = scheme.redundancy(frozenset({*filled, slot}), scheme.plan.depth)
            return scheme.adds(slot, filled), after

        for _ in range(count):
            filled.add(max((slot for slot in slots if slot not in filled), key=worth))
        return [slot for slot in slots if slot in filled]

    def spread_out(self) -> None:
        """While some part has no copy, free the workers that hold second copies of others."""
        needed: list[int] = []
        for slot, link in list(self.serving.items()) if self.shortfall else ():
            if self.scheme.adds(slot, needed):
                needed.append(slot)
            else:
                link.drop([self.shard_name(slot)])
        self._changed()

    def send(self, slot: int, link: Link) -> None:
        """Whoever fills the slot now goes on doing so until the shard has arrived."""
        transfer = self.transfers[slot] = Transfer(link)
        transfer.task = asyncio.create_task(self._send(slot, transfer))

    def adopt_sizes(self) -> None:
        """Put the sizes that the workers reported in place of the plan's estimates."""
        plan, reported = self.scheme.plan, self._reported.values()
        if sizes := [size for size, _ in reported]:
            total = sum(sizes) * plan.workers // len(sizes)
            self.scheme.plan = replace(plan, shard_bytes=max(sizes), total_shard_bytes=total)
            self.peak = max(peak for _, peak in reported) or self.peak

    def retire(self) -> None:
        self.retired = True
        self.evict()

    def evict(self) -> None:
        self.evicted = True
        for slot in list(self.transfers):
            self._cancel(slot)
        self.serving.clear()
        self.notify()

    def notify(self) -> None:
        for watcher in self.watchers:
            watcher()

    def _empty(self) -> list[int]:
        slots = [] if self.evicted else self.scheme.slot_order()
        return [slot for slot in slots if slot not in self.serving]

    def _cancel(self, slot: int) -> None:
        if transfer := self.transfers.pop(slot, None):
            transfer.task.cancel()
            # The last chunk may have arrived already.
            transfer.link.drop([self.shard_name(slot)])

    async def _transfer(self, slot: int, transfer: Transfer) -> tuple[int, int]:
        loop, sending = asyncio.get_running_loop(), AsyncExitStack()

        async def moved(share: float) -> None:
            transfer.moved_at, transfer.share, delivered = time.monotonic(), share, share == 1
            # Factoring takes as long as it takes, and none of the master's memory.
            stall.reschedule(None if delivered else loop.time() + FAILED_SECONDS)
            if delivered:
                await sending.aclose()

        name, link = self.shard_name(slot), transfer.link
        try:
            async with sending:
                data: AsyncIterable[list[bytes]]
                if self._pass and link.any_order:
                    shard = ShardMessages(name, self.scheme.shard(slot), self._limit)
                    data = sending.enter_context(self._pass.join(slot, shard.pack))
                else:
                    await sending.enter_async_context(self._encoding_room())
                    made = await asyncio.to_thread(self.scheme.shard, slot)
                    shard = ShardMessages(name, made, self._limit)
                    data = shard.in_order()
                async with asyncio.timeout(FAILED_SECONDS) as stall:
                    return await link.send_shard(name, shard, data, moved)
        except TimeoutError:
            raise Unavailable(f"nothing moved for {FAILED_SECONDS:.0f} s") from None

    async def _send(self, slot: int, transfer: Transfer) -> None:
        link = transfer.link
        try:
            reported = await self._transfer(slot, transfer)
        except Exception as error:
            self.last_error = f"worker {link.address} did not take its shard: {error}"
            log.warning(
                "%s: %s", self.label, self.last_error, exc_info=not isinstance(error, PolyLinError)
            )
            if isinstance(error, LimitExceeded) and self.kernel:
                # The plan counted the factors alone, and the matrix itself is too much.
                self.refusal = ShardRefused(str(error), link.memory), link
            if isinstance(error, ShardRefused):
                self.refusal = error, link
                self._refused_until[link] = time.monotonic() + REFUSED_SECONDS
            else:
                self._failed_until[link] = time.monotonic() + COOL_DOWN_SECONDS
            if isinstance(error, DamagedSystem):
                link.accuse("checksum", "a shard reached it damaged")
        else:
            log.info("%s: worker %s fills slot %d", self.label, link.address, slot)
            self.serving[slot], self._reported[slot] = link, reported
            seconds = time.monotonic() - transfer.started_at
            self.longest_transfer = max(self.longest_transfer, seconds)
        del self.transfers[slot]
        self._changed()


def _unexpired(until: dict[Link, float]) -> dict[Link, float]:
    now = time.monotonic()
    return {link: end for link, end in until.items() if end > now}
