"""The state machine of one round. It has no clock, socket or metrics, and workers are only ids.

    FIRST_WAVE -> ASKING_ALL      a reply is overdue, or the first wave cannot be enough
    either     -> CHECKING        the replies can be decoded (a `Call` is then DONE at once)
    CHECKING   -> DONE            the decoded x passes its check
    CHECKING   -> AUDITING        it fails, so the master recomputes the replies
    AUDITING   -> ASKING_ALL      wrong replies were thrown out, and others may take their place

It is FAILED if its plan is evicted, if the workers refuse it, or if it is wrong and nobody is to
blame. For workers that are merely missing it waits, and its caller decides when to give up.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import NotEnoughWorkers, Unavailable
from polylin_common.schemes.base import Decoder, Scheme
from polylin_master.rounds.round import Call, PlanChanged, Reply, Round, Unverified
from polylin_master.rounds.suspects import Ruling, Suspects

# Decoding may magnify rounding errors this much before it is worth waiting for more replies.
GOOD_AMPLIFICATION = 1e4

_SHALLOWER = "plan the system again with a smaller depth, or with the scheme 'replicated'"
ROUNDING_GREW = f"a round failed its check, as its steps magnify rounding errors; {_SHALLOWER}"
TOO_LARGE = "a round's numbers are too near overflow to be checked; scale y down"
MOST_DISAGREE = (
    "a round failed its check, and most replies differ from the master's own, so either those "
    f"workers are faulty or the steps magnify rounding errors; for the second, {_SHALLOWER}"
)

State = Enum("State", ["FIRST_WAVE", "ASKING_ALL", "CHECKING", "AUDITING", "DONE", "FAILED"])


@dataclass
class Slots:
    """This snapshot says which workers fill a plan's slots."""

    # The worker of each slot that can be asked now.
    workers: Mapping[int, Hashable]
    # True while a shard is on its way to a worker, so that a further reply may yet come.
    filling: bool = False
    evicted: bool = False


@dataclass
class FirstWave:
    """A hedged round asks these slots first, and the others after `timeout` seconds."""

    slots: Collection[int]
    timeout: float


@dataclass
class Ask:
    """This action sends the slot's task to its worker."""

    slot: int
    worker: Any


@dataclass
class Abandon:
    """This action withdraws the slot's request."""

    slot: int


@dataclass
class SetTimer:
    """This action has `timer_fired` called after so many seconds."""

    seconds: float


@dataclass
class Check:
    """This action decodes the replies, checks the x that they give, and calls `checked`."""

    replies: Mapping[int, Array]


@dataclass
class Audit:
    """This action recomputes the replies at the master, and calls `audited`."""

    replies: Mapping[int, Array]


@dataclass
class Done:
    """This action ends the round with its result: x for `Steps`, or the replies to a `Call`."""

    values: Array | list[Reply]
    # Which columns passed their check, if only some of a shared round's did.
    passed: Array | None = None


@dataclass
class Fail:
    """This action ends the round with an exception."""

    error: type[Exception]
    message: str


# A `Ruling` is the action of blame.
Action = Ask | Abandon | SetTimer | Check | Audit | Ruling | Done | Fail


