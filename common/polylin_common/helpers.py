"""Running a function in a helper process, which can be stopped and whose memory is watched.

SuperLU, METIS and PyAMG cannot be interrupted. METIS also holds the interpreter's lock, and the
size of a factorization is only an estimate until it is done. In a helper, none of that can stall
or kill the service.
"""

import contextlib
import os
import pickle
import select
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from polylin_common import machine, work
from polylin_common.errors import LimitExceeded, PolyLinError, ShardRefused
from polylin_common.units import format_bytes

T = TypeVar("T")

POLL_SECONDS = 0.01
# Memory is drawn this far ahead of a helper, which is about what it can touch between two looks.
LEAD_BYTES = 24 << 20
# Starting a helper takes a third of a second, so an idle one is kept this long.
IDLE_SECONDS = 2.0

_idle: list["_Helper"] = []


def in_helper(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, computed elsewhere. This blocks; see `work.interruptible`."""
    try:
        return _in_one_helper(function, arguments)
    except _Ended:
        # Anything may end a process once. If it happens again, the cause is likely its memory.
        return _in_one_helper(function, arguments)


class _Ended(ShardRefused):
    """The helper process ended in the middle of a call."""


def _in_one_helper(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    try:
        helper = _idle.pop()
    except IndexError:
        helper = _Helper()
    try:
        failed, result = helper.call(function, arguments)
    except BaseException:
        helper.end()
        raise
    helper.rest()
    if failed:
        raise result
    return result


class _Helper:
    def __init__(self) -> None:
        self._channel, theirs = socket.socketpair()
        self._calls = 0
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), str(os.getpid())],
                pass_fds=[theirs.fileno()],
                env={**os.environ, "PYTHONPATH": machine.python_path()},
                stdin=subprocess.DEVNULL,
                # PyAMG prints from C.
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                # Ctrl-C is for the service, which then ends its helpers.
                start_new_session=True,
            )

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[bool, Any]:
        import psutil

        self._calls += 1
        before, peak = work.drawn(), 0
        allowed = machine.memory_limit() - psutil.Process().memory_info().rss
        kept = 0

        def cover(nbytes: int) -> None:
            """The helper stands still for as long as the memory is wanting."""
            if before + nbytes > work.drawn():
                process.suspend()
                work.draw(before + nbytes + LEAD_BYTES, "a helper process")
                process.resume()

        def arriving(nbytes: int) -> None:
            nonlocal kept, peak
            kept, peak = nbytes, max(peak, process.memory_info().rss + nbytes)
            cover(peak)

        try:
            process, poller = psutil.Process(self._process.pid), select.poll()
            _send(self._channel, (function, arguments), cover)
            poller.register(self._channel, select.POLLIN)
            while not poller.poll(1000 * POLL_SECONDS):
                work.checkpoint()
                peak = max(peak, process.memory_info().rss)
                if peak > 0.9 * allowed or psutil.virtual_memory().available < min(peak, 256 << 20):
                    raise ShardRefused(f"memory ran out after {format_bytes(peak)}", peak)
                cover(peak + LEAD_BYTES)
            outcome = _receive(self._channel, arriving)
            work.give_back(before + kept)
            return outcome
        except LimitExceeded as error:
            raise ShardRefused(f"memory ran out: {error}", max(peak, 1)) from None
        except (OSError, EOFError, psutil.Error):
            ended = f"the helper process ended with status {self.end()}, at {format_bytes(peak)}"
            work.give_back(before)
            raise _Ended(ended, max(peak, 1)) from None

    def rest(self) -> None:
        calls = self._calls

        def expire() -> None:
            with contextlib.suppress(ValueError):
                if self._calls == calls:
                    _idle.remove(self)
                    self.end()

        _idle.append(self)
        timer = threading.Timer(IDLE_SECONDS, expire)
        timer.daemon = True
        timer.start()

    def end(self) -> int:
        self._process.kill()
        self._channel.close()
        return self._process.wait()


def _send(channel: socket.socket, value: Any, announce: Callable[[int], object] = int) -> None:
    """Arrays go straight from their own memory. `announce` is first told the size."""
    buffers: list[pickle.PickleBuffer] = []
    body = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    pieces = [memoryview(body), *(buffer.raw() for buffer in buffers)]
    announce(sum(map(len, pieces)))
    channel.sendall(np.array([len(pieces), *map(len, pieces)], np.int64).data)
    for piece in pieces:
        channel.sendall(piece)


def _receive(channel: socket.socket, announce: Callable[[int], object] = int) -> Any:
    def read(size: int) -> Any:
        data, done = np.empty(size, np.uint8), 0
        while done < size:
            if not (count := channel.recv_into(data[done:].data)):
                raise EOFError
            done += count
        return data

    (count,) = read(8).view(np.int64)
    sizes = read(8 * count).view(np.int64)
    announce(int(sizes.sum()))
    body, *buffers = map(read, sizes)
    return pickle.loads(body, buffers=buffers)


def _serve(channel: socket.socket, parent: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    machine.wake_when_orphaned()
    threading.Thread(target=follow_parent, daemon=True).start()
    with contextlib.suppress(OSError):
        # If Linux must kill something, let it be this.
        Path("/proc/self/oom_score_adj").write_text("1000")
    np.seterr(all="ignore")
    while True:
        function, arguments = _receive(channel)
        try:
            outcome = (False, function(*arguments))
        except PolyLinError as error:
            outcome = (True, error)
        except MemoryError:
            # A refusal with a size asks for smaller shards, and any other for fewer parts.
            outcome = (True, ShardRefused("memory ran out in a helper process", 1))
        except Exception as error:
            outcome = (True, ShardRefused(f"{type(error).__name__}: {error}"))
        _send(channel, outcome)
        del arguments, outcome


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]))
