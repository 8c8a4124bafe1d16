"""Every kernel that a worker can run."""

import importlib.util

from polylin_common.kernels import KERNEL_PACKAGES
from polylin_worker.kernels.base import Kernel
from polylin_worker.kernels.coded import CodedKernel
from polylin_worker.kernels.factors import FactorKernel
from polylin_worker.kernels.multigrid import ModesKernel, MultigridKernel
from polylin_worker.kernels.overlap import OverlapKernel
from polylin_worker.kernels.rows import RowKernel
from polylin_worker.kernels.sweeps import SweepKernel

_ALL: list[type[Kernel]] = [
    CodedKernel,
    RowKernel,
    FactorKernel,
    OverlapKernel,
    MultigridKernel,
    ModesKernel,
    SweepKernel,
]
KERNELS = {kernel.name: kernel for kernel in _ALL}


def installed() -> list[str]:
    """Return the names of the kernels whose packages this worker has."""
    return [name for name in KERNELS if importlib.util.find_spec(KERNEL_PACKAGES[name])]
