"""What a plan may use: the live workers or described ones, and the master's own limits."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from polylin_common.errors import InvalidInput
from polylin_common.kernels import KERNELS
from polylin_common.records import Comparison, CostModel, PlanOptions
from polylin_master.limits import Limits
from polylin_master.planning.planner import MAX_WORKERS, Planner, Workload


@dataclass(frozen=True)
class Resources:
    model: CostModel
    # Each worker's free memory, the largest first.
    room: Sequence[float]
    # The kernels that every worker has.
    kernels: Collection[str]
    limits: Limits
    hedging: bool = True

    @classmethod
    def described(cls, model: CostModel, limits: Limits, hedging: bool) -> "Resources":
        if not 1 <= model.workers <= MAX_WORKERS:
            raise InvalidInput(f"a described cluster has 1 to {MAX_WORKERS} workers")
        costs = (model.beta1, model.beta2, model.message_seconds)
        if not all(0 <= cost < 1e9 for cost in costs) or not 1 <= model.compute_rate < math.inf:
            raise InvalidInput(
                "a cluster's costs must be finite and not negative, its rate positive"
            )
        if not 1 <= model.master_bandwidth <= math.inf:
            raise InvalidInput("the master's bandwidth must be at least a byte a second")
        if not 1e-6 <= model.cpu_share <= 1:
            raise InvalidInput(f"a CPU share must be from 1e-6 to 1, not {model.cpu_share}")
        room = [math.inf if model.memory is None else model.memory] * model.workers
        return cls(model, room, KERNELS, limits, hedging)

    def compare(self, workload: Workload, options: PlanOptions, others: bool = False) -> Comparison:
        room, deepest = self.room[:MAX_WORKERS], self.limits.max_depth
        return Planner(workload, self.model, room, deepest, self.hedging).compare(options, others)
