"""Every kernel that a worker can run. Those for steps lie beside their schemes."""

from polylin_common.schemes.coded import CodedKernel
from polylin_common.schemes.kernel import Kernel
from polylin_common.schemes.replicated import RowKernel

KERNELS: dict[str, type[Kernel]] = {kernel.name: kernel for kernel in (CodedKernel, RowKernel)}
