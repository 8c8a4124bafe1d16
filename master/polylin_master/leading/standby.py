"""Waiting for the lead, while another master has it."""

import asyncio
import importlib
import logging
import os
import time
from collections.abc import Sequence
from pathlib import Path

from polylin_common.errors import InvalidInput, PolyLinError
from polylin_common.security import Security
from polylin_master.cluster.pool import Contact, answers
from polylin_master.leading.pulse import Pulse, announce_standby
from polylin_master.leading.term import SYSTEMS, Term, latest, usable

log = logging.getLogger(__name__)

POLL_SECONDS, ANNOUNCE_SECONDS = 0.05, 0.5
# So many of the workers that the leader has lost are asked whether they are alive, so often.
WITNESSES, WITNESS_SECONDS = 8, 1.0
# The master imports these only when a system needs them, which would delay a takeover.
HEAVY_MODULES = ("scipy.linalg", "scipy.sparse.csgraph", "scipy.sparse.linalg")


async def wait_for_lead(root: Path, takeover_after: float, security: Security) -> Term:
    """Return a term once the leader has ended, or has been of no use for `takeover_after` seconds.

    `security` has the credentials for calling workers.
    """
    log.info("another master leads in %s, so this one stands by", root)
    for module in HEAVY_MODULES:
        importlib.import_module(module)
    leader, term, last_error = _Leader(root, security), None, ""
    was_set_up = os.path.isdir(root / SYSTEMS)
    while not term:
        await asyncio.sleep(POLL_SECONDS)
        try:
            # An empty folder in its place, as when a volume is unmounted, has no lock either.
            is_set_up = os.path.isdir(root / SYSTEMS)
            if was_set_up and not is_set_up:
                raise InvalidInput(f"the state directory {root} has lost its systems, or is gone")
            was_set_up = is_set_up
            term = Term.begin(root) or _replace_if_useless(leader, takeover_after)
        except PolyLinError as error:
            # A network file system may come back. The leader is not to blame for this time.
            if str(error) != last_error:
                log.warning("%s; trying again", last_error := str(error))
            leader = _Leader(root, security)
    log.warning("this master takes over, in term %d", term.id.number)
    return term


def _replace_if_useless(leader: "_Leader", takeover_after: float) -> Term | None:
    folder, fault = leader.fault_lasting(takeover_after)
    if folder and fault and (term := Term.take_over(folder)):
        log.warning("the leader has been %s for %g s", fault, takeover_after)
        return term
    return None


class _Leader:
    """The leader as a standby sees it. Times are the standby's own, so clocks need not agree."""

    def __init__(self, root: Path, security: Security) -> None:
        self._root, self._security = root, security
        self._folder: Path | None = None
        self._pulse = Pulse()
        # When it last showed a sign of life, and when it last had all the workers that it could.
        self._alive_at = self._connected_at = time.monotonic()
        self._asking: asyncio.Task[None] | None = None
        self._confirmed_at = self._announced_at = 0.0

    def fault_lasting(self, seconds: float) -> tuple[Path | None, str]:
        """Return the folder of its term, and what has been wrong with it for so long, if any."""
        # The time comes first, or a pause of this process would count against the leader.
        now = time.monotonic()
        if now > self._announced_at + ANNOUNCE_SECONDS:
            announce_standby(self._root, seconds)
            self._announced_at = now
        with usable(self._root):
            folder, pulse = latest(self._root), Pulse.read(self._root)
        # Without that lock, the leader is of an earlier release, which nothing would keep out.
        unknown = folder != self._folder or not pulse.locked
        if unknown or pulse.beat_at != self._pulse.beat_at:
            self._alive_at = time.monotonic()
        if unknown or not pulse.lost:
            self._connected_at = time.monotonic()
        elif self._asking is None or self._asking.done():
            self._asking = asyncio.create_task(self._ask(pulse.lost[:WITNESSES]))
        self._folder, self._pulse = folder, pulse
        if now > self._alive_at + seconds:
            return folder, "silent"
        if self._confirmed_at > self._connected_at + seconds:
            return folder, "cut off from its workers"
        return folder, ""

    async def _ask(self, lost: Sequence[Contact]) -> None:
        """Find out whether it is the leader that is cut off, or the workers that are gone."""
        if any(await asyncio.gather(*(answers(each, self._security) for each in lost))):
            self._confirmed_at = time.monotonic()
        else:
            self._connected_at = time.monotonic()
        await asyncio.sleep(WITNESS_SECONDS)
