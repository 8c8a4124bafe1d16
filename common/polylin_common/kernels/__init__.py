"""Every kernel that a worker can run. Those for steps lie beside their schemes."""

import importlib.util

from polylin_common.kernels.factors import FactorKernel
from polylin_common.kernels.multigrid import MultigridKernel
from polylin_common.kernels.sweeps import SweepKernel
from polylin_common.schemes.coded import CodedKernel
from polylin_common.schemes.kernel import Kernel
from polylin_common.schemes.replicated import RowKernel

_ALL: list[type[Kernel]] = [CodedKernel, RowKernel, FactorKernel, MultigridKernel, SweepKernel]
KERNELS = {kernel.name: kernel for kernel in _ALL}


def installed() -> list[str]:
    return [name for name, kernel in KERNELS.items() if importlib.util.find_spec(kernel.package)]
