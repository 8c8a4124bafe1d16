"""Whether a worker stays slow. It is given the time, and has no clock."""

from collections.abc import Iterable

# One late reply is weather. Slow means this many in a row, over at least this long.
STRIKES = 3
SECONDS = 5.0
# A worker that lost its slots is asked nothing, so it could never clear its name.
PARDON_SECONDS = 60.0


def lateness_limit(median_latency: float) -> float:
    """The latency beyond which a reply is late, given that of its round's middle reply."""
    return 4 * median_latency + 0.01


def overdue(now: float, owed: Iterable[tuple[float, float]]) -> bool:
    """`owed` has the time of sending and the lateness limit of each unanswered request."""
    return any(now - sent_at > max(SECONDS, late_after) for sent_at, late_after in owed)


class Pace:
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
