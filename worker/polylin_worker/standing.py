"""Whether a worker is of use yet, and whether it may stop."""

import asyncio
import logging
import time

from polylin_common.service import Server
from polylin_worker.owner import Owner
from polylin_worker.shards import ShardMemory

log = logging.getLogger(__name__)

TICK_SECONDS = 0.05
# A worker that is leaving waits this long after its master has hung up, as it may be restarting.
# For one that is only silent, a standby may come much later.
ABSENT_SECONDS = 10.0


class Standing:
    """A worker's standing is what its master has told it of its part in the plans."""

    def __init__(self, owner: Owner, memory: ShardMemory) -> None:
        self._owner, self._memory = owner, memory
        # Set once the worker has had every shard that its master had for it.
        self.in_use = asyncio.Event()
        self.may_leave = False
        self._notice_given = asyncio.Event()
        self._stops_at = 0.0

    async def notice(self) -> float:
        """Wait until the worker is told to stop, and return for how long it will serve on."""
        await self._notice_given.wait()
        return self._stops_at - time.monotonic()

    async def report_readiness(self, server: Server) -> None:
        """Keep the health check "ready" true from the worker's first use until its notice.

        It stays true while the master is away, since the worker still has its shards.
        """
        await self.in_use.wait()
        if not self._notice_given.is_set():
            await server.set_ready(True)
        await self._notice_given.wait()
        await server.set_ready(False)
        await asyncio.Future()

    async def drain(self, seconds: float) -> None:
        """Give notice, and return when the worker may stop, after so many seconds at most."""
        log.info("told to stop; serving on for up to %g s, until its slots are covered", seconds)
        self._stops_at = time.monotonic() + seconds
        self._notice_given.set()
        while not (reason := self._reason_to_stop()):
            await asyncio.sleep(TICK_SECONDS)
        log.log(logging.INFO if self.may_leave else logging.WARNING, "stopping, as %s", reason)

    def _reason_to_stop(self) -> str:
        owner, now = self._owner, time.monotonic()
        if self.may_leave:
            return "no plan needs it any longer"
        if now >= self._stops_at:
            return "its time is up, though a plan may still need it"
        if not owner.connected and (not self._memory.held or owner.silence > ABSENT_SECONDS):
            return "it has no master"
        if owner.term is None:
            return "its master is of a release that takes no notice"
        return ""
