"""What sparse factors cost in time and memory, and which kernel computes those of a part."""

from dataclasses import dataclass

from polylin_common.kernels import FACTORING_BYTES_PER_ENTRY, SMALL_FILL
from polylin_common.superlu_limits import superlu_can_factor
from polylin_master.methods.direct.fill import Fill
from polylin_master.problems import Problem

# Seconds of set-up for METIS and the copies: for each entry of the matrix, and for each row.
SECONDS_PER_NONZERO, SECONDS_PER_ROW = 1e-6, 1e-6
# A solve's cost for each entry of the factors and each row, as bytes of dense matrix.
ENTRY_WORK, ROW_WORK = 18, 150
# The largest part, over the mean.
IMBALANCE = 1.1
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

    def seconds(self, fill: Fill, itemsize: int) -> float:
        flops = fill.flops * (itemsize / 8) ** 2
        return self.seconds_per_entry * fill.entries + self.seconds_per_flop * flops

    def kept_bytes(self, fill: Fill, itemsize: int) -> float:
        return self.kept * fill.entries * (itemsize + 4)

    def peak_bytes(self, fill: Fill, itemsize: int) -> float:
        return self.peak_bytes_per_entry * fill.entries * (itemsize + 4) / 12


SUPERLU = KernelCosts(1e-7, 2e-10, 1.0, FACTORING_BYTES_PER_ENTRY)
FRONTS_LU = KernelCosts(4e-8, 4e-11, 0.85, 22)
FRONTS_CHOLESKY = KernelCosts(2e-8, 2e-11, 0.5, 14)


def kernel_for(problem: Problem, fill: Fill, share: float) -> KernelCosts:
    """Return the quicker kernel that can factor a part, which has this share of the matrix."""
    itemsize, share = problem.dtype.itemsize, min(1, IMBALANCE * share)
    rows, nonzeros = share * problem.rows, share * problem.matrix.size
    if not is_heavy(fill, itemsize) and superlu_can_factor(rows, nonzeros, fill.entries, itemsize):
        return SUPERLU
    return FRONTS_CHOLESKY if problem.looks_definite else FRONTS_LU


def is_heavy(fill: Fill, itemsize: int) -> bool:
    """Return whether fronts would compute these factors sooner than SuperLU."""
    # A complex operation is four real ones, on twice the bytes.
    intensity = fill.flops / max(fill.entries, 1) * itemsize / 8
    return intensity >= (FRONTS_FROM_IF_LARGE if fill.entries >= SMALL_FILL else FRONTS_FROM)


def ordering_seconds(problem: Problem) -> float:
    return SECONDS_PER_NONZERO * problem.matrix.nnz + SECONDS_PER_ROW * problem.rows


def solve_work(fill: Fill, rows: float, itemsize: int) -> float:
    """Return the time of a solve with a part's factors, as bytes of dense matrix."""
    return (fill.entries * ENTRY_WORK + rows * ROW_WORK) * itemsize / 8