class PendingRound:
    """A pending round decides whom to ask, when the replies are enough, and whom to blame.

    Its caller reports each event by a method, beginning with `slots_changed`. Whenever `ready` is
    true, the caller carries out `take_actions()` in order. Events only take note, so replies that
    arrive together are decoded together. A request is answered at most once, and never after it
    has been abandoned.
    """

    def __init__(
        self,
        scheme: Scheme,
        round: Round,
        suspects: Suspects,
        max_amplification: float = GOOD_AMPLIFICATION,
        wave: FirstWave | None = None,
        shared: bool = False,
    ) -> None:
        """`max_amplification` is accepted when no further reply can come. A `shared` round holds
        the columns of several solves.
        """
        self._scheme, self._suspects, self._max_amplification = scheme, suspects, max_amplification
        self._steps, self._is_call, self._shared = round.steps, isinstance(round, Call), shared
        self.fewest = scheme.fewest(round.steps)
        self.state, self.ready = State.ASKING_ALL, False
        self.replies: dict[int, Reply] = {}
        # The slots of the first wave that had not replied when its timer fired.
        self.overdue: set[int] = set()
        self._slots = Slots({})
        # The worker that was asked for each slot, and the slots that have yet to answer.
        self._asked: dict[int, Hashable] = {}
        self._awaited: set[int] = set()
        self._refusals: dict[int, str] = {}
        self._actions: list[Action] = []
        self._wave = set(wave.slots if wave else ())
        if wave and not suspects.workers:
            self._enter(State.FIRST_WAVE, SetTimer(wave.timeout))

    def slots_changed(self, slots: Slots) -> None:
        """Note that workers may have been lost, replaced or brought back."""
        self._slots, self.ready = slots, True

    def replied(self, reply: Reply) -> None:
        """Note the reply to a request."""
        self._awaited.remove(reply.slot)
        self.replies[reply.slot] = reply
        self.ready |= len(self.replies) >= self.fewest or not self._awaited

    def refused(self, slot: int, reason: str) -> None:
        """Note that a worker cannot do its task. It is not asked again."""
        self._awaited.remove(slot)
        self._refusals[slot], self.ready = reason, True

    def voided(self, slot: int) -> None:
        """Note that a request has come to nothing, so that its slot must be asked again."""
        del self._asked[slot]
        self._awaited.discard(slot)
        self._refusals.pop(slot, None)
        # A stand-in should not have to wait for the first wave's timer.
        state = State.ASKING_ALL if self.state is State.FIRST_WAVE else self.state
        self._enter(state, Abandon(slot))

    def timer_fired(self) -> None:
        """Note that the first wave has had its time."""
        if self.state is State.FIRST_WAVE:
            self.overdue = self._wave - self.replies.keys()
            self._enter(State.ASKING_ALL)

    def checked(self, x: Array, passed: Array) -> None:
        """Note the outcome of `Check`: the decoded x, and which of its columns passed."""
        if passed.all():
            if self._suspects.workers:
                self._actions.append(self._suspects.rule([]))
            self._enter(State.DONE, Done(x))
        elif self._shared and passed.any():
            # The fault may lie with the solves of the other columns. They will find out alone.
            self._enter(State.DONE, Done(x, passed))
        else:
            self._doubted = x
            self._enter(State.AUDITING, Audit(self._chosen_values()))

    def audited(self, wrong_slots: Collection[int]) -> None:
        """Note the outcome of `Audit`: the slots whose replies differ from the master's own."""
        wrong, x = [self.replies.pop(slot) for slot in wrong_slots], self._doubted
        ruling = self._suspects.rule(wrong, self._steps, audited=len(self.decoder.slots))
        self._actions.append(ruling)
        if ruling.repeat:
            self._enter(State.ASKING_ALL)
        elif wrong:
            self._enter(State.FAILED, Fail(Unverified, MOST_DISAGREE))
        elif self._shared or np.isfinite(x).all():
            cause = TOO_LARGE if np.abs(x).max() > 1e300 else ROUNDING_GREW
            self._enter(State.FAILED, Fail(Unverified, cause))
        else:
            # The workers overflowed as the master would, and every driver looks for that.
            self._enter(State.DONE, Done(x))

    def take_actions(self) -> list[Action]:
        """Return what must be done about the events so far."""
        if self.state in (State.FIRST_WAVE, State.ASKING_ALL):
            self._advance()
        actions, self._actions, self.ready = self._actions, [], False
        return actions

    def _enter(self, state: State, *actions: Action) -> None:
        self.state, self.ready = state, True
        self._actions += actions

    def _advance(self) -> None:
        """Ask whoever should be asked, and go on if the replies in hand allow it."""
        if self._slots.evicted:
            return self._enter(State.FAILED, Fail(PlanChanged, "the plan was evicted"))
        self._update_requests()
        decoder = self._best_decoder()
        if decoder and decoder.amplification <= GOOD_AMPLIFICATION:
            self._decode(decoder)
        elif self.state is State.FIRST_WAVE and not self._awaited:
            self.state = State.ASKING_ALL
            self._advance()
        elif not (self._awaited or self._slots.filling):
            self._make_do(decoder)

    def _update_requests(self) -> None:
        """Abandon the requests of lost workers, and ask each slot that could still help."""
        workers = self._slots.workers
        for slot, worker in list(self._asked.items()):
            if slot not in self.replies and workers.get(slot) != worker:
                self.voided(slot)
        for slot, worker in workers.items():
            due = self.state is State.ASKING_ALL or slot in self._wave
            free = slot not in self._asked and worker not in self._suspects.workers
            if due and free and self._scheme.adds(slot, self.replies):
                self._asked[slot] = worker
                self._awaited.add(slot)
                self._actions.append(Ask(slot, worker))

    def _best_decoder(self) -> Decoder | None:
        """Return the decoder for the replies in hand, however badly conditioned, if any."""
        slots = frozenset(self.replies)
        if len(slots) < self.fewest or self._scheme.redundancy(slots, self._steps) < 0:
            return None
        return self._scheme.decoder(slots, self._steps)

    def _make_do(self, decoder: Decoder | None) -> None:
        """No further reply can come: decode badly, fail, or else wait for workers to return."""
        if decoder and decoder.amplification <= self._max_amplification:
            self._decode(decoder)
        elif decoder:
            cause = (
                f"the {len(decoder.slots)} workers that remain would magnify rounding errors "
                f"{decoder.amplification:.0e} times, too much for this tolerance; bring workers "
                "back, loosen rtol, or plan the system again"
            )
            self._enter(State.FAILED, Fail(NotEnoughWorkers, cause))
        elif self._refusals:
            self._enter(State.FAILED, Fail(Unavailable, next(iter(self._refusals.values()))))

    def _decode(self, decoder: Decoder) -> None:
        # The caller reads this to carry out `Check`, and to learn which slots were used.
        self.decoder = decoder
        if self._is_call:
            self._enter(State.DONE, Done([self.replies[slot] for slot in decoder.slots]))
        else:
            self._enter(State.CHECKING, Check(self._chosen_values()))

    def _chosen_values(self) -> dict[int, Array]:
        return {slot: self.replies[slot].values for slot in self.decoder.slots}


def tolerable_amplification(rtol: float) -> float:
    """Return the most amplification that a solve can bear when no further reply can come."""
    return max(GOOD_AMPLIFICATION, 1e14 * min(rtol, 1e-4))
