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


@dataclass(frozen=True, eq=False)
class Order:
    """What one slot is asked, round after round. A worker is told it only when it changes."""

    solve: int
    slot: int
    shard: str
    weights: Weights
    source: Source | None
    expected: ArraySpec
    # Picks the slot's arrays from x, with or without the source. A skipped task never needs them.
    arrays: Callable[["Order", Array, bool], dict[str, Array]]


@dataclass(eq=False, slots=True)
class Ticket:
    """One slot's part in one round, from asking to reply."""

    order: Order
    round: int
    x: Array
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
        # What the worker remembers of each solve: an order to repeat, and a source with its shard.
        self._orders: dict[int, Order | None] = {}
        self._sources: dict[int, tuple[str, Source]] = {}
        self._finished: list[int] = []

    @property
    def waiting(self) -> bool:
        return bool(self._waiting)

    def submit(self, ticket: Ticket) -> None:
        self._waiting[ticket.order.solve] = ticket

    def abandon(self, ticket: Ticket) -> None:
        ticket.abandoned = True
        if self._waiting.get(ticket.order.solve) is ticket:
            del self._waiting[ticket.order.solve]

    def take(self) -> tuple[Ticket, bool, bool] | None:
        """The next ticket to send, and whether its order and its source must go with it."""
        if not self._waiting or (self._in_flight and self.abandoned >= MAX_ABANDONED):
            return None
        for solve, ticket in self._waiting.items():
            if solve not in self._in_flight:
                self._in_flight[solve] = self._waiting.pop(solve)
                return ticket, *self._news(ticket.order)
        return None

    def _news(self, order: Order) -> tuple[bool, bool]:
        if self._orders.get(order.solve) is order:
            return False, False
        if order.source is None or self._sources.get(order.solve) == (order.shard, order.source):
            self._orders[order.solve] = order
            return True, False
        # A task that brings its source is not one to repeat.
        self._orders[order.solve] = None
        self._sources[order.solve] = (order.shard, order.source)
        return True, True

    def answered(self, round_id: int, refused: bool = False) -> Ticket | None:
        """The ticket that a reply belongs to; None for a repeat, or one never asked for."""
        for solve, ticket in self._in_flight.items():
            if ticket.round == round_id:
                if refused:
                    self.finish(solve)
                return self._in_flight.pop(solve)
        return None

    def finish(self, solve: int) -> None:
        if solve in self._orders:
            del self._orders[solve]
            self._sources.pop(solve, None)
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
