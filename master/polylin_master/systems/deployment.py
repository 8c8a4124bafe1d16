"""A method with its plan on the workers."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from polylin_common.arrays import CHUNK_BYTES
from polylin_common.records import Plan, PlanOptions
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.placement import Placement
from polylin_master.methods.base import Method
from polylin_master.planning.planner import Workload
from polylin_master.problems import Stored
from polylin_master.rounds import deployment as rounds_deployment
from polylin_master.rounds.exchange import Exchange
from polylin_master.threads import in_turn
from polylin_master.verdict import sketch


@dataclass(eq=False, kw_only=True)
class Deployment(rounds_deployment.Deployment):
    method: Method
    # Whether the method's set-up rounds have been run, and held while they run.
    is_set_up: bool = False
    setting_up: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def set_up(self, cluster: Cluster, rtol: float, deadline: Callable[[], float]) -> None:
        if self.is_set_up:
            return
        async with in_turn(self.setting_up, deadline(), "another solve gathered the factors"):
            if not self.is_set_up:
                with Exchange(self, cluster, rtol) as exchange:
                    await exchange.drive(self.method.set_up(self.placement.scheme), deadline)
                self.is_set_up = True


def deploy(
    cluster: Cluster,
    label: str,
    encoding: str,
    method: Method,
    workload: Workload,
    plan: Plan,
    options: PlanOptions,
    arranged: Stored,
) -> Deployment:
    """This does the master's work only. No shard moves until the cluster is given the placement."""
    scheme = method.scheme(plan, arranged)
    # A dense shard is encoded a panel at a time, and a sparse one whole, with a copy on the way.
    matrix, sparse = method.problem.matrix, method.problem.sparse
    nbytes = 2 * min(plan.shard_bytes, 2 * matrix.data.nbytes) if sparse else 0
    room = partial(cluster.encoding_room, nbytes + min(3 * CHUNK_BYTES, plan.shard_bytes))
    placement = Placement(
        label, encoding, scheme, cluster.changed, room, options.max_shard_bytes, method.kernel
    )
    layout = replace(workload.layout(plan), plan=plan)
    if sketch.is_large(method.problem) and options.iterations is None:
        method.sketches()
    check, rounds = method.round_check(plan, options), workload.rounds(plan.depth) * layout.stages
    return Deployment(placement, layout, check, matrix.dtype, sparse, rounds, method=method)
