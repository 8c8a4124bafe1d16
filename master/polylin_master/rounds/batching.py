"""Solves that wait on one plan share rounds, as columns.

A plan has a few lanes, each for one round at a time. A round that finds a lane free runs at once.
The others wait, and those that ask the same of the workers then go together. Each solve keeps its
own driver, and so its own tolerance and verdict; it may join or leave at any round. If anything
goes wrong in a shared round, the solves that it concerns repeat it alone.
"""

import asyncio
import itertools
import logging
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import PolyLinError
from polylin_common.schemes.base import RightHandSide
from polylin_master.rounds.line import Line, PartlyChecked
from polylin_master.rounds.poll import PlanChanged
from polylin_master.rounds.round import Call, Reply, Round, Unverified

log = logging.getLogger(__name__)

# Wider rounds gain little, and the master must copy them.
MAX_COLUMNS, MAX_BYTES = 128, 32 << 20
# A round with more of its own would hold its company up, and a lane too, so it takes neither.
WIDE_COLUMNS, WIDE_BYTES = 32, MAX_BYTES // 2
# A lane waits this share of its last round for that round's solves to ask for their next.
LINGER, MAX_LINGER_SECONDS = 0.25, 0.1
# A round may be stuck for want of workers that the next can do without. So nobody waits for a lane
# for more than this many rounds, or seconds if that is longer.
PATIENCE_ROUNDS, PATIENCE_SECONDS = 4, 1.0

# What a driver is sent, and when each slot replied.
Outcome = tuple[Array | list[Reply], list[float]]

_numbers = itertools.count()


@dataclass(eq=False)
class Seat:
    """One solve."""

    line: Line
    # With whom it shared its last round.
    team: "_Team | None" = None
    number: int = field(default_factory=_numbers.__next__)


@dataclass(eq=False)
class _Ticket:
    seat: Seat
    round: Round
    # Rounds of one kind can be joined.
    kind: Hashable
    since: float
    # Given the team that takes it along, or None with a lane for the solve to use by itself.
    turn: "asyncio.Future[_Team | None]"
    # Then given its share of the team's result, or None if it must repeat the round alone.
    share: "asyncio.Future[Outcome | None]"


class _Team:
    """For as long as the same solves go together, workers keep their joined source."""

    def __init__(self, seats: list[Seat]) -> None:
        self.seats = seats
        self.line = min((seat.line for seat in seats), key=lambda line: line.last_resort).branch()
        self.running: asyncio.Task[list[Outcome | None]] | None = None
        # Of the round that runs.
        self.columns = 0
        self._sources: list[RightHandSide] = []
        self._joined: RightHandSide | None = None

    def release(self, seat: Seat) -> None:
        seat.team = None
        if all(each.team is not self for each in self.seats):
            if self.running and self.running.cancel():
                self.running.add_done_callback(lambda _: self.line.close())
            else:
                self.line.close()

    async def run(self, rounds: list[Round]) -> list[Outcome | None]:
        passed = np.ones(self.columns, bool)
        try:
            result = await self.line.run(self._join(rounds), None, len(rounds))
        except PartlyChecked as partly:
            result, passed = partly.x, partly.passed
        except Exception as error:
            # Whichever solve the cause belongs to meets it again, alone, and reports it.
            expected = isinstance(error, PolyLinError | PlanChanged | Unverified)
            log.info("a shared round failed: %r", error, exc_info=not expected)
            return [None] * len(rounds)
        stops = itertools.accumulate((each.operation.columns for each in rounds), initial=0)
        return [
            _outcome(_columns(result, own), self.line) if passed[own].all() else None
            for own in itertools.starmap(slice, itertools.pairwise(stops))
        ]

    def _join(self, rounds: list[Round]) -> Round:
        first, sources = rounds[0], [each.source for each in rounds if each.source]
        if sources and sources != self._sources:
            values = np.hstack([source.values for source in sources])
            self._sources, self._joined = sources, RightHandSide(sources[0].name, values)
        xs = [each.x for each in rounds if each.x is not None]
        joined = replace(
            first, x=np.hstack(xs) if xs else None, source=self._joined if sources else None
        )
        if isinstance(joined, Call):
            return replace(joined, operation=replace(first.operation, columns=self.columns))
        return joined


