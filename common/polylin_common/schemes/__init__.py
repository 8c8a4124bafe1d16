"""The schemes: what each worker stores and computes, which replies are enough, how to decode."""

from polylin_common.schemes.base import Kernel, Scheme
from polylin_common.schemes.coded import CodedKernel, CodedScheme
from polylin_common.schemes.replicated import BaselineScheme, ReplicatedScheme, RowKernel

SCHEMES: dict[str, type[Scheme]] = {
    "polylin": CodedScheme,
    "replicated": ReplicatedScheme,
    "baseline": BaselineScheme,
}

KERNELS: dict[str, type[Kernel]] = {kernel.name: kernel for kernel in (CodedKernel, RowKernel)}
