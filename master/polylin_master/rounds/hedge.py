"""Choosing a round's first wave, so that the other workers are asked only if a reply is overdue.

The workers that decoded the last round are asked first, so a straggler drops out of the first wave
after delaying one round. Nothing here reads a clock.
"""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass

from polylin_master.cluster.placement import Placement
from polylin_master.rounds.machine import FirstWave
from polylin_master.rounds.round import Call, Round

# Everyone is asked this often, so that a better set of workers is noticed.
SURVEY_EVERY = 64


@dataclass
class _History:
    """A summary of one plan's earlier rounds of one kind."""

    # A running average.
    seconds: float
    rounds: int = 0
    # The slots that the last of them was decoded from, and those that were overdue in it.
    used: Collection[int] = ()
    overdue: Collection[int] = ()


class Hedge:
    """A hedge learns from a plan's rounds whom to ask first, and how long to give them."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._histories: dict[Hashable, _History] = {}

    def first_wave(self, round: Round, spread: bool, column_seconds: float) -> FirstWave | None:
        """Return the first wave, or None to ask everyone.

        Rounds that `spread` out each take the idlest copy of every part. `column_seconds` is the
        predicted time for one column, which serves until a round of this kind has been timed.
        """
        serving, scheme = self._placement.serving, self._placement.scheme
        history = self._histories.get(_kind(round)) or _History(0.0)
        timeout = 1.4 * history.seconds + 1e-3
        if not history.rounds:
            timeout = 2 * round.operation.columns * column_seconds
        elif isinstance(round, Call) and round.prepared:
            return FirstWave(round.prepared, 2 * timeout if spread else timeout)
        if not spread and history.rounds % SURVEY_EVERY == 0:
            return None

        def reluctance(slot: int) -> tuple[int, ...]:
            load = serving[slot].load if spread else 0
            # One that was overdue is not asked first again, even if it did beat its stand-in.
            return serving[slot].behind, load, slot in history.overdue, slot not in history.used

        slots, enough = list[int](), max(len(history.used), scheme.fewest(round.steps))
        for slot in sorted(serving, key=reluctance):
            if len(slots) < enough and scheme.adds(slot, slots):
                slots.append(slot)
        if spread:
            timeout *= 1.5 + max((serving[slot].load for slot in slots), default=0)
        return FirstWave(slots, timeout)

    def learn(
        self, round: Round, used: Collection[int], overdue: Collection[int], seconds: float
    ) -> None:
        """Note that a round was decoded from the slots `used`, and how long it took."""
        history = self._histories.setdefault(_kind(round), _History(seconds))
        # It is quick to expect less, so that one stall does not lengthen the wait in the next.
        weight = 0.5 if seconds < history.seconds else 0.2
        history.seconds += weight * (min(seconds, 2 * history.seconds) - history.seconds)
        history.rounds, history.used, history.overdue = history.rounds + 1, used, overdue


def _kind(round: Round) -> Hashable:
    """Return a key that is equal for rounds that take about as long as each other."""
    return round.operation.name, round.steps, int(4 * math.log2(round.operation.columns))
