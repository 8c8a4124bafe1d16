"""Which replies are enough. No sockets and no clocks."""

from polylin_common.arrays import Array
from polylin_common.schemes.base import Decoder, Scheme

# Decoding loses about this factor of float64's precision before it is worth waiting for more.
GOOD_AMPLIFICATION = 1e4


def tolerable_amplification(rtol: float) -> float:
    """The most that a solve can bear when no further reply can come."""
    return max(GOOD_AMPLIFICATION, 1e14 * min(rtol, 1e-4))


class Quorum:
    def __init__(self, scheme: Scheme, steps: int) -> None:
        self._scheme = scheme
        self._steps = steps
        self.fewest = scheme.fewest(steps)
        self.replies: dict[int, Array] = {}

    def add(self, slot: int, reply: Array) -> None:
        """Take a reply, unless the slot has already given one."""
        self.replies.setdefault(slot, reply)

    def best(self) -> Decoder | None:
        """The decoder for the replies in hand, however badly conditioned."""
        slots = frozenset(self.replies)
        if len(slots) < self.fewest or self._scheme.redundancy(slots, self._steps) < 0:
            return None
        return self._scheme.decoder(slots, self._steps)

    def decoder(self, limit: float = GOOD_AMPLIFICATION) -> Decoder | None:
        decoder = self.best()
        return decoder if decoder and decoder.amplification <= limit else None
