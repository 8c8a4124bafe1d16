"""Letting large tasks, each in a thread of its own, share the processor step by step."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Long enough that a change of turn, which empties the caches, costs little.
TURN_SECONDS = 0.02


class Turns:
    def __init__(self) -> None:
        # The first has the turn.
        self._queue: deque[threading.Event] = deque()
        self._lock = threading.Lock()
        self._since = 0.0

    def run(self, function: Callable[[], T]) -> T:
        self._wait()
        try:
            return function()
        finally:
            self._pass_on()

    def share(self) -> None:
        """From within `run`: let those that wait have a turn each, if this one has been long."""
        if len(self._queue) > 1 and time.monotonic() > self._since + TURN_SECONDS:
            self._pass_on()
            self._wait()

    def _wait(self) -> None:
        turn = threading.Event()
        with self._lock:
            self._queue.append(turn)
            self._queue[0].set()
        turn.wait()
        self._since = time.monotonic()

    def _pass_on(self) -> None:
        with self._lock:
            self._queue.popleft()
            if self._queue:
                self._queue[0].set()
