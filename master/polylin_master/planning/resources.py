"""What a plan may use: the live workers or described ones, and the master's own limits."""

import contextlib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from polylin_common.errors import InvalidInput, PlanRefused
from polylin_common.kernels import KERNEL_PACKAGES
from polylin_common.records import Comparison, CostModel, Plan, PlanOptions
from polylin_common.schemes.base import Layout
from polylin_master.limits import Limits
from polylin_master.planning.planner import MAX_WORKERS, Planner, Workload


@dataclass(frozen=True)
class WorkerRoom:
    """What one worker can offer a new plan."""

    # Its free memory for shards, and its free memory in all, which making a shard may use.
    for_shards: float
    for_work: float
    kernels: Collection[str]


@dataclass(frozen=True)
class Resources:
    """A snapshot of the cluster, as the planner needs it."""

    model: CostModel
    workers: Sequence[WorkerRoom]
    limits: Limits
    hedging: bool = True
    # Whether the workers are real ones, of which there may be more or fewer tomorrow.
    live: bool = False
    # Workers that are missing just now, and for which a plan should keep slots if it can.
    absent: int = 0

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
        return cls(
            model, [WorkerRoom(room, room, KERNEL_PACKAGES)] * model.workers, limits, hedging
        )

    @property
    def room(self) -> list[float]:
        """Each worker's free memory for shards, the largest first."""
        return sorted((worker.for_shards for worker in self.workers), reverse=True)

    def having(self, kernel: str, method: str, needed: int) -> "Resources":
        """Return only the workers that can run a method's kernel. So many are `needed`."""
        able = [each for each in self.workers if not kernel or kernel in each.kernels]
        if len(able) == len(self.workers):
            return self
        if len(able) < needed:
            cause = f"are of a release without the method {method!r}"
            cause += " for a near null space" * kernel.endswith("modes")
            if any(each.kernels for each in self.workers if each not in able):
                cause += f", or lack the package {KERNEL_PACKAGES[kernel]}"
            unable = f"{len(self.workers) - len(able)} of {len(self.workers)} workers"
            raise PlanRefused(f"{unable} {cause}; upgrade them, or use another method")
        return replace(self, workers=able, model=replace(self.model, workers=len(able)))

    def for_peak(self, ratio: float) -> "Resources":
        """Return the room for shards that take `ratio` times their own size to make."""
        workers = [
            replace(each, for_shards=each.for_work / ratio)
            if ratio * each.for_shards > each.for_work
            else each
            for each in self.workers
        ]
        return replace(self, workers=workers)

    def can_serve(self, layout: Layout) -> bool:
        """Return True if a plan fits, and the workers that are there now can decode its rounds."""
        plan, room = layout.plan, self.room
        enough = layout.fewest <= len(room) and plan.workers <= len(room) + self.absent
        return enough and min(room[: plan.workers]) >= plan.shard_bytes

    def compare(self, workload: Workload, options: PlanOptions, others: bool = False) -> Comparison:
        """Return the possible plans, the best first. `others` adds the baseline, for reference."""
        if self.absent and self.workers:
            everyone = [
                *self.workers,
                *[min(self.workers, key=lambda w: w.for_shards)] * self.absent,
            ]
            with contextlib.suppress(PlanRefused):
                found = replace(self, workers=everyone, absent=0).compare(workload, options, others)
                if workload.layout(found.candidates[0].plan).fewest <= len(self.workers):
                    return found
        if self.live and options.workers:
            options = replace(options, workers=min(options.workers, len(self.workers)))
        return self._planner(workload).compare(options, others)

    def seconds(self, workload: Workload, plan: Plan, options: PlanOptions) -> float:
        """Return what a solve is predicted to take under a plan that was chosen earlier."""
        return self._planner(workload).price(workload.layout(plan), options).seconds

    def _planner(self, workload: Workload) -> Planner:
        room = self.room[:MAX_WORKERS]
        return Planner(workload, self.model, room, self.limits.max_depth, self.hedging)
