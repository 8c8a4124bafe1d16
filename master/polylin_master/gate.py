"""Admission: how many calls work at once, and how many may wait for their turn.

A call holds a place only while it works. One that waits for its input or for memory is in the
queue. One that waits for workers is not even that, and gives up its memory if others need it.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator

from polylin_common.account import Account, Reservation
from polylin_common.errors import Overloaded

# While others wait, a call gives up its place at the first chance after this long.
TURN_SECONDS = 0.1


def never() -> bool:
    return False


class Gate:
    """A gate lets a number of calls run and a number wait, and turns the rest away."""

    def __init__(self, what: str, places: int, queue: int, account: Account) -> None:
        self.what, self._places, self._account = what, places, account
        self.capacity = places + queue
        self.running: set[Admission] = set()
        # Those with a future are waiting for a place, and the others for memory or their input.
        self.queued: dict[Admission, asyncio.Future[None] | None] = {}
        self._admitted: list[Admission] = []
        self._timer: asyncio.TimerHandle | None = None

    @property
    def working(self) -> int:
        return sum(not each.waiting for each in list(self.running))

    @contextlib.contextmanager
    def admit(self, deadline: float, urgent: bool = False) -> Iterator["Admission"]:
        if len(self.running) + len(self.queued) >= self.capacity:
            self._review()
        if len(self.running) + len(self.queued) >= self.capacity:
            raise Overloaded(
                f"the master is running {len(self.running)} {self.what} with {len(self.queued)} "
                "waiting, which fills its queue (--max-queue); try again later"
            )
        with Reservation(self._account, urgent=urgent) as memory:
            admitted = Admission(self, memory, deadline)
            self.queued[admitted] = None
            self._admitted.append(admitted)
            try:
                yield admitted
            finally:
                admitted.step_aside()
                self._admitted.remove(admitted)
                admitted.idle, admitted.dismiss = never, None

    def shed(self) -> None:
        """End the newest of the calls that wait for workers, if others wait for their memory."""
        account = self._account
        wanted = [request.nbytes - request.reservation.nbytes for request in list(account.queue)]
        missing = account.used + wanted[0] - account.limit if wanted else 0
        for each in reversed(self._admitted):
            if missing > 0 and each.dismiss and each.idle():
                missing -= each.memory.nbytes
                each.dismiss()

    def _review(self) -> None:
        """Take back the places of calls that are only waiting."""
        self.running -= {each for each in self.running if each.waiting}
        self._hand_out()

    def _hand_out(self) -> None:
        waiting = [(each, turn) for each, turn in self.queued.items() if turn]
        free = max(0, self._places - len(self.running))
        for each, turn in waiting[:free]:
            del self.queued[each]
            self.running.add(each)
            turn.set_result(None)
        if waiting[free:] and not self._timer:
            self._timer = asyncio.get_running_loop().call_later(TURN_SECONDS, self._look_again)

    def _look_again(self) -> None:
        self._timer = None
        self._review()


class Admission:
    """One admitted call: its place, when it has one, and its memory."""

    def __init__(self, gate: Gate, memory: Reservation, deadline: float) -> None:
        self._gate, self.memory, self.deadline = gate, memory, deadline
        # Returns True while the call can only wait, so that its place may be taken back.
        self.idle: Callable[[], bool] = never
        # Makes the call end as overloaded.
        self.dismiss: Callable[[], None] | None = None
        self._since = 0.0

    @property
    def waiting(self) -> bool:
        return self.idle() or self.memory.asking

    @property
    def alone(self) -> bool:
        return len(self._gate.running) == 1

    @property
    def seconds_left(self) -> float:
        return self.deadline - asyncio.get_running_loop().time()

    async def reserve(self, nbytes: int, what: str) -> None:
        """Hold at least so much memory. A call that must wait for it does so in the queue."""
        if not self.memory.try_grow(nbytes):
            self.step_aside()
            self._gate.queued[self] = None
            await self.memory.grow(nbytes, what, self.deadline)

    async def turn(self) -> None:
        """Have a place. Call this between pieces of work, and others get their turns too."""
        gate, since = self._gate, self._since
        if self in gate.running and not (gate.queued and time.monotonic() > since + TURN_SECONDS):
            return
        self.step_aside()
        if self.idle():
            return
        turn = gate.queued[self] = asyncio.get_running_loop().create_future()
        gate._hand_out()
        if not turn.done():
            await asyncio.wait([turn], timeout=self.seconds_left)
        if not turn.done():
            del gate.queued[self]
            # One that has begun goes on without a place, to hand back what it has.
            if not since:
                raise Overloaded(f"the timeout passed behind other {gate.what}")
        self._since = time.monotonic()

    def step_aside(self) -> None:
        gate = self._gate
        gate.running.discard(self)
        gate.queued.pop(self, None)
        if gate.queued:
            gate._hand_out()
