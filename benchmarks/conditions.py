"""Bad clusters, made with signals so that no contender knows of them."""

import contextlib
import random
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import psutil

from benchmarks.processes import own, send, stopped, with_children

STALL, PEACE = 0.200, 0.050
ROUND_TRIP, LONG_ROUND_TRIP = 0.020, 0.100

_chance = random.Random(0)
# A worker or a rank, with the processes that it has started.
Node = Sequence[psutil.Process]


@dataclass(frozen=True)
class Condition:
    name: str
    # Picks the node for each stall.
    victim: Callable[[Sequence[Node]], Node] | None = None
    # Seconds after which a solve counts as one that cannot finish.
    limit: float = 60

    @contextlib.contextmanager
    def applied(self, pids: Sequence[int]) -> Iterator[None]:
        if not (self.victim and pids):
            yield
            return
        done = threading.Event()
        nodes = [with_children(process) for process in own(pids)]
        thread = threading.Thread(target=self._stall, args=(nodes, done))
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def _stall(self, nodes: Sequence[Node], done: threading.Event) -> None:
        # A solve meets the cycle at a random point, as it would on a cluster that never rests.
        late = _chance.uniform(0, STALL + PEACE)
        while not done.is_set():
            if late < STALL:
                with stopped(*self.victim(nodes)):
                    done.wait(STALL - late)
            done.wait(PEACE - max(late - STALL, 0))
            late = 0


QUIET = Condition("quiet")
STALLS = Condition("stalls", _chance.choice)
SLOW = Condition("slow", lambda nodes: nodes[0])
# These last, so the job brings them about once: with `kill`, or a cluster behind the proxy.
DEAD = Condition("dead", limit=5)
DISTANT, FAR = Condition("distant"), Condition("far")
NAMES = [condition.name for condition in (QUIET, STALLS, SLOW, DEAD, DISTANT, FAR)]


def kill(pid: int) -> None:
    for process in own([pid]):
        send(with_children(process), signal.SIGKILL)
