"""Calls of SolveStream that stay open for the next solve.

Starting and ending a gRPC call costs more than a small solve does. So solves that follow each other
closely take turns on one call, which ends by itself soon after the last of them.
"""

import atexit
import os
import queue
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from polylin_common.frames import Frame

# A call ends if no solve has come for about this long.
IDLE_SECONDS = 0.5
# A call has one deadline for all its solves. That is at most this much later than a solve asks.
SLACK_SECONDS = 5.0

# Starts a call, given its requests and its timeout.
Start = Callable[[Iterator[bytes], float], Any]


class OpenCalls:
    """The open calls of one connection. Threads may share it."""

    def __init__(self) -> None:
        # Whoever removes a call from here has it to itself. That is atomic, so it needs no lock.
        self._idle: dict[_Call, bool] = {}
        _everyone.add(self)

    def exchange(self, start: Start, request: bytes, timeout: float) -> Frame:
        """Send a whole request, and return its single reply."""
        call = self._take(timeout) or _Call(start, timeout + SLACK_SECONDS, self._idle)
        try:
            reply = call.exchange(request)
        except BaseException:
            # After Ctrl-C, this is what stops the master's work.
            call.close()
            raise
        if reply.message.kept_open:
            self._idle[call] = True
        else:
            call.close()
        return reply

    def close(self) -> None:
        """End the idle calls, and wait until gRPC is done with them."""
        for call in list(self._idle):
            if self._idle.pop(call, False):
                call.close()
                call.ended.wait(1.0)

    def _take(self, timeout: float) -> "_Call | None":
        """Return an idle call whose deadline suits the timeout, if there is one."""
        now = time.monotonic()
        for call in reversed(list(self._idle)):
            suits = 0 <= call.deadline - now - timeout <= SLACK_SECONDS
            if suits and not call.ended.is_set() and self._idle.pop(call, False):
                return call
        return None


class _Call:
    """One open call, and the queue from which gRPC's thread takes its requests."""

    def __init__(self, start: Start, timeout: float, idle: dict["_Call", bool]) -> None:
        self._idle, self._requests = idle, queue.SimpleQueue[bytes | None]()
        self.deadline, self.ended = time.monotonic() + timeout, threading.Event()
        self._replies = start(self._until_idle(), timeout)
        if not self._replies.add_callback(self.ended.set):
            self.ended.set()

    def exchange(self, request: bytes) -> Frame:
        self._requests.put(request)
        return next(self._replies)

    def close(self) -> None:
        self._replies.cancel()
        self._requests.put(None)

    def _until_idle(self) -> Iterator[bytes]:
        while True:
            try:
                request = self._requests.get(timeout=IDLE_SECONDS)
            except queue.Empty:
                if self._idle.pop(self, False):
                    return
            else:
                if request is None:
                    return
                yield request


_everyone = weakref.WeakSet[OpenCalls]()


@atexit.register
def _close_all() -> None:
    """gRPC can abort if the process forks or ends while one of its threads serves a call."""
    for calls in list(_everyone):
        calls.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_close_all)
