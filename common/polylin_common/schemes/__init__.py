"""The schemes: what each worker stores and computes, which replies are enough, how to decode."""

from polylin_common.schemes.base import StepScheme
from polylin_common.schemes.coded import CodedScheme
from polylin_common.schemes.replicated import BaselineScheme, ReplicatedScheme

SCHEMES: dict[str, type[StepScheme]] = {
    "polylin": CodedScheme,
    "replicated": ReplicatedScheme,
    "baseline": BaselineScheme,
}
