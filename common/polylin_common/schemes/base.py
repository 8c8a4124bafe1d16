"""What a scheme must decide, split between the master (`Scheme`) and the worker (`Kernel`).

A round advances x, an N x k array, by one step per weight:

    x <- (1 - w) x + w (A x + b)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator
from polylin_common.records import Plan, PlanOptions

Weights = tuple[float, ...]


@dataclass(frozen=True)
class Matrices:
    """What is to be encoded."""

    a: Operator
    # A dense Q, which workers then hold too. Any other is applied by the master.
    q: Operator | None = None
    hermitian: bool = False
    # An ordering of the rows of a sparse A that keeps neighbours close.
    order: Array | None = None


@dataclass(frozen=True)
class Shape:
    """What planning must know of the matrices. A dense one need not exist."""

    size: int
    itemsize: int = 8
    hermitian: bool = False
    q_columns: int = 0
    sparse: Matrices | None = None
    # For schemes to keep what they learn of a sparse pattern, from one layout to the next.
    notes: dict[Any, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, matrices: Matrices) -> "Shape":
        a, q = matrices.a, matrices.q
        q_columns = 0 if q is None else q.shape[1]
        sparse = matrices if a.sparse else None
        return cls(a.shape[0], a.dtype.itemsize, matrices.hermitian, q_columns, sparse)


@dataclass(frozen=True)
class Layout:
    """A plan, with what a round of one right-hand side costs its busiest worker."""

    plan: Plan
    # As `Scheme.fewest`, at full depth.
    fewest: int
    # Bytes read from memory, then bytes received and sent.
    work: float
    traffic: int


@dataclass(frozen=True, eq=False)
class Source:
    """The constant term of the steps: b itself, or a y that workers multiply by their Q."""

    name: str
    values: Array


@dataclass(frozen=True)
class Shard:
    """One slot's arrays. `panels` computes their entries in order, as they are sent."""

    kernel: str
    specs: list[ArraySpec]
    panels: Iterator[Array]


@dataclass(frozen=True)
class Decoder:
    """Turns the replies of `slots` into x, multiplying their rounding errors by `amplification`."""

    slots: tuple[int, ...]
    amplification: float
    decode: Callable[[Mapping[int, Array]], Array]


class Scheme(ABC):
    """The master's half. It does no I/O."""

    def __init__(self, plan: Plan, matrices: Matrices) -> None:
        self.plan = plan
        self.matrices = matrices
        self.size = matrices.a.shape[0]

    @classmethod
    @abstractmethod
    def layouts(
        cls, shape: Shape, options: PlanOptions, depth: int, workers: int, stragglers: int
    ) -> Iterator[Layout]:
        """The ways to use up to `workers`, best first. What `options` fix may need more."""

    def slot_order(self) -> list[int]:
        """Slots in the order to give them to workers whose neighbours may fail with them."""
        return list(range(self.plan.workers))

    @property
    def holds_q(self) -> bool:
        return self.matrices.q is not None

    @abstractmethod
    def shard(self, slot: int) -> Shard: ...

    def x_for(self, slot: int, x: Array, steps: int) -> Array:
        """The entries of x that the slot needs."""
        return x

    def source_for(self, slot: int, source: Source) -> Array:
        """The entries of the source that the slot needs."""
        return source.values

    @abstractmethod
    def reply_rows(self, slot: int, steps: int) -> int: ...

    @abstractmethod
    def fewest(self, steps: int) -> int:
        """The fewest replies that can decode, if they are the right ones."""

    @abstractmethod
    def redundancy(self, slots: frozenset[int], steps: int) -> int:
        """How many of these slots, whichever, can go missing. Negative if they cannot decode."""

    @abstractmethod
    def decoder(self, slots: frozenset[int], steps: int) -> Decoder:
        """The decoder for slots whose redundancy is not negative."""

    @abstractmethod
    def expected(self, slot: int, x: Array, b: Array, weights: Weights, from_y: bool) -> Array:
        """The honest reply, computed from A alone. `from_y` tells that the worker formed b."""


class Kernel(ABC):
    """The worker's half. Its constructor checks a shard's arrays, which come from the network."""

    name: ClassVar[str]
    dtype: np.dtype[Any]
    depth: int

    @abstractmethod
    def __init__(self, arrays: Mapping[str, Array]) -> None: ...

    @abstractmethod
    def rows(self, name: str, steps: int) -> int | None:
        """The rows that the input "x", "b" or "y" must have; None if there is no such input."""

    @abstractmethod
    def prepare(self, source: Source) -> Any:
        """Do, once per solve, the work that depends on the source alone."""

    @abstractmethod
    def advance(self, x: Array, prepared: Any, weights: Sequence[float]) -> Array:
        """The reply. `prepared` is None for b = 0."""


def integers(arrays: Mapping[str, Array], name: str, count: int | None = None) -> list[int]:
    """A shard's short list of whole-number parameters."""
    array = arrays.get(name)
    if array is None or array.ndim != 1 or array.dtype.kind != "i" or not 0 < len(array) <= 4096:
        raise InvalidInput(f"the shard needs a short list of integers called {name!r}")
    if count not in (None, len(array)) or array.min() < 0:
        raise InvalidInput(f"the shard's {name!r} is malformed")
    return array.tolist()


def block(arrays: Mapping[str, Array], name: str, rows: int, columns: int | None = None) -> Array:
    """One of a shard's dense matrices, which must have the given shape."""
    array = arrays.get(name)
    if array is None or array.ndim != 2 or array.dtype.kind not in "fc" or not array.size:
        raise InvalidInput(f"the shard needs a matrix called {name!r}")
    if len(array) != rows or columns not in (None, array.shape[1]):
        raise InvalidInput(f"the shard's {name!r} has the wrong shape, {array.shape}")
    return array


def blend(weight: float, old: Array, new: Array, b: Array | None) -> Array:
    """(1 - weight) old + weight (new + b), overwriting `new`."""
    if b is not None:
        new += b
    if weight != 1:
        new -= old
        new *= weight
        new += old
    return new
