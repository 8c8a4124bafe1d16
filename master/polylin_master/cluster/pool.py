"""Finding workers, and keeping a link to each for as long as it answers."""

import asyncio
import contextlib
import logging
import secrets
import socket
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

import grpc

from polylin_common.errors import InvalidInput, LimitExceeded
from polylin_common.rpc import (
    BULK_PATIENCE_SECONDS,
    MASTER_KEY,
    SERVES_ANOTHER,
    TERM_KEY,
    WORKER_PORT,
    TermId,
    error_from,
    join_address,
    open_channel,
    split_address,
)
from polylin_common.security import Security
from polylin_master.cluster.link import Channels, Link
from polylin_master.metrics import Metrics
from polylin_proto.v1 import worker_pb2 as pb
from polylin_proto.v1.worker_pb2_grpc import WorkerStub

log = logging.getLogger(__name__)

LOOKUP_SECONDS = 2.0
REDIAL_SECONDS = 0.25
# A worker that answers no ping for this long is lost.
PATIENCE_SECONDS = 5
# Workers that start together come up within this time of one another.
SETTLE_SECONDS = 3.0
# A worker gives a silent master up within this time, and has its shards when it comes over.
HANDOVER_SECONDS = 12.0
# A lost worker counts against its address for this long.
GRUDGE_SECONDS = 600.0
MAX_MEMBERS = 8192
# A worker that had joined the last master is dialled for this long, though it has not joined again.
INHERITED_SECONDS = 30.0


class Lead(Protocol):
    """What the pool needs of the master's term."""

    id: TermId

    def require(self) -> None:
        """Return only if this master has not been replaced."""


class Contact(NamedTuple):
    """What another master needs in order to call a worker."""

    address: str
    # The name to expect in its certificate.
    host: str
    worker_id: str


@dataclass
class Member:
    """An address at which a worker may be listening."""

    address: str
    # In --workers; empty for a worker that joined by itself.
    name: str
    host: str
    link: Link | None = None
    detail: str = "not dialled yet"
    listed: bool = True
    # The ids of the workers whose Join calls are open, and when the last such call ended.
    joining: list[str] = field(default_factory=list)
    left_at: float = 0.0
    # The id of the worker that had joined the last master from here, and until when that counts.
    inherited: str = ""
    inherited_until: float = 0.0
    task: asyncio.Task[None] | None = field(default=None, repr=False)

    @property
    def expected(self) -> list[str]:
        """The ids of the workers that have asked to be dialled here."""
        inherited = [self.inherited] if time.monotonic() < self.inherited_until else []
        return self.joining + inherited


