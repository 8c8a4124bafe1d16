"""Work in a thread, which stops when its caller leaves and draws on that caller's memory.

Numerical code calls `checkpoint` and `draw` without knowing for whom it runs. Outside
`interruptible`, they do nothing.
"""

import asyncio
import concurrent.futures
import contextvars
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from polylin_common.account import Reservation

T = TypeVar("T")

POLL_SECONDS = 0.02


class Interrupted(Exception):
    """Nobody waits for the result any more."""


@dataclass
class _Caller:
    memory: Reservation | None = None
    # Seconds to wait for memory, each time.
    timeout: float = math.inf
    # Called at each checkpoint. It may wait there, or raise `Interrupted`.
    pause: Callable[[], object] = bool
    # What it held before this work began.
    base: int = 0
    gone: bool = False

    def wait(self, answer: "concurrent.futures.Future[Any]") -> None:
        deadline = time.monotonic() + self.timeout
        while not answer.done() and time.monotonic() < deadline:
            checkpoint()
            concurrent.futures.wait([answer], POLL_SECONDS)


_NOBODY = _Caller()
_caller = contextvars.ContextVar("caller", default=_NOBODY)


async def interruptible(
    function: Callable[[], T],
    memory: Reservation | None = None,
    timeout: float = math.inf,
    pause: Callable[[], object] = bool,
    base: int | None = None,
) -> T:
    """Run a function in a thread. Cancelling this waits for the thread's next checkpoint.

    What it draws comes on top of `base`, which by default is all that `memory` holds now.
    """
    held = memory.nbytes if memory else 0
    caller = _Caller(memory, timeout, pause, held if base is None else base)
    context = contextvars.copy_context()
    context.run(_caller.set, caller)
    running = asyncio.get_running_loop().run_in_executor(None, context.run, function)
    try:
        return await asyncio.shield(running)
    finally:
        caller.gone = True
        if not running.done():
            await asyncio.gather(running, return_exceptions=True)


def checkpoint() -> None:
    caller = _caller.get()
    if caller.gone:
        raise Interrupted
    caller.pause()


def draw(nbytes: float, what: str) -> None:
    """Wait until the caller holds so much for this work. It keeps the most that was drawn."""
    caller = _caller.get()
    if caller.memory:
        caller.memory.grow_blocking(caller.base + int(nbytes), what, caller.wait)


def undrawn() -> float:
    """Return how much more could be drawn just now, without a wait."""
    memory = _caller.get().memory
    return memory.account.limit - memory.account.used if memory else math.inf


def drawn() -> int:
    caller = _caller.get()
    return caller.memory.nbytes - caller.base if caller.memory else 0


def give_back(keeping: int = 0) -> None:
    """Return what was drawn, but for so much."""
    caller = _caller.get()
    if caller.memory:
        caller.memory.resize(caller.base + min(keeping, drawn()))
