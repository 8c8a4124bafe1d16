"""Whether a reply is late, and whether a worker stays slow. Nothing here reads a clock."""

from collections.abc import Iterable

from polylin_master.cluster.outbox import Request

# One late reply is weather. Slow means this many in a row, over at least this long.
STRIKES = 3
SECONDS = 5.0
# A worker that lost its slots is asked nothing, so it could never clear its name.
PARDON_SECONDS = 60.0
# With no other reply to go by, a worker is late after so many times the expected, and seconds.
HUNG_ROUNDS, HUNG_SECONDS = 20, 10.0


class Lateness:
    """The latency beyond which the replies to one round count as late.

    It is a generous guess, until half the needed replies are in and settle it.
    """

    def __init__(self, expected_seconds: float) -> None:
        self._guess = HUNG_ROUNDS * expected_seconds
        self.settled = 0.0

    def limit(self, queued: int) -> float:
        """Return the limit for a worker that has so many other tasks to answer."""
        return self.settled or max(self._guess * (1 + queued), HUNG_SECONDS)

    def settle(self, median_latency: float, requests: Iterable[Request]) -> None:
        self.settled = 4 * median_latency + 0.01
        for request in requests:
            request.late_after = self.settled

    def allow_for(self, abandoned: Request, now: float) -> None:
        """If a request was late, the guess may have been wrong, and a stand-in be just as late."""
        if now > abandoned.sent_at + abandoned.late_after:
            self._guess = 2 * abandoned.late_after


def overdue(now: float, owed: Iterable[tuple[float, float]]) -> bool:
    """`owed` has the time of sending and the lateness limit of each unanswered request."""
    return any(now - sent_at > max(SECONDS, late_after) for sent_at, late_after in owed)


class Pace:
    """The recent latencies of one worker, which tell whether it stays slow."""

    def __init__(self) -> None:
        self.average = 0.0
        self.late_replies = 0
        self._strikes = 0
        self._first = self._last = 0.0

    def observe(self, latency: float, late_after: float, now: float) -> None:
        self.average += 0.1 * (latency - self.average) if self.average else latency
        if latency <= late_after or now - self._last > PARDON_SECONDS:
            self._strikes = 0
        if latency > late_after:
            if not self._strikes:
                self._first = now - latency
            self._strikes += 1
            self._last = now

    def slow(self, now: float, owed: Iterable[tuple[float, float]] = ()) -> bool:
        if overdue(now, owed):
            return True
        persistent = self._strikes >= STRIKES and self._last - self._first >= SECONDS
        return persistent and now - self._last <= PARDON_SECONDS