class Pool:
    """All the addresses at which workers may be, with a link to each one that answers."""

    def __init__(
        self,
        targets: Sequence[str],
        security: Security,
        metrics: Metrics,
        quarantine: float,
        changed: Callable[[], None],
        forget_after: float = 60.0,
        term: Lead | None = None,
    ) -> None:
        self._targets = list(dict.fromkeys(split_address(t, WORKER_PORT) for t in targets))
        self._security, self._metrics, self._changed = security, metrics, changed
        self._quarantine, self._forget_after = quarantine, forget_after
        # By which the workers know this master.
        self.name = secrets.token_hex(8)
        self._metadata = (*security.metadata, (MASTER_KEY, self.name))
        if term:
            self._metadata += ((TERM_KEY, str(term.id)),)
        self._require_lead = term.require if term else lambda: None
        self._lost: dict[str, Contact] = {}
        self._losses: list[tuple[float, str]] = []
        self.members: dict[str, Member] = {}
        self.unresolved: dict[str, str] = {}
        self._looked_up: set[tuple[str, int]] = set()
        self._started_at, self._last_arrival = time.monotonic(), 0.0
        self._settled = False

    @property
    def links(self) -> list[Link]:
        """Every connected worker. The list is a copy, so another thread may ask."""
        return [link for m in list(self.members.values()) if (link := m.link) and link.open]

    @property
    def usable(self) -> list[Link]:
        return [link for link in self.links if link.usable]

    @property
    def staying(self) -> list[Link]:
        """The usable workers that have not given notice. Only these count for a new plan."""
        return [link for link in self.usable if not link.leaving]

    @property
    def joined_workers(self) -> list[Contact]:
        """The connected workers that have joined this master, or the one before."""
        members = (m for m in self.members.values() if m.joining or m.inherited)
        return [
            Contact(m.address, m.host, x.worker_id) for m in members if (x := m.link) and x.open
        ]

    @property
    def lost_workers(self) -> list[Contact]:
        """While no worker is connected: those that were lost since one last arrived."""
        return [] if self.links else list(self._lost.values())

    @property
    def settled(self) -> bool:
        """Whether the workers that were there at the start have had time to connect."""
        if not self._settled and self.links:
            everyone = len(self._looked_up) == len(self._targets) and not self.unresolved
            # Nothing tells how many more will join.
            everyone = everyone and len(self.links) == len(self.members)
            everyone = everyone and all(m.name or m.inherited for m in self.members.values())
            now, quiet = time.monotonic(), self._last_arrival + SETTLE_SECONDS
            if any(SERVES_ANOTHER in member.detail for member in self.members.values()):
                quiet = max(quiet, self._started_at + HANDOVER_SECONDS)
            self._settled = everyone or now > quiet
        return self._settled

    async def run(self) -> None:
        try:
            await asyncio.gather(asyncio.Future(), *(self._follow(*each) for each in self._targets))
        finally:
            tasks = [member.task for member in self.members.values() if member.task]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def tick(self) -> None:
        now = time.monotonic()
        for link in self.links:
            link.tick()
            if link.fault and not link.fault_until:
                link.fault_until = now + self._quarantine
            elif link.fault and now > link.fault_until:
                log.info("worker %s gets another chance, with fresh shards", link.address)
                link.fault, link.fault_until = "", 0.0

    @contextlib.contextmanager
    def joined(self, host: str, port: int, worker_id: str) -> Iterator[Member]:
        """Dial this address for the length of the block, and take only that worker from it."""
        address = join_address(host, port)
        if address not in self.members and len(self.members) >= MAX_MEMBERS:
            raise LimitExceeded(f"the master has {MAX_MEMBERS} workers already")
        member = self.members.get(address) or self._add(address, "", host)
        member.joining.append(worker_id)
        member.inherited_until = 0.0
        try:
            yield member
        finally:
            member.joining.remove(worker_id)
            member.left_at = time.monotonic()

    def inherit(self, workers: Iterable[Contact]) -> None:
        """Dial the workers that had joined the last master. They may not miss it for a while."""
        for address, host, worker_id in workers:
            member = self.members.get(address) or self._add(address, "", host)
            member.inherited = worker_id
            member.inherited_until = time.monotonic() + INHERITED_SECONDS

    def _add(self, address: str, name: str, host: str) -> Member:
        member = self.members[address] = Member(address, name, host, listed=bool(name))
        member.task = asyncio.create_task(self._dial(member))
        return member

    async def _follow(self, host: str, port: int) -> None:
        """Look one name up again and again. gRPC's own resolver would wait 30 s."""
        name = join_address(host, port)
        while True:
            try:
                addresses = {join_address(found, port) for found in await _resolve(host)}
                self.unresolved.pop(name, None)
            except (OSError, UnicodeError) as error:
                if name not in self.unresolved:
                    log.warning("cannot look up %s: %s", host, error)
                addresses, self.unresolved[name] = set(), f"cannot look it up: {error}"
            for address in sorted(addresses - self.members.keys()):
                self._add(address, name, host)
            for member in self.members.values():
                if member.name == name:
                    member.listed = member.address in addresses
            self._looked_up.add((host, port))
            await asyncio.sleep(LOOKUP_SECONDS)

    async def _dial(self, member: Member) -> None:
        """Stay connected to one address. A live link outlasts its DNS record."""
        security = _expecting(member.host, self._security)
        try:
            while member.listed or member.expected or self._remembered(member):
                if member.listed or member.expected:
                    # New channels each time, so that renewed certificates are picked up.
                    with contextlib.suppress(OSError):
                        dial = partial(open_channel, grpc.aio, member.address, security)
                        async with (
                            dial(PATIENCE_SECONDS) as control,
                            dial(BULK_PATIENCE_SECONDS) as rounds,
                            dial(BULK_PATIENCE_SECONDS) as shards,
                        ):
                            await self._connect(member, Channels(control, rounds, shards))
                await asyncio.sleep(REDIAL_SECONDS)
        finally:
            del self.members[member.address]

    def _remembered(self, member: Member) -> bool:
        """One that joined and left stays on the list for a while, so that it can be missed."""
        return bool(member.left_at) and time.monotonic() < member.left_at + self._forget_after

    async def _connect(self, member: Member, channels: Channels) -> None:
        metadata = self._metadata
        try:
            hello = await WorkerStub(channels.control).Describe(
                pb.DescribeRequest(), metadata=metadata, timeout=10
            )
        except grpc.RpcError as failure:
            detail = str(error_from(failure, f"worker {member.address}"))
            if detail != member.detail:
                log.info("%s", detail)
            member.detail = detail
            return
        if not member.listed and hello.worker_id not in member.expected:
            member.detail = f"{member.address} is some other worker than the one that joined"
            return
        if twin := next((link for link in self.links if link.worker_id == hello.worker_id), None):
            member.detail = f"the same worker as {twin.address}"
            return
        self._require_lead()
        link = Link(
            member.address,
            channels,
            metadata,
            hello,
            self._metrics,
            self._changed,
            self._require_lead,
        )
        self._lost.clear()
        if member.link and member.link.worker_id == link.worker_id:
            # Hanging up does not clear a fault; a restart does.
            link.fault, link.fault_until = member.link.fault, member.link.fault_until
        member.link, member.detail = link, ""
        self._last_arrival = now = time.monotonic()
        self._losses = [loss for loss in self._losses if loss[0] > now - GRUDGE_SECONDS]
        link.losses = sum(address == member.address for _, address in self._losses)
        log.info("worker %s joined, holding %d shards", member.address, len(link.shards))
        self._changed()
        member.detail = await link.run()
        if link.leaving:
            member.detail = "it has left, as it had announced"
            log.info("worker %s has left", member.address)
        else:
            self._losses.append((time.monotonic(), member.address))
            self._lost[member.address] = Contact(member.address, member.host, link.worker_id)
            log.warning("worker %s is lost: %s", member.address, member.detail)
        self._changed()


async def answers(worker: Contact, security: Security) -> bool:
    """Return True if the worker can be reached from here. A call with no name claims nothing."""
    try:
        security = _expecting(worker.host, security)
        async with open_channel(grpc.aio, worker.address, security, PATIENCE_SECONDS) as channel:
            hello = await WorkerStub(channel).Describe(
                pb.DescribeRequest(), metadata=security.metadata, timeout=2
            )
    except (grpc.RpcError, OSError, InvalidInput):
        return False
    return bool(hello.worker_id == worker.worker_id)


def _expecting(host: str, security: Security) -> Security:
    return replace(security, server_name=security.server_name or host)


async def _resolve(host: str) -> set[str]:
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    # A name with both kinds of record lists each worker twice.
    return {str(e[4][0]) for e in [e for e in found if e[0] == socket.AF_INET] or found}
