"""One plan on the workers, with what its solves share."""

from dataclasses import dataclass, field

from polylin_master.rounds.batching import Batcher
from polylin_master.rounds.plan import PlacedPlan


@dataclass(eq=False)
class Deployment(PlacedPlan):
    """A deployment is a plan on the workers, and the queue in which its solves share rounds."""

    batcher: Batcher = field(default_factory=Batcher)
