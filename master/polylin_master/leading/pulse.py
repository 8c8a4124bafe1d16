"""The leader's sign of life: a file that it keeps touching, and in which it lists its workers."""

import asyncio
import contextlib
import dataclasses
import fcntl
import json
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from polylin_master.cluster.pool import Contact, Pool
from polylin_master.leading.term import Term, try_lock, usable

PULSE = "pulse"
BEAT_SECONDS = 0.25
# After a longer outage, the addresses of the last leader's workers may belong to strangers.
RECENT_SECONDS = 60.0


@dataclass(frozen=True)
class Pulse:
    """A pulse is what another master can learn of the last leader from the state directory."""

    # The time of the last beat, by the clock of the leader or of its file server.
    beat_at: float = 0.0
    # True while its writer's process exists. A master of an earlier release writes no pulse.
    locked: bool = False
    # The workers that had joined it. A successor finds the others in its own --workers.
    joined: tuple[Contact, ...] = ()
    # If it has lost every worker: the last ones that it had.
    lost: tuple[Contact, ...] = ()

    @classmethod
    def read(cls, root: Path) -> "Pulse":
        pulse = cls()
        # The lists may be half written, or may have found no room on the disk.
        with contextlib.suppress(OSError, ValueError, TypeError), (root / PULSE).open("rb") as file:
            pulse = cls(os.fstat(file.fileno()).st_mtime, not try_lock(file, fcntl.LOCK_SH))
            joined, lost = (tuple(Contact(*row) for row in rows) for rows in json.load(file))
            pulse = dataclasses.replace(pulse, joined=joined, lost=lost)
        return pulse

    def joined_lately(self, delay: float) -> tuple[Contact, ...]:
        """Return the workers that had joined, unless that is long ago, apart from the `delay`."""
        return self.joined if time.time() < self.beat_at + delay + RECENT_SECONDS else ()


async def keep_beating(term: Term, pool: Pool) -> None:
    """Show that this master is alive, and find out if it has been replaced."""
    with usable(term.root):
        file = term.hold(PULSE)
    written = None
    while True:
        term.require()
        workers = (pool.joined_workers, pool.lost_workers)
        # A leader whose disk fails falls silent, and a standby then takes its place.
        with contextlib.suppress(OSError):
            await asyncio.to_thread(_beat, term.renew, file, workers, workers != written)
            written = workers
        await asyncio.sleep(BEAT_SECONDS)


def _beat(renew: Callable[[], None], file: BinaryIO, workers: object, changed: bool) -> None:
    renew()
    os.utime(file.fileno())
    if changed:
        file.seek(0)
        file.write(json.dumps(workers).encode())
        file.truncate()
        os.fsync(file.fileno())
