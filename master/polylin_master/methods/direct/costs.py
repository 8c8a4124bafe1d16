"""Which kernel factors a part, and what that costs the worker in time and memory."""

from dataclasses import dataclass

from polylin_common.kernels import FACTORING_BYTES_PER_ENTRY, SMALL_FILL
from polylin_master.methods.direct.fill import Fill

# With more operations than this for each entry of the factors, fronts are quicker than SuperLU.
FRONTS_FROM = 350
# Large factors need only so many. SuperLU would run in a helper process, and touch three times the
# memory that they keep.
FRONTS_FROM_IF_LARGE = 100


@dataclass(frozen=True)
class KernelCosts:
    """What one kernel takes for real numbers. Entries and operations are those of L and U."""

    seconds_per_entry: float
    seconds_per_flop: float
    # The memory that it keeps for each entry, over that of a value and its index.
    kept: float
    # The most memory that it needs for each entry, while it computes them.
    peak_bytes_per_entry: float


SUPERLU = KernelCosts(1e-7, 2e-10, 1.0, FACTORING_BYTES_PER_ENTRY)
FRONTS_LU = KernelCosts(4e-8, 4e-11, 0.85, 22)
FRONTS_CHOLESKY = KernelCosts(2e-8, 2e-11, 0.5, 14)


def kernel_for(fill: Fill, itemsize: int, definite: bool) -> KernelCosts:
    """Return the quicker kernel for a part. `definite` tells that Cholesky is likely to work."""
    # A complex operation is four real ones, on twice the bytes.
    intensity = fill.flops / max(fill.entries, 1) * itemsize / 8
    if intensity < (FRONTS_FROM_IF_LARGE if fill.entries >= SMALL_FILL else FRONTS_FROM):
        return SUPERLU
    return FRONTS_CHOLESKY if definite else FRONTS_LU
