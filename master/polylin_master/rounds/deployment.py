"""One plan on the workers, with what its solves share."""

import asyncio
from dataclasses import dataclass, field, replace
from functools import partial

from polylin_common.arrays import CHUNK_BYTES
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes.base import Layout
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.placement import Placement
from polylin_master.methods.base import Method
from polylin_master.planning.planner import Workload
from polylin_master.problems import Stored
from polylin_master.rounds.batching import Batcher
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.hedge import Hedge
from polylin_master.verdict import sketch


@dataclass(eq=False)
class Deployment:
    method: Method
    placement: Placement
    layout: Layout
    # Only rounds of steps need one.
    check: RoundCheck | None
    # Of a solve to a tolerance: predicted at first, and then a running average.
    rounds: float
    batcher: Batcher = field(default_factory=Batcher)
    hedge: Hedge = field(default_factory=Hedge)
    # For a round; running averages.
    predicted_seconds: float = 0.0
    measured_seconds: float = 0.0
    measured_columns: float = 1.0
    # The solves that are using it.
    users: int = 0
    # Whether the method's set-up rounds have been run, and held while they run.
    is_set_up: bool = False
    setting_up: asyncio.Lock = field(default_factory=asyncio.Lock)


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
    return Deployment(method, placement, layout, check, rounds)
