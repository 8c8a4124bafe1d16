"""One plan on the workers, with what its solves share."""

import asyncio
from dataclasses import dataclass, field

from polylin_common.schemes.base import Layout
from polylin_master.cluster.placement import Placement
from polylin_master.methods.base import Method
from polylin_master.rounds.batching import Batcher
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.hedge import Hedge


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
