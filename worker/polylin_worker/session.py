"""One master's stream of tasks: what it may ask, and what it has told us of each solve."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import InvalidInput, LimitExceeded
from polylin_common.schemes.base import Source
from polylin_common.units import format_bytes
from polylin_worker.shards import HeldShard, ShardMemory

# Far above the solves that a master runs at once; only a peer that never says "finished" meets it.
MAX_SOLVES = 4096


class MissingShard(InvalidInput):
    """The master should send the shard again."""


@dataclass(frozen=True)
class Task:
    shard: str
    weights: tuple[float, ...]
    specs: Sequence[ArraySpec]
    use_source: bool


@dataclass
class Solve:
    task: Task
    # The shard, columns and size of the source that was sent, and what the kernel made of it.
    source: tuple[str, int, int] = ("", 0, 0)
    prepared: Any = None


class Session:
    def __init__(self, memory: ShardMemory, max_vector_bytes: int) -> None:
        self._memory = memory
        self._max_vector_bytes = max_vector_bytes
        self._solves: dict[int, Solve] = {}

    def forget(self, solves: Iterable[int]) -> None:
        for solve in solves:
            self._solves.pop(solve, None)

    def admit(self, solve_id: int, task: Task | None) -> tuple[Solve, HeldShard]:
        """Check a round before anything is allocated for it. No task means the last one again."""
        solve = self._solves.get(solve_id)
        if task is None:
            if solve is None:
                raise InvalidInput("the first round of a solve needs its task")
            return solve, self._shard(solve.task)
        shard = self._shard(task)
        _check(task, shard)
        solve = solve or Solve(task)
        columns = task.specs[0].shape[1]
        if len(task.specs) > 1:
            solve.source = (task.shard, columns, task.specs[1].nbytes)
        if task.use_source and solve.source[:2] != (task.shard, columns):
            raise InvalidInput("the task refers to a source that was not sent")
        solve.task, self._solves[solve_id] = task, solve
        nbytes = task.specs[0].nbytes + sum(each.source[2] for each in self._solves.values())
        if nbytes > self._max_vector_bytes or len(self._solves) > MAX_SOLVES:
            raise LimitExceeded(
                f"{len(self._solves)} running solves need {format_bytes(nbytes)} of vectors, past "
                f"this worker's {format_bytes(self._max_vector_bytes)} (--max-vector-bytes)"
            )
        return solve, shard

    def run(
        self, solve: Solve, shard: HeldShard, arrays: Mapping[str, Array]
    ) -> tuple[Array, float]:
        """The reply to an admitted round, and the processor time that it took."""
        start, task = time.thread_time(), solve.task
        for spec in task.specs[1:]:
            solve.prepared = shard.kernel.prepare(Source(spec.name, arrays[spec.name]))
        prepared = solve.prepared if task.use_source else None
        reply = shard.kernel.advance(arrays["x"], prepared, task.weights)
        return reply, time.thread_time() - start

    def _shard(self, task: Task) -> HeldShard:
        shard = self._memory.held.get(task.shard)
        if shard is None:
            raise MissingShard(f"this worker does not hold shard {task.shard[:80]!r}")
        return shard


def _check(task: Task, shard: HeldShard) -> None:
    kernel, steps = shard.kernel, len(task.weights)
    if not 1 <= steps <= kernel.depth:
        raise InvalidInput(f"the shard serves 1 to {kernel.depth} steps, not {steps}")
    if [spec.name for spec in task.specs] not in (["x"], ["x", "b"], ["x", "y"]):
        raise InvalidInput("a task brings x, and perhaps b or y")
    columns = task.specs[0].shape[-1]
    for spec in task.specs:
        shape = (kernel.rows(spec.name, steps), columns)
        if spec.shape != shape or not columns or spec.dtype != kernel.dtype:
            raise InvalidInput(f"{spec.name} must be {kernel.dtype} of shape {shape}")
