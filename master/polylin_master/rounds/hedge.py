"""Asking only as many workers as a round needs, and the others once a reply is overdue.

The workers that decoded the last round are asked first, so a straggler drops out of the first wave
after delaying one round. No sockets and no clocks.
"""

from dataclasses import dataclass

# Everyone is asked this often, so that a better set of workers is noticed.
SURVEY_EVERY = 64
MAX_HABITS = 64


@dataclass
class _Habit:
    slots: tuple[int, ...]
    seconds: float
    rounds: int = 1


class Hedge:
    def __init__(self) -> None:
        self._habits: dict[object, _Habit] = {}

    def first_wave(self, kind: object) -> tuple[tuple[int, ...], float] | None:
        """The slots to ask for a round of this kind, and the wait before the rest; None for all."""
        habit = self._habits.get(kind)
        if habit is None or habit.rounds % SURVEY_EVERY == 0:
            return None
        return habit.slots, self.wait(kind)

    def wait(self, kind: object) -> float:
        """How long the first wave of such a round is given; 0 if none has been seen."""
        habit = self._habits.get(kind)
        return 1.4 * habit.seconds + 1e-3 if habit else 0.0

    def learn(self, kind: object, slots: tuple[int, ...], seconds: float) -> None:
        habit = self._habits.pop(kind, None)
        if habit is None:
            habit = _Habit(slots, seconds, 0)
        # Quick to expect less, so that one stall does not lengthen the wait in the next.
        weight = 0.5 if seconds < habit.seconds else 0.2
        habit.seconds += weight * (min(seconds, 2 * habit.seconds) - habit.seconds)
        habit.slots, habit.rounds = slots, habit.rounds + 1
        self._habits[kind] = habit
        if len(self._habits) > MAX_HABITS:
            del self._habits[next(iter(self._habits))]
