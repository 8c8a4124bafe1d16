"""Calls that run beside the caller, as futures whose cancellation stops them."""

import contextvars
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

from polylin_common.errors import Unavailable

T = TypeVar("T")

WATCH_SECONDS = 0.1
EXPIRED = "the timeout passed while the solve waited behind others that were submitted before it"


class Stop:
    """Lets another thread end the gRPC call that is under way, and forbid further ones."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._call: Any = None
        self._stopped = False

    def watch(self, call: Any) -> None:
        with self._lock:
            self._call = call
            self.check()

    def check(self) -> None:
        if self._stopped:
            raise CancelledError

    def __call__(self) -> None:
        with self._lock:
            self._stopped = True
            if self._call is not None:
                self._call.cancel()


stopping: contextvars.ContextVar[Stop | None] = contextvars.ContextVar("stopping", default=None)


class _Waiting(NamedTuple):
    """Work that has no thread yet, and what to do instead if it still has none at its deadline."""

    work: Callable[[], object]
    deadline: float
    expire: Callable[[], object]


class Threads:
    """A pool whose work, unlike a ThreadPoolExecutor's, does not keep Python from ending."""

    def __init__(self, most: int) -> None:
        self._free, self._lock = most, threading.Lock()
        self._waiting: deque[_Waiting] = deque()
        self._watching = False

    def start(self, waiting: _Waiting) -> None:
        with self._lock:
            self._waiting.append(waiting)
            if self._free:
                threading.Thread(target=self._serve, name="polylin", daemon=True).start()
                self._free -= 1
            elif waiting.deadline < math.inf and not self._watching:
                threading.Thread(target=self._watch, name="polylin", daemon=True).start()
                self._watching = True

    def _serve(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._free += 1
                    return
                work = self._waiting.popleft().work
            work()

    def _watch(self) -> None:
        """End the work whose deadline passes while it waits."""
        watching = True
        while watching:
            time.sleep(WATCH_SECONDS)
            with self._lock:
                now = time.monotonic()
                overdue = [each for each in self._waiting if each.deadline <= now]
                self._waiting = deque(each for each in self._waiting if each.deadline > now)
                self._watching = watching = bool(self._waiting)
            for each in overdue:
                each.expire()


def submit(threads: Threads, work: Callable[[], T], deadline: float) -> "Future[T]":
    """The future counts as pending until it is done, since a running one cannot be cancelled."""
    future: Future[T] = Future()
    stop = Stop()

    def expire() -> None:
        with suppress(InvalidStateError):
            future.set_exception(Unavailable(EXPIRED))

    def ended(done: "Future[T]") -> None:
        if done.cancelled():
            stop()
            # This wakes `concurrent.futures.wait` and `as_completed`.
            done.set_running_or_notify_cancel()

    def run() -> None:
        stopping.set(stop)
        with suppress(InvalidStateError):
            try:
                result = None if future.cancelled() else (work(),)
            except BaseException as error:
                future.set_exception(error)
            else:
                if result:
                    future.set_result(*result)

    future.add_done_callback(ended)
    threads.start(_Waiting(partial(contextvars.copy_context().run, run), deadline, expire))
    return future
