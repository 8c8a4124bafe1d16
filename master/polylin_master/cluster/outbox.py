"""Which task a worker is sent next. No I/O and no clock.

Each solve has at most one task in flight and one waiting, the newest. A late worker therefore
skips ahead to the current round, and a frozen one is sent nothing more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from polylin_common.arrays import Array, ArraySpec
from polylin_common.kernels import Operation
from polylin_common.schemes.base import RightHandSide, Scheme

# A worker that still owes this many replies to finished rounds gets no task from any solve.
MAX_ABANDONED = 2


@dataclass(eq=False, slots=True)
class Task:
    """A task is what one slot is asked, round after round. A worker is told it when it changes."""

    solve: int
    shard: str
    slot: int
    operation: Operation
    source: RightHandSide | None
    has_x: bool
    expected: ArraySpec
    # None once the solve has ended.
    scheme: Scheme | None

    def arrays(self, x: Array | None, with_source: bool) -> dict[str, Array]:
        """Return the slot's entries of x, and of the source. A skipped task never needs them."""
        arrays = {}
        if self.scheme and x is not None:
            arrays["x"] = self.scheme.x_for(self.slot, x, len(self.operation.parameters))
        if self.scheme and with_source and self.source:
            arrays[self.source.name] = self.scheme.source_for(self.slot, self.source)
        return arrays


@dataclass(eq=False, slots=True)
class Request:
    """A request is one slot's part in one round, from asking to reply."""

    task: Task
    round: int
    x: Array | None
    # Called when the worker has answered. None once the request is abandoned.
    notify: Callable[["Request"], None] | None
    # The round's times by slot. This request's latency is entered there, even if it comes too late.
    reply_seconds: list[float]
    reply: Array | None = None
    error: str = ""
    # The worker had lost the shard or lacked the memory, so the task must be given again.
    void: bool = False
    sent_at: float = 0.0
    latency: float = 0.0
    # The latency that counts as slow: a generous guess, until half the needed replies are in.
    late_after: float = float("inf")

    @property
    def abandoned(self) -> bool:
        return self.notify is None


class Outbox:
    """The queue of requests to one worker, and what that worker remembers of earlier ones."""

    def __init__(self) -> None:
        self._waiting: dict[int, Request] = {}
        self._in_flight: dict[int, Request] = {}
        # What the worker remembers of each solve: a task to repeat, and a source with its shard.
        self._tasks: dict[int, Task | None] = {}
        self._sources: dict[int, tuple[str, RightHandSide]] = {}
        self._finished: list[int] = []

    @property
    def waiting(self) -> bool:
        return bool(self._waiting)

    @property
    def load(self) -> int:
        return len(self._waiting) + len(self._in_flight)

    def submit(self, request: Request) -> None:
        self._waiting[request.task.solve] = request

    def abandon(self, request: Request) -> None:
        request.notify = request.x = request.reply = None
        if self._waiting.get(request.task.solve) is request:
            del self._waiting[request.task.solve]

    def take(self) -> tuple[Request, bool, bool] | None:
        """The next request to send, and whether its task and its source must go with it."""
        if not self._waiting or (self._in_flight and self.abandoned >= MAX_ABANDONED):
            return None
        for solve, request in self._waiting.items():
            if solve not in self._in_flight:
                self._in_flight[solve] = self._waiting.pop(solve)
                return request, *self._news(request.task)
        return None

    def _news(self, task: Task) -> tuple[bool, bool]:
        if self._tasks.get(task.solve) is task:
            return False, False
        if task.source is None or self._sources.get(task.solve) == (task.shard, task.source):
            self._tasks[task.solve] = task
            return True, False
        # A task that brings its source is not one to repeat.
        self._tasks[task.solve] = None
        self._sources[task.solve] = (task.shard, task.source)
        return True, True

    def answered(self, round_id: int, refused: bool = False) -> Request | None:
        """The request that a reply belongs to; None for a repeat, or one never asked for."""
        for solve, request in self._in_flight.items():
            if request.round == round_id:
                if refused:
                    self.finish(solve)
                return self._in_flight.pop(solve)
        return None

    def finish(self, solve: int) -> None:
        if solve in self._tasks:
            del self._tasks[solve]
            self._sources.pop(solve, None)
            self._finished.append(solve)
        if owed := self._in_flight.get(solve):
            # A hung worker may owe this for ever, and must not keep the vectors or the matrix.
            owed.task = replace(owed.task, source=None, scheme=None)

    def owes(self, solve: int) -> bool:
        return solve in self._in_flight

    def take_finished(self) -> list[int]:
        finished, self._finished = self._finished, []
        return finished

    def in_flight(self) -> list[Request]:
        return list(self._in_flight.values())

    @property
    def abandoned(self) -> int:
        """How many replies the worker owes to rounds that are over."""
        return sum(request.abandoned for request in self._in_flight.values())
