"""Calls that run beside the caller, as futures whose cancellation stops them."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")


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


class Threads:
    """A pool whose work, unlike a ThreadPoolExecutor's, does not keep Python from ending."""

    def __init__(self, most: int) -> None:
        self._free, self._lock = most, threading.Lock()
        self._waiting: deque[Callable[[], object]] = deque()

    def start(self, work: Callable[[], object]) -> None:
        with self._lock:
            self._waiting.append(work)
            if self._free:
                threading.Thread(target=self._serve, name="polylin", daemon=True).start()
                self._free -= 1

    def _serve(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._free += 1
                    return
                work = self._waiting.popleft()
            work()


def submit(threads: Threads, work: Callable[[], T]) -> "Future[T]":
    """The future counts as pending until it is done, since a running one cannot be cancelled."""
    future: Future[T] = Future()
    stop = Stop()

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
    threads.start(partial(contextvars.copy_context().run, run))
    return future
