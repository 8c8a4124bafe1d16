"""Which task a worker is sent next. No I/O and no clock.

Each solve has at most one task in flight and one waiting, the newest. A late worker therefore
skips ahead to the current round, and a frozen one is sent nothing more.
"""

from collections.abc import Callable
from dataclasses import dataclass

from polylin_common.arrays import Array, ArraySpec
from polylin_common.schemes.base import Source, Weights

# A worker that still owes this many replies to finished rounds gets no task from any solve.
MAX_ABANDONED = 2


@dataclass(eq=False)
class Ticket:
    """One slot's part in one round, from asking to reply."""

    solve: int
    round: int
    shard: str
    weights: Weights
    source: Source | None
    # Computes the arrays to send, with or without the source. A skipped task never needs them.
    arrays: Callable[[bool], dict[str, Array]]
    expected: ArraySpec
    # Called when the worker has answered, even if that is too late.
    notify: Callable[["Ticket"], None]
    reply: Array | None = None
    error: str = ""
    # The worker had lost the shard, so the task must be given again.
    void: bool = False
    abandoned: bool = False
    sent_at: float = 0.0
    latency: float = 0.0
    # The latency beyond which this reply counts as slow; known once half the needed replies are in.
    par: float = float("inf")


class Outbox:
    def __init__(self) -> None:
        self._waiting: dict[int, Ticket] = {}
        self._in_flight: dict[int, Ticket] = {}
        # The source that the worker keeps for each solve, with the shard that it was sent for.
        self._sources: dict[int, tuple[str, Source]] = {}
        self._finished: list[int] = []

    def submit(self, ticket: Ticket) -> None:
        self._waiting[ticket.solve] = ticket

    def abandon(self, ticket: Ticket) -> None:
        ticket.abandoned = True
        if self._waiting.get(ticket.solve) is ticket:
            del self._waiting[ticket.solve]

    def take(self) -> tuple[Ticket, bool] | None:
        """The next ticket to send, and whether its source must go with it."""
        if not self._waiting or self.abandoned >= MAX_ABANDONED:
            return None
        for solve, ticket in self._waiting.items():
            if solve not in self._in_flight:
                self._in_flight[solve] = self._waiting.pop(solve)
                if ticket.source is None or self._sources.get(solve) == (
                    ticket.shard,
                    ticket.source,
                ):
                    return ticket, False
                self._sources[solve] = (ticket.shard, ticket.source)
                return ticket, True
        return None

    def answered(self, round_id: int, refused: bool = False) -> Ticket | None:
        """The ticket that a reply belongs to; None for a repeat, or one never asked for."""
        for solve, ticket in self._in_flight.items():
            if ticket.round == round_id:
                if refused:
                    self.finish(solve)
                return self._in_flight.pop(solve)
        return None

    def finish(self, solve: int) -> None:
        if self._sources.pop(solve, None):
            self._finished.append(solve)

    def take_finished(self) -> list[int]:
        finished, self._finished = self._finished, []
        return finished

    def in_flight(self) -> list[Ticket]:
        return list(self._in_flight.values())

    @property
    def abandoned(self) -> int:
        """How many replies the worker owes to rounds that are over."""
        return sum(ticket.abandoned for ticket in self._in_flight.values())
