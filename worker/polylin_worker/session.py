"""One master's stream of tasks: what it may ask, and what it has told us of each solve."""

import asyncio
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from polylin_common.account import Reservation
from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import InvalidInput, LimitExceeded
from polylin_common.kernels import Operation
from polylin_common.schemes.base import RightHandSide
from polylin_common.units import format_bytes
from polylin_common.work import checkpoint
from polylin_worker.shards import HeldShard, ShardMemory

# Far above the solves that a master runs at once; only a peer that never says "finished" meets it.
MAX_SOLVES = 4096
# A source this small is not worth sending again.
EVICTED_BYTES = 64 << 10
# Memory that a task has waited for is kept this long for the master to send the task again.
PROMISE_SECONDS = 2.0


class MissingShard(InvalidInput):
    """The master should send the shard again."""


class Again(InvalidInput):
    """The master should send the task again, with its source."""


@dataclass(frozen=True)
class Task:
    shard: str
    operation: Operation
    specs: Sequence[ArraySpec]


@dataclass
class Solve:
    task: Task
    # For what is kept between its rounds.
    kept: Reservation
    # What the task needs besides, while it runs.
    working_bytes: int = 0
    kept_bytes: int = 0
    # The shard, columns and size of the source that was sent, and what the kernel made of it.
    source: tuple[str, int, int] = ("", 0, 0)
    prepared: Any = None
    evicted: bool = False
    running: bool = False
    # Its wait for memory, if it is waiting.
    parked: "asyncio.Task[None] | None" = None
    # Until the master says that the solve is finished.
    wanted: bool = True


class Session:
    def __init__(self, memory: ShardMemory, max_vector_bytes: int) -> None:
        self._memory = memory
        self._max_vector_bytes = max_vector_bytes
        self._solves: dict[int, Solve] = {}
        # Memory that is set aside for tasks which the master has been asked to send again.
        self._promised: dict[int, Reservation] = {}

    def forget(self, solves: Iterable[int]) -> None:
        for solve_id in solves:
            if solve := self._solves.pop(solve_id, None):
                solve.wanted = False
                solve.kept.resize(0)
                if solve.parked:
                    solve.parked.cancel()

    def evict(self) -> None:
        """Let go of the sources that no task is using. The master can send them again."""
        for solve in self._solves.values():
            if solve.kept.nbytes > EVICTED_BYTES and not solve.running:
                solve.prepared, solve.evicted = None, True
                solve.kept.resize(0)

    def promise(self, solve_id: int, hold: Reservation) -> None:
        def lapse() -> None:
            if self._promised.get(solve_id) is hold:
                self._promised.pop(solve_id).resize(0)

        self.redeem(solve_id).resize(0)
        self._promised[solve_id] = hold
        asyncio.get_running_loop().call_later(PROMISE_SECONDS, lapse)

    def redeem(self, solve_id: int) -> Reservation:
        """The memory that was promised to the solve's task, which is mostly none."""
        return self._promised.pop(solve_id, None) or Reservation(self._memory.account)

    def close(self) -> None:
        self.forget(list(self._solves))

    def admit(self, solve_id: int, task: Task | None) -> tuple[Solve, HeldShard]:
        """Check a round before anything is allocated for it. No task means the last one again."""
        solve = self._solves.get(solve_id)
        if solve and solve.evicted:
            raise Again("the source has made way for other tasks")
        if task is None:
            if solve is None:
                raise InvalidInput("the first round of a solve needs its task")
            return solve, self._shard(solve.task)
        shard = self._shard(task)
        x_bytes = _check(task, shard)
        solve = solve or Solve(task, Reservation(self._memory.account))
        columns = task.operation.columns
        for spec in task.specs:
            if spec.name != "x":
                solve.source = (task.shard, columns, spec.nbytes)
        if task.operation.uses_source and solve.source[:2] != (task.shard, columns):
            raise InvalidInput("the task refers to a source that was not sent")
        solve.task, self._solves[solve_id] = task, solve
        nbytes = x_bytes + sum(each.source[2] for each in self._solves.values())
        if nbytes > self._max_vector_bytes or len(self._solves) > MAX_SOLVES:
            raise LimitExceeded(
                f"{len(self._solves)} running solves need {format_bytes(nbytes)} of vectors, past "
                f"this worker's {format_bytes(self._max_vector_bytes)} (--max-vector-bytes)"
            )
        solve.working_bytes = shard.kernel.working_bytes(task.operation)
        solve.kept_bytes = int(shard.kernel.source_copies * solve.source[2])
        try:
            self._memory.account.require(solve.working_bytes, f"a round of {columns} columns")
        except LimitExceeded as refusal:
            raise LimitExceeded(f"{refusal}; solve for fewer columns at a time") from None
        return solve, shard

    def run(
        self, solve: Solve, shard: HeldShard, arrays: Mapping[str, Array]
    ) -> tuple[Array, float]:
        """The reply to an admitted round, and the processor time that it took."""
        start, operation = time.thread_time(), solve.task.operation
        checkpoint()
        for name in arrays.keys() - {"x"}:
            solve.prepared = shard.kernel.prepare(RightHandSide(name, arrays[name]))
        prepared = solve.prepared if operation.uses_source else None
        reply = shard.kernel.run(operation, arrays.get("x"), prepared)
        return reply, time.thread_time() - start

    def _shard(self, task: Task) -> HeldShard:
        shard = self._memory.held.get(task.shard)
        if shard is None:
            raise MissingShard(f"this worker does not hold shard {task.shard[:80]!r}")
        return shard


def _check(task: Task, shard: HeldShard) -> int:
    """Refuse arrays that the kernel does not expect. Return the size of x, sent or not."""
    kernel, columns = shard.kernel, task.operation.columns
    rows, names = kernel.inputs(task.operation), [spec.name for spec in task.specs]
    if not rows.keys() >= set(names) or len(set(names) - {"x"}) > 1 or not columns:
        sources = " or ".join(name for name in rows if name != "x")
        raise InvalidInput(f"a task has columns, and brings at most x and one of {sources}")
    for spec in task.specs:
        shape = (rows[spec.name], columns)
        if spec.shape != shape or spec.dtype != kernel.dtype:
            raise InvalidInput(f"{spec.name} must be {kernel.dtype} of shape {shape}")
    return rows["x"] * columns * kernel.dtype.itemsize
