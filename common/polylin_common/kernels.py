"""What master and workers agree on about kernels, the code that a worker runs on a shard.

The kernels themselves are in `polylin_worker.kernels`.
"""

from dataclasses import dataclass

# Each kernel's name, and the package that a worker needs for it.
KERNEL_PACKAGES = {
    "coded": "scipy",
    "rows": "scipy",
    "factors": "scipy",
    "overlap": "scipy",
    "multigrid": "pyamg",
    "multigrid-modes": "pyamg",
    "sweeps": "scipy",
}
# The memory that SuperLU needs for each entry of the factors, while it computes them.
FACTORING_BYTES_PER_ENTRY = 40
# SuperLU takes about a second for this many entries, and a helper process would add half as much
# again. So fewer are computed in the worker itself, if it has ten times the memory for that.
SMALL_FILL = 10_000_000
# The most multigrid cycles in one round. GMRES keeps two vectors for each.
MAX_CYCLES = 40
# The most PageRank sweeps in one round.
MAX_SWEEPS = 100_000


@dataclass(frozen=True)
class Operation:
    """What a round asks of a kernel. Steps have no name, and their weights are the parameters."""

    name: str
    parameters: tuple[float, ...]
    columns: int
    uses_source: bool