class Batcher:
    def __init__(self) -> None:
        self._waiting: list[_Ticket] = []
        self._busy = 0
        # Solves that have had a result, and neither asked for more nor ended.
        self._expected: set[Seat] = set()
        self._linger_until = self._round_seconds = 0.0
        self._timer: asyncio.TimerHandle | None = None

    async def run(self, seat: Seat, round: Round, deadline: float) -> Outcome:
        self._expected.discard(seat)
        loop, line = asyncio.get_running_loop(), seat.line
        if line.suspects or not line.shares or not _joinable(round):
            return await self._alone(seat, round, deadline)
        lingering = self._expected and loop.time() < self._linger_until
        if not (self._waiting or lingering or (self._busy and self._busy >= line.lanes)):
            self._busy += 1
        elif outcome := await self._in_company(seat, round, deadline):
            return outcome
        start = loop.time()
        try:
            return await self._alone(seat, round, deadline)
        finally:
            self._free([seat], start)

    def leave(self, seat: Seat) -> None:
        self._expected.discard(seat)
        if seat.team:
            seat.team.release(seat)
        self._dispatch()

    async def _alone(self, seat: Seat, round: Round, deadline: float) -> Outcome:
        if seat.team:
            seat.team.release(seat)
        return _outcome(await seat.line.run(round, deadline), seat.line)

    async def _in_company(self, seat: Seat, round: Round, deadline: float) -> Outcome | None:
        """None if the solve must run the round itself. A lane is then counted as its own."""
        loop = asyncio.get_running_loop()
        futures: Any = loop.create_future(), loop.create_future()
        ticket = _Ticket(seat, round, _kind(seat, round), loop.time(), *futures)
        self._waiting.append(ticket)
        self._dispatch()
        try:
            # A solve whose time is up waits for nobody.
            await asyncio.wait([ticket.turn], timeout=max(0, deadline - loop.time()))
        except asyncio.CancelledError:
            self._busy -= ticket.turn.done() and not ticket.turn.result()
            raise
        finally:
            if not ticket.turn.done():
                self._waiting.remove(ticket)
        if ticket.turn.done():
            if not (team := ticket.turn.result()):
                return None
            try:
                async with asyncio.timeout_at(team.line.patience(deadline, team.columns)):
                    if outcome := await ticket.share:
                        return outcome
            except TimeoutError:
                if team.line.poll:
                    raise team.line.poll.stuck() from None
        self._busy += 1
        return None

    def _free(self, seats: list[Seat], start: float) -> None:
        now = asyncio.get_running_loop().time()
        self._busy -= 1
        self._expected.update(seats)
        self._round_seconds = now - start
        self._linger_until = now + min(LINGER * self._round_seconds, MAX_LINGER_SECONDS)
        self._dispatch()

    def _dispatch(self) -> None:
        """Start the rounds that can start, and set the timer for when another could."""
        if self._timer:
            self._timer.cancel()
        loop = asyncio.get_running_loop()
        while self._waiting:
            first, now = self._waiting[0], loop.time()
            free = first.seat.line.lanes - self._busy
            due = first.since + max(PATIENCE_ROUNDS * self._round_seconds, PATIENCE_SECONDS)
            if free > 0:
                due = min(due, self._linger_until) if self._expected else now
            if now < due:
                self._timer = loop.call_at(due, self._dispatch)
                return
            self._start(self._take(first, max(1, free)))

    def _take(self, first: _Ticket, lanes: int) -> list[_Ticket]:
        """The tickets for one of so many free lanes."""
        alike = [each for each in self._waiting if each.kind == first.kind]
        if not _continues(first.round):
            alike = alike[: math.ceil(len(alike) / lanes)]
        taken, columns, nbytes = [], 0, 0
        for ticket in alike:
            columns += ticket.round.operation.columns
            nbytes += _nbytes(ticket.round)
            if ticket is first or (columns <= MAX_COLUMNS and nbytes <= MAX_BYTES):
                taken.append(ticket)
                self._waiting.remove(ticket)
        return sorted(taken, key=lambda ticket: ticket.seat.number)

    def _start(self, tickets: list[_Ticket]) -> None:
        self._busy += 1
        seats = [ticket.seat for ticket in tickets]
        if len(seats) == 1:
            tickets[0].turn.set_result(None)
            return
        team = seats[0].team
        if not (team and team.seats == seats and all(seat.team is team for seat in seats)):
            team = _Team(seats)
            for seat in seats:
                if seat.team:
                    seat.team.release(seat)
                seat.team = team
        start = asyncio.get_running_loop().time()
        team.columns = sum(ticket.round.operation.columns for ticket in tickets)
        team.running = asyncio.create_task(team.run([ticket.round for ticket in tickets]))
        for ticket in tickets:
            ticket.turn.set_result(team)

        def ended(task: asyncio.Task[list[Outcome | None]]) -> None:
            self._free([seat for seat in seats if seat.team is team], start)
            outcomes = [None] * len(tickets) if task.cancelled() else task.result()
            for ticket, outcome in zip(tickets, outcomes, strict=True):
                if not ticket.share.done():
                    ticket.share.set_result(outcome)

        team.running.add_done_callback(ended)


def _joinable(round: Round) -> bool:
    narrow = round.operation.columns <= WIDE_COLUMNS and _nbytes(round) <= WIDE_BYTES
    return narrow and (not isinstance(round, Call) or round.joinable)


def _continues(round: Round) -> bool:
    """Whether workers have kept half of its work from the round before."""
    return isinstance(round, Call) and bool(round.prepared)


def _kind(seat: Seat, round: Round) -> Hashable:
    operation, source = round.operation, round.source and round.source.name
    company = (seat.team or seat) if _continues(round) else None
    return operation.name, operation.parameters, round.x is None, source, company


def _nbytes(round: Round) -> int:
    arrays = (round.x, round.source.values if round.source else None)
    return sum(array.nbytes for array in arrays if array is not None)


def _columns(result: Array | list[Reply], own: slice) -> Array | list[Reply]:
    if isinstance(result, list):
        return [replace(reply, values=reply.values[:, own].copy()) for reply in result]
    return result[:, own].copy()


def _outcome(result: Array | list[Reply], line: Line) -> Outcome:
    assert line.poll
    return result, line.poll.seconds
