"""Whether a worker stays slow. It is given the time, and has no clock."""

# One late reply is weather. Slow means this many in a row, over at least this long.
STRIKES = 3
SECONDS = 5.0
# A worker that lost its slots is asked nothing, so it could never clear its name.
PARDON_SECONDS = 60.0


class Pace:
    def __init__(self) -> None:
        self.average = 0.0
        self.late_replies = 0
        self._strikes = 0
        self._first = self._last = 0.0

    def observe(self, latency: float, par: float, now: float) -> None:
        self.average += 0.1 * (latency - self.average) if self.average else latency
        if latency <= par or now - self._last > PARDON_SECONDS:
            self._strikes = 0
        if latency > par:
            if not self._strikes:
                self._first = now - latency
            self._strikes += 1
            self._last = now

    def slow(self, now: float, owing_since: float | None) -> bool:
        """`owing_since` is when the worker was sent a task that it still has not answered."""
        if owing_since is not None and now - owing_since > SECONDS:
            return True
        persistent = self._strikes >= STRIKES and self._last - self._first >= SECONDS
        return persistent and now - self._last <= PARDON_SECONDS
