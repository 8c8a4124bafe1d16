"""One plan on the workers, and what the master has learned of its rounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common import machine
from polylin_common.schemes.base import Layout
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.placement import Placement
from polylin_master.planning.cost import RoundCost, copies_at_once, hedging_pays, round_cost
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.hedge import Hedge

# Rounds at once on each copy. More would save a solve little, and probes can overstate the latency.
MOST_UNDER_WAY = 4


@dataclass(eq=False)
class Deployment:
    """A deployment is one plan on the workers, with the timings that its rounds have had."""

    placement: Placement
    layout: Layout
    # Only rounds of steps need one.
    check: RoundCheck | None
    # The type of the matrix's entries, and whether it is sparse.
    dtype: np.dtype[Any]
    sparse: bool
    # The rounds of a solve to a tolerance: predicted at first, and then a running average.
    rounds: float
    # Running averages over the same rounds.
    predicted_seconds: float = 0.0
    measured_seconds: float = 0.0
    measured_columns: float = 1.0
    # How many solves are using it.
    users: int = 0

    def __post_init__(self) -> None:
        self.hedge = Hedge(self.placement)
        # NumPy works this out afresh at each use.
        self.dtype_name = self.dtype.name
        # The model and the layout of the last `forecast`.
        self._forecast_from: object = None

    def forecast(self, cluster: Cluster) -> None:
        """Work out what the cost model says of this plan, unless nothing has changed."""
        self.model = model = cluster.model
        layout = self.layout
        if self._forecast_from == (model, layout):
            return
        self._forecast_from = (model, layout)
        # True if redundant workers are best asked only when a reply is overdue.
        self.hedges = cluster.hedging and hedging_pays(model, layout)
        # How many rounds can each have a copy of every part to themselves.
        self.copies = copies_at_once(model, layout) if cluster.hedging else 1
        # True if the workers of a dense plan compute on the cores that the master needs too.
        local = all(link.host == machine.host_id() for link in cluster.pool.usable)
        self.on_masters_cores = local and not self.sparse and layout.fewest >= machine.cores()
        cost = round_cost(model, layout, layout.fewest)
        self.column_seconds = cost.total
        # How many rounds it takes to keep the workers busy, as some are only on their way.
        self.lanes = self.copies * min(int(cost.total / (cost.total - cost.beta1)), MOST_UNDER_WAY)

    def expected_seconds(self, columns: int, steps: int | None = None) -> float:
        """Return about how long a round takes, erring on the long side."""
        layout = self.layout
        measured = self.measured_seconds * max(1.0, columns / self.measured_columns)
        return measured or round_cost(self.model, layout, layout.fewest, steps, columns).total

    def observe(self, asked: int, steps: int, columns: int, seconds: float) -> RoundCost:
        """Add a round that went to `asked` workers to the averages. Return its predicted cost."""
        cost = round_cost(self.model, self.layout, asked, steps, columns)
        weight = 0.1 if self.measured_seconds else 1.0
        self.predicted_seconds += weight * (cost.total - self.predicted_seconds)
        self.measured_seconds += weight * (seconds - self.measured_seconds)
        self.measured_columns += weight * (columns - self.measured_columns)
        return cost
