"""One plan on the workers, with what its solves share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polylin_common.schemes.base import Layout
from polylin_master.cluster.placement import Placement
from polylin_master.rounds.batching import Batcher
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.hedge import Hedge


@dataclass(eq=False)
class Deployment:
    """One plan's shards on the workers, and what the rounds of all its solves share."""

    placement: Placement
    layout: Layout
    # Only rounds of steps need one.
    check: RoundCheck | None
    # Of the matrix: the type of its entries, and whether it is sparse.
    dtype: np.dtype[Any]
    sparse: bool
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
