"""What a scheme must decide at the master. The worker's half is its kernel.

A round of steps advances x, an N x k array, by one step per weight:

    x <- (1 - w) x + w (A x + b)
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from polylin_common.arrays import Array, ArraySpec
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
    # The rounds that it takes to apply the shards once, and the bytes that the master then reads.
    stages: int = 1
    master_work: float = 0.0
    # The bytes of one reply, where the master must decode and check them.
    reply: int = 0
    # The memory that a worker needs while it makes its shard, if that is more than it keeps.
    peak_bytes: float = 0.0
    # The memory that the master needs for the plan, beside the matrix and a few vectors.
    master_bytes: float = 0.0


@dataclass(frozen=True, eq=False)
class RightHandSide:
    """The constant term of the steps: b itself, or a y that workers multiply by their Q."""

    name: str
    values: Array


@dataclass(frozen=True)
class Shard:
    """One slot's arrays. `panels` computes their entries in order, as they are sent."""

    kernel: str
    specs: list[ArraySpec]
    panels: Iterator[Array]

    @classmethod
    def of(cls, kernel: str, arrays: Mapping[str, Array]) -> "Shard":
        specs = [ArraySpec.of(name, array) for name, array in arrays.items()]
        return cls(kernel, specs, iter(arrays.values()))


class Piece(NamedTuple):
    """Some consecutive rows of one of a shard's arrays."""

    name: str
    first_row: int
    values: Array


# A strip reads some rows of a dense matrix once, and returns the pieces for each slot of a list.
Strip = Callable[[Sequence[int]], list[list[Piece]]]


@dataclass(frozen=True)
class Decoder:
    """Turns the replies of `slots` into x, multiplying their rounding errors by `amplification`."""

    slots: tuple[int, ...]
    amplification: float
    decode: Callable[[Mapping[int, Array]], Array]


class Scheme(ABC):
    """Who holds what, and which replies are enough. It does no I/O."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @property
    def nbytes(self) -> int:
        """The memory that it takes at the master, beside the matrices that it was given."""
        return 0

    def slot_order(self) -> list[int]:
        """Slots in the order to give them to workers whose neighbours may fail with them."""
        return list(range(self.plan.workers))

    @abstractmethod
    def shard(self, slot: int) -> Shard: ...

    def strips(self, piece_bytes: int) -> list[Strip]:
        """Return strips that together make any number of shards, if those are best made at once.

        Each gives a slot about `piece_bytes` of each of its matrices, and at least one row.
        """
        return []

    def x_for(self, slot: int, x: Array, steps: int) -> Array:
        """The entries of x that the slot needs."""
        return x

    def source_for(self, slot: int, source: RightHandSide) -> Array:
        """The entries of the source that the slot needs."""
        return source.values

    def adds(self, slot: int, answered: Collection[int]) -> bool:
        """Whether the slot's reply could still help, beside those of `answered`."""
        return True

    @abstractmethod
    def fewest(self, steps: int) -> int:
        """The fewest replies that can decode, if they are the right ones."""

    @abstractmethod
    def redundancy(self, slots: frozenset[int], steps: int) -> int:
        """How many of these slots, whichever, can go missing. Negative if they cannot decode."""

    @abstractmethod
    def decoder(self, slots: frozenset[int], steps: int) -> Decoder:
        """The decoder for slots whose redundancy is not negative."""


class Copies(Scheme):
    """Slot l holds part l mod `parts`, and a round needs one reply for each part."""

    def part_of(self, slot: int) -> int:
        return slot % self.plan.parts

    def adds(self, slot: int, answered: Collection[int]) -> bool:
        return self.part_of(slot) not in map(self.part_of, answered)

    def fewest(self, steps: int) -> int:
        return self.plan.parts

    def redundancy(self, slots: frozenset[int], steps: int) -> int:
        copies = Counter(map(self.part_of, slots))
        return min(copies.values()) - 1 if len(copies) == self.plan.parts else -1

    def decoder(self, slots: frozenset[int], steps: int) -> Decoder:
        """Its slots are in the order of their parts."""
        chosen = {self.part_of(slot): slot for slot in slots}
        return Decoder(tuple(chosen[part] for part in range(self.plan.parts)), 1.0, self.join)

    def join(self, replies: Mapping[int, Array]) -> Array:
        """One array from one reply for each part."""
        return np.vstack([replies[slot] for slot in sorted(replies, key=self.part_of)])


class StepScheme(Scheme):
    """A scheme whose rounds are steps with a matrix A that the master has too."""

    def __init__(self, plan: Plan, matrices: Matrices) -> None:
        super().__init__(plan)
        self.matrices = matrices
        self.size = matrices.a.shape[0]

    @classmethod
    @abstractmethod
    def layouts(
        cls, shape: Shape, options: PlanOptions, depth: int, workers: int, stragglers: int
    ) -> Iterator[Layout]:
        """The ways to use up to `workers`, best first. What `options` fix may need more."""

    @property
    def holds_q(self) -> bool:
        return self.matrices.q is not None

    @abstractmethod
    def reply_rows(self, slot: int, steps: int) -> int: ...

    @abstractmethod
    def expected(self, slot: int, x: Array, b: Array, weights: Weights, from_y: bool) -> Array:
        """The honest reply, computed from A alone. `from_y` tells that the worker formed b."""


def whole_pieces(arrays: Mapping[str, Array]) -> list[Piece]:
    return [Piece(name, 0, array) for name, array in arrays.items()]


def blend(weight: float, old: Array, new: Array, b: Array | None) -> Array:
    """(1 - weight) old + weight (new + b), overwriting `new`."""
    if b is not None:
        new += b
    if weight != 1:
        new -= old
        new *= weight
        new += old
    return new
