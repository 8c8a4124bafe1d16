"""What the methods have in common whose every copy holds the whole problem and solves by itself."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes.base import Copies, Layout, Scheme, Shape, Shard
from polylin_master.methods.local_solves import LocalSolves, plan_of_copies
from polylin_master.planning.planner import Workload
from polylin_master.problems import Stored
from polylin_master.rounds.round import Reply


class WholeSolves(LocalSolves):
    @abstractmethod
    def shard(self) -> Shard: ...

    def constrain(self, options: PlanOptions, named_by_user: bool = True) -> PlanOptions:
        if (options.parts or 1) > 1:
            raise InvalidInput(f"the {self.name} method is one part, which each copy holds whole")
        return super().constrain(options, named_by_user)

    def workload_of(self, kept: float, work: float, at_best: float = 1.0) -> Workload:
        """For a shard of so many bytes, and a solve that is as much work as reading so many."""
        size, item = self.problem.rows, self.problem.dtype.itemsize

        def layouts(options: PlanOptions, workers: int, stragglers: int) -> Iterator[Layout]:
            yield Layout(plan_of_copies(options, 1, stragglers, kept), 1, work, 2 * size * item)

        return Workload(Shape(size, item), lambda depth: 1, 1, layouts, at_best)

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return _Whole(plan, self.shard)

    @staticmethod
    def authors_of(columns: Array, replies: list[Reply]) -> list[Reply]:
        """Of replies that lie side by side, those that have a marked column."""
        bounds = np.cumsum([reply.values.shape[1] for reply in replies])[:-1]
        pairs = zip(replies, np.split(columns, bounds), strict=True)
        return [reply for reply, marked in pairs if marked.any()]


class _Whole(Copies):
    def __init__(self, plan: Plan, shard: Callable[[], Shard]) -> None:
        super().__init__(plan)
        self._shard = shard

    def shard(self, slot: int) -> Shard:
        return self._shard()


def beside(replies: list[Reply]) -> Array:
    return replies[0].values if len(replies) == 1 else np.hstack([r.values for r in replies])
