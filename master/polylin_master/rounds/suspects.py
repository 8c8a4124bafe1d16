"""The rules of blame: whether a worker whose reply looks wrong is convicted or cleared."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from polylin_common.schemes.base import Scheme
from polylin_master.rounds.round import Reply


@dataclass(frozen=True)
class Ruling:
    """A ruling says what follows from examining the replies to a round."""

    # The authors of these replies are to be set aside.
    convicted: Sequence[Reply] = ()
    # True if replies were thrown out, and other workers can do their work again.
    repeat: bool = False


class Suspects:
    """The suspects of a solve are the workers whose replies looked wrong, without proof.

    An awkward matrix can make honest work look wrong. So suspects are asked nothing more, and are
    convicted only once others have done the same round correctly. If there are no others, the
    problem may be at fault, and the suspects are cleared.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        # Each suspect, with the reply that looked wrong.
        self.workers: dict[Hashable, Reply] = {}

    def rule(self, wrong: Sequence[Reply], steps: int = 1, audited: int = 0) -> Ruling:
        """Return the ruling on a round's `wrong` replies. If there are none, the round was right.

        `audited` is how many replies the master recomputed, or 0 if a driver judged them.
        """
        slots = self._scheme.plan.workers
        # Recomputing is proof, unless most replies are finite and yet differ from the master's.
        # Then the steps may be magnifying rounding errors, which a second worker would show.
        if audited and (2 * sum(reply.finite for reply in wrong) <= audited or slots == 1):
            return Ruling(convicted=wrong, repeat=bool(wrong))
        self.workers.update({reply.author: reply for reply in wrong})
        others = frozenset(range(slots)) - {reply.slot for reply in self.workers.values()}
        if wrong and self._scheme.redundancy(others, steps) >= 0:
            return Ruling(repeat=True)
        convicted = [] if wrong else list(self.workers.values())
        self.workers.clear()
        return Ruling(convicted)
