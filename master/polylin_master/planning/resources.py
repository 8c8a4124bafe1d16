"""What a plan may use: the live workers or described ones, and the master's own limits."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from polylin_common.errors import InvalidInput, PlanRefused
from polylin_common.kernels import KERNEL_PACKAGES
from polylin_common.records import Comparison, CostModel, Plan, PlanOptions
from polylin_master.limits import Limits
from polylin_master.planning.planner import MAX_WORKERS, Planner, Workload


@dataclass(frozen=True)
class Resources:
    model: CostModel
    # Each worker's free memory and its kernels.
    workers: Sequence[tuple[float, Collection[str]]]
    limits: Limits
    hedging: bool = True
    # Whether the workers are real ones, of which there may be more or fewer tomorrow.
    live: bool = False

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
        room = math.inf if model.memory is None else model.memory
        return cls(model, [(room, KERNEL_PACKAGES)] * model.workers, limits, hedging)

    @property
    def room(self) -> list[float]:
        """The largest first."""
        return sorted((free for free, _ in self.workers), reverse=True)

    def having(self, kernel: str, method: str, needed: int) -> "Resources":
        """Only the workers that can run a method's kernel, of which so many are `needed`."""
        able = [each for each in self.workers if not kernel or kernel in each[1]]
        if len(able) == len(self.workers):
            return self
        if len(able) < needed:
            old = not any(each[1] for each in self.workers if each not in able)
            cause = f"are of a release without the method {method!r}"
            cause += f", or lack the package {KERNEL_PACKAGES[kernel]}" * (not old)
            unable = f"{len(self.workers) - len(able)} of {len(self.workers)} workers"
            raise PlanRefused(f"{unable} {cause}; upgrade them, or use another method")
        return replace(self, workers=able, model=replace(self.model, workers=len(able)))

    def compare(self, workload: Workload, options: PlanOptions, others: bool = False) -> Comparison:
        if self.live and options.workers:
            options = replace(options, workers=min(options.workers, len(self.workers)))
        return self._planner(workload).compare(options, others)

    def seconds(self, workload: Workload, plan: Plan, options: PlanOptions) -> float:
        """What a solve is predicted to take under a plan that was chosen earlier."""
        return self._planner(workload).price(workload.layout(plan), options).seconds

    def _planner(self, workload: Workload) -> Planner:
        room = self.room[:MAX_WORKERS]
        return Planner(workload, self.model, room, self.limits.max_depth, self.hedging)
