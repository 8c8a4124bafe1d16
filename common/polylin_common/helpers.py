"""Running a function in a helper process, which can be stopped and whose memory is watched.

SuperLU, METIS and PyAMG cannot be interrupted. METIS also holds the interpreter's lock, and the
size of a factorization is only an estimate until it is done. In a helper, none of that can stall
or kill the service.
"""

import asyncio
import contextlib
import contextvars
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

from polylin_common import machine
from polylin_common.errors import PolyLinError, ShardRefused
from polylin_common.units import format_bytes

T = TypeVar("T")

POLL_SECONDS = 0.05
# Starting a helper takes a third of a second, so an idle one is kept this long.
IDLE_SECONDS = 2.0

_stop: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("stop")
_idle: list["_Helper"] = []


class Interrupted(Exception):
    """Nobody waits for the result any more."""


async def interruptible(function: Callable[[], T]) -> T:
    """Run a function in a thread. Cancelling this ends its helpers, and waits for the thread."""
    stop = threading.Event()
    context = contextvars.copy_context()
    context.run(_stop.set, stop)
    task = asyncio.create_task(asyncio.to_thread(function), context=context)
    try:
        return await asyncio.shield(task)
    finally:
        stop.set()
        await asyncio.gather(task, return_exceptions=True)


def in_helper(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, computed elsewhere. This blocks; see `interruptible`."""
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
                env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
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
        stop, peak = _stop.get(threading.Event()), 0
        allowed = machine.memory_limit() - psutil.Process().memory_info().rss
        try:
            _send(self._channel, (function, arguments))
            process, poller = psutil.Process(self._process.pid), select.poll()
            poller.register(self._channel, select.POLLIN)
            while not poller.poll(1000 * POLL_SECONDS):
                if stop.is_set():
                    raise Interrupted
                peak = max(peak, process.memory_info().rss)
                machine_memory = psutil.virtual_memory()
                if peak > 0.9 * allowed or machine_memory.available < min(peak, 256 << 20):
                    raise ShardRefused(f"memory ran out after {format_bytes(peak)}", peak)
            return _receive(self._channel)
        except (OSError, EOFError, psutil.Error):
            ended = f"the helper process ended with status {self.end()}, at {format_bytes(peak)}"
            # The likely cause is the kernel's want of memory.
            raise ShardRefused(ended, max(peak, 1)) from None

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


def _send(channel: socket.socket, value: Any) -> None:
    """Arrays go straight from their own memory."""
    buffers: list[pickle.PickleBuffer] = []
    body = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    pieces = [memoryview(body), *(buffer.raw() for buffer in buffers)]
    channel.sendall(np.array([len(pieces), *map(len, pieces)], np.int64).data)
    for piece in pieces:
        channel.sendall(piece)


def _receive(channel: socket.socket) -> Any:
    def read(size: int) -> Any:
        data, done = np.empty(size, np.uint8), 0
        while done < size:
            if not (count := channel.recv_into(data[done:].data)):
                raise EOFError
            done += count
        return data

    (count,) = read(8).view(np.int64)
    body, *buffers = [read(size) for size in read(8 * count).view(np.int64)]
    return pickle.loads(body, buffers=buffers)


def _serve(channel: socket.socket, parent: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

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
        except Exception as error:
            outcome = (True, ShardRefused(f"{type(error).__name__}: {error}"))
        _send(channel, outcome)
        del arguments, outcome


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]))
