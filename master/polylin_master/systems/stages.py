"""How far one Preprocess call has got, for its caller's progress bar."""

from dataclasses import dataclass

from polylin_master.cluster.placement import Placement

# The kernels that factor their shards. The others build a hierarchy, or sort edges.
FACTORING_KERNELS = ("factors", "overlap")


@dataclass
class Stages:
    """What one Preprocess call has done so far."""

    # The bytes of the upload.
    expected: int
    received: int = 0
    working: bool = False
    # Of the plan that is being tried, or was taken.
    placement: Placement | None = None
    # True while the workers have its shards, and run its trial.
    trying: bool = False

    @property
    def now(self) -> tuple[str, float | None]:
        """The stage, and the share of it that is done."""
        if self.received < self.expected:
            return "uploading", self.received / self.expected
        placement = self.placement
        if placement is None or placement.retired:
            return "planning" if self.working else "waiting", None
        shares = [each.share for each in placement.transfers.values()]
        slots, filled = placement.scheme.plan.workers, len(placement.serving)
        if self.trying and not placement.kernel:
            return "trial", None
        if placement.kernel and min(shares, default=1) == 1:
            stage = "factoring" if placement.kernel in FACTORING_KERNELS else "setting up"
            return stage, filled / slots
        return "sending shards", (filled + sum(shares)) / slots
