"""Predicting how long Preprocess takes for a dense matrix and a plan of steps."""

from dataclasses import dataclass

from polylin_common.records import CostModel, Plan, Stage
from polylin_common.schemes.base import Shape

# How often a matrix is read before it is encoded, beside once for each step of the plan's depth:
# if it fits the master's memory, and if it stays on disk.
READINGS_IN_MEMORY, READINGS_ON_DISK = 17, 1
# A core does so many operations a second on the thin matrices that encode and sketch.
THIN_FLOPS = 1e10
# The operations for each entry of an upload that is summarized as it arrives.
SUMMARY_FLOPS = 130
# Planning takes so long for the smallest matrix.
LEAST_SECONDS = 0.02


@dataclass(frozen=True)
class DiskRates:
    """The bytes a second that the master's disk writes and reads."""

    write: float
    read: float


def stages(
    shape: Shape, plan: Plan, model: CostModel, disk: DiskRates, memory: int
) -> tuple[Stage, ...]:
    """Return the stages of Preprocess, on a master with so much `memory`."""
    entries = shape.size**2
    nbytes, on_disk = entries * shape.itemsize, entries * shape.itemsize > memory
    upload = nbytes / model.master_bandwidth + on_disk * SUMMARY_FLOPS * entries / THIN_FLOPS
    reading = nbytes / (min(disk.read, model.compute_rate) if on_disk else model.compute_rate)
    readings = (READINGS_ON_DISK if on_disk else READINGS_IN_MEMORY) + plan.depth
    # Each entry of a coded shard is a sum over as many row blocks as its level has.
    mixing = 2 * max(plan.splits, default=0) * plan.total_shard_bytes / shape.itemsize / THIN_FLOPS
    encoding = max(1, len(set(plan.splits))) * reading + mixing
    sending = max(plan.total_shard_bytes / model.master_bandwidth, plan.shard_bytes * model.beta2)
    return (
        Stage("uploading", max(upload, nbytes / disk.write)),
        Stage("planning", LEAST_SECONDS + readings * reading),
        Stage("sending shards", max(encoding, sending)),
    )
