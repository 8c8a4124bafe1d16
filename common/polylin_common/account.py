"""A service's one account of memory, on which all that it keeps and all that it does draw.

Whoever asks for more than is free waits, in order of arrival. Threads may ask too.
"""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Self

from polylin_common.errors import LimitExceeded, Overloaded, PolyLinError
from polylin_common.units import format_bytes

# A request for up to this share of the account need not wait behind larger ones.
SMALL_SHARE = 1 / 32


@dataclass(eq=False)
class MemoryRequest:
    """A reservation that is waiting to grow to `nbytes`."""

    reservation: "Reservation"
    nbytes: int
    what: str
    # Given None once the reservation has grown, or else the reason why it cannot.
    answer: "Future[PolyLinError | None]" = field(default_factory=Future)


class Account:
    """The memory that one service may use, and the queue of those who wait for some."""

    def __init__(
        self, limit: int, owner: str, flag: str, crowded: Callable[[], object] = lambda: None
    ) -> None:
        """`crowded` is called, from any thread, when someone starts to wait."""
        self.limit, self._owner, self._flag, self._crowded = limit, owner, flag, crowded
        # All that is held, and the part that no call will give back by ending.
        self.used = self.kept = 0
        self.queue: list[MemoryRequest] = []
        self._overdrawn: Reservation | None = None
        self._lock = threading.RLock()

    def require(self, nbytes: int, what: str) -> None:
        """Refuse what no amount of waiting would make room for."""
        if refusal := self._refusal(nbytes, what):
            raise refusal

    def _refusal(self, nbytes: int, what: str, urgent: bool = False) -> LimitExceeded | None:
        if nbytes + (0 if urgent else self.kept) <= self.limit:
            return None
        kept = f", of which systems keep {format_bytes(self.kept)}" if nbytes <= self.limit else ""
        return LimitExceeded(
            f"{what} needs {format_bytes(nbytes)} at {self._owner}, past its "
            f"{format_bytes(self.limit)}{kept} ({self._flag})"
        )

    def _shortage(self, request: MemoryRequest, cause: str) -> Overloaded:
        return Overloaded(
            f"{cause}: {request.what} needs {format_bytes(request.nbytes)} at {self._owner}, "
            f"which has {format_bytes(max(0, self.limit - self.used))} free of "
            f"{format_bytes(self.limit)} ({self._flag})"
        )

    def _grant(self, reservation: "Reservation", nbytes: int, first: bool) -> bool:
        more = nbytes - reservation.nbytes
        if more <= 0:
            return True
        if self.used + more > self.limit or not (first or more <= SMALL_SHARE * self.limit):
            if not reservation.urgent or self._overdrawn not in (None, reservation):
                return False
            self._overdrawn = reservation
        self.used, reservation.nbytes = self.used + more, nbytes
        reservation.peak = max(reservation.peak, nbytes)
        return True

    def _serve(self) -> None:
        """Answer those who can be answered."""
        for request in list(self.queue):
            refusal = self._refusal(request.nbytes, request.what, request.reservation.urgent)
            if refusal or self._grant(
                request.reservation, request.nbytes, request is self.queue[0]
            ):
                self._answer(request, refusal)
        holders = [request for request in self.queue if request.reservation.nbytes]
        if (
            holders
            and self.kept + sum(request.reservation.nbytes for request in holders) >= self.used
        ):
            # All who could give memory back are waiting for more, so one must go first or give up.
            able = next((w for w in holders if self._grant(w.reservation, w.nbytes, True)), None)
            last = holders[-1]
            self._answer(able or last, None if able else self._shortage(last, "calls collided"))

    def _answer(self, request: MemoryRequest, refusal: PolyLinError | None) -> None:
        self.queue.remove(request)
        request.answer.set_result(refusal)


class Reservation:
    """One call's share of an account, or with `lasting` that of something which outlives calls."""

    def __init__(self, account: Account, lasting: bool = False, urgent: bool = False) -> None:
        """Work is `urgent` if those who hold the memory wait for it. One such may overdraw."""
        self.account, self._lasting, self.urgent = account, lasting, urgent
        # What it holds now, and the most that it has been granted.
        self.nbytes = self.peak = 0

    @property
    def asking(self) -> bool:
        return any(request.reservation is self for request in list(self.account.queue))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.resize(0)

    def resize(self, nbytes: int) -> None:
        """Enter what is in use already, whether or not it fits."""
        account = self.account
        with account._lock:
            account.used += nbytes - self.nbytes
            account.kept += (nbytes - self.nbytes) * self._lasting
            self.nbytes = nbytes
            if account._overdrawn is self and not nbytes:
                account._overdrawn = None
            if account.queue:
                account._serve()

    def try_grow(self, nbytes: int) -> bool:
        """Hold at least so much, if that takes no waiting."""
        with self.account._lock:
            return self.account._grant(self, nbytes, first=not self.account.queue)

    async def grow(self, nbytes: int, what: str, deadline: float | None = None) -> None:
        """Hold at least so much. The errors say that it is needed for `what`."""
        if self.try_grow(nbytes):
            return
        request = self._ask(nbytes, what)
        try:
            left = deadline and deadline - asyncio.get_running_loop().time()
            await asyncio.wait([asyncio.wrap_future(request.answer)], timeout=left)
        finally:
            self._withdraw(request)
        if refusal := request.answer.result():
            raise refusal

    def grow_blocking(
        self, nbytes: int, what: str, wait: Callable[["Future[Any]"], object]
    ) -> None:
        """The same for a thread, in which `wait` decides how long to wait for the answer."""
        if self.try_grow(nbytes):
            return
        request = self._ask(nbytes, what)
        try:
            wait(request.answer)
        finally:
            self._withdraw(request)
        if refusal := request.answer.result():
            raise refusal

    def _ask(self, nbytes: int, what: str) -> MemoryRequest:
        account, request = self.account, MemoryRequest(self, nbytes, what)
        with account._lock:
            account.queue.append(request)
            account._serve()
        account._crowded()
        return request

    def _withdraw(self, request: MemoryRequest) -> None:
        account = self.account
        with account._lock:
            if request in account.queue:
                account._answer(request, account._shortage(request, "the timeout passed"))
                account._serve()
