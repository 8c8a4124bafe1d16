"""What `multigrid` and `sweeps` have in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes.base import Copies, Layout, Scheme, Shape, Shard
from polylin_master.methods.copies import CopiesMethod, plan_of_copies
from polylin_master.planning.planner import Workload
from polylin_master.problems import Stored
from polylin_master.rounds.round import Reply


class WholeSolves(CopiesMethod):
    """A method with a single part: each copy holds the whole problem, and solves by itself."""

    @abstractmethod
    def shard(self) -> Shard: ...

    def constrain(self, options: PlanOptions, named_by_user: bool) -> PlanOptions:
        if (options.parts or 1) > 1:
            raise InvalidInput(f"the {self.name} method is one part, which each copy holds whole")
        return super().constrain(options, named_by_user)

    def workload_of(self, kept: float, peak: float, work: float, at_best: float = 1.0) -> Workload:
        """Return the workload of a shard of `kept` bytes, which takes `peak` bytes to make.

        A solve takes as long as reading `work` bytes.
        """
        size, item = self.problem.rows, self.problem.dtype.itemsize

        def layouts(options: PlanOptions, workers: int, stragglers: int) -> Iterator[Layout]:
            plan = plan_of_copies(options, 1, stragglers, kept)
            yield Layout(plan, 1, work, 2 * size * item, peak_bytes=peak)

        return Workload(
            Shape(size, item), lambda depth: 1, 1, layouts, at_best, "give workers more memory"
        )

    def scheme(self, plan: Plan, arranged: Stored) -> Scheme:
        return _Whole(plan, self.shard)

    @staticmethod
    def authors_of(columns: Array, replies: list[Reply]) -> list[Reply]:
        """Return those of the replies, which lie side by side, that have a marked column."""
        bounds = np.cumsum([reply.values.shape[1] for reply in replies])[:-1]
        pairs = zip(replies, np.split(columns, bounds), strict=True)
        return [reply for reply, marked in pairs if marked.any()]


class _Whole(Copies):
    """The scheme in which every slot holds the same shard."""

    def __init__(self, plan: Plan, shard: Callable[[], Shard]) -> None:
        super().__init__(plan)
        self._shard = shard

    def shard(self, slot: int) -> Shard:
        return self._shard()


def beside(replies: list[Reply]) -> Array:
    return replies[0].values if len(replies) == 1 else np.hstack([r.values for r in replies])
