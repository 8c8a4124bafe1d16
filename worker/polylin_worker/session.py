"""One master's stream of tasks: what it may ask, and the sources that it has sent."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import InvalidInput, LimitExceeded
from polylin_common.schemes.base import Source
from polylin_common.units import format_bytes
from polylin_worker.shards import HeldShard, ShardMemory

# Far above the solves that a master runs at once; only a peer that never says "finished" meets it.
MAX_SOURCES = 1024


@dataclass(frozen=True)
class Task:
    solve: int
    shard: str
    weights: tuple[float, ...]
    specs: Sequence[ArraySpec]
    use_source: bool


@dataclass(frozen=True)
class _KeptSource:
    shard: str
    columns: int
    nbytes: int
    prepared: Any


class Session:
    def __init__(self, memory: ShardMemory, max_vector_bytes: int) -> None:
        self._memory = memory
        self._max_vector_bytes = max_vector_bytes
        self._sources: dict[int, _KeptSource] = {}

    def forget(self, solves: Iterable[int]) -> None:
        for solve in solves:
            self._sources.pop(solve, None)

    def admit(self, task: Task) -> HeldShard:
        """Check a task before anything is allocated for it, and return its shard."""
        shard = self._memory.held.get(task.shard)
        if shard is None:
            raise InvalidInput(f"this worker does not hold shard {task.shard[:80]!r}")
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
        if task.use_source and len(task.specs) == 1:
            kept = self._sources.get(task.solve)
            if kept is None or (kept.shard, kept.columns) != (task.shard, columns):
                raise InvalidInput("the task refers to a source that was not sent")
        others = [kept.nbytes for solve, kept in self._sources.items() if solve != task.solve]
        nbytes = sum(spec.nbytes for spec in task.specs) + sum(others)
        if nbytes > self._max_vector_bytes or len(others) >= MAX_SOURCES:
            raise LimitExceeded(
                f"running solves need {format_bytes(nbytes)} of vectors, past this worker's "
                f"{format_bytes(self._max_vector_bytes)} (--max-vector-bytes)"
            )
        return shard

    def run(self, task: Task, shard: HeldShard, arrays: Mapping[str, Array]) -> tuple[Array, float]:
        """The reply to an admitted task, and the processor time that it took."""
        start = time.thread_time()
        # A diverging iteration overflows, and saying so is the master's job.
        with np.errstate(all="ignore"):
            for spec in task.specs[1:]:
                prepared = shard.kernel.prepare(Source(spec.name, arrays[spec.name]))
                kept = _KeptSource(task.shard, spec.shape[1], spec.nbytes, prepared)
                self._sources[task.solve] = kept
            prepared = self._sources[task.solve].prepared if task.use_source else None
            reply = shard.kernel.advance(arrays["x"], prepared, task.weights)
        return reply, time.thread_time() - start
