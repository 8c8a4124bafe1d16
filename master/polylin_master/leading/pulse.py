"""The signs of life that a leader and a standby give each other: each keeps touching a file."""

import asyncio
import contextlib
import dataclasses
import fcntl
import json
import math
import os
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from polylin_common.errors import Unavailable
from polylin_master.cluster.pool import Contact, Pool
from polylin_master.leading.term import Term, try_lock

PULSE, STANDBY = "pulse", "standby"
BEAT_SECONDS = 0.25
# After a longer outage, the addresses of the last leader's workers may belong to strangers.
RECENT_SECONDS = 60.0
# A standby that has not touched its file for so long is gone.
STANDBY_SILENCE_SECONDS = 5.0
# A leader that is cut off has lost its workers, and its standby has checked that, within this time.
NOTICING_SECONDS = 15.0


@dataclass(frozen=True)
class Pulse:
    """A pulse is what another master can learn of the last leader from the state directory."""

    # The time of the last beat, by the clock of the leader or of its file server.
    beat_at: float = 0.0
    # True if the master that wrote it is still running. False if it is left over from one that has
    # ended, as when the present leader is of an earlier release and writes none.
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

    def joined_lately(self, takeover_after: float) -> tuple[Contact, ...]:
        """Return the workers that had joined, if the last beat was not long before the takeover."""
        return self.joined if time.time() < self.beat_at + takeover_after + RECENT_SECONDS else ()


def announce_standby(root: Path, takeover_after: float) -> None:
    """Tell the leader that a standby is there, and how long it will bear a silence."""
    with contextlib.suppress(OSError):
        descriptor = os.open(root / STANDBY, os.O_WRONLY | os.O_CREAT, 0o666)
        with open(descriptor, "w") as file:
            # Of a fixed width and not truncated, so that the leader never finds the file empty.
            file.write(f"{takeover_after:20g}")


class Heart:
    """A heart writes the leader's pulse, and ends the leader once a standby will have replaced it.

    A leader that has lost its disk cannot see its successor there, and would keep its clients. So
    it also stops when it has failed to beat for as long as a standby waits.
    """

    def __init__(self, term: Term) -> None:
        self._term = term
        self.predecessor = Pulse.read(term.root)
        self._file: BinaryIO | None = None
        self._written: object = ([], [])
        # Ticks are counted, and not seconds: a process that was frozen has not failed to beat.
        self._ticks_since_beat = 0
        # The standby's --takeover-after; infinite if there was none at the last beat.
        self._takeover_after = math.inf
        # The time on the standby's file, and when that was last seen to change.
        self._standby_touched_at: float | None = None
        self._standby_seen_at = -math.inf
        self._beat(([], []))

    @property
    def takeover_seconds(self) -> float:
        """How long the standby would take to replace this master if it were cut off; else 0."""
        return 0.0 if self._takeover_after == math.inf else self._takeover_after + NOTICING_SECONDS

    async def keep_beating(self, pool: Pool) -> None:
        threading.Thread(target=self._watch, name="polylin watchdog", daemon=True).start()
        while True:
            self._term.require()
            await asyncio.to_thread(self._beat, (pool.joined_workers, pool.lost_workers))
            await asyncio.sleep(BEAT_SECONDS)

    def _beat(self, workers: object) -> None:
        with contextlib.suppress(OSError):
            self._term.renew()
            if self._term.can_be_ended:
                self._file = self._file or self._term.hold(PULSE)
                os.utime(self._file.fileno())
                self._ticks_since_beat = 0
                self._look_for_standby()
                self._list(self._file, workers)

    def _look_for_standby(self) -> None:
        with contextlib.suppress(FileNotFoundError, ValueError):
            with (self._term.root / STANDBY).open() as file:
                touched_at, takeover_after = os.fstat(file.fileno()).st_mtime, float(file.read())
            if self._standby_touched_at not in (None, touched_at):
                self._standby_seen_at, self._takeover_after = time.monotonic(), takeover_after
            self._standby_touched_at = touched_at
        if time.monotonic() > self._standby_seen_at + STANDBY_SILENCE_SECONDS:
            self._takeover_after = math.inf

    def _list(self, file: BinaryIO, workers: object) -> None:
        if workers != self._written:
            file.seek(0)
            file.write(json.dumps(workers).encode())
            file.truncate()
            # Until then, other machines may not see it.
            os.fsync(file.fileno())
            self._written = workers

    def _watch(self) -> None:
        """This has a thread and touches no file, as the event loop may hang on the disk."""
        while self._ticks_since_beat * BEAT_SECONDS <= self._takeover_after:
            time.sleep(BEAT_SECONDS)
            self._ticks_since_beat += 1
        cause = f"it could give its standby no sign of life for {self._takeover_after:g} s"
        self._term.on_lost(Unavailable(cause))
